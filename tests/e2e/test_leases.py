"""FETCH, FILL, RELEASE and grace."""

import json
import resource
import socket
import struct
import tempfile
import time
from collections import Counter

import pytest
from harness import Error, encode, eventually

HIT = [b"hit", b"value", None]
TIMEOUT = [b"timeout", None, None]
STALE = [b"stale", b"old", None]


@pytest.fixture
def socket_path():
    with tempfile.TemporaryDirectory() as folder:
        yield f"{folder}/mayfly.sock"


@pytest.fixture
def daemon(start, socket_path):
    return start("--threads=4", f"--socket={socket_path}")


@pytest.fixture(params=["tcp", "unix"])
def address(request, daemon, socket_path):
    return daemon.port if request.param == "tcp" else socket_path


@pytest.fixture
def crowd(daemon):
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    return [daemon.connect() for _ in range(500)]


def lease(client, key="k", lasting="1h"):
    state, value, token = client.call("FETCH", key, "LEASE", lasting)
    assert (state, value) == (b"miss", None)
    return token


def await_waiters(client, count):
    eventually(lambda: client.stats()["waiters"] == count)


def add_waiters(daemon, client, count, key="k", address=None):
    """They wait in the order of the list."""
    waiters = []
    for _ in range(count):
        before = client.stats()["waiters"]
        waiters.append(daemon.connect(address))
        waiters[-1].send("FETCH", key, "WAIT", "1h", "LEASE", "1h")
        await_waiters(client, before + 1)
    return waiters


def put_in_grace(client, key="k"):
    assert client.call("SET", key, "old", "1ms", "GRACE", "1h") == "OK"
    eventually(lambda: client.call("EXISTS", key) == 0)


def fill_as_promoted(waiter, key="k"):
    state, value, token = waiter.read()
    assert (state, value) == (b"miss", None)
    assert waiter.call("FILL", key, token, "value") == 1


def test_a_miss_is_filled_once_and_then_hits(client):
    token = lease(client)
    assert client.call("FETCH", "k", "WAIT", 0) == TIMEOUT
    assert client.call("FILL", "k", "0" * 16, "forged") == 0
    assert client.call("FILL", "other", token, "misplaced") == 0
    assert client.call("FILL", "k", token, "value", "1h") == 1
    assert client.call("FILL", "k", token, "again") == 0
    assert client.call("RELEASE", "k", token) == 0
    assert client.call("FETCH", "k") == HIT
    assert client.call("TTL", "k") in range(3500, 3601)
    assert client.call("KEYS", "*") == [b"k"]


def test_leases_work_in_lines(client):
    state, value, token = json.loads(client.type("fetch k lease 1h"))
    assert (state, value) == ("miss", None)
    assert client.type("fetch k wait 1ms") == '["timeout",null,null]'
    assert client.type(f'fill k {token} "two words" 10m grace 1h') == "1"
    assert client.type("fetch k") == '["hit","two words",null]'


def test_500_clients_on_a_cold_key_compute_once(client, crowd):
    for member in crowd:
        member.send("FETCH", "k", "WAIT", "1h", "LEASE", "1h")
    await_waiters(client, 499)
    [holder] = eventually(lambda: [member for member in crowd if has_reply(member)])
    fill_as_promoted(holder)
    assert [member.read() for member in crowd if member is not holder] == [HIT] * 499
    stats = client.stats()
    assert (stats["leases_granted"], stats["stampedes_avoided"]) == (1, 499)
    assert (stats["leases"], stats["waiters"]) == (0, 0)


def has_reply(client):
    patience = client.socket.gettimeout()
    client.socket.setblocking(False)
    try:
        return bool(client.socket.recv(1, socket.MSG_PEEK))
    except BlockingIOError:
        return False
    finally:
        client.socket.settimeout(patience)


def test_500_clients_within_grace_refresh_once_and_nobody_waits(client, crowd):
    put_in_grace(client)
    for member in crowd:
        member.send("FETCH", "k", "WAIT", "1h", "LEASE", "1h")
    answers = [member.read() for member in crowd]
    [(state, value, token)] = [answer for answer in answers if answer != STALE]
    assert (state, value) == (b"refresh", b"old")
    assert client.call("FILL", "k", token, "value") == 1
    assert client.call("FETCH", "k") == HIT


