#!/bin/sh
# Usage: run.sh BUILD_FOLDER TARGET SECONDS [libFuzzer's flags...]
# Runs one target from its seeds and what earlier runs found, and prints a line, or the report of a fault.
set -eu
out=$1 target=$2 seconds=$3
shift 3
here=$(dirname "$0")
log=$out/$target.log
case $target in
line | inline | resp) words=commands ;;
snapshot | journal) words=files ;;
*) words=$target ;;
esac

mkdir -p "$out/corpus/$target" "$out/found"
# A short quarantine outlasts an input, and saves a page fault for nearly every allocation.
export ASAN_OPTIONS=quarantine_size_mb=4:allocator_release_to_os_interval_ms=-1:malloc_context_size=6
# The Makefile says why, at TEST_PREFIX_asan.
ASAN_OPTIONS=$ASAN_OPTIONS:intercept_tls_get_addr=0
export UBSAN_OPTIONS=print_stacktrace=1
# Leaks are looked for once, at the end. Inputs that run fast are mutated more often.
if "$out/fuzz-$target" -max_total_time="$seconds" -max_len=2048 -timeout=60 -detect_leaks=0 -reload=0 \
    -entropic_scale_per_exec_time=1 -entropic_feature_frequency_threshold=8 \
    -close_fd_mask=2 -print_final_stats=1 -dict="$here/words/$words.dict" -artifact_prefix="$out/found/$target-" \
    "$@" "$out/corpus/$target" "$here/seeds/$target" >"$log" 2>&1; then
    awk -v target="$target" '$2 == "DONE" { printf "%-10s %9d inputs, %5d edges, no fault\n", target, substr($1, 2), $4 }' "$log"
else
    echo "$target FAILED; the whole report is in $log"
    grep -v '^#[0-9]' "$log" | tail -n 80
    exit 1
fi
