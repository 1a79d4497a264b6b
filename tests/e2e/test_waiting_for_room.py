"""Requests claim their memory from max_client_buffers: they wait in turn, or are refused whole."""

import re
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import SANITIZER, encode, eventually
from memcached_binary import packet, store
from ordeal import KIB, MIB, assert_error, reset_peak, working_memory

BUDGET = 8 * MIB
LIMITS = (f"--max-client-buffers={BUDGET}", f"--max-value-size={BUDGET // 2}", "--compression=off")
MEMBERS = [b"%06d" % n + b"m" * 994 for n in range(2000)]


def as_array(values, kind=b"*"):
    return kind + encode(*values)[1:]


def slow_reader(daemon, port="port"):
    """The kernel holds little for it, so its replies wait in the daemon."""
    client = daemon.connect(daemon.ports[port])
    client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 64 * KIB)
    return client


@pytest.fixture
def cache(start, tmp_path):
    """Its clients use a Unix socket, which holds only a few hundred KiB of their replies."""
    daemon = start(*LIMITS, "--socket", tmp_path / "socket", listeners=("port", "memcached_port"))
    daemon.local = lambda: daemon.connect(tmp_path / "socket")
    daemon.client = daemon.connect()
    assert daemon.client.call("RPUSH", "list", *MEMBERS) == len(MEMBERS)
    return daemon


class Peak:
    """Checks that memory grows by no more than the sizing table allows requests and replies, and `more`."""

    def __init__(self, daemon, more=0):
        self.daemon, self.allowed = daemon, working_memory(BUDGET, threads=2) + more

    def __enter__(self):
        reset_peak(self.daemon)
        self.before = self.daemon.memory()

    def __exit__(self, failure, *_):
        if not failure:
            assert SANITIZER or self.daemon.memory("VmHWM") - self.before <= self.allowed
            assert self.daemon.stats()["clients_closed_for_memory"] == 0


def all_answered(clients, request, reply):
    """All send before any reads."""
    with ThreadPoolExecutor(len(clients)) as threads:
        list(threads.map(lambda client: client.socket.sendall(request), clients))
        return all(threads.map(lambda client: client.replies.read(len(reply)) == reply, clients))


# ---- Waiting ----

RANGE, WHOLE_LIST = encode("LRANGE", "list", 0, -1), as_array(MEMBERS)
READ_BY_SCRIPT = "return redis.call('LRANGE', KEYS[1], 0, -1)"
BURSTS = {
    "resp": (RANGE, WHOLE_LIST),
    "line": (b"LRANGE list 0 -1\n", b'["%s"]\r\n' % b'","'.join(MEMBERS)),
    "pipeline": (encode("PING") + RANGE * 2, b"+PONG\r\n" + WHOLE_LIST * 2),
    "short replies": (encode("LINDEX", "list", 0) * 2000, WHOLE_LIST[7:1016] * 2000),
    "exec": (encode("MULTI") + RANGE + encode("EXEC"), b"+OK\r\n+QUEUED\r\n*1\r\n" + WHOLE_LIST),
    "exec that writes first": (
        encode("MULTI") + encode("SET", "k", 1) + RANGE + encode("EXEC"),
        b"+OK\r\n+QUEUED\r\n+QUEUED\r\n*2\r\n+OK\r\n" + WHOLE_LIST,
    ),
    "script": (encode("EVAL", READ_BY_SCRIPT, 1, "list"), WHOLE_LIST),
    "script that writes first": (
        encode("EVAL", "redis.call('SET', 'k', 1) " + READ_BY_SCRIPT, 1, "list"),
        WHOLE_LIST,
    ),
}


@pytest.mark.parametrize("form", BURSTS)
def test_a_burst_of_readers_is_served_in_turn(cache, form):
    with Peak(cache, more=12 * MIB * form.startswith("script")):
        assert all_answered([cache.local() for _ in range(32)], *BURSTS[form])


def test_so_are_memcached_clients(cache):
    value = b"v" * 7 * KIB
    cache.client.call("SET", "k", value)
    reply = b"VALUE k 0 %d\r\n%s\r\n" % (len(value), value) * 1000 + b"END\r\n"
    readers = [slow_reader(cache, "memcached_port") for _ in range(12)]
    with Peak(cache):
        assert all_answered(readers, b"get" + b" k" * 1000 + b"\r\n", reply)


