"""OBJECT, and the tools that rely on it."""

import subprocess

import pytest
from harness import Error, eventually

SUBCOMMANDS = ["ENCODING", "FREQ", "IDLETIME", "REFCOUNT"]


def test_the_encoding_follows_the_item_s_form(client):
    many = range(2000)
    for encoding, command, *words in [
        ("int", "SET", -12),
        ("embstr", "SET", "012"),
        ("embstr", "SET", ""),
        ("raw", "SET", bytes(5000)),
        *(("listpack", command, 1, 2) for command in ("HSET", "SADD", "ZADD", "RPUSH")),
        ("hashtable", "HSET", *many),
        ("hashtable", "SADD", *many),
        ("skiplist", "ZADD", *many),
        ("quicklist", "RPUSH", *many),
    ]:
        client.pipeline([("DEL", "k"), (command, "k", *words)])
        assert client.call("OBJECT", "ENCODING", "k") == encoding.encode(), command
        assert client.call("OBJECT", "REFCOUNT", "k") == 1


def test_a_missing_key_is_null_and_help_names_every_subcommand(client):
    assert [client.call("OBJECT", name, "k") for name in SUBCOMMANDS] == [None] * 4
    assert {f"OBJECT {name} key" for name in SUBCOMMANDS} <= set(client.call("OBJECT", "HELP"))
    assert isinstance(client.call("OBJECT", "FREQ"), Error)


@pytest.mark.parametrize("eviction", ["adaptive", "lru", "none"])
def test_the_frequency_rises_with_use_and_not_with_asking(start, eviction):
    client = start(f"--eviction={eviction}").connect()
    for key, reads in [("new", 0), ("warm", 3), ("hot", 1000)]:
        client.pipeline([("SET", key, 1)] + [("GET", key)] * reads)
    client.pipeline([("OBJECT", name, "new") for name in SUBCOMMANDS] * 50)
    assert [client.call("OBJECT", "FREQ", key) for key in ("new", "warm", "hot")] == [5, 6, 19]
    assert client.stats()["hits"] == 1003


def test_the_idle_time_rises_until_a_key_is_used(start):
    flags = [[], ["--eviction=lru"], ["--eviction=volatile-lru"], ["--insight=off"]]
    clients = [start(*each).connect() for each in flags]
    for client in clients:
        client.call("SET", "k", 1)
    for client in clients:
        eventually(lambda: client.call("OBJECT", "IDLETIME", "k") >= 1)
        replies = client.pipeline([["MULTI"], ["GET", "k"], ["OBJECT", "IDLETIME", "k"], ["EXEC"]])
        assert replies[-1] == [b"1", 0]


def test_a_script_may_ask(client):
    client.call("SET", "k", "v")
    assert client.call("EVAL", "return redis.call('OBJECT', 'ENCODING', KEYS[1])", 1, "k") == b"embstr"


def test_redis_cli_finds_the_hot_key(start):
    daemon = start(listeners=("port", "redis-port"))
    daemon.connect().pipeline([("SET", f"k{n}", 1) for n in range(50)] + [("GET", "k7")] * 300)
    command = ["redis-cli", "-p", str(daemon.ports["redis-port"]), "--hotkeys"]
    summary = subprocess.check_output(command, text=True).partition("summary")[2]
    assert "k7" in next(line for line in summary.splitlines() if line.startswith("hot key"))
