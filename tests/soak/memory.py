"""Where the daemon's memory is, by the kernel's account and by its own."""

import os
import re
import statistics
from dataclasses import dataclass
from pathlib import Path

from dialects import require

MIB = 2**20
PROGRAM_BYTES = 10 * MIB
THREAD_BYTES = MIB  # glibc keeps this much free at the end of each thread's heap; see server/process.c
ALLOWED_GROWTH = 2 * MIB
ARENA_BYTES = 64 * MIB  # glibc reserves this much for a thread's malloc, and opens it as it grows

RSS = "RSS"
POOL, HEAPS, FILES = "  the store's pages", "  malloc's heaps", "  code and files"
OTHER = "  large buffers, tables, stacks"
KINDS = [POOL, HEAPS, OTHER, FILES]
OWN_ACCOUNT = {
    "used_memory": "INFO: items, index, slack",
    "mem_clients_normal": "INFO: client buffers",
    "used_memory_lua": "INFO: Lua",
}

Sample = dict[str, int]


@dataclass
class Mapping:
    start: int
    end: int
    is_closed: bool
    name: str
    resident: int
    flags: list[str]


def read_mappings(pid: int) -> list[Mapping]:
    pattern = r"^(\w+)-(\w+) (\S+) \S+ \S+ \S+ *(.*)\n(?:.*\n)*?Rss: +(\d+) kB\n(?:.*\n)*?VmFlags:(.*)"
    rows = re.findall(pattern, Path(f"/proc/{pid}/smaps").read_text(), re.MULTILINE)
    return [
        Mapping(int(start, 16), int(end, 16), rights == "---p", name, int(kib) * 1024, flags.split())
        for start, end, rights, name, kib, flags in rows
    ]


def kind_of(mapping: Mapping, after: Mapping) -> str:
    """The store's are known by their advice about huge pages."""
    is_arena = mapping.start % ARENA_BYTES == 0 and after.is_closed and after.start == mapping.end
    if mapping.name == "[heap]" or is_arena:
        return HEAPS
    if mapping.name.startswith("/"):
        return FILES
    return POOL if {"hg", "nh"} & set(mapping.flags) else OTHER


def take_sample(pid: int, info: dict[str, int]) -> Sample:
    mappings = read_mappings(pid)
    sample = dict.fromkeys([RSS, *KINDS], 0)
    for mapping, after in zip(mappings, mappings[1:] + mappings[-1:]):
        sample[kind_of(mapping, after)] += mapping.resident
        sample[RSS] += mapping.resident
    return sample | {title: info[name] for name, title in OWN_ACCOUNT.items()}


def check_memory(samples: list[Sample], at_rest: Sample, max_memory: int, threads: int) -> None:
    """Buffers come and go, so quarters are compared by their medians. The cache fills in the first."""
    count = len(samples) // 4
    quarters = [samples[n * count : (n + 1) * count] for n in range(4)]
    medians = {row: [statistics.median(each[row] for each in part) for part in quarters] for row in at_rest}
    growth = {row: figures[3] - figures[1] for row, figures in medians.items()}
    titles = ["first", "second", "third", "last", "growth", "highest", "at rest"]
    print(f"{'MiB, by quarter':34}" + "".join(f"{title:>9}" for title in titles))
    for row in at_rest:
        figures = [*medians[row], growth[row], max(each[row] for each in samples), at_rest[row]]
        print(f"{row:34}" + "".join(f"{figure / MIB:9.2f}" for figure in figures))
    if os.environ.get("SANITIZER"):
        return
    cause = max(KINDS, key=growth.__getitem__)
    require(growth[RSS] <= ALLOWED_GROWTH, f"RSS grew, most of all in {cause.strip()}")
    most_bytes = max_memory + PROGRAM_BYTES + threads * THREAD_BYTES
    require(at_rest[RSS] <= most_bytes, "RSS is too far above max_memory")
