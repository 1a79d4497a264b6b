"""Scripts beside other clients on four threads, and in the journal."""

import json
import random
import shutil

import pytest
from harness import Error, eventually
from test_concurrency import CLIENTS, race, together

KEYS = [f"account:{number}" for number in range(12)]

# Writes the key that it declares, and then all the others, in an order that starts anywhere.
STAMP = """
redis.call('SET', KEYS[1], ARGV[1])
for i = 0, 11 do redis.call('SET', 'account:' .. (i * 5 + ARGV[2]) % 12, ARGV[1]) end"""
READ = "local t = {} for i = 11, 0, -1 do t[12 - i] = redis.call('GET', 'account:' .. i) end return t"


@pytest.fixture
def daemon(start):
    return start("--threads=4", "--max-memory=256mb")


def test_no_count_is_lost(daemon, client):
    script = "local n = (redis.call('GET', 'n') or 0) + 1 redis.call('SET', 'n', n) return n"
    digest = client.call("SCRIPT", "LOAD", script).decode()
    ways = [["INCR", "n"], ["EVAL", json.dumps(script), 0], ["EVALSHA", digest, 1, "x"]]
    rounds = race(daemon, lambda number: [ways[number % 3]] * 1000)
    assert sorted(int(reply) for replies in rounds for reply in replies) == list(range(1, 1000 * CLIENTS + 1))


def test_no_script_is_seen_half_done_and_nothing_deadlocks(daemon):
    def requests_for(chance, stamp):
        write = ("EVAL", STAMP, 1, chance.choice(KEYS), stamp, chance.randrange(12))
        keys = chance.sample(KEYS, len(KEYS))
        limits = ("max_memory", chance.choice(["8mb", "256mb", "1gb"]), "max_items", chance.choice([100, 0]))
        choices = [
            (30, [write]),
            (20, [("MGET", *keys)]),
            (20, [("EVAL_RO", READ, 0)]),
            (10, [("MSET", *(word for key in keys for word in (key, stamp)))]),
            (5, [("MULTI",), ("GET", "other"), write, ("EXEC",)]),
            (5, [("MULTI",), ("DBSIZE",), ("EVAL", READ, 0), ("EXEC",)]),
            (2, [("EVAL", f"redis.call('KEYS', '*') {STAMP}", *write[2:])]),
            (2, [("FLUSHALL",)]),
            (1, [("EVAL", f"redis.call('GET', 'other') redis.call('FLUSHDB') {READ}", 0)]),
            (2, [("CONFIG", "SET", *limits)]),
            (1, [("SCRIPT", "FLUSH"), ("INFO", "memory")]),
        ]
        return chance.choices([words for _, words in choices], [weight for weight, _ in choices])[0]

    def work(client, number):
        chance, seen = random.Random(number), set()
        for turn in range(15):
            requests = [words for i in range(40) for words in requests_for(chance, f"{number}/{turn}/{i}")]
            for reply in client.pipeline(requests):
                for part in [reply, *reply] if isinstance(reply, list) else [reply]:
                    assert not isinstance(part, Error)
                    if isinstance(part, list) and len(part) == len(KEYS):
                        assert len(set(part)) == 1, part
                        seen.add(part[0])
        return seen

    assert len(set().union(*together(daemon, work))) > 100


def test_dbsize_counts_all_of_a_script_or_none(daemon):
    runner, counter = daemon.connect(), daemon.connect()
    script = """redis.call('SET', 'a', 1) redis.log(redis.LOG_WARNING, 'half way')
        local start = os.clock() while os.clock() - start < 0.2 do end redis.call('SET', 'b', 1)"""
    runner.send("EVAL", script, 0)
    eventually(lambda: "half way" in daemon.log())
    assert counter.call("DBSIZE") == 2


def test_the_journal_has_all_of_a_script_or_none(start, tmp_path):
    folder = tmp_path / "data"
    daemon = start(f"--data-dir={folder}", "--sync=immediate")
    client = daemon.connect()
    assert client.call("EVAL", f"{STAMP} return 1", 1, KEYS[0], "old", 0) == 1
    assert client.call("SAVE") == "OK"
    new = "new" * 100
    assert client.call("EVAL", f"{STAMP} return 1", 1, KEYS[0], new, 0) == 1
    [journal] = eventually(
        lambda: [path for path in folder.glob("journal-*") if path.read_bytes().count(new.encode()) == 13]
    )
    daemon.kill()
    content = journal.read_bytes()
    last_value = content.rindex(new.encode())
    for length, expected in [(len(content), new), (last_value + 1, "old"), (last_value // 2, "old")]:
        copy = shutil.copytree(folder, tmp_path / f"cut-{length}")
        (copy / journal.name).write_bytes(content[:length])
        restarted = start(f"--data-dir={copy}", "--sync=immediate").connect()
        assert restarted.call("MGET", *KEYS) == [expected.encode()] * len(KEYS)
