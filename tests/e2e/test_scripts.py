"""EVAL and SCRIPT. test_like_redis_scripts.py compares conversions with Redis's."""

import hashlib
import json
from pathlib import Path

import pytest
from harness import Error, eventually

LIMITER = """
local n = redis.call('INCR', KEYS[1])
if n == 1 then redis.call('EXPIRE', KEYS[1], ARGV[1]) end
return n"""


def sha1(text):
    return hashlib.sha1(text.encode()).hexdigest()


def info(client, name):
    rows = client.call("INFO").decode().splitlines()
    return next(int(row.split(":")[1]) for row in rows if row.startswith(f"{name}:"))


def test_lua_is_loaded_only_for_the_first_script(daemon, client):
    maps = Path(f"/proc/{daemon.process.pid}/maps")
    assert client.call("EVALSHA", sha1("return 1"), 0).startswith("NOSCRIPT")
    assert client.call("SCRIPT", "FLUSH") == "OK"
    assert "lua" not in maps.read_text()
    assert client.call("EVAL", "local n = 0 for i = 1, 1e5 do n = n + 1 end return n", 0) == 100000
    assert "libluajit" in maps.read_text()
    # The service forbids executable memory, which the JIT compiler would have taken for that loop.
    anonymous = [row for row in map(str.split, maps.read_text().splitlines()) if len(row) < 6]
    assert not [row for row in anonymous if "x" in row[1]]


def test_a_pipeline_of_scripts_counts_each_key_in_its_database(client):
    digest = client.call("SCRIPT", "LOAD", LIMITER)
    calls = [("EVALSHA", digest, 1, key, 60) for key in "aba"]
    assert client.pipeline([*calls, ("SELECT", 1), *calls]) == [1, 1, 2, "OK", 1, 1, 2]
    assert 0 < client.call("TTL", "a") <= 60


def test_scripts_answer_lines_in_json(client):
    assert client.type("""EVAL "return {1, 'a', {ok='x'}, {err='E y'}, false, {map={[7]=true}}}" 0""") == (
        '[1,"a","x",{"error":"E y"},null,{"7":1}]'
    )
    assert client.type("""EVAL "return redis.call('SET', KEYS[1], ARGV[1])" 1 k v""") == "+OK"
    assert client.type('EVAL "local a = {} a[1] = a return a" 0') == (
        "[" * 10 + '{"error":"ERR reached lua stack limit"}' + "]" * 10
    )


def test_numbers_become_arguments_in_their_shortest_form(client):
    script = "local t = {} for i, n in ipairs{%s} do t[i] = redis.call('ECHO', n) end return t"
    assert client.call("EVAL", script % "0.1, 1/3, 1e15, 2^53 + 2, -2e8, 1e100, -1/0, 0/0", 0) == (
        b"0.1 0.3333333333333333 1000000000000000 9007199254740994 -200000000 1e+100 -inf nan".split()
    )


def test_negative_zero_goes_to_a_command_as_zero(client):
    assert client.call("EVAL", "return redis.call('INCRBY', 'stock', -tonumber(ARGV[1]))", 0, 0) == 0


def test_a_long_entry_in_keys_is_fine_until_it_is_used_as_a_key(client):
    long = "w" * 100_000
    client.call("HELLO", 3)
    client.call("CLIENT", "TRACKING", "ON")
    assert client.call("EVAL_RO", "return #KEYS[2]", 2, "k", long) == len(long)
    store = ("EVAL", "return redis.call('SET', KEYS[1], KEYS[2])", 2)
    assert client.pipeline([["MULTI"], (*store, "k", long), ["EXEC"]]) == ["OK", "QUEUED", ["OK"]]
    assert client.call("STRLEN", "k") == len(long)
    assert "key is too long" in client.call(*store, long, "v")


def test_the_listed_differences_from_lua_5_1_hold(client):
    """Scripts that were written for mayfly may rely on what docs/scripts.md lists."""
    script = """goto start ::start::
        return {tonumber('0b101'), math.log(8, 2), (('a g'):gsub('%g', 'x')), ('a'):rep(2, ','),
            string.format('%s', nil), select(2, xpcall(math.abs, error, -4))}"""
    assert client.call("EVAL", script, 0) == [5, 3, b"x x", b"a,a", b"nil", 4]


def test_time_stands_still_in_a_script(client):
    script = """
        local before = redis.call('TIME')
        redis.call('SET', 'k', 'v', 'PX', 1)
        local start = os.clock() while os.clock() - start < 0.01 do end
        return {redis.call('PTTL', 'k'), before, redis.call('TIME')}"""
    ttl, before, after = client.call("EVAL", script, 0)
    assert ttl == 1 and before == after
    assert client.call("EVAL", "return redis.call('TIME')", 0) != after
    assert client.call("EXISTS", "k") == 0


