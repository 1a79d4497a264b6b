"""EXEC, scripts and refused writes in a cache that is at its limit."""

import os
import random
import select

import pytest
from harness import Client, Error, read_value

POLICIES = ["adaptive", "lru", "none", "volatile-adaptive", "volatile-lru"]
KEEPING = POLICIES[2:]


def run_exec(client, commands, watched=()):
    before = [["WATCH", *watched]] if watched else []
    return client.pipeline([*before, ["MULTI"], *commands, ["EXEC"]])[-1]


def run_script(client, commands):
    """Passes the commands in ARGV, each after its length, and declares their keys."""
    script = """
        local replies, at = {}, 1
        while at <= #ARGV do
            local count = tonumber(ARGV[at])
            replies[#replies + 1] = redis.call(unpack(ARGV, at + 1, at + count))
            at = at + count + 1
        end
        return replies"""
    keys = sorted({words[1] for words in commands})
    arguments = [word for words in commands for word in (len(words), *words)]
    return client.call("EVAL", script, len(keys), *keys, *arguments)


def is_oom(reply):
    return isinstance(reply, Error) and "OOM" in reply


def fill(client, size, prefix="fill", ttl=()):
    """Until a write is refused. Returns the keys that were stored."""
    stored = []
    while True:
        keys = [f"{prefix}:{number}" for number in range(len(stored), len(stored) + 2000)]
        replies = client.pipeline([["SET", key, os.urandom(size), *ttl] for key in keys])
        stored += [key for key, reply in zip(keys, replies) if reply == "OK"]
        if replies[-1] != "OK":
            return stored


@pytest.mark.parametrize("policy", ["adaptive", "lru", "volatile-lru"])
@pytest.mark.parametrize("how", ["watched", "queued", "selected", "declared", "touched"])
def test_a_transaction_does_not_evict_its_own_key(start, policy, how):
    client = start("--max-items=100", f"--eviction={policy}").connect()
    client.call("SELECT", 1)
    client.call("SET", "balance", 100, "EX", 1000)
    client.pipeline([["SET", f"other:{number}", "x", "EX", 1000] for number in range(99)])
    logs = [["SET", f"log:{number}", "x", "EX", 1000] for number in range(60)]
    write_logs = "for i = 1, 60 do redis.call('SET', 'log:' .. i, 'x', 'EX', 1000) end "
    if how == "watched":
        assert run_exec(client, logs, ["balance"]) == ["OK"] * 60
        assert client.call("DECRBY", "balance", 10) == 90
    elif how == "queued":
        assert run_exec(client, [*logs, ["DECRBY", "balance", 10]])[-1] == 90
    elif how == "selected":
        client.call("SELECT", 0)
        assert run_exec(client, [*logs, ["SELECT", 1], ["DECRBY", "balance", 10]])[-1] == 90
    elif how == "declared":
        script = write_logs + "return redis.call('DECRBY', KEYS[1], 10)"
        assert client.call("EVAL", script, 1, "balance") == 90
    else:
        script = f"redis.call('EXISTS', 'balance') {write_logs} return redis.call('DECRBY', 'balance', 10)"
        assert client.call("EVAL", script, 0) == 90
    assert client.stats()["items"] == 100


def test_room_that_is_made_ahead_of_a_large_exec_spares_a_watched_key(start):
    client = start("--max-memory=8mb", "--eviction=lru", "--compression=off").connect()
    client.call("SET", "balance", 100)
    client.pipeline([["SET", number, os.urandom(1000)] for number in range(7000)])
    assert run_exec(client, [["SET", "a", os.urandom(2 << 20)], ["SET", "b", 1]], ["balance"]) == ["OK", "OK"]
    assert client.call("GET", "balance") == b"100" and client.stats()["evictions"] > 0


@pytest.mark.parametrize("policy", KEEPING)
@pytest.mark.parametrize("run", [run_exec, run_script])
def test_a_large_transaction_that_cannot_finish_is_refused_before_it_writes(start, policy, run):
    client = start("--max-memory=8mb", f"--eviction={policy}", "--script-memory=32mb").connect()
    stored = fill(client, 1000)
    client.call("DEL", *stored[:1000])
    commands = [["RPUSH", f"list:{number}", os.urandom(100_000)] for number in range(30)]
    assert is_oom(run(client, commands))
    assert client.call("DBSIZE") == len(stored) - 1000
    assert run(client, commands[:8]) == [1] * 8


