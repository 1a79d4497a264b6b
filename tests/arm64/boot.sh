#!/bin/sh
# Usage: boot.sh FOLDER BINARY PYTEST_ARGUMENT...
# Boots the kernel that make_root.sh has left in FOLDER, and runs end-to-end tests there against BINARY.
set -eu
folder=$1
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

mkdir -p "$scratch/files/checkout/tests"
cp tests/arm64/init.sh "$scratch/files/init"
cp "$2" "$scratch/files/checkout/mayfly"
cp -r conf docs "$scratch/files/checkout"
cp -r tests/e2e "$scratch/files/checkout/tests"
# Beside the others, whose fixtures it uses.
cp tests/arm64/test_guest.py "$scratch/files/checkout/tests/e2e"
shift 2
printf '%s\n' "$@" >"$scratch/files/arguments"
# The kernel unpacks one archive after the other.
(cat "$folder/root.cpio" && cd "$scratch/files" && find . | cpio --quiet --create --format=newc --owner=0:0) \
    >"$scratch/initramfs"

# With -icount the guest's clock counts its instructions, one a nanosecond, and skips idle time. So no test's
# patience depends on the host's load. For the same reason, a guest that hangs is ended by its CPU time.
prlimit --cpu="${ARM64_CPU_SECONDS:-900}" qemu-system-aarch64 -machine virt -cpu neoverse-n1 -m 4096 \
    -icount shift=0,sleep=off -rtc clock=vm -nodefaults -nic none -display none -serial stdio -no-reboot \
    -kernel "$folder/kernel" -initrd "$scratch/initramfs" -append 'quiet loglevel=1 panic=-1 cryptomgr.notests' \
    </dev/null | tee "$scratch/console"
grep -q '^pytest ended with status 0 ' "$scratch/console"