def test_and_readers_of_a_compressed_value_which_each_get_a_copy(start, tmp_path):
    sockets = ("--socket", tmp_path / "main", "--memcached-socket", tmp_path / "memcached")
    daemon = start(*LIMITS[:2], "--max-memory=8m", *sockets)
    client, value = daemon.connect(), b"some words " * 130_000
    client.pipeline(("SET", n, value) for n in range(5))
    key = eventually(lambda: [b"%d" % n for n in range(5) if client.call("MEMORY", "USAGE", n) < MIB])[0]
    client.call("CONFIG", "SET", "compression", "off")
    for name, request, ending in [
        ("main", encode("GET", key), b"\r\n"),
        ("memcached", b"gat 0 %s\r\n" % key, b"\r\nEND\r\n"),
        ("memcached", b"mg %s v\r\n" % key, b"\r\n"),
        ("memcached", packet("get", key), b""),
    ]:
        first, reply = daemon.connect(tmp_path / name), b""
        first.socket.sendall(request)
        while not reply.endswith(value + ending):
            reply += first.socket.recv(MIB)
        with Peak(daemon, more=4 * len(value)):
            assert all_answered([daemon.connect(tmp_path / name) for _ in range(16)], request, reply)


def test_requests_with_many_arguments_take_turns(cache):
    request = encode("EXISTS", *range(100_000, 200_000))
    with Peak(cache), ThreadPoolExecutor(8) as threads:

        def ask(client):
            client.socket.sendall(request)
            return client.read()

        assert list(threads.map(ask, [cache.local() for _ in range(8)])) == [0] * 8


def crowd(cache, request=RANGE):
    """Readers that do not read yet, and leave no room for another like them."""
    readers = [cache.local() for _ in range(4)]
    for reader in readers:
        reader.socket.sendall(request)
    eventually(lambda: b"flags=b" in cache.client.call("CLIENT", "LIST"))
    return readers


def test_a_request_that_has_waited_happens_and_counts_once(cache):
    client = cache.client
    client.call("RPUSH", "jobs", *MEMBERS, "last")
    readers, popper = crowd(cache), cache.local()
    popper.socket.sendall(encode("INCR", "n") + encode("LPOP", "jobs", len(MEMBERS)) + encode("INCR", "n"))
    assert popper.read() == 1
    assert client.pipeline([("SET", "small", "v"), ("LLEN", "jobs")]) == ["OK", len(MEMBERS) + 1]
    with ThreadPoolExecutor(5) as threads:
        assert list(threads.map(lambda reader: reader.read(), [*readers, popper])) == [MEMBERS] * 5
    assert popper.read() == 2 and client.stats()["hits"] == len(readers) + 1
    assert client.call("LRANGE", "jobs", 0, -1) == [b"last"]
    assert b"cmdstat_lpop:calls=1," in client.call("INFO", "commandstats")


def test_clients_that_never_read_are_closed_for_one_that_waits(cache):
    idle = cache.local()
    assert idle.pipeline([("MULTI",), ("ECHO", bytes(100 * KIB))])[-1] == "QUEUED"
    stalled, patient = crowd(cache, RANGE + encode("MGET", *range(1000)) + RANGE), cache.local()
    assert patient.call("LRANGE", "list", 0, -1) == MEMBERS
    assert 0 < cache.stats()["clients_closed_for_memory"] < len(stalled)
    assert "has stalled" in cache.log() and idle.call("EXEC") == [bytes(100 * KIB)]


def test_a_waiter_that_leaves_gives_up_its_turn(cache):
    for reader in crowd(cache):
        reader.close()
    assert cache.local().call("LRANGE", "list", 0, -1) == MEMBERS
    eventually(lambda: cache.client.stats()["client_bytes"] == 0)