@pytest.mark.parametrize("policy", ["adaptive", "none", "volatile-lru"])
@pytest.mark.parametrize("command", ["SETRANGE", "SET", "APPEND"])
def test_an_exec_that_rewrites_the_same_keys_needs_their_room_only_once(start, policy, command):
    client = start("--max-memory=16mb", f"--eviction={policy}", "--compression=off").connect()
    client.pipeline([["SET", f"other:{number}", os.urandom(1000), "EX", 1000] for number in range(4000)])
    keys = ["a", "b", "c"]
    client.pipeline([["SET", key, os.urandom(1 << 20)] for key in keys])
    rest = {"SETRANGE": [1 << 20, "x"], "SET": [os.urandom(1 << 20)], "APPEND": [os.urandom(300_000)]}
    replies = run_exec(client, [[command, key, *rest[command]] for key in keys] * 6)
    assert len(replies) == 18 and not any(isinstance(reply, Error) for reply in replies)
    assert client.call("DBSIZE") == 4003


@pytest.mark.parametrize("between", [["RENAME", "a"], ["SELECT"]])
def test_a_key_that_comes_to_name_another_item_needs_its_room_again(start, between):
    client = start("--max-memory=8mb", "--eviction=none", "--compression=off").connect()
    pairs = [(["SETRANGE", "a", 1 << 20, "x"], [*between, number]) for number in range(1, 15)]
    assert run_exec(client, [words for pair in pairs for words in pair]).startswith("EXECABORT")
    assert client.stats()["items"] == 0


@pytest.mark.parametrize(
    "first",
    [
        ["APPEND", "big", "x"],
        ["SETRANGE", "big", 0, "x"],
        ["SETRANGE", "big", 1_999_999, "x"],
        ["SET", "big", "x", "NX"],
        ["SET", "big", "x", "IFEQ", "other"],
        ["SETNX", "big", "x"],
        ["MSETNX", "big", "x", "new", "x"],
        ["MSETEX", 2, "big", "x", "new", "x", "XX"],
        ["EVAL", "return redis.call('STRLEN', KEYS[1])", 1, "big"],
    ],
    ids=lambda words: " ".join(map(str, words))[:24],
)
def test_an_item_that_stays_earns_an_exec_no_room(start, first):
    client = start("--max-memory=8mb", "--eviction=none", "--compression=off").connect()
    client.call("SET", "big", os.urandom(2_000_000))
    client.call("DEL", *fill(client, 1000)[:100])
    pushes = [["RPUSH", "list", os.urandom(4000)] for _ in range(500)]
    assert run_exec(client, [first, *pushes]).startswith("EXECABORT")
    assert client.call("EXISTS", "list") == 0
    assert run_exec(client, [first, *pushes[:5]])[1:] == [1, 2, 3, 4, 5]


def test_a_full_cache_lets_an_exec_patch_a_long_value_in_place(start):
    client = start("--max-memory=8mb", "--eviction=none", "--compression=off").connect()
    client.call("SET", "big", os.urandom(2_000_000))
    client.call("DEL", *fill(client, 1000)[:100])
    patches = [["SETRANGE", "big", offset, "x"] for offset in range(0, 2_000_000, 5000)]
    assert run_exec(client, patches) == [2_000_000] * 400
    others = [["SET", f"other:{number}", "x"] for number in range(300)]
    assert run_exec(client, [patches[0], *others, patches[-1]])[-1] == 2_000_000
    assert run_exec(client, [["SET", "big", "x"], patches[-1]]) == ["OK", 1_995_001]


@pytest.mark.parametrize("policy", ["none", "volatile-lru"])
def test_an_exec_that_would_copy_too_much_from_other_keys_is_refused_whole(start, policy):
    client = start("--max-memory=8mb", f"--eviction={policy}", "--compression=off").connect()
    client.call("SADD", "set", *PIECES[:400])
    client.call("RPUSH", "list", BIG[:1_500_000])
    client.call("DEL", *fill(client, 1000)[:20])
    for words in ["SUNIONSTORE", "to", "set"], ["COPY", "set", "to"], ["RPOPLPUSH", "list", "to"]:
        assert is_oom(run_exec(client, [["SET", "first", 1], words])), words
        assert client.call("EXISTS", "first", "to") == 0


def test_a_refused_exec_publishes_nothing_and_names_the_cause(start):
    daemon = start("--max-items=1", "--eviction=none")
    client, listener = daemon.connect(), daemon.connect()
    listener.call("SUBSCRIBE", "news")
    client.call("SET", "a", 1)
    reply = run_exec(client, [["GET", "a"], ["SET", "b", 1], ["DEL", "a"], ["PUBLISH", "news", "saved"]])
    assert reply.startswith("EXECABORT ") and "OOM" in reply and "max_items" in reply
    client.call("PUBLISH", "news", "later")
    assert listener.read() == [b"message", b"news", b"later"] and client.call("KEYS", "*") == [b"a"]


