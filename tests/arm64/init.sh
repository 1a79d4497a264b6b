#!/bin/busybox sh
# shellcheck shell=dash
# The guest's first process. It runs pytest with the arguments in /arguments, one a line, and switches off.
export PATH=/bin:/usr/bin MAYFLY=/checkout/mayfly PYTHONDONTWRITEBYTECODE=1
/bin/busybox --install -s /bin
mkdir -p /dev /proc /sys /tmp
mount -t devtmpfs dev /dev
mount -t proc proc /proc
mount -t sysfs sys /sys
ip link set lo up
echo '127.0.0.1 localhost' >/etc/hosts

# Through a pipe, so that pytest does not take the console for a terminal.
cd /checkout && tr '\n' '\0' </arguments | {
    xargs -0 python3 -m pytest -q -p no:cacheprovider 2>&1
    echo "pytest ended with status $? on $(uname -srm)"
} | cat
poweroff -f
