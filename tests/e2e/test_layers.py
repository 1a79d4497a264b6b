"""The check of `make lint` that keeps includes pointing down."""

import subprocess
import sys
from pathlib import Path

import pytest

CHECK = Path(__file__).parents[1] / "lint/layers.py"
SOUND = {
    "main.c": ["server/a.h"],
    "server/a.c": ["server/a.h", "server/b.h"],
    "server/a.h": ["store/store.h"],
    "server/b.h": [],
    "store/store.h": ["store/item.h"],
    "store/item.h": ["base/c.h"],
    "store/memory/pool.c": ["store/item.h", "store/index/index.h"],
}


def check(folder, changes, *arguments):
    for name, headers in (SOUND | changes).items():
        file = folder / "src" / name
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text("".join(f'#include "{header}"\n' for header in headers))
    result = subprocess.run([sys.executable, CHECK, *arguments], cwd=folder, capture_output=True, text=True)
    assert result.returncode == bool(result.stderr)
    return result.stderr


def test_a_sound_tree_passes(tmp_path):
    assert check(tmp_path, {}, "src") == ""


@pytest.mark.parametrize(
    "file, header, fault",
    [
        ("config/x.c", "server/b.h", "includes server/b.h, which is in a layer above"),
        ("config/x.c", "../server/b.h", "includes server/b.h, which is in a layer above"),
        ("other/x.c", "base/c.h", "other is no layer"),
        ("store/index/x.c", "store/store.h", "includes store/store.h, which is above it in the store"),
        ("store/shard/x.c", "store/reclaim/y.h", "includes store/reclaim/y.h, which is above it"),
        ("store/keyspace/changes.c", "store/keyspace/y.h", "includes store/keyspace/y.h, which is above it"),
        ("store/x.c", "store/item.h", "is in no tier of the store"),
        ("server/b.c", "server/a.h", "is in a circle: server/b -> server/a -> server/b"),
    ],
)
def test_a_fault_is_named(tmp_path, file, header, fault):
    assert f"src/{file}: {fault}" in check(tmp_path, {file: [header]}, "src")


def test_paths_narrow_it(tmp_path):
    changes = {"store/index/x.c": ["server/b.h"]}
    assert check(tmp_path, changes, "src/server", "src/main.c") == ""
    complaint = "src/store/index/x.c: includes server/b.h, which is in a layer above"
    assert complaint in check(tmp_path, changes, "src")
