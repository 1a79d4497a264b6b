"""pymemcache, pylibmc, Django, php-memcached and memcached-tool on the memcached port."""

import pylibmc
import pytest
from django.core.cache.backends.memcached import PyLibMCCache, PyMemcacheCache
from memcached_client import BOTH_PORTS, connect_memcached
from programs import HERE, run
from pymemcache import serde
from pymemcache.client.base import Client
from pymemcache.client.hash import HashClient
from pymemcache.exceptions import MemcacheClientError, MemcacheServerError

EVERY_BYTE = bytes(range(256))


@pytest.fixture
def daemon(start):
    return start("--max-value-size=2mb", listeners=BOTH_PORTS)


@pytest.fixture
def port(daemon):
    return daemon.ports["memcached-port"]


def test_pymemcache(port, client):
    cache = Client(("127.0.0.1", port), default_noreply=False)
    assert cache.set("a", EVERY_BYTE * 4096, expire=100)
    assert cache.get("a") == client.call("GET", "a") == EVERY_BYTE * 4096
    assert (cache.add("a", "x"), cache.replace("b", "x"), cache.add("b", "2")) == (False, False, True)
    assert cache.append("b", "3") and cache.prepend("b", "1")
    assert (cache.incr("b", 7), cache.decr("b", 1000), cache.incr("c", 1)) == (130, 0, None)
    _, cas = cache.gets("b")
    assert [cache.cas(key, "new", cas) for key in "bbc"] == [True, False, None]
    assert cache.set_many({"c": "1", "d": "2"}) == []
    assert cache.get_many(["b", "c", "e"]) == {"b": b"new", "c": b"1"}
    assert cache.touch("c", 500) and 400 < client.call("TTL", "c") <= 500
    assert (cache.delete("c"), cache.delete("c")) == (True, False)
    assert cache.stats()[b"curr_items"] == 3
    assert cache.stats("settings")[b"item_size_max"] == 2 << 20
    assert cache.version().startswith(b"1.6.")
    with pytest.raises(MemcacheClientError, match="non-numeric"):
        cache.incr("b", 1)
    with pytest.raises(MemcacheServerError, match="too large"):
        cache.set("a", bytes(3 << 20))
    assert cache.get("a") is None
    assert cache.flush_all() and cache.get("b") is None


def test_pymemcache_stays_in_step_without_replies(port):
    cache = Client(("127.0.0.1", port), serde=serde.pickle_serde)
    values = {"text": "é", "number": 5, "object": {"a": [1.5, None]}, "bytes": b"\x80\r\n"}
    cache.set_many(values)
    cache.set("huge", bytes(3 << 20))
    cache.add("text", "other")
    cache.delete("missing")
    assert cache.get_many([*values, "huge"]) == values


def test_pymemcache_spreads_keys_over_two_daemons(start):
    daemons = [start(listeners=BOTH_PORTS) for _ in range(2)]
    cache = HashClient([("127.0.0.1", daemon.ports["memcached-port"]) for daemon in daemons])
    values = {f"key{number}": b"%d" % number for number in range(200)}
    cache.set_many(values)
    assert cache.get_many(list(values)) == values
    counts = [daemon.stats()["items"] for daemon in daemons]
    assert sum(counts) == 200 and min(counts) > 0


def test_pylibmc_logs_in_by_sasl(start):
    address = f"127.0.0.1:{start('--password=sesame', listeners=BOTH_PORTS).ports['memcached-port']}"
    cache = pylibmc.Client([address], binary=True, username="app", password="sesame")
    assert cache.set_multi({"a": EVERY_BYTE, "b": 2}) == []
    assert cache.get_multi(["a", "b", "c"]) == {"a": EVERY_BYTE, "b": 2}
    with pytest.raises(pylibmc.Error):
        pylibmc.Client([address], binary=True, username="app", password="wrong").set("a", 1)


@pytest.mark.parametrize("backend", [PyMemcacheCache, PyLibMCCache])
def test_django(port, client, backend):
    cache = backend(f"127.0.0.1:{port}", {})
    cache.set("user", {"name": "Ada"})
    assert cache.get("user") == {"name": "Ada"}
    assert 200 < client.call("TTL", ":1:user") <= 300
    assert (cache.add("user", 1), cache.add("count", 1)) == (False, True)
    assert (cache.incr("count", 10), cache.decr("count", 3), cache.get("count")) == (11, 8, 8)
    with pytest.raises(ValueError):
        cache.incr("missing")
    assert cache.set_many({"a": None, "b": [2]}, timeout=None) == []
    assert cache.get_many(["a", "b", "c"]) == {"a": None, "b": [2]}
    assert client.call("TTL", ":1:a") == -1
    assert cache.get_or_set("c", lambda: "made") == cache.get("c") == "made"
    # Django sends 0 as a negative time, and more than 30 days as a Unix time.
    cache.set("c", "gone", timeout=0)
    assert not cache.has_key("c")  # noqa: W601
    assert cache.touch("b", 40 * 86400) and abs(client.call("TTL", ":1:b") - 40 * 86400) < 100
    assert cache.incr_version("b") == 2 and cache.get("b", version=2) == [2]
    assert (cache.delete("user"), cache.delete("user")) == (True, False)
    cache.clear()
    assert client.call("DBSIZE") == 0


@pytest.mark.parametrize("protocol", ["text", "binary"])
def test_php(port, protocol):
    environment = {"CACHE_URL": f"memcached://127.0.0.1:{port}"}
    run("php", HERE / "php" / "memcached.php", protocol, environment=environment)


def test_memcached_tool_copies_one_daemon_to_another(start, port, client):
    client.pipeline([["SET", f"user:{number}", number, "EX", 1000] for number in range(1000)])
    tool = "/usr/share/memcached/scripts/memcached-tool", f"127.0.0.1:{port}"
    assert len(run(*tool, "keys").splitlines()) == 1000
    other = start(listeners=BOTH_PORTS)
    assert connect_memcached(other).ask(*run(*tool, "dump").splitlines()).split("|") == ["STORED"] * 1000
    value, ttl = other.connect().pipeline([["GET", "user:7"], ["TTL", "user:7"]])
    assert value == b"7" and 900 < ttl <= 1000


def test_tools_that_go_by_slab_classes(port, client):
    client.pipeline([["SET", f"user:{number}", number] for number in range(10)])
    _, row = run("/usr/share/memcached/scripts/memcached-tool", f"127.0.0.1:{port}").splitlines()
    assert (row.split()[0], row.split()[4]) == ("1", "10")
    assert sorted(run("memcdump", f"--servers=127.0.0.1:{port}").split()) == [f"user:{n}" for n in range(10)]
    assert "curr_items: 10" in run("memcstat", f"--servers=127.0.0.1:{port}")


def test_php_sessions_with_the_settings_in_the_docs(port, client):
    settings = ["-dsession.save_handler=memcached", f"-dsession.save_path=127.0.0.1:{port}"]
    script = 'session_id("visitor"); session_start(); echo $_SESSION["n"] = ($_SESSION["n"] ?? 0) + 1;'
    assert [run("php", *settings, "-r", script) for _ in range(2)] == ["1", "2"]
    assert client.call("KEYS", "*") == [b"memc.sess.key.visitor"]