def test_a_full_cache_still_runs_transactions_that_add_nothing(start):
    client = start("--max-memory=4mb", "--eviction=none", "--compression=off").connect()
    client.pipeline([["SET", "visits", 100], ["SET", "lock", "me"]])
    stored = fill(client, 1000)
    grow = "redis.call('DEL', KEYS[1]) return redis.call('SET', KEYS[2], string.rep('x', 20000))"
    assert client.call("EVAL", grow, 2, stored.pop(), "first") == "OK"
    assert run_exec(client, [["INCR", "visits"], ["EXPIRE", "visits", 60]]) == [101, 1]
    while client.call("EVAL", grow, 2, stored[-1], f"grown:{len(stored)}") == "OK":
        stored.pop()
    assert client.call("EXISTS", stored[-1]) == 1
    assert client.stats()["bytes"] <= (4 << 20) + (1 << 20)
    release = "if redis.call('GET', KEYS[1]) == ARGV[1] then return redis.call('DEL', KEYS[1]) end"
    assert client.call("EVAL", release, 1, "lock", "me") == 1
    assert run_exec(client, [["DEL", key] for key in stored[:2]]) == [1, 1]


@pytest.mark.parametrize("policy", ["adaptive", "none"])
def test_past_the_overdraft_a_script_gets_an_error_that_names_it(start, policy):
    client = start("--max-memory=8mb", f"--eviction={policy}", "--compression=off").connect()
    script = "for i = 1, 1000 do redis.call('SET', i, ARGV[1]) end"
    reply = client.call("EVAL", script, 0, os.urandom(100_000))
    assert is_oom(reply) and "overdraft" in reply
    assert client.call("DBSIZE") > 70
    assert client.stats()["bytes"] <= (8 << 20) + (policy == "none") * (1 << 20)


