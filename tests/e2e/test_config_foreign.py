"""Command lines, settings files and data files that people bring along from Redis and memcached."""

import shlex

import pytest
from test_config import checked, run

REDIS_CONF = '# Cache\nbind 127.0.0.1 -::1\nport 6379\nsave ""\nrequirepass hunter2==\nmaxmemory 2gb\n'
MEMCACHED_CONF = "# Cache\n-d\nlogfile /var/log/memcached.log\n-m 64\n-p 11211\n-u memcache\n-l127.0.0.1\n"


def test_a_redis_caches_command_line_starts_it(start, tmp_path):
    flags = '--maxmemory 64mb --maxmemory-policy allkeys-lru --requirepass hush --save "" --appendonly no'
    flags += f" --loglevel notice --unixsocket {tmp_path}/s --unixsocketperm 770 --protected-mode no"
    client = start(*shlex.split(flags), "--daemonize", "no", "--databases", 4).connect(tmp_path / "s")
    assert client.call("AUTH", "hush") == "OK"
    expected = {"maxmemory": b"67108864", "eviction": b"lru", "save": b"", "unixsocketperm": b"770"}
    assert {name: client.call("CONFIG", "GET", name)[1] for name in expected} == expected


@pytest.mark.parametrize("hosts", ["127.0.0.1 ::1", "127.0.0.1 -::1", "-::1 127.0.0.1 127.0.0.2"])
def test_each_address_may_be_an_argument(hosts):
    assert checked("--bind", *hosts.split(), "--port", "7000")["bind"] == hosts


def test_an_address_after_a_dash_may_be_missing(start):
    assert start("--bind", "127.0.0.1", "-fe80::dead%lo", "-::1").connect().call("PING") == "PONG"


@pytest.mark.parametrize("save", [["--save", ""], ["--save"], ['--save ""'], ["--save", "''"], ["--save="]])
def test_no_snapshots_however_that_is_written(save):
    settings = checked(*save, "--dir", "/data", "--maxmemory 64mb", "--appendonly", "NO")
    assert (settings["sync"], settings["max_memory"]) == ("none", "64mb")


@pytest.mark.parametrize(
    "flags, sync, interval",
    [
        ("--save 45 1", "periodic", "45s"),
        ("--save '900 1 300 10' --appendonly no", "periodic", "5m"),
        ("--save 900 1 60 10000 --save 300 10", "periodic", "1m"),
        ("'--save \"20 1\"'", "periodic", "20s"),
        ("--save 5 1 --save '' --save 20 1", "periodic", "20s"),
        ("--save 5 1 --save ''", "none", "30s"),
        ("--appendonly yes", "immediate", "30s"),
        ("--save '' --appendonly YES --appendfsync always", "immediate", "30s"),
        ("--save 60 1 --appendonly yes --appendfsync everysec", "immediate", "30s"),
        ("--save 60 1 --sync immediate", "immediate", "30s"),
    ],
)
def test_save_and_appendonly_choose_the_nearest_sync_mode(flags, sync, interval):
    settings = checked(*shlex.split(flags), "--dir", "/data")
    assert (settings["sync"], settings["sync_interval"]) == (sync, interval)


@pytest.mark.parametrize(
    "flags, line",
    [
        ("--save 45 1", "--save is taken as sync periodic: a snapshot goes to {} every 45s"),
        ("--appendonly yes", "--appendonly yes is taken as sync immediate"),
        ("--appendonly yes --appendfsync always", "no reply waits for the disk"),
        ("--maxmemory 64mb", "a full cache evicts, where Redis would refuse writes"),
        ("--maxmemory 64mb --maxmemory-policy allkeys-lfu", None),
        ("--max-memory 64mb", None),
        ("--maxmemory 0", None),
    ],
)
def test_the_start_says_where_it_differs_from_redis(start, tmp_path, flags, line):
    log = start(*flags.split(), "--dir", tmp_path / "data").log()
    assert line.format(tmp_path / "data") in log if line else " --" not in log


def test_a_settings_file_may_have_a_number_for_a_name(tmp_path, monkeypatch):
    (tmp_path / "1024").write_text("max_items = 7")
    monkeypatch.chdir(tmp_path)
    assert checked("-c", "1024")["max_items"] == "7"


def test_config_set_takes_what_is_harmless_as_a_flag(client):
    harmless = """stop-writes-on-bgsave-error=no daemonize=NO databases=4 hz=100 appendfsync=everysec logfile=
        lazyfree-lazy-user-del=yes hash-max-listpack-entries=64 list-max-ziplist-size=-2
        tls-auth-clients=no"""
    for name, value in (pair.split("=") for pair in harmless.split()):
        assert client.call("CONFIG", "SET", name, value) == "OK", name
        assert run("--check-config", f"--{name}={value}").returncode == 0, name
    assert client.call("CONFIG", "GET", "stop-writes-on-bgsave-error")[1] == b"no"
    assert "never stops writes" in client.call("CONFIG", "SET", "stop-writes-on-bgsave-error", "yes")
    assert "data_dir" in client.call("CONFIG", "SET", "max_items", 5, "dbfilename", "x")
    assert client.stats()["max_items"] == 0