def test_a_holder_that_dies_is_replaced_by_exactly_one(daemon, client):
    first = lease(client)
    dying = daemon.connect()
    dying.send("FETCH", "k", "WAIT", "1h", "LEASE", "50ms")
    await_waiters(client, 1)
    successor, *others = add_waiters(daemon, client, 8)
    assert client.call("RELEASE", "k", first) == 1
    _, _, lapsed = dying.read()
    dying.close()
    await_waiters(client, 7)
    assert client.call("FILL", "k", lapsed, "late") == 0
    fill_as_promoted(successor)
    assert [other.read() for other in others] == [HIT] * 7
    assert client.stats()["leases_granted"] == 3


def test_a_lease_that_ran_out_with_no_waiter_is_void_and_forgotten(client):
    token = lease(client, lasting="1ms")
    eventually(lambda: client.stats()["leases"] == 0)
    assert client.call("FILL", "k", token, "late") == 0
    assert lease(client) != token


def test_a_lease_lasts_5_seconds_and_a_wait_outlasts_it_by_default(client):
    started = time.monotonic()
    assert client.call("FETCH", "k")[0] == b"miss"
    assert client.call("FETCH", "k")[0] == b"miss"
    assert time.monotonic() - started > 4.99


def test_a_wait_is_never_short_and_leaves_nothing(client):
    lease(client)
    started = time.monotonic()
    assert client.call("FETCH", "k", "WAIT", "50ms") == TIMEOUT
    assert time.monotonic() - started >= 0.05
    assert client.stats()["waiters"] == 0


def test_a_lease_outlives_its_connection(daemon, client):
    with daemon.connect() as passing:
        token = lease(passing)
    eventually(lambda: client.stats()["clients"] == 1)
    assert client.call("FILL", "k", token, "value") == 1


REMOVALS = ["DEL k", "UNLINK x k", "GETDEL k", "SET k v -1", "DELPREFIX k", "FLUSHDB", "FLUSHALL"]


@pytest.mark.parametrize("removal", REMOVALS)
def test_a_removal_voids_the_lease_and_promotes_one_waiter(daemon, client, removal):
    token = lease(client)
    first, *others = add_waiters(daemon, client, 3)
    client.call(*removal.split())
    assert client.call("FILL", "k", token, "outdated") == 0
    assert client.call("GET", "k") is None
    assert client.stats()["waiters"] == 2
    fill_as_promoted(first)
    assert [other.read() for other in others] == [HIT] * 2


def test_a_removal_takes_the_grace_and_the_refresh_away(client):
    for removal in REMOVALS:
        client.call("FLUSHALL")
        put_in_grace(client)
        _, _, token = client.call("FETCH", "k", "LEASE", "1h")
        assert client.call(*removal.split()) in (0, None, "OK"), removal
        assert client.call("FILL", "k", token, "outdated") == 0, removal
        lease(client)


def test_any_write_voids_the_lease_and_serves_the_waiters(daemon, client):
    writes = "SET k 1,SET k 1 NX,SETNX k 1,SETEX k 99 1,GETSET k 1,MSET x 2 k 1,MSETEX 1 k 1 EX 99,INCR k"
    for write in (writes + ",INCRBYFLOAT k 1,APPEND k 1,SETRANGE k 0 1,RENAME source k").split(","):
        client.pipeline([["FLUSHALL"], ["SET", "source", 1]])
        token = lease(client)
        [waiter] = add_waiters(daemon, client, 1)
        client.call(*write.split())
        assert waiter.read() == [b"hit", b"1", None], write
        assert client.call("FILL", "k", token, "outdated") == 0, write


def test_what_does_not_cover_the_key_leaves_its_lease(client):
    token = lease(client)
    for line in "GET k,SET k v XX,EXPIRE k 9,DEL kk,DELPREFIX kk,SWEEP,SELECT 1,DEL k,DELPREFIX k".split(","):
        assert not isinstance(client.call(*line.split()), Error)
    assert lease(client) != token
    assert client.call("FILL", "k", token, "value") == 0
    client.pipeline([["FLUSHDB"], ["SELECT", 0]])
    assert client.call("FILL", "k", token, "value") == 1