def test_transactions_that_wait_for_each_other_are_not_stuck(cache):
    clients, queueing = [cache.local() for _ in range(2)], ("SETRANGE", "k", 0, bytes(MIB))
    for client in clients:
        assert client.pipeline([("MULTI",), *[queueing] * 3])[-1] == "QUEUED"
    with ThreadPoolExecutor(2) as threads:
        results = list(threads.map(lambda client: client.pipeline([queueing] * 3 + [("EXEC",)])[-1], clients))
    assert [MIB] * 6 in results and all(result == [MIB] * 6 or "EXECABORT" in result for result in results)


def test_short_replies_from_large_keys_do_not_wait(cache):
    client, count = cache.client, ("EVAL", "redis.call('RPUSH', KEYS[1], 'x') return 7", 1, "other")
    client.pipeline([("RPUSH", "other", *MEMBERS), ("SET", "text", bytes(3 * MIB)), count])
    readers = crowd(cache)
    reads = [("LPOP", "other", 2), ("LRANGE", "other", 0, 1), ("LLEN", "other")]
    replies = client.pipeline([("MULTI",), *reads, ("EXPIRE", "other", 99), ("DEL", "text"), ("EXEC",)])
    assert replies[-1] == [MEMBERS[:2], MEMBERS[2:4], len(MEMBERS) - 1, 1, 1]
    assert client.call(*count) == 7
    assert b"flags=b" in client.call("CLIENT", "LIST") and cache.stats()["clients_closed_for_memory"] == 0
    assert all_answered(readers, b"", WHOLE_LIST)


def test_a_script_that_writes_and_then_reads_a_key_it_has_not_declared(cache):
    script = encode("EVAL", "redis.call('INCR', 'n') return redis.call('LRANGE', 'list', 0, -1)", 0)
    assert all_answered([cache.local() for _ in range(16)], script, WHOLE_LIST)
    assert cache.client.call("GET", "n") == b"16"


def test_a_script_does_not_delete_what_it_has_no_room_to_return(cache):
    drain = ("EVAL", "local l = redis.call('LRANGE', 'jobs', 0, -1) redis.call('DEL', 'jobs') return l", 0)
    assert cache.client.pipeline([drain, ("RPUSH", "jobs", *MEMBERS)]) == [[], len(MEMBERS)]
    readers, drainer = crowd(cache), cache.local()
    drainer.socket.sendall(encode(*drain))
    eventually(lambda: re.search(rb"flags=b.*cmd=eval", cache.client.call("CLIENT", "LIST")))
    assert cache.client.call("LLEN", "jobs") == len(MEMBERS)
    assert all_answered([*readers, drainer], b"", WHOLE_LIST)


def test_idle_clients_are_not_closed_while_the_budget_holds_them(cache):
    subscriber, watcher, queuer = (cache.local() for _ in range(3))
    names = [b"%d" % n + bytes(1000) for n in range(1000)]
    subscriber.socket.sendall(encode("SUBSCRIBE", *names[:350]))
    assert [subscriber.read()[2] for _ in range(350)][-1] == 350
    assert watcher.call("WATCH", *names) == "OK"
    assert queuer.pipeline([("MULTI",), ("SET", "k", bytes(3 * MIB))])[-1] == "QUEUED"
    assert cache.stats()["client_bytes"] + len(WHOLE_LIST) > BUDGET // 8 * 7
    assert all_answered([cache.local()], RANGE, WHOLE_LIST)
    assert cache.stats()["clients_closed_for_memory"] == 0 and queuer.call("EXEC") == ["OK"]


def test_an_idle_client_is_closed_for_a_smaller_request_that_has_no_room_beside_it(cache):
    idle = cache.local()
    assert idle.pipeline([("MULTI",), *[("SET", "k", bytes(512 * KIB))] * 13])[-1] == "QUEUED"
    assert all_answered([cache.local()], RANGE, WHOLE_LIST)
    assert cache.stats()["clients_closed_for_memory"] == 1


# ---- Refusing ----

POPS = {
    "LPOP": ("RPUSH", ()),
    "RPOP": ("RPUSH", ()),
    "SPOP": ("SADD", ()),
    "ZPOPMIN": ("ZADD", (1,)),
    "ZPOPMAX": ("ZADD", (1,)),
}


