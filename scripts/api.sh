#!/bin/sh
# Usage: scripts/api.sh APIDIFF COMMIT...
#
# Compares the exported API of the root module and of awsauth, as they are in the
# working tree, with that of each COMMIT that has the module. It prints every
# change, and fails at the end if one is incompatible.
# APIDIFF is the absolute path of the apidiff program. "make api" supplies all.
set -eu

if [ $# -lt 2 ]; then
	echo 'Usage: scripts/api.sh APIDIFF COMMIT...' >&2
	exit 2
fi
apidiff=$1
shift
cd "$(dirname "$0")/.."

command -v git >/dev/null 2>&1 || scripts/need.sh git
for released; do
	if ! git cat-file -e "$released^{commit}"; then
		echo "The released commit $released is not here, so there is no API to compare with." >&2
		echo 'This check needs a git clone with its history. In a shallow one, run: git fetch --unshallow' >&2
		exit 1
	fi
done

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
	done >"$2.ignored"
)

# Prints the changes from $tmp/old to $tmp/new, one to a line. apidiff names each
# internal package that it skips on standard error, so that is shown only if it fails.
changes() {
	if ! "$apidiff" -m "$@" "$tmp/old" "$tmp/new" >"$tmp/report" 2>"$tmp/log"; then
		cat "$tmp/log" >&2
		exit 1
	fi
	grep -vF -f "$tmp/old.ignored" -f "$tmp/new.ignored" "$tmp/report" || [ $? = 1 ] # 1 means that no line is left
}

# Reports on the module named $1 since the commit $2, and sets status if it has broken.
compare() {
	changes >"$tmp/all"
	changes -incompatible >"$tmp/incompatible"

	compatible=$(sed -n '/^Compatible changes:/,$p' "$tmp/all" | sed 1d)
	[ -z "$compatible" ] || printf 'Compatible changes:\n%s\n' "$compatible"

	# apidiff exits with 0 whatever it finds, so its report decides.
	if [ -s "$tmp/incompatible" ]; then
		echo 'Incompatible changes:'
		cat "$tmp/incompatible"
		echo "FAILED: a program written against $1 at $2 may no longer build or work." >&2
		status=1
	else
		echo "OK: $1 is compatible with $2."
	fi
}

for released; do
	mkdir -p "$tmp/releases/$released"
	git archive -o "$tmp/released.tar" "$released"
	tar -xf "$tmp/released.tar" -C "$tmp/releases/$released"
done

status=0
for folder in . awsauth; do
	snapshot "$folder" "$tmp/new"
	name=$(go list -C "$folder" -m)
	for released; do
		if [ "$folder" != . ] && [ ! -f "$tmp/releases/$released/$folder/go.mod" ]; then
			echo "$released has no module $folder."
			continue
		fi
		snapshot "$tmp/releases/$released/$folder" "$tmp/old"
		compare "$name" "$released"
	done
done
exit $status
