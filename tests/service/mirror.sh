#!/bin/sh
# Prints the address from which apt gets this machine's release.
set -eu
# shellcheck disable=SC1091 # a file of the system
release=$(. /etc/os-release && echo "$VERSION_CODENAME")
# shellcheck disable=SC2016 # the field is apt's
apt-get indextargets --no-release-info --format '$(REPO_URI)' "Release: $release" | grep -m 1 . ||
    { echo "apt has no source for $release" >&2; exit 1; }