@pytest.mark.parametrize(
    "commands",
    [
        "MULTI, EXEC, WATCH k, UNWATCH, SUBSCRIBE c, EVENTS, AUTH x, HELLO 3, QUIT, RESET, SAVE, BGSAVE",
        "CONFIG SET password x, CLIENT KILL ID 1, EVAL return 0, EVALSHA_RO x 0, SCRIPT KILL, LOAD",
    ],
)
def test_some_commands_are_not_for_scripts(client, commands):
    for command in commands.split(", "):
        reply = client.call("EVAL", "return redis.pcall(unpack(ARGV))", 0, *command.split())
        assert reply == "ERR This Redis command is not allowed from script", command


def test_commands_that_walk_or_wait_finish_inside_a_script(daemon, client):
    client.call("MSET", *(word for i in range(3000) for word in (f"k{i}", i)))
    assert daemon.connect().call("FETCH", "leased")[0] == b"miss"
    script = """return {#redis.call('KEYS', 'k*'), redis.call('DELPREFIX', 'k1'), redis.call('DBSIZE'),
        redis.call('FETCH', 'leased', 'WAIT', '1m')[1], redis.call('FLUSHALL'), redis.call('DBSIZE')}"""
    assert client.call("EVAL", script, 0) == [3000, 1111, 1889, b"timeout", "OK", 0]


def test_a_large_value_passes_through_a_script(client):
    value = bytes(range(256)) * 8192
    script = "redis.call('SET', 'k', ARGV[1]) return {redis.call('GET', 'k'), redis.call('MGET', 'k', 'k')}"
    assert client.call("EVAL", script, 0, value) == [value, [value, value]]
    assert "key is too long" in client.call("EVAL", "return redis.call('GET', ARGV[1])", 0, value)


def test_the_cache_drops_the_least_used_and_keeps_what_was_loaded(client):
    client.call("EVAL", "return 'loaded'", 0)
    client.call("SCRIPT", "LOAD", "return 'loaded'")
    client.pipeline(("EVAL", f"return {i}", 0) for i in range(500))
    client.call("EVALSHA", sha1("return 0"), 0)
    client.call("EVAL", "return 500", 0)
    texts = ["return 'loaded'", "return 0", "return 1", "return 2"]
    assert client.call("SCRIPT", "EXISTS", *map(sha1, texts)) == [1, 1, 0, 1]
    assert (info(client, "number_of_cached_scripts"), info(client, "evicted_scripts")) == (501, 1)
    assert client.call("SCRIPT", "SHOW", sha1("return 2")) == b"return 2"
    assert client.call("SCRIPT", "FLUSH", "ASYNC") == "OK"
    assert info(client, "number_of_cached_scripts") == info(client, "used_memory_lua") == 0


def test_an_evicted_script_leaves_nothing_in_lua(client):
    def lua_bytes_after(numbers):
        texts = [f"return #'{i:01000}' + {i}" for i in numbers]
        assert client.pipeline(("EVAL", text, 0) for text in texts * 2) == [1000 + i for i in numbers] * 2
        client.call("EVAL", "collectgarbage()", 0)
        return info(client, "used_memory_lua")

    full = lua_bytes_after(range(499))
    assert all(full / 2 < lua_bytes_after(range(n, n + 400)) < full * 1.3 for n in (500, 900, 1300))


def test_the_cache_is_bounded_in_bytes(start):
    client = start("--script-memory=1mb").connect()
    texts = [f"return #'{i:030000}'" for i in range(60)]
    assert [client.call("EVAL", text, 0) for text in texts] == [30000] * 60
    assert info(client, "number_of_cached_scripts") == 4 and info(client, "used_memory_lua") <= 1 << 18
    replies = [client.call("SCRIPT", "LOAD", text) for text in texts]
    assert replies[-1].startswith("OOM the loaded scripts fill script_memory")
    loaded = [reply for reply in replies if not isinstance(reply, Error)]
    assert [client.call("EVALSHA", digest, 0) for digest in loaded] == [30000] * 34


def test_scripts_can_be_turned_off(start):
    client = start("--scripts=off").connect()
    refusal = client.call("CONFIG", "SET", "scripts", "on")
    assert isinstance(refusal, Error) and "scripts changes only through the settings file" in refusal
    for command in "EVAL x 0,EVAL_RO x 0,EVALSHA x 0,SCRIPT LOAD x,SCRIPT EXISTS x,SCRIPT FLUSH".split(","):
        assert client.call(*command.split()) == "ERR scripts are disabled: the setting `scripts` is off"


def test_a_script_can_log_one_line(daemon, client):
    client.call("EVAL", "redis.log(redis.LOG_WARNING, 'a\\nb', 7) redis.log(redis.LOG_DEBUG, 'unseen')", 0)
    assert "script: a b 7\n" in daemon.log() and "unseen" not in daemon.log()


