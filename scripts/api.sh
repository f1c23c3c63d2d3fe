#!/bin/sh
# Usage: scripts/api.sh APIDIFF COMMIT
#
# Compares the root module's exported API, as it is in the working tree, with
# that of COMMIT. It prints every change, and fails if one is incompatible.
# APIDIFF is the absolute path of the apidiff program. "make api" supplies both.
set -eu

if [ $# != 2 ]; then
	echo 'Usage: scripts/api.sh APIDIFF COMMIT' >&2
	exit 2
fi
apidiff=$1 released=$2
cd "$(dirname "$0")/.."

command -v git >/dev/null 2>&1 || scripts/need.sh git
if ! git cat-file -e "$released^{commit}"; then
	echo "The released commit $released is not here, so there is no API to compare with." >&2
	echo 'This check needs a git clone with its history. In a shallow one, run: git fetch --unshallow' >&2
	exit 1
fi

tmp=$(mktemp -d)
trap 'rm -rf "$tmp"' EXIT
trap 'exit 1' HUP INT TERM

# A go.work would pull in the other modules. -trimpath lets the build cache
# serve the released code, though it is in a new folder each time.
GOFLAGS="$(go env GOFLAGS) -trimpath"
export GOFLAGS GOWORK=off

# Saves the API of the module in folder $1 as the file $2, and notes how apidiff
# would name its main packages. No program can import those, so they are not API.
snapshot() (
	cd "$1"
	module=$(go list -m)
	"$apidiff" -m -w "$2" "$module"
	programs=$(go list -f '{{if eq .Name "main"}}{{.ImportPath}}{{end}}' ./...)
	for program in $programs; do
		printf '%s\n' "- package $program: " "- .${program#"$module"}."
	done >>"$tmp/ignored"
)

mkdir "$tmp/released"
git archive -o "$tmp/released.tar" "$released"
tar -xf "$tmp/released.tar" -C "$tmp/released"
snapshot "$tmp/released" "$tmp/old"
snapshot . "$tmp/new"

# Prints the changes, one to a line. apidiff names each internal package that it
# skips on standard error, so that is shown only if it fails.
changes() {
	if ! "$apidiff" -m "$@" "$tmp/old" "$tmp/new" >"$tmp/report" 2>"$tmp/log"; then
		cat "$tmp/log" >&2
		exit 1
	fi
	grep -vF -f "$tmp/ignored" "$tmp/report" || [ $? = 1 ] # 1 means that no line is left
}

changes >"$tmp/all"
changes -incompatible >"$tmp/incompatible"

compatible=$(sed -n '/^Compatible changes:/,$p' "$tmp/all" | sed 1d)
[ -z "$compatible" ] || printf 'Compatible changes:\n%s\n' "$compatible"

# apidiff exits with 0 whatever it finds, so its report decides.
if [ -s "$tmp/incompatible" ]; then
	echo 'Incompatible changes:'
	cat "$tmp/incompatible"
	echo "FAILED: a program written against $released may no longer build or work." >&2
	exit 1
fi
echo "OK: the API is compatible with $released."
