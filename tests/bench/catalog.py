"""Every experiment, and the order in which their rows are shown."""

from __future__ import annotations

import rows_collections
import rows_compression
import rows_cpu
import rows_large
import rows_memory
import rows_persistence
import rows_proportion
import rows_store
import rows_upkeep

GROUPS = {
    "cpu": "CPU per operation",
    "latency": "Latency at 20,000 requests a second",
    "memory": "Memory",
    "upkeep": "Upkeep",
    "pauses": "Worst wait of a GET, 10M items",
    "proportion": "Time follows the job",
    "sizes": "CPU with values of mixed sizes",
    "workloads": "CPU under other workloads",
    "collections": "Hashes, sets and sorted sets",
    "protocols": "CPU by socket and protocol",
    "misses": "Misses under one memory limit",
    "compression": "Values that compress",
    "persistence": "Persistence",
    "store": "The store in process",
}

EXPERIMENTS = (
    *rows_memory.EXPERIMENTS,
    *rows_cpu.EXPERIMENTS,
    *rows_collections.EXPERIMENTS,
    *rows_compression.EXPERIMENTS,
    *rows_upkeep.EXPERIMENTS,
    *rows_large.EXPERIMENTS,
    *rows_proportion.EXPERIMENTS,
    *rows_persistence.EXPERIMENTS,
    *rows_store.EXPERIMENTS,
)

ROWS = [row for group in GROUPS for each in EXPERIMENTS for row in each.rows if row.group == group]
