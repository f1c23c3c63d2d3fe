#!/bin/sh
# Usage: scripts/cross.sh GOOS...
#
# Compiles and vets the library's modules for other systems, with their tests, and runs nothing.
# What starts database servers is left out, as that is written for Linux.
set -eu

servers=/internal/testing/testdb

for GOOS; do
	export GOOS
	for module in . awsauth; do
		echo "Vetting $module for $GOOS"
		packages=$(go list -C $module -f '{{.ImportPath}} {{.Deps}} {{.TestImports}} {{.XTestImports}}' ./...)
		whole=$(echo "$packages" | awk -v servers=$servers '!index($0, servers) { print $1 }')
		# shellcheck disable=SC2086 # a list of words
		[ -z "$whole" ] || go vet -C $module $whole
		# Where only the tests start servers, the other files are named one by one.
		for package in $(echo "$packages" | awk -F ']' -v servers=$servers '!index($1, servers) && index($0, servers)' | cut -d ' ' -f 1); do
			go list -C $module -f '{{range .GoFiles}}{{$.Dir}}/{{.}}{{"\n"}}{{end}}' "$package" | xargs -r -d '\n' go vet -C $module
		done
	done
	go build -o /dev/null ./cmd/standfast
done
