#!/bin/sh
# Usage: make_root.sh FOLDER LIBRARY...
# As root: installs a small system of this machine's release there, from apt's mirror, with the packages that
# hold the libraries. A system that is there already is kept, if it was made with the same packages.
set -eu
root=$1
shift

# shellcheck disable=SC1091 # a file of the system
release=$(. /etc/os-release && echo "$VERSION_CODENAME")
# The packages' names differ from release to release.
packages=$(for library in "$@"; do dpkg-query --search "*/$(basename "$library")*"; done |
    cut -d : -f 1 | sort -u | paste -sd ,)
[ ! -d "$root" ] || [ "$release $packages" != "$(cat "$root.recipe" 2>/dev/null)" ] || exit 0

mirror=$("$(dirname "$0")/mirror.sh")
components=main
! grep -qx ID=ubuntu /etc/os-release || components=main,universe

echo "Installing a small $release system in $root"
mkdir -p "$(dirname "$root")"
rm -rf --one-file-system "$root" "$root.partial"
# In a mount namespace, so that no mount is left behind if it is interrupted.
unshare --mount debootstrap --variant=minbase --components="$components" \
    --include="systemd,dbus,netcat-openbsd,$packages" "$release" "$root.partial" "$mirror" >"$root.log" 2>&1 ||
    { tail "$root.log" >&2; exit 1; }
rm -f "$root.partial"/var/cache/apt/archives/*.deb
echo force-unsafe-io >"$root.partial/etc/dpkg/dpkg.cfg.d/fast"
echo 'Acquire::Languages "none";' >"$root.partial/etc/apt/apt.conf.d/fast"
mv "$root.partial" "$root"
echo "$release $packages" >"$root.recipe"