@pytest.mark.parametrize("pop", POPS)
def test_a_pop_whose_reply_can_never_fit_removes_nothing(cache, pop):
    client, (add, score) = cache.client, POPS[pop]
    client.pipeline((add, "k", *score, b"%d" % n + bytes(MIB)) for n in range(9))
    assert_error(client.call(pop, "k", 9), "OOM", "max_client_buffers")
    discarded = client.pipeline([("MULTI",), (pop, "k", 9), ("INCR", "n"), ("EXEC",)])[-1]
    assert_error(discarded, "EXECABORT", "max_client_buffers")
    written, refusal = client.pipeline([("MULTI",), ("INCR", "n"), (pop, "k", 9), ("EXEC",)])[-1]
    assert_error(refusal, "OOM", "max_client_buffers")
    for before in ["", "redis.call('INCR', 'n')"]:
        script = f"{before} return redis.call('{pop}', 'k', 9)"
        assert_error(client.call("EVAL", script, 0), "max_client_buffers")
    assert (written, client.call("GET", "n")) == (1, b"2")
    assert client.call({"RPUSH": "LLEN", "SADD": "SCARD", "ZADD": "ZCARD"}[add], "k") == 9


@pytest.mark.parametrize(
    "words",
    [
        ("GETDEL", "k"),
        ("GETSET", "k", "new"),
        ("SET", "k", "new", "GET"),
        ("GETEX", "k", "PXAT", 1),
        ("LMOVE", "l", "other", "LEFT", "LEFT"),
        ("RPOPLPUSH", "l", "other"),
    ],
    ids=lambda words: words[0],
)
def test_nor_does_one_that_finds_the_budget_filled_by_its_own_transaction(cache, words):
    client, value = cache.client, bytes(3 * MIB)
    client.pipeline([("SET", "k", value), ("RPUSH", "l", value)])
    reads = [("LRANGE", "list", 0, -1)] * 3
    replies = client.pipeline([("MULTI",), ("INCR", "n"), *reads, words, ("INCR", "n"), ("EXEC",)])[-1]
    assert replies[1:4] == [MEMBERS] * 3 and replies[5] == 2
    assert_error(replies[4], "OOM", "max_client_buffers")
    assert client.pipeline([("GET", "k"), ("LLEN", "l"), ("EXISTS", "other")]) == [value, 1, 0]


def test_a_transaction_does_not_delete_what_it_cannot_return(cache):
    reads = [("LRANGE", "list", 0, -1)] * 5
    for removal in [("DEL", "list"), ("EVAL", "return redis.call('DEL', 'list')", 0)]:
        reply = cache.client.pipeline([("MULTI",), *reads, removal, ("EXEC",)])[-1]
        assert_error(reply, "EXECABORT", "max_client_buffers")
    assert cache.client.call("LLEN", "list") == len(MEMBERS)


def test_a_transaction_of_many_moves_stays_within_the_budget(cache):
    client, elements = cache.client, [bytes(MIB), b"x" * MIB]
    client.call("RPUSH", "l", *elements)
    with Peak(cache, more=2 * MIB):
        replies = client.pipeline([("MULTI",), *[("RPOPLPUSH", "l", "l")] * 600, ("EXEC",)])[-1]
    moves = sum(reply in elements for reply in replies)
    assert moves >= 6 and all("max_client_buffers" in reply for reply in replies[moves:])
    assert client.call("LRANGE", "l", 0, -1) == (elements[::-1] if moves % 2 else elements)


@pytest.mark.parametrize(
    "cycle",
    [
        [("GETDEL", "k")],
        [("GET", "k"), ("DEL", "k")],
        [("GET", "k")],
        [("GETEX", "k")],
        [("GETEX", "k", "EX", 99)],
    ],
    ids=str,
)
def test_values_that_only_a_transactions_reply_keeps_alive_count(cache, cycle):
    commands = [("SETRANGE", "k", MIB, "x"), *cycle] * 100
    with Peak(cache, more=3 * MIB):
        replies = cache.client.pipeline([("MULTI",), *commands, ("EXEC",)])[-1]
    assert replies[1] == bytes(MIB) + b"x" and "max_client_buffers" in replies[-len(cycle)]