def test_waiters_see_only_the_outcome_of_a_transaction(daemon, client):
    lease(client)
    first, second = add_waiters(daemon, client, 2)
    client.pipeline([["MULTI"], ["SET", "k", "passing"], ["DEL", "k"], ["EXEC"]])
    assert first.read()[0] == b"miss"
    client.pipeline([["MULTI"], ["DEL", "k"], ["SET", "k", "val"], ["APPEND", "k", "ue"], ["EXEC"]])
    assert second.read() == HIT


def test_fetch_never_waits_in_a_transaction(client):
    lease(client)
    assert client.pipeline([["MULTI"], ["FETCH", "k", "WAIT", "1h"], ["EXEC"]])[-1] == [TIMEOUT]


def test_requests_behind_a_waiting_fetch_keep_their_order(start):
    daemon = start("--threads=1")
    client, waiter = daemon.connect(), daemon.connect()
    token = lease(client)
    waiter.socket.sendall(b"INCR n\nFETCH k WAIT 1h\nINCR n\n" + encode("GET", "k"))
    assert waiter.read_line() == b"1"
    await_waiters(client, 1)
    waiter.socket.sendall(b"INCR n\n" * 5000)
    assert client.call("GET", "n") == b"1"
    assert client.call("FILL", "k", token, "value") == 1
    assert waiter.read_line() == b'["hit","value",null]'
    assert (waiter.read_line(), waiter.read()) == (b"2", b"value")
    assert [int(waiter.read_line()) for _ in range(5000)] == list(range(3, 5003))


def test_a_half_closed_waiter_gets_its_replies(daemon, client, address):
    token = lease(client)
    waiter = daemon.connect(address)
    waiter.socket.sendall(b"FETCH k WAIT 1h\nPING\n")
    waiter.socket.shutdown(socket.SHUT_WR)
    eventually(lambda: has_reply(waiter))
    assert client.call("FILL", "k", token, "value") == 1
    assert waiter.replies.read() == b'["hit","value",null]\r\n+PONG\r\n'


def test_a_waiter_with_open_input_is_promoted_first(daemon, client, address):
    token = lease(client)
    half_closed, still_open = add_waiters(daemon, client, 2, address=address)
    half_closed.socket.shutdown(socket.SHUT_WR)
    eventually(lambda: has_reply(half_closed))
    assert client.call("RELEASE", "k", token) == 1
    state, _, token = still_open.read()
    assert state == b"miss"
    assert client.call("RELEASE", "k", token) == 1
    assert half_closed.read()[0] == b"miss"


@pytest.mark.parametrize("how", ["closes", "resets", "is killed"])
def test_a_waiter_that_goes_leaves_nothing_behind(daemon, client, address, how):
    token = lease(client)
    [waiter] = add_waiters(daemon, client, 1, address=address)
    if how == "resets":
        waiter.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    if how == "is killed":
        assert client.call("CLIENT", "KILL", "TYPE", "normal") == 1
    else:
        waiter.close()
    eventually(lambda: [client.stats()[name] for name in ("waiters", "clients")] == [0, 1])
    assert client.call("RELEASE", "k", token) == 1
    assert client.stats()["leases"] == 0


def test_a_waiter_is_not_idle_and_does_not_hold_up_shutdown(daemon, client):
    lease(client)
    [waiter] = add_waiters(daemon, client, 1)
    client.call("CONFIG", "SET", "idle_timeout", "50ms")
    assert client.is_closed()
    assert not has_reply(waiter)
    assert daemon.stop() == 0


def test_waiters_get_a_value_that_is_evicted_at_once(start):
    daemon = start("--threads=4", "--max-items=1", "--eviction=lru")
    client = daemon.connect()
    token = lease(client)
    waiters = add_waiters(daemon, client, 4)
    queue = [["MULTI"], ["FILL", "k", token, "value"], ["SET", "other", 1], ["PING"], ["EXEC"], ["GET", "k"]]
    assert client.pipeline(queue)[-2:] == [[1, "OK", "PONG"], None]
    assert [waiter.read() for waiter in waiters] == [HIT] * 4


def test_a_fill_that_is_refused_keeps_the_lease(start):
    client = start("--max-items=1", "--eviction=none").connect()
    client.call("SET", "other", 1)
    token = lease(client)
    assert client.call("FILL", "k", token, "value").startswith("OOM")
    assert client.call("FILL", "k", token, "value", "soon") == "ERR syntax error"
    client.call("DEL", "other")
    assert client.call("FILL", "k", token, "value") == 1


