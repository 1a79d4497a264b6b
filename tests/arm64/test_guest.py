"""What only a real arm64 kernel can show. These tests run in the guest that boot.sh starts."""

import hashlib
import platform
from pathlib import Path

import pytest
from texts import text, write_calmly

LOCK = "if redis.call('GET', KEYS[1]) == ARGV[1] then return redis.call('DEL', KEYS[1]) end return 0"


def test_the_guest_gives_addresses_that_luajit_refuses(daemon):
    assert platform.machine() == "aarch64"
    rows = Path(f"/proc/{daemon.process.pid}/maps").read_text().splitlines()
    (heap,) = (int(row.split("-")[0], 16) for row in rows if row.endswith("[heap]"))
    assert heap >= 1 << 47


def test_a_script_releases_a_lock_on_each_worker(daemon):
    for client in (daemon.connect(), daemon.connect()):
        assert client.call("SET", "lock", "mine") == "OK"
        assert [client.call("EVAL", LOCK, 1, "lock", owner) for owner in ("theirs", "mine")] == [0, 1]


def test_a_script_has_its_libraries(client):
    script = "return cjson.encode{redis.sha1hex(cjson.decode(ARGV[1])[1])}"
    assert client.call("EVAL", script, 0, '["a"]') == b'["%s"]' % hashlib.sha1(b"a").hexdigest().encode()


@pytest.mark.parametrize("sync", ["periodic", "immediate"])
def test_compressed_values_and_collections_come_back_after_a_restart(start, tmp_path, sync):
    flags = ("--max-memory=8mb", f"--data-dir={tmp_path}/data", f"--sync={sync}")
    values = {f"text:{number}": text(number, 3000) for number in range(3000)}
    members = [b"%d" % number for number in range(2000)]
    assert sum(map(len, values.values())) > 8 << 20

    daemon = start(*flags)
    client = daemon.connect()
    write_calmly(client, values)
    assert client.call("RPUSH", "list", *members) == len(members)
    assert client.call("EVAL", "return redis.call('HSET', KEYS[1], 'by', 'script')", 1, "hash") == 1
    assert daemon.stop() == 0

    client = start(*flags).connect()
    assert client.pipeline([("GET", key) for key in values]) == list(values.values())
    assert client.call("LRANGE", "list", 0, -1) == members
    assert client.call("HGET", "hash", "by") == b"script"