def test_parts_of_values_in_a_transactions_reply_keep_no_values_alive(cache):
    commands = [("SETRANGE", "k", MIB, "x"), ("GETRANGE", "k", 1, 9 * KIB)] * 100
    with Peak(cache, more=3 * MIB):
        replies = cache.client.pipeline([("MULTI",), *commands, ("EXEC",)])[-1]
    assert replies == [MIB + 1, bytes(9 * KIB)] * 100


def test_a_transaction_that_can_never_fit_is_refused_whole(cache):
    client = cache.client
    with Peak(cache):
        replies = client.pipeline([("MULTI",), *[("RPUSH", "k", bytes(MIB))] * 20, ("EXEC",)])
    assert sum("max_client_buffers" in reply for reply in replies) == 1
    assert replies[-1].startswith("EXECABORT")
    many = range(100_000, 300_000)
    assert client.pipeline([("MULTI",), ("INCR", "k"), ("DEL", *many)])[-1].startswith(("QUEUED", "OOM"))
    assert client.call("EXEC").startswith("EXECABORT") and client.call("EXISTS", "k") == 0


def test_a_write_that_is_refused_for_its_working_memory_evicts_nothing(start):
    client = start(*LIMITS, "--max-memory=4m").connect()
    client.pipeline(("SET", n, bytes(KIB)) for n in range(3000))
    assert_error(client.call("MSET", *range(100_000, 260_000)), "max_client_buffers")
    assert client.call("DBSIZE") == 3000


def test_replaced_fields_are_claimed_too(cache):
    client = cache.client
    client.pipeline(("HSET", "h", n, bytes(MIB)) for n in range(20))
    pairs = [word for n in range(20) for word in (n, "v")]
    with Peak(cache):
        assert_error(client.call("HSET", "h", *pairs), "max_client_buffers")
    assert {client.call("HSTRLEN", "h", n) for n in range(20)} == {MIB}


# ---- What fits ----


def test_the_largest_value_has_room_in_every_role(cache):
    client, value = cache.client, bytes(BUDGET // 2)
    for words, reply in [
        (("ECHO", value), value),
        (("SET", "k", value), "OK"),
        (("GETSET", "k", value), value),
        (("GETDEL", "k"), value),
        (("HSET", "h", "f", value), 1),
        (("RPUSH", "l", value), 1),
        (("RPOPLPUSH", "l", "l"), value),
    ]:
        assert client.call(*words) == reply, words[0]
        assert client.pipeline([("MULTI",), words, ("DISCARD",)])[1] == "QUEUED", words[0]
    assert client.pipeline([("MULTI",), ("RPUSH", "l", value), ("EXEC",)])[-1] == [2]
    memcached = cache.connect(cache.ports["memcached_port"])
    memcached.socket.sendall(store("set", "k", value[1:]))
    assert memcached.replies.read(24)[:8] == b"\x81\x01" + bytes(6)


def test_set_algebra_needs_no_memory_in_proportion_to_its_sets(cache):
    client = cache.client
    sets = {"a": range(60_000), "b": range(30_000, 90_000), "few": range(59_990, 60_010), "none": []}
    client.pipeline(("SADD", key, *members) for key, members in sets.items() if members)
    a, b, few, _ = ({b"%d" % n for n in members} for members in sets.values())
    for words, members in [
        (["SUNION", *"a" * 6, "few", "none", "b"], a | b),
        (["SINTER", "a", "b", "a"], a & b),
        (["SINTER", "a", "few", "b"], a & few),
        (["SDIFF", "a", "b"], a - b),
        (["SDIFF", "b", *["few"] * 9, "a"], b - few - a),
    ]:
        with Peak(cache, more=-BUDGET // 2):
            reply = client.call(*words)
        assert len(reply) == len(members) and set(reply) == members
        assert client.call(words[0] + "STORE", "result", *words[1:]) == len(members)
    assert client.type("SINTER none a") == "[]"
    assert client.pipeline([("SADD", "one", "x"), ("SADD", "two", "x", "y")]) == [1, 2]
    for line in ["MULTI", "SDIFF two one", "SDIFF one two", "SUNION one two"]:
        client.type(line)
    assert client.type("EXEC") == '[["y"],[],["x","y"]]'
