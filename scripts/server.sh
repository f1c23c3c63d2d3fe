#!/bin/sh
# Usage: scripts/server.sh VERSION
#
# Installs a pinned server from conda-forge, unless it is there already, and
# prints the folder of its programs.
set -eu

version=$1
case $version in
postgresql-18) set -- postgresql 18.6 hcb5e64f_3 e764d45ed304b00810b66aed3dda1cabfe81e724455ad91217fcb83fc3f9f5c5 ;;
mysql-9.6) set -- mysql-server 9.6.0 h53455eb_0 7fd25a92dc2ee0e3b508f8844d5f69549cb22e9c0187cd6bd06ae23e86090fe9 ;;
mysql-8.4) set -- mysql-server 8.4.2 hcd6732d_0 f14c19c102e946f1711df7f4f7eb1a72699bdf3a2243befbd0b8d312c4ae708f ;;
mysql-5.7) set -- mysql 5.7.20 hf484d3e_1001 3f85a4eebdd2054b1cdf53e8bea6db191fba6f8c455f4caa8ede275db937f79e ;;
*)
	echo "Unknown version \"$version\". Choose postgresql-18, mysql-9.6, mysql-8.4 or mysql-5.7." >&2
	exit 1
	;;
esac
spec=$1=$2=$3 package=$1-$2-$3 checksum=$4

# Root's servers run as "nobody", who cannot look into root's home.
cache=${XDG_CACHE_HOME:-$HOME/.cache}
[ "$(id -u)" != 0 ] || cache=/var/cache
prefix=$cache/standfast/servers/$package

# Prints why the server cannot be installed and what to do instead, and fails.
give_up() {
	cat >&2 <<-EOF
		Cannot install $version: $1
		To test a server of your own instead, name the folder of its programs:

		    STANDFAST_TEST_POSTGRES_BIN=/path/to/bin make test
		    STANDFAST_TEST_MYSQL_BIN=/path/to/bin make test

	EOF
	exit 1
}

install_server() {
	[ "$(uname -sm)" = 'Linux x86_64' ] || give_up 'the pinned builds are for Linux on x86-64.'
	command -v micromamba >/dev/null || give_up 'micromamba is not in PATH. Install it, and run this again.'
	echo "Installing $package from conda-forge in $prefix" >&2
	umask 022
	rm -rf "$prefix"
	# An empty package cache makes micromamba fetch the archive, and leaves that here to check.
	downloads=$(mktemp -d)
	trap 'rm -rf "$downloads"' EXIT
	trap 'exit 1' HUP INT TERM
	CONDA_PKGS_DIRS=$downloads micromamba create --quiet --yes --always-copy --prefix "$prefix" \
		--override-channels --channel conda-forge "$spec" >&2 || give_up 'micromamba has failed.'
	found=$(find "$downloads" -type f \( -name "$package.conda" -o -name "$package.tar.bz2" \) -exec sha256sum {} + | cut -d ' ' -f 1)
	if [ "$found" != "$checksum" ]; then
		rm -rf "$prefix"
		give_up "the SHA-256 of $package is \"$found\", and should be $checksum."
	fi
	touch "$prefix/$checksum"
}

# The last step of an installation makes this file.
[ -e "$prefix/$checksum" ] || install_server
echo "$prefix/bin"
