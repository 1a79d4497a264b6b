#!/bin/sh
# Usage: make_root.sh FOLDER PACKAGE...
# Unpacks Debian's arm64 packages, with what they depend on, in FOLDER/root, unless they are there already.
# From those it makes FOLDER/kernel, and FOLDER/root.cpio for the kernel to run.
# apt gets a state of its own, so this needs no root and leaves the machine's packages alone.
set -eu
folder=$1
shift
here=$(dirname "$0")
# shellcheck disable=SC1091 # a file of the system
release=$(. /etc/os-release && echo "$VERSION_CODENAME")
recipe="$release $* $(cksum <"$0")"

mkdir -p "$(dirname "$folder")"
exec 9>"$folder.lock"
flock 9
[ "$recipe" != "$(cat "$folder/recipe" 2>/dev/null)" ] || exit 0

echo "Unpacking Debian's packages for arm64 in $folder"
rm -rf "$folder"
mkdir -p "$folder/apt/lists/partial" "$folder/apt/archives/partial" "$folder/root"
echo "deb [arch=arm64] $("$here/../service/mirror.sh") $release main" >"$folder/apt/sources.list"
cd "$folder"
cat >apt/apt.conf <<END
APT { Architecture "arm64"; Architectures "arm64"; Install-Recommends "false"; Sandbox::User "$(id -un)"; };
Dir { State "$PWD/apt"; State::status "/dev/null"; Cache "$PWD/apt"; };
Dir::Etc { SourceList "$PWD/apt/sources.list"; SourceParts "/dev/null"; };
Acquire { Languages "none"; Retries "3"; };
Debug::NoLocking "true";
#clear APT::Update::Post-Invoke;
#clear APT::Update::Post-Invoke-Success;
END
apt-get -c apt/apt.conf -qq update
apt-get -c apt/apt.conf -qq install --download-only "$@"
for package in apt/archives/*.deb; do dpkg-deb --extract "$package" root; done

# The kernel comes without what it depends on, and without its modules: the guest has no disk or network card.
image=$(apt-cache -c apt/apt.conf depends linux-image-cloud-arm64 | awk '$1 == "Depends:" { print $2; exit }')
(cd apt && apt-get -c apt.conf -qq download "$image")
dpkg-deb --fsys-tarfile apt/"$image"_*.deb | tar -xO --wildcards './boot/vmlinuz-*' >kernel

# Python's bytecode is the same on every processor, and compiling it under emulation would take a minute.
/usr/bin/python3 -m compileall -qq --invalidation-mode unchecked-hash -s root -p / root/usr/lib/python3* || true
(cd root && find . \( -path ./usr/share -o -path ./usr/include -o -name '*.a' \) -prune -o -print |
    cpio --quiet --create --format=newc --owner=0:0) >root.cpio
rm -r apt
echo "$recipe" >recipe
