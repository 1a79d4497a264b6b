#!/bin/sh
# Usage: build.sh STAGE OUT [LIBRARY...]
# Packs STAGE/root, which `make install` has filled, into OUT/mayfly_VERSION_ARCH.deb.
# The libraries are those that the daemon loads for TLS, scripts and compression, which dpkg cannot see for itself.
set -eu
umask 022
here=$(cd "$(dirname "$0")" && pwd)
out=$(cd "$2" && pwd)
cd "$1"

strip root/usr/bin/mayfly
gzip -9n root/usr/share/man/man1/mayfly.1
mkdir debian root/DEBIAN
install -m 755 "$here/postinst" "$here/prerm" "$here/postrm" root/DEBIAN
# As a conffile, an edited one would stop every upgrade that documents a new setting with a question.
mkdir root/usr/share/mayfly
mv root/etc/mayfly/mayfly.ini root/usr/share/mayfly
(cd root && find usr -type f -exec md5sum {} + | sort -k 2 >DEBIAN/md5sums)

# dpkg's tools take the version from a changelog.
version=$(root/usr/bin/mayfly --version | cut -d ' ' -f 2)
cp "$here/control" debian
printf 'mayfly (%s) unstable; urgency=medium\n\n  * Release.\n\n -- %s  %s\n' \
    "$version" "$(sed -n 's/^Maintainer: //p' debian/control)" "$(date -R)" >debian/changelog
dpkg-shlibdeps root/usr/bin/mayfly
shift 2
loaded=
for library in "$@"; do
    package=$(dpkg-query --search "*/$(basename "$(realpath -e "$library")")" | sed 's/:.*//;q')
    # The two builds of LuaJIT conflict, and the daemon runs with either, whichever it was built with.
    case $package in libluajit*) package='libluajit-5.1-2 | libluajit2-5.1-2' ;; esac
    loaded="$loaded$package, "
done
dpkg-gencontrol -Proot -Vloaded:Depends="$loaded"
dpkg-deb --root-owner-group --build root "$out"
