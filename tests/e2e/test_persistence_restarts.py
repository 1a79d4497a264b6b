"""What a full cache held comes back, and a load that the system would make lose items is refused."""

import os
import random
import resource
import shutil
import subprocess
import time
from pathlib import Path

import pytest
from harness import BINARY, PATIENCE_SECONDS, Error, clean_environment, eventually, free_port
from ordeal import needs_plain_build
from texts import text, write_calmly

MIB = 1 << 20


@pytest.fixture
def data(tmp_path):
    return tmp_path / "data"


def run(*flags, environment=None, **options):
    return subprocess.run(
        [BINARY, *map(str, flags)],
        env=clean_environment() | (environment or {}),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=PATIENCE_SECONDS,
        **options,
    )


def read_files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("limit", ["--max-memory=4mb", "--max-items=3000"])
def test_keys_that_expired_while_it_was_down_do_not_displace_live_ones_later(start, data, limit):
    flags = ("--data-dir", data, "--sync=immediate", limit)
    daemon = start(*flags)
    client = daemon.connect()
    client.pipeline(("HSET", f"session:{n}", "data", os.urandom(1000)) for n in range(3000))
    client.send("MULTI")
    client.pipeline([*(("PEXPIRE", f"session:{n}", 100) for n in range(3000)), ("EXEC",)])
    client.read()
    assert daemon.stop() == 0
    time.sleep(0.1)

    daemon = start(*flags)
    client = daemon.connect()
    assert client.call("DBSIZE") == 0
    client.pipeline(("SET", f"live:{n}", os.urandom(1000)) for n in range(3000))
    assert client.call("DBSIZE") == 3000 and daemon.stop() == 0
    assert start(*flags).connect().call("DBSIZE") == 3000


@pytest.mark.parametrize("eviction, seed", [("volatile-lru", 1), ("volatile-lru", 2), ("none", 3)])
def test_hashes_that_fill_a_cache_and_cannot_be_evicted_come_back(start, data, eviction, seed):
    flags = ("--data-dir", data, "--max-memory=16mb", "--eviction", eviction)
    daemon, chance, refusals = start(*flags), random.Random(seed), 0
    client = daemon.connect()
    while refusals < 50:
        value = chance.randbytes(chance.choice((100, 5000, 17000, 40000)))
        refusals += isinstance(client.call("HSET", chance.randrange(3), chance.randbytes(8), value), Error)
    lengths = [("HLEN", n) for n in range(3)]
    held = client.pipeline(lengths)
    assert daemon.stop() == 0
    client = start(*flags).connect()
    assert client.pipeline(lengths) == held
    assert client.call("LOAD") == "OK" and client.pipeline(lengths) == held


@pytest.fixture(scope="module")
def no_zstd(tmp_path_factory):
    library = tmp_path_factory.mktemp("preload") / "missing_library.so"
    source = Path(__file__).with_name("missing_library.c")
    subprocess.run(["cc", "-D_GNU_SOURCE", "-shared", "-fPIC", "-o", library, source, "-ldl"], check=True)
    return {
        "LD_PRELOAD": str(library),
        "MISSING_LIBRARY": "libzstd",
        "ASAN_OPTIONS": os.environ.get("ASAN_OPTIONS", "") + ":verify_asan_link_order=0",
    }


def hold_by_compressing(start, flags):
    """Writes 6 MiB to a cache of 4, stops it, and returns how many items it held."""
    daemon = start(*flags)
    client = daemon.connect()
    write_calmly(client, {n: text(n, 900, 0) for n in range(7000)})
    eventually(lambda: client.stats()["compression_saved_bytes"] > 2 * MIB)
    held = client.call("DBSIZE")
    assert daemon.stop() == 0
    return held


def test_compressed_values_are_not_loaded_or_verified_without_zstd(start, data, tmp_path, no_zstd):
    flags = ("--data-dir", data, "--max-memory=4mb")
    held = hold_by_compressing(start, flags)
    files = read_files(data)
    for command in [("--verify", data), (f"--port={free_port()}", *flags, "--compression=off")]:
        result = run(*command, environment=no_zstd)
        assert result.returncode == 1 and "snapshot holds compressed values" in result.stdout
        assert "zstd, which cannot be loaded" in result.stdout and read_files(data) == files

    other = tmp_path / "other"
    daemon = start("--data-dir", other, "--sync=none", environment=no_zstd)
    client = daemon.connect()
    client.call("SET", "before", 1)
    shutil.copy(data / "snapshot", other)
    assert "zstd, which cannot be loaded" in client.call("LOAD")
    assert client.call("KEYS", "*") == [b"before"] and read_files(other) == files
    assert start(*flags).connect().call("DBSIZE") == held


def test_a_journal_that_fits_only_compressed_is_not_loaded_without_zstd(start, data, no_zstd):
    flags = ("--data-dir", data, "--max-memory=4mb", "--sync=immediate")
    held = hold_by_compressing(start, flags)
    files = read_files(data)
    result = run(f"--port={free_port()}", *flags, environment=no_zstd)
    assert result.returncode == 1 and "does not fit in max_memory uncompressed" in result.stdout
    assert read_files(data) == files
    assert start(*flags).connect().call("DBSIZE") == held


def save_80_mib(start, flags):
    daemon = start(*flags)
    client = daemon.connect()
    client.pipeline(("SET", n, bytes(MIB)) for n in range(80))
    assert client.call("SAVE") == "OK"
    daemon.kill()


@needs_plain_build
def test_a_start_is_refused_if_the_system_gives_less_memory_than_the_files_need(start, data):
    flags = ("--data-dir", data, "--max-memory=128mb", "--compression=off")
    save_80_mib(start, flags)
    before = (data / "snapshot").stat()

    def starve():
        resource.setrlimit(resource.RLIMIT_AS, (100 * MIB, 100 * MIB))

    result = run(f"--port={free_port()}", "--threads=1", *flags, preexec_fn=starve)
    assert result.returncode == 1 and "the system gave too little memory" in result.stdout
    assert os.listdir(data) == ["snapshot"] and (data / "snapshot").stat().st_ctime_ns == before.st_ctime_ns


@needs_plain_build
@pytest.mark.parametrize("max_memory, keeps_contents", [("1gb", True), ("90mb", False)])
def test_a_load_that_gets_no_memory_fails_and_no_save_destroys_its_files(
    start, data, tmp_path, max_memory, keeps_contents
):
    save_80_mib(start, ("--data-dir", tmp_path / "backup", "--compression=off"))
    flags = ("--data-dir", data, "--max-memory", max_memory, "--compression=off", "--sync-interval=1h")
    daemon = start(*flags)
    client = daemon.connect()
    client.call("SET", "before", bytes(12 * MIB))
    os.link(tmp_path / "backup" / "snapshot", data / "snapshot")
    _, hard = resource.prlimit(daemon.process.pid, resource.RLIMIT_AS)
    resource.prlimit(daemon.process.pid, resource.RLIMIT_AS, (daemon.memory("VmSize") + 8 * MIB, hard))
    assert "the system gave too little memory" in client.call("LOAD")
    assert client.call("DBSIZE") == keeps_contents and daemon.stop() == 0
    kept_as = "snapshot.stray-1" if keeps_contents else "snapshot"
    assert (data / kept_as).samefile(tmp_path / "backup" / "snapshot")
