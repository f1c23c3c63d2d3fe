#!/bin/sh
# Prints the project's own build tags, separated by commas.
set -eu
cd "$(dirname "$0")/.."

builtin="$(go tool dist list | tr / '\n')
unix
cgo
race
ignore"

find . -name '*.go' -not -path './.*' -exec sed -n 's|^//go:build ||p' {} + |
	tr -cs 'A-Za-z0-9_.' '\n' | grep -v -e '^$' -e '^go1\.' | grep -vxF "$builtin" |
	sort -u | paste -sd, -
