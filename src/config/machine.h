/* How much of the machine this process may use. `root` goes before /proc and /sys: "", but in tests. */
#pragma once

#include <stdint.h>

/* The RAM, or the lowest limit of the process's cgroup and those above it. */
uint64_t machine_memory_bytes(const char *root);

/* The CPUs in the affinity mask, or the lowest cgroup quota, rounded up. At least 1. */
unsigned machine_cpus(const char *root);