def test_a_tuning_option_can_be_read_changed_and_put_back(start):
    client = start("--hz", "50", "--lazyfree-lazy-expire", "whatever").connect()
    for name, before, given, after in [
        ("hz", b"50", "100", b"100"),
        ("list-max-listpack-size", b"-2", "-1", b"-1"),
        ("auto-aof-rewrite-min-size", b"67108864", "1mb", b"1048576"),
        ("lazyfree-lazy-expire", b"no", "YES", b"yes"),
    ]:
        lines = [["GET", name], ["SET", name, given], ["GET", name], ["SET", name, before], ["GET", name]]
        replies = client.pipeline([["CONFIG", *line] for line in lines])
        assert replies[1::2] == ["OK", "OK"] and [pair[1] for pair in replies[::2]] == [before, after, before]
    assert "expected a number" in client.call("CONFIG", "SET", "hz", "12 monkeys")
    assert "expected yes or no" in client.call("CONFIG", "SET", "hz", 7, "activedefrag", 1)
    assert client.call("CONFIG", "GET", "hz")[1] == b"50"


def test_config_set_save_changes_the_time_between_snapshots(start, tmp_path):
    client = start("--dir", tmp_path / "data").connect()
    assert client.call("CONFIG", "SET", "save", "900 1 120 10") == "OK"
    assert client.call("CONFIG", "GET", "sync_interval")[1] == b"2m"
    for rules in "", "60", "often":
        assert "follows from" in client.call("CONFIG", "SET", "save", rules)


@pytest.mark.parametrize(
    "flags, advice",
    [
        ("--save 60 1", "set data_dir and sync_interval"),
        ("--appendonly yes", "sync to immediate"),
        ("--appendonly no --dir /data --sync immediate", "sync is immediate"),
        ("--save '' --dir /data --sync periodic", "sync is periodic"),
        ("--maxmemory-policy allkeys-sometimes", "the setting is eviction"),
        ("--io-threads 4", "the setting is threads"),
        ("--lua-time-limit 5000", "the setting is script_timeout"),
        ("--busy-reply-threshold 5000", "the setting is script_timeout"),
        ("--databases 17", "16 databases"),
        ("--replicaof primary 6379", "no replication"),
        ("'--requirepass \"a b\"'", "without the quotes"),
        ("redis-server --save ''", "leave the program's name out"),
        ("--save 60 --dir /data", "pairs of seconds and changes"),
        ("--save 0 1 --dir /data", "pairs of seconds and changes"),
        ("--save 60 1 --dir /data --sync none", "sync is none"),
        ("--save 60 1 --dir /data --sync-interval 5", "different times"),
        ("--appendonly yes --dir /data --sync periodic", "sync is periodic"),
        ("--appendonly maybe", "yes or no"),
        ("--activedefrag 5", "yes or no"),
        ("-m 64", "max_memory"),
        ("-m64", "max_memory"),
        ("--memory-limit=64", "max_memory"),
        ("-c 1024", "max_clients"),
        ("-c1024", "max_clients"),
        ("--conn-limit=1024", "max_clients"),
        ("-s /run/memcached.sock", "memcached_socket"),
        ("-vv", "log_level"),
        ("-f 1.25", "no slab classes"),
        ("-U 11211", "no UDP"),
    ],
)
def test_an_option_that_asks_for_something_else_names_our_setting(flags, advice):
    result = run("--check-config", *shlex.split(flags))
    assert result.returncode == 2 and advice in result.stderr


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text, phrases",
    [
        (REDIS_CONF, ["a redis.conf", "port is redis_port", "requirepass is password"]),
        (MEMCACHED_CONF, ["a memcached.conf", "-m is max_memory", "-p is memcached_port", "-l is bind"]),
        ("[cache]\nmax_items = 5\nmaxmemory 2gb\n", ["cache.conf:3:"]),
    ],
    ids=["redis", "memcached", "ours with a slip"],
)
def test_a_settings_file_of_theirs_is_named_for_what_it_is(tmp_path, text, phrases, encoding):
    (tmp_path / "cache.conf").write_text(text, encoding, newline="\r\n")
    result = run("--config", tmp_path / "cache.conf")
    assert result.returncode == 2 and "hunter2" not in result.stderr
    assert [phrase for phrase in phrases if phrase not in result.stderr] == []


def test_a_dump_of_redis_gets_a_warning_and_stays(start, tmp_path):
    dump = tmp_path / "data" / "dump.rdb"
    dump.parent.mkdir()
    dump.write_bytes(b"REDIS0010\xff")
    daemon = start("--data-dir", dump.parent)
    assert daemon.connect().call("SAVE") == "OK"
    assert f"{dump} holds Redis's data" in daemon.log() and dump.read_bytes() == b"REDIS0010\xff"
