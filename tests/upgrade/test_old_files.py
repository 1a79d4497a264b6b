"""What an old release wrote opens whole: this build then holds what that release held before it ended."""

import random
import signal
import subprocess

import pytest
from harness import BINARY, eventually
from memcached_client import connect_memcached
from releases import OLD_BINARY, SEED, assert_none

SIZES = [0, 1, 20, 255, 256, 1500, 1600, 4096, 8192, 70_000]
TIMES = [[], [], ["1h"], ["10s"], ["10s", "GRACE", "1h"], ["1h", "GRACE", "49d"], ["PXAT", 2**45]]


def write(daemon, dice):
    """Every kind of item, and every kind of change that a journal holds. Returns the keys."""
    client, memcached = daemon.connect(), connect_memcached(daemon)
    keys = [b"", b"\xff\0\r\n", b"k" * 65536, *(b"key:%d" % number for number in range(60))]
    for database in (0, 1, 7, 15):
        commands = [("SELECT", database), ("SET", "huge", dice.randbytes(1 << 20))]
        commands += [("SET", key, dice.randbytes(dice.choice(SIZES)), *dice.choice(TIMES)) for key in keys]
        for _ in range(4):
            a, b, c, d, e, f, g, h, i, j = dice.sample(keys, 10)
            commands += [("DEL", a), ("APPEND", b, "end"), ("SETRANGE", c, 300, "x"), ("EXPIRE", d, 900)]
            commands += [("PERSIST", e), ("RENAME", f, g), ("MSET", h, 1, i, "0.5"), ("INCR", h)]
            commands += [("MULTI",), ("INCRBYFLOAT", i, "0.25"), ("GETEX", j, "EX", 77), ("EXEC",)]
        client.pipeline(commands)
    client.pipeline([("DELPREFIX", "key:1"), ("SELECT", 7), ("FLUSHDB",), ("SET", "huge", "after the flush")])
    for number, flags in enumerate([1, 65536, 2**32 - 1]):
        assert memcached.ask(f"set flags:{number} {flags} {number * 100} 1", "v") == "STORED"
    assert memcached.ask("ms invalid 1 F5 T500", "v", "md invalid I") == "HD|HD"
    return [*keys, "huge", "flags:0", "flags:1", "flags:2", "invalid"]


def contents(daemon):
    client, found = daemon.connect(), {}
    for database in range(16):
        client.call("SELECT", database)
        live = found[database, "keys"] = sorted(client.call("KEYS", "*"))
        for key in live:
            found[database, key] = client.pipeline([("GET", key), ("PEXPIRETIME", key)])
    found["flags"] = connect_memcached(daemon).ask("get flags:0 flags:1 flags:2")
    return found


def states(daemon, keys):
    """Grace and invalidation show only to FETCH, which takes leases."""
    client, found = daemon.connect(), {}
    for database in (0, 1, 7, 15):
        client.call("SELECT", database)
        found |= {(database, key): client.call("FETCH", key, "WAIT", 0)[:2] for key in keys}
    return found


def assert_same(old, new):
    assert_none([(key, old.get(key), new.get(key)) for key in {**old, **new} if old.get(key) != new.get(key)])


@pytest.mark.parametrize("ending", ["stop", "kill"])
@pytest.mark.parametrize("sync", ["periodic", "immediate"])
def test_files_open_whole(start, clock, tmp_path, sync, ending):
    folder, dice = tmp_path / "data", random.Random(f"{SEED}/{sync}/{ending}")
    flags = [f"--data-dir={folder}", f"--sync={sync}"]
    old = start(OLD_BINARY, *flags)
    write(old, dice)
    assert old.connect().call("SAVE") == "OK"
    keys = write(old, dice)
    old.connect().call("SET", "last", "the last change")
    if ending == "kill" and sync == "periodic":
        assert old.connect().call("SAVE") == "OK"
    elif ending == "kill":
        eventually(lambda: any(b"the last change" in path.read_bytes() for path in folder.glob("journal-*")))
    assert old.stats()["journal_abandoned"] == 0
    clock.advance(20_000)
    held, held_states = contents(old), states(old, keys)
    assert len(held) > 100 and {state for state, _ in held_states.values()} == {b"hit", b"miss", b"refresh"}
    how, status = (signal.SIGKILL, -signal.SIGKILL) if ending == "kill" else (signal.SIGTERM, 0)
    assert old.stop(how) == status

    subprocess.run([BINARY, "--verify", folder], check=True, capture_output=True)
    for _ in ("from the old files", "from what this build has made of them"):
        new = start(BINARY, *flags)
        # A replay holds expired items until the clock has moved on. See src/persist/replay.c.
        clock.advance(1)
        assert_same(held, contents(new))
        assert_same(held_states, states(new, keys))
        assert all("was not closed" in line for line in new.log().splitlines() if "warning" in line)
        assert new.connect().call("SAVE") == "OK" and new.stop() == 0