BIG = random.Random(1).randbytes(12 << 20)
PIECES = [BIG[at : at + 4000] for at in range(0, len(BIG), 4000)]
LARGE_WRITES = {
    "set": ["SET", "big", BIG],
    "set-ex": ["SET", "big", BIG, "EX", 100],
    "append": ["APPEND", "kept:0", BIG],
    "setrange": ["SETRANGE", "big", len(BIG), "x"],
    "mset": ["MSET", *[word for number, piece in enumerate(PIECES) for word in (number, piece)]],
    "rpush": ["RPUSH", "big", *PIECES],
    "sadd": ["SADD", "big", *PIECES],
    "zadd": ["ZADD", "big", *[word for piece in PIECES[: len(PIECES) // 2] for word in (1, piece)]],
}


FIELDS = [["HSET", "hash", number, piece] for number, piece in enumerate(PIECES[:400])]
HASHES = [["HSET", f"user:{number}", "bio", piece] for number, piece in enumerate(PIECES[:400])]
STRINGS = [["SET", number, piece] for number, piece in enumerate(PIECES[:400])]
MEMBERS = [["SADD", "set", piece] for piece in PIECES[:200]]
SCORES = [["ZADD", "ranks", "CH", 1, piece] for piece in PIECES[:200]]
COUNTS = [["INCR", "views:" + "x" * 200], ["HINCRBY", "hits", "y" * 200, 1]]
UNIONS = [[["SUNIONSTORE", f"tmp:{number}", "set"], ["DEL", f"tmp:{number}"]] for number in range(40)]
# Each has the commands that prepare the cache, and those of the transaction.
ADDING_NOTHING = {
    "fields": (FIELDS, FIELDS),
    "hashes": (HASHES, HASHES),
    "members": (MEMBERS, MEMBERS),
    "scores": (SCORES, SCORES),
    "counters": (COUNTS, COUNTS * 4000),
    "read-first": (STRINGS, [["EXISTS", *range(400)], *STRINGS]),
    "rebuild": (FIELDS, [["HLEN", "hash"], ["DEL", "hash"], *FIELDS]),
    "publish": ([["SET", "a", BIG[:50_000]]], [["SET", "a", BIG[:50_000]], ["PUBLISH", "news", "a"]] * 40),
    "unions": (MEMBERS[:20], [words for pair in UNIONS for words in pair]),
}
ADDING_MUCH = {
    "longer-values": ([[*words[:3], "x"] for words in FIELDS], FIELDS),
    "renamed": (FIELDS, [["RENAME", "hash", "old"], *FIELDS]),
    "moved": (FIELDS, [["MOVE", "hash", 1], *FIELDS]),
    "deleted": (FIELDS, [["DEL", "hash"], *FIELDS, *STRINGS]),
    "deleted-late": (FIELDS, [*STRINGS, ["DEL", "hash"]]),
    "overwritten": (FIELDS, [["SET", "hash", 1], ["GETDEL", "hash"], *FIELDS, *STRINGS]),
    "kept-unions": (
        MEMBERS[:20],
        [words for store, drop in UNIONS for words in (store, ["RENAME", drop[1], "kept" + drop[1]], drop)],
    ),
    "appended": (
        [["SET", "log", BIG[: 2 << 20]]],
        [*STRINGS[:10], ["APPEND", "log", "x"], ["APPEND", "log", BIG[: 2 << 20]]],
    ),
}


def start_nearly_full(start, policy, commands):
    client = start("--max-memory=8mb", f"--eviction={policy}", "--compression=off").connect()
    client.pipeline(commands)
    client.call("DEL", *fill(client, 1000)[:200])
    return client


@pytest.mark.parametrize("policy", ["none", "volatile-lru"])
@pytest.mark.parametrize("case", ADDING_NOTHING)
def test_a_full_cache_runs_a_long_exec_that_leaves_it_no_fuller(start, policy, case):
    before, commands = ADDING_NOTHING[case]
    client = start_nearly_full(start, policy, before)
    count = client.call("DBSIZE")
    replies = run_exec(client, commands)
    assert isinstance(replies, list) and not any(isinstance(reply, Error) for reply in replies)
    assert client.call("DBSIZE") == count


@pytest.mark.parametrize("case", ADDING_MUCH)
def test_an_exec_that_only_seems_to_rewrite_what_is_there_is_refused_whole(start, case):
    before, commands = ADDING_MUCH[case]
    reply = run_exec(start_nearly_full(start, "none", before), commands)
    assert is_oom(reply) and reply.startswith("EXECABORT")


@pytest.mark.parametrize("had_deadlines", [False, True])
def test_a_refused_write_evicts_nothing_under_a_volatile_policy(start, had_deadlines):
    client = start("--max-memory=32mb", "--eviction=volatile-lru").connect()
    for number in range(24):
        client.call("SET", f"kept:{number}", BIG[: 1 << 20], *(["EX", 1000] if had_deadlines else []))
        client.call("PERSIST", f"kept:{number}")
    client.pipeline([["SET", f"session:{number}", os.urandom(1000), "EX", 1000] for number in range(4000)])
    for name, words in LARGE_WRITES.items():
        assert is_oom(client.call(*words)), name
        assert client.call("DBSIZE") == 4024, name


def test_a_collection_that_could_never_fit_evicts_nothing(start):
    client = start("--max-memory=16mb").connect()
    assert client.call("RPUSH", "list", *PIECES[:2000]) == 2000
    client.pipeline([["SET", number, os.urandom(1000)] for number in range(4000)])
    assert is_oom(client.call("RPUSH", "list", *PIECES))
    assert client.call("DBSIZE") == 4001


def test_a_command_that_waited_for_a_script_runs_on_the_present_time(start):
    daemon = start("--threads=3", "--max-items=100")
    scripter, reader = daemon.connect(), daemon.connect()
    spin = "local began = os.clock() while os.clock() < began + 0.5 do end"
    scripter.send("EVAL", "redis.call('SET', 'token', 'secret', 'PX', 100) " + spin, 0)
    # Before the script the token is missing, and after it the token has expired.
    while not select.select([scripter.socket], [], [], 0)[0]:
        assert reader.call("GET", "token") is None
    assert scripter.read() is None


@pytest.mark.parametrize("policy", ["none", "volatile-lru"])
def test_a_full_cache_has_room_for_every_cas_value_and_deadline(start, policy):
    flags = ["--max-memory=4mb", f"--eviction={policy}", "--default-grace=1m"]
    daemon = start(*flags, listeners=("port", "memcached_port"))
    client, memcached = daemon.connect(), Client(daemon.ports["memcached_port"])
    stored = fill(client, 30)
    versions = set()
    for first in range(0, len(stored), 500):
        memcached.socket.sendall(f"gets {' '.join(stored[first : first + 500])}\r\n".encode())
        while (line := memcached.read_line()) != b"END":
            versions.add(line.split()[-1])
            memcached.replies.read(32)
    assert len(versions) == len(stored) == client.call("DBSIZE")
    assert client.stats()["bytes"] <= 4 << 20
    if policy == "none":
        assert set(client.pipeline([["EXPIRE", key, 1000] for key in stored])) == {1}
        assert client.stats()["bytes"] <= 4 << 20 and client.call("DBSIZE") == len(stored)


def test_an_invalidated_item_stays_stale_under_its_new_name(start, tmp_path):
    flags = [f"--data-dir={tmp_path}/data", "--sync=immediate"]
    daemon = start(*flags, listeners=("port", "memcached_port"))
    memcached = Client(daemon.ports["memcached_port"])
    memcached.socket.sendall(b"ms a 3\r\nold\r\nmd a I\r\n")
    assert [memcached.read_line(), memcached.read_line()] == [b"HD", b"HD"]
    client = daemon.connect()
    assert client.call("RENAME", "a", "b") == "OK"
    assert client.call("FETCH", "b")[:2] == [b"refresh", b"old"]
    assert daemon.stop() == 0
    assert start(*flags).connect().call("FETCH", "b")[:2] == [b"refresh", b"old"]


# ---- Random transactions against a model ----


def draw_command(dice):
    """Each key has one type, so that no command fails but for room."""
    kind, number = dice.choice("ssslh"), dice.randrange(600)
    key, value = f"{kind}:{number}", dice.randbytes(dice.choice([10, 300, 3000, 20_000]))
    if dice.random() < 0.15:
        return dice.choice([["DEL", key], ["EXPIRE", key, 1000], ["EXISTS", key]])
    if kind == "s":
        return dice.choice([["SET", key, value], ["SET", key, value, "EX", 1000], ["APPEND", key, value]])
    return ["RPUSH", key, value] if kind == "l" else ["HSET", key, b"%d" % dice.randrange(5), value]


def apply(model, words):
    """Returns the reply that the command must get."""
    name, key, *rest = words
    if name in ("DEL", "EXPIRE", "EXISTS"):
        return int((model.pop(key, None) if name == "DEL" else model.get(key)) is not None)
    if name == "SET":
        model[key] = rest[0]
        return "OK"
    if name == "HSET":
        is_new = rest[0] not in model.get(key, {})
        model[key] = model.get(key, {}) | {rest[0]: rest[1]}
        return int(is_new)
    model[key] = model.get(key, b"") + rest[0] if name == "APPEND" else [*model.get(key, []), rest[0]]
    return len(model[key])


def look_at(client, keys):
    """Without touching them: under lru a read moves its item, and may evict others for the room."""
    client.call("CLIENT", "NO-TOUCH", "ON")
    values = {key: read_value(client, key) for key in keys}
    client.call("CLIENT", "NO-TOUCH", "OFF")
    return values


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("limit", ["--max-memory=4mb", "--max-items=300"])
def test_random_transactions_are_refused_whole_or_finish_and_come_back(start, tmp_path, policy, limit):
    flags = [limit, f"--eviction={policy}", f"--data-dir={tmp_path}/data", "--sync=immediate"]
    daemon, dice, model, refused = start(*flags), random.Random(policy + limit), {}, 0
    evictions = 0
    for _ in range(2):
        client = daemon.connect()
        for _ in range(400):
            commands = [draw_command(dice) for _ in range(dice.randrange(2, 9))]
            keys = sorted({words[1] for words in commands})
            # Other transactions may have evicted them. From here on, none may go until this one has ended.
            for key, exists in zip(keys, client.pipeline([["EXISTS", key] for key in keys])):
                assert exists == (key in model) or (policy != "none" and not exists)
                if not exists:
                    model.pop(key, None)
            replies = dice.choice([run_exec, run_script])(client, commands)
            if isinstance(replies, Error) or any(isinstance(reply, Error) for reply in replies):
                assert policy in KEEPING and "OOM" in str(replies) and "overdraft" not in str(replies)
                assert look_at(client, keys) == {key: model.get(key) for key in keys}
                refused += 1
                client.call("DEL", victim := dice.choice(sorted(model)))
                del model[victim]
            else:
                assert replies == [apply(model, words) for words in commands]
        held = look_at(client, map(bytes.decode, client.call("KEYS", "*")))
        assert held == (model if policy == "none" else {key: model[key] for key in held})
        evictions += client.stats()["evictions"]
        assert daemon.stop() == 0
        daemon = start(*flags)
        client = daemon.connect()
        assert look_at(client, map(bytes.decode, client.call("KEYS", "*"))) == held
    assert refused > 0 if policy in KEEPING else evictions > 0
