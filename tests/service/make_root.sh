#!/bin/sh
# Usage: make_root.sh FOLDER
# As root: installs a small system of this machine's release there, from apt's mirror, unless one is there.
set -eu
[ ! -d "$1" ] || exit 0

# shellcheck disable=SC1091 # a file of the system
release=$(. /etc/os-release && echo "$VERSION_CODENAME")
# shellcheck disable=SC2016 # the field is apt's
mirror=$(apt-get indextargets --no-release-info --format '$(REPO_URI)' "Release: $release" | head -n 1)
[ -n "$mirror" ] || { echo "apt has no source for $release" >&2; exit 1; }
# Their packages' names differ from release to release. libevent_extra is for mayfly 1.0.0.
libraries=$(dpkg-query --search '*/libevent_core-*.so.*' '*/libevent_extra-*.so.*' '*/libinih.so.*' \
    '*/libluajit-5.1.so.*' '*/liblua5.1-cjson.so.*' | cut -d : -f 1 | sort -u | paste -sd ,)
components=main
! grep -qx ID=ubuntu /etc/os-release || components=main,universe

echo "Installing a small $release system in $1"
mkdir -p "$(dirname "$1")"
rm -rf --one-file-system "$1.partial"
# In a mount namespace, so that no mount is left behind if it is interrupted.
unshare --mount debootstrap --variant=minbase --components="$components" \
    --include="systemd,dbus,netcat-openbsd,$libraries" "$release" "$1.partial" "$mirror" >"$1.log" 2>&1 ||
    { tail "$1.log" >&2; exit 1; }
rm -f "$1.partial"/var/cache/apt/archives/*.deb
echo force-unsafe-io >"$1.partial/etc/dpkg/dpkg.cfg.d/fast"
echo 'Acquire::Languages "none";' >"$1.partial/etc/apt/apt.conf.d/fast"
mv "$1.partial" "$1"