def test_script_kill_ends_only_a_script_that_has_not_written(start):
    daemon = start("--script-timeout=20s", "--sweep-interval=off")
    runner, killer = daemon.connect(), daemon.connect()
    assert killer.call("SCRIPT", "KILL").startswith("NOTBUSY")
    runner.send("EVAL", "while true do pcall(function() while true do end end) end", 0)
    eventually(lambda: killer.call("SCRIPT", "KILL") == "OK")
    assert "killed by user" in runner.read()

    script = "redis.call('SET', 'k', 1) redis.log(redis.LOG_WARNING, 'wrote') while true do end"
    runner.call("CONFIG", "SET", "script_timeout", "1s")
    runner.send("EVAL", script, 0)
    eventually(lambda: "wrote" in daemon.log())
    assert killer.call("SCRIPT", "KILL") != "OK"
    assert "script_timeout" in runner.read()


def test_a_runaway_script_does_not_keep_new_connections_out(start):
    daemon = start("--threads=4", "--script-timeout=20s", "--sweep-interval=10ms")
    runner = daemon.connect()
    # The timer has an item to sweep, and a large one to check, while DBSIZE keeps every shard.
    runner.pipeline([("SET", "large", "x" * 1_000_000), ("SET", "brief", 1, "PX", 100)])
    script = """redis.call('DBSIZE') local start = os.clock() while os.clock() - start < 0.3 do end
        redis.log(redis.LOG_WARNING, 'stuck') while true do end"""
    runner.send("EVAL", script, 0)
    eventually(lambda: "stuck" in daemon.log())
    assert daemon.connect().call("SCRIPT", "KILL") == "OK"
    assert "killed by user" in runner.read()
    eventually(lambda: runner.call("DBSIZE") == 1)


def test_a_kill_while_the_script_is_compiled_counts(start):
    """Compiling takes long enough to be met by a kill, but is over before the guard's alarm looks."""
    daemon = start("--script-timeout=20s", "--sweep-interval=off")
    client, killer = daemon.connect(), daemon.connect()
    for number in range(5):
        client.send("EVAL", f"local x = {number} {'x = x + x ' * 100_000} while true do end", 0)
        eventually(lambda: any(killer.call("SCRIPT", "KILL") == "OK" for _ in range(1000)))
        assert "killed by user" in client.read()


@pytest.mark.parametrize("walk", ["'KEYS'", "'SCAN', 0, 'COUNT', 1000, 'MATCH'"])
def test_a_script_ends_inside_a_long_walk(start, walk):
    daemon = start("--script-timeout=1m", "--sweep-interval=off")
    client, killer = daemon.connect(), daemon.connect()
    client.pipeline([["SET", f"{'a' * 60_000}{number}", 1] for number in range(100)])
    script = ["EVAL", f"return redis.pcall({walk}, ARGV[1])", 0, f"*{'a' * 30_000}b"]
    client.send(*script)
    eventually(lambda: killer.call("SCRIPT", "KILL") == "OK")
    assert "killed by user" in client.read()
    client.call("CONFIG", "SET", "script_timeout", "50ms")
    assert "script_timeout" in client.call(*script)


def test_a_script_stops_before_it_outgrows_the_journal(start, tmp_path):
    daemon = start("--data-dir", tmp_path / "data", "--sync=immediate", "--script-timeout=1m")
    client = daemon.connect()
    script = "for i = 1, 5000 do pcall(redis.call, 'MSET', 'k', ARGV[1], 'count', i) end"
    assert "has written 128 MiB" in client.call("EVAL", script, 0, b"x" * (1 << 20))
    assert client.call("EVAL", "return redis.call('INCR', 'count')", 0) == 129
    assert "abandoned" not in daemon.log()
    daemon.kill()


def test_json_has_its_keys_sorted(client):
    inner = {"z": {}, 'q"}': "{,\\", "b": [{"y": 1, "x": [2, 3]}, "]"], "a": True}
    value = {f"key{number}": inner for number in range(9, -1, -1)}
    for each in [value, [value], '{"b":1,"a":2}']:
        text = client.call("EVAL", "return cjson.encode(cjson.decode(ARGV[1]))", 0, json.dumps(each))
        assert text.decode() == json.dumps(each, sort_keys=True, separators=(",", ":"))


def test_random_refuses_an_empty_interval(client):
    for bounds in ["0", "-3", "2, 1"]:
        assert "interval is empty" in client.call("EVAL", f"return math.random({bounds})", 0)
    assert client.call("EVAL", "return {math.random(1), math.random(-2, -2)}", 0) == [1, -2]


def test_random_drops_the_fractions_of_its_bounds(client):
    script = "for i = 1, 50 do assert(math.random(1.99) == 1) end return tostring(math.random(2.5, 2.9))"
    assert client.call("EVAL", script, 0) == b"2"


def test_a_script_sees_the_version_of_its_port(start):
    daemon = start(listeners=("port", "redis_port"))
    versions = [("redis_port", b"7.4.0", 0x070400), ("port", b"7.0.0", 0x070000)]
    for port, text, number in versions * 2:
        client = daemon.connect(daemon.ports[port])
        script = "return {redis.REDIS_VERSION, redis.REDIS_VERSION_NUM}"
        assert client.call("EVAL", script, 0) == [text, number]
        assert b"redis_version:" + text in client.call("INFO")
