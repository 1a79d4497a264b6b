"""The release that OLD_RELEASE names and this build, side by side. UPGRADE_SEED chooses other requests."""

import ctypes
import mmap
import os
import socket
import time
from pathlib import Path

import pytest
from harness import Client

OLD_RELEASE = os.environ.get("OLD_RELEASE", "1.0.0")
OLD_TREE = Path(__file__).parents[2] / "build" / OLD_RELEASE
OLD_BINARY = OLD_TREE / "build" / "mayfly"
SEED = os.environ.get("UPGRADE_SEED", "1")

ONLY_1_0 = pytest.mark.skipif(OLD_RELEASE != "1.0.0", reason="1.1.0 had these corrections")
SINCE_1_1 = pytest.mark.skipif(OLD_RELEASE == "1.0.0", reason="these came with 1.1.0")


def skip_without_old_release():
    if not OLD_TREE.exists():
        pytest.skip(f"release {OLD_RELEASE} cannot be built: its commit is not in git's history here")


class HeldClock:
    """Stands still for the daemons that have its `environment`, until `unix_ms.value` is changed."""

    def __init__(self, library, path):
        path.write_bytes(bytes(8))
        with path.open("r+b") as file:
            self.unix_ms = ctypes.c_int64.from_buffer(mmap.mmap(file.fileno(), 8))
        self.unix_ms.value = int(time.time()) * 1000
        self.environment = {
            "LD_PRELOAD": str(library),
            "HELD_CLOCK": str(path),
            "ASAN_OPTIONS": os.environ.get("ASAN_OPTIONS", "") + ":verify_asan_link_order=0",
        }

    def advance(self, ms):
        self.unix_ms.value += ms


def assert_none(differences):
    """Each is a request with the old and the new reply. Later ones may only follow from the first."""
    form = "{!r:.300}\n  then:  {!r:.400}\n  now:   {!r:.400}"
    report = "\n".join(form.format(*row) for row in differences[:20])
    if differences:
        pytest.fail(f"{len(differences)} replies differ:\n{report}", pytrace=False)


def say_all(port, sent):
    """All that a connection gets which sends these bytes and no more."""
    with Client(port) as client:
        client.socket.sendall(sent)
        client.socket.shutdown(socket.SHUT_WR)
        return client.replies.read()
