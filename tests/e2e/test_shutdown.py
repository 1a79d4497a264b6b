"""SHUTDOWN: what it saves, when it refuses, and who may send it."""

import pytest
from harness import PATIENCE_SECONDS, eventually
from namespaces import Network, can_make_namespaces


def shut_down(daemon, client, *options):
    """Returns the exit status. Success has no reply."""
    client.send("SHUTDOWN", *options)
    assert client.is_closed()
    return daemon.process.wait(PATIENCE_SECONDS)


@pytest.mark.parametrize(
    "sync, options, is_kept",
    [
        ("periodic", "", True),
        ("periodic", "now force", True),
        ("periodic", "NOSAVE", False),
        ("none", "", False),
        ("none", "SAVE", True),
        ("none", "SAVE FORCE", True),
        ("immediate", "", True),
        ("immediate", "NOSAVE", True),
    ],
)
def test_what_comes_back(start, tmp_path, sync, options, is_kept):
    flags = f"--data-dir={tmp_path}/data", f"--sync={sync}", "--sync-interval=1h"
    daemon = start(*flags)
    client = daemon.connect()
    client.call("SET", "a", "kept")
    assert shut_down(daemon, client, *options.split()) == 0
    assert "stopping on SHUTDOWN" in daemon.log()
    assert start(*flags).connect().call("GET", "a") == (b"kept" if is_kept else None)


def test_earlier_requests_are_answered_and_later_ones_not_run(start, tmp_path):
    daemon = start(f"--data-dir={tmp_path}/data")
    client = daemon.connect()
    client.socket.sendall(b"SET a 1\nSHUTDOWN\nSET a 2\n")
    assert client.replies.read() == b"+OK\r\n" and daemon.process.wait(PATIENCE_SECONDS) == 0
    assert start(f"--data-dir={tmp_path}/data").connect().call("GET", "a") == b"1"


def test_refusals_leave_it_serving(client):
    for options in "SAVE NOSAVE", "ABORT NOW", "SOON":
        assert client.call("SHUTDOWN", *options.split()) == "ERR syntax error"
    assert client.call("SHUTDOWN", "ABORT") == "ERR No shutdown in progress."
    assert "no data_dir" in client.call("SHUTDOWN", "SAVE")
    assert "not allowed from script" in client.call("EVAL", "return redis.call('SHUTDOWN')", 0)
    replies = client.pipeline([["MULTI"], ["SHUTDOWN"], ["EXEC"], ["PING"]])
    assert "not allowed inside a transaction" in replies[1] and replies[3] == "PONG"


@pytest.mark.parametrize("sync", ["periodic", "immediate"])
@pytest.mark.parametrize("option", ["FORCE", "NOSAVE"])
def test_a_failed_save_keeps_it_serving_unless_it_is_forced(start, tmp_path, sync, option):
    daemon = start(f"--data-dir={tmp_path}/data", f"--sync={sync}", prefix=("prlimit", "--fsize=20000"))
    client = daemon.connect()
    client.call("SET", "a", "x" * 100_000)
    eventually(lambda: sync == "periodic" or client.stats()["persistence"] == "failing")
    assert client.call("SHUTDOWN").startswith("ERR Errors trying to SHUTDOWN")
    assert client.call("STRLEN", "a") == 100_000
    assert shut_down(daemon, client, option) == 0  # or systemd would start it again


def test_abort_calls_it_off_while_it_saves(start, tmp_path, slow_disk):
    brake = tmp_path / "brake"
    daemon = start(f"--data-dir={tmp_path}/data", environment=slow_disk(brake))
    stopper, other = daemon.connect(), daemon.connect()
    stopper.call("SET", "a", 1)
    brake.write_bytes(bytes(PATIENCE_SECONDS * 1000))
    stopper.send("SHUTDOWN")
    eventually(lambda: other.call("SHUTDOWN", "ABORT") == "OK")
    brake.unlink()
    assert "called it off" in stopper.read() and stopper.call("GET", "a") == b"1"


@pytest.mark.skipif(not can_make_namespaces(), reason="needs root, for a second network namespace")
def test_a_client_beyond_loopback_needs_the_password(start):
    with Network() as network:
        daemon = start("--bind=0.0.0.0", "--protected-mode=off", prefix=network.machine.prefix)
        with network.from_afar(daemon.port) as stranger:
            assert stranger.call("AUTH", "default", "anything") == "OK"
            assert stranger.call("SHUTDOWN").startswith("DENIED")
            with network.from_nearby(daemon.port) as operator:
                assert operator.call("CONFIG", "SET", "password", "hush") == "OK"
            assert stranger.call("SHUTDOWN").startswith("DENIED")
            assert stranger.call("AUTH", "hush") == "OK"
            assert shut_down(daemon, stranger) == 0