def test_tokens_do_not_repeat_across_restarts(start):
    tokens = Counter()
    for _ in range(3):
        daemon = start()
        tokens.update(token for _, _, token in daemon.connect().pipeline(["FETCH", n] for n in range(1000)))
        daemon.kill()
    assert len(tokens) == 3000


@pytest.mark.parametrize("key_bytes, most", [(8, 65536), (65536, 128)])
def test_leases_are_bounded(client, key_bytes, most):
    put_in_grace(client)
    requests = [["FETCH", str(n).rjust(key_bytes), "LEASE", "1h"] for n in range(most + 1)]
    *granted, refused = client.pipeline(requests)
    assert refused.startswith("ERR no lease can be granted")
    assert client.stats()["leases"] == most
    assert client.call("FETCH", "k") == STALE
    assert client.call("RELEASE", requests[0][1], granted[0][2]) == 1
    assert client.call(*requests[-1])[0] == b"miss"


def test_bad_options_name_the_cause_and_take_no_lease(client):
    for options, cause in [
        ("WAIT", "syntax error at 'WAIT'"),
        ("SOON 1", "syntax error at 'SOON'"),
        ("WAIT soon", "WAIT takes a duration"),
        ("WAIT -1", "WAIT must be from 0"),
        ("LEASE 0", "LEASE must be from 1ms to 1d"),
        ("LEASE 99999999999999999999d", "LEASE must be from"),
    ]:
        assert cause in client.type(f"FETCH k {options}")
    assert client.stats()["leases_granted"] == 0
    assert "GRACE must be from 0" in client.type("SET k v 1m GRACE 50d")


def test_an_item_in_grace_is_expired_to_every_other_command(client):
    put_in_grace(client)
    for line, expected in {
        "GET k": "null",
        "MGET k": "[null]",
        "GETEX k PERSIST": "null",
        "STRLEN k": "0",
        "GETRANGE k 0 -1": '""',
        "TYPE k": "+none",
        "TTL k": "-2",
        "TOUCH k": "0",
        "EXPIRE k 100": "0",
        "PERSIST k": "0",
        "RENAME k j": "-ERR no such key",
        "KEYS *": "[]",
        "SCAN 0": '["0",[]]',
        "RANDOMKEY": "null",
        "MEMORY USAGE k": "null",
        "SET k new 1m XX": "null",
        "SET k new IFEQ old": "null",
        "DELIFEQ k old": "0",
        "SWEEP": "0",
    }.items():
        assert client.type(line) == expected, line
    assert client.call("FETCH", "k")[:2] == [b"refresh", b"old"]
    for line, expected in {"APPEND k x": "1", "INCR k": "1", "SETNX k x": "1", "GETSET k x": "null"}.items():
        put_in_grace(client)
        assert client.type(line) == expected, line
        assert client.call("TTL", "k") == -1


def test_a_released_refresh_goes_to_the_next_caller(client):
    put_in_grace(client)
    _, _, token = client.call("FETCH", "k", "LEASE", "1h")
    assert client.call("FETCH", "k") == STALE
    assert client.call("RELEASE", "k", token) == 1
    assert client.call("FETCH", "k")[:2] == [b"refresh", b"old"]


def test_grace_ends(client):
    client.call("SET", "k", "old", "1ms", "GRACE", "20ms")
    eventually(lambda: client.call("DBSIZE") == 0)
    lease(client)


def test_default_grace_covers_every_way_to_a_deadline(start):
    client = start("--default-grace=1h").connect()
    for line in ["SET a old 1ms", "PSETEX b 1 old", "MSETEX 1 c old PX 1", "SET d old", "PEXPIRE d 1"]:
        client.type(line)
    client.call("FILL", "e", lease(client, "e"), "old", "1ms")
    for line in ["SET own old 1ms GRACE 0", "SET ended old 1h", "EXPIRE ended 0"]:
        client.type(line)
    eventually(lambda: client.call("KEYS", "*") == [])
    assert [client.call("FETCH", key)[0] for key in "abcde"] == [b"refresh"] * 5
    assert [client.call("FETCH", key)[0] for key in ("own", "ended")] == [b"miss"] * 2
