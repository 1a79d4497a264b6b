"""Checks that includes point down, and that no modules include each other in a circle.

A module is x.c with x.h. The whole tree is read, and only what concerns the given paths is reported.
"""

import argparse
import re
import sys
from collections.abc import Iterator
from pathlib import Path

LAYERS = (
    "main.c server http session memcached command script service pubsub client config protocol persist "
    "changelog store base"
).split()

# The store's tiers, from the top. A file belongs to the longest of these paths that it starts with.
STORE_TIERS = [
    [f"store/{path}" for path in tier.split()]
    for tier in (
        "lifecycle.c",
        "keyspace/ leases/leased_reads.c insight/queries.c insight/stats.c "
        "compression/compressor compression/compressed_files compression/recode",
        "reclaim/",
        "keyspace/changes leases/ insight/sampling compression/decompress",
        "shard/ reclaim/budget",
        "store.h collections.h compression.h fetch.h insight.h inspect.h",
        "memory/ index/ eviction/ types/ compression/ insight/",
        "item.h",
    )
]

Includes = dict[str, list[str]]  # by file, all as paths from the root


def read_includes(root: Path) -> Includes:
    def resolve(file: Path, name: str) -> str:
        beside = file.parent / name
        return (beside if beside.exists() else root / name).resolve().relative_to(root).as_posix()

    return {
        file.relative_to(root).as_posix(): [
            resolve(file, name) for name in re.findall(r'^\s*#\s*include\s*"(.+?)"', file.read_text(), re.M)
        ]
        for file in sorted(root.rglob("*.[ch]"))
    }


def layer_of(file: str) -> str:
    return file.split("/")[0]


def module_of(file: str) -> str:
    return file.rsplit(".", 1)[0]


def check_order(file: str, includes: Includes) -> Iterator[str]:
    if layer_of(file) not in LAYERS:
        yield f"{layer_of(file)} is no layer; give it a place in LAYERS"
        return
    for header in includes[file]:
        if layer_of(header) in LAYERS[: LAYERS.index(layer_of(file))]:
            yield f"includes {header}, which is in a layer above"


def store_tier_of(file: str) -> int | None:
    tiers = {path: tier for tier, paths in enumerate(STORE_TIERS) for path in paths}
    found = [path for path in tiers if file.startswith(path)]
    return tiers[max(found, key=len)] if found else None


def check_store_tier(file: str, includes: Includes) -> Iterator[str]:
    if layer_of(file) != "store":
        return
    own = store_tier_of(file)
    if own is None:
        yield "is in no tier of the store; move it to a room, or give it a place in STORE_TIERS"
        return
    for header in includes[file]:
        tier = store_tier_of(header)
        if tier is not None and tier < own:
            yield f"includes {header}, which is above it in the store"


def check_circle(file: str, includes: Includes) -> Iterator[str]:
    """Reports the shortest way from the file back to its own module."""
    start = module_of(file)
    ways = [[module_of(header)] for header in includes[file] if module_of(header) != start]
    seen = {way[0] for way in ways}
    for way in ways:
        for header in includes.get(f"{way[-1]}.c", []) + includes.get(f"{way[-1]}.h", []):
            module = module_of(header)
            if module == start:
                yield "is in a circle: " + " -> ".join([start, *way, start])
                return
            if module not in seen:
                seen.add(module)
                ways.append([*way, module])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--root", type=Path, default=Path("src"), help="the folder that includes start from")
    parser.add_argument("paths", type=Path, nargs="+", help="files or folders")
    options = parser.parse_args()
    root = options.root.resolve()
    includes = read_includes(root)
    chosen = {path.resolve() for path in options.paths}
    faults = [
        f"{options.root / file}: {fault}"
        for file in includes
        if chosen & {root / file, *(root / file).parents}
        for check in (check_order, check_store_tier, check_circle)
        for fault in check(file, includes)
    ]
    sys.stderr.writelines(f"{fault}\n" for fault in faults)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
