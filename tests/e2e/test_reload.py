"""SIGHUP."""

import shutil
import signal
import ssl

import pytest
from certificates import connect_tls, issue, trusting
from harness import eventually


def reload(daemon):
    """Returns what it logged."""
    before = len(daemon.log())
    daemon.process.send_signal(signal.SIGHUP)
    eventually(lambda: any(end in daemon.log()[before:] for end in ("reloaded", "reload failed")))
    return daemon.log()[before:]


@pytest.fixture
def config(tmp_path):
    (tmp_path / "mayfly.ini").write_text("max_items = 100\n")
    return tmp_path / "mayfly.ini"


def test_live_settings_apply_and_the_others_are_named(start, config, tmp_path):
    daemon = start("--config", config)
    client = daemon.connect()
    client.pipeline([("SET", number, "value") for number in range(50)])
    config.write_text(f"max_items = 10\ndefault_ttl = 1h\ndata_dir = {tmp_path}/data\n")
    log = reload(daemon)
    assert "warning: data_dir has changed, and takes effect only after a restart" in log
    assert "max_items has changed" in log
    eventually(lambda: client.call("DBSIZE") == 10)
    client.call("SET", "key", "value")
    assert 3500 < client.call("TTL", "key") <= 3600
    assert client.stats()["persistence"] == "off"


def test_a_removed_line_brings_back_the_default_and_flags_still_win(start, config):
    daemon = start("--config", config, "--max-memory=8mb", environment={"MAYFLY_EVICTION": "lru"})
    config.write_text("max_memory = 64mb\neviction = none\n")
    reload(daemon)
    stats = daemon.stats()
    assert (stats["max_items"], stats["max_memory"], stats["eviction"]) == (0, 8 << 20, "lru")


@pytest.mark.parametrize(
    "rest, cause",
    [
        ("max_memroy = 1gb", "mayfly.ini:2"),
        ("max_client_buffers = 1mb", "twice max_value_size"),
        ("password_file = /nonexistent", "password_file"),
        (None, "No such file"),
    ],
)
def test_a_bad_file_changes_nothing(start, config, rest, cause):
    daemon = start("--config", config)
    config.write_text(f"max_items = 5\n{rest}\n")
    if rest is None:
        config.unlink()
    log = reload(daemon)
    assert "nothing has changed" in log and cause in log
    assert daemon.stats()["max_items"] == 100


def test_a_new_password_is_for_new_connections(start, tmp_path):
    file = tmp_path / "password"
    file.write_text("first\n")
    daemon = start("--password-file", file)
    earlier = daemon.connect()
    assert earlier.call("AUTH", "first") == "OK"
    file.write_text("")
    assert "nothing has changed" in reload(daemon)
    assert daemon.connect().call("PING").startswith("NOAUTH")
    file.write_text("second\n")
    assert "second" not in reload(daemon)
    assert earlier.call("PING") == "PONG"
    assert daemon.connect().call("AUTH", "second") == "OK"
    assert daemon.connect().call("AUTH", "first").startswith("WRONGPASS")


def test_certificates_change_only_as_a_sound_pair(start, config, tmp_path):
    first, second = issue(tmp_path, "first"), issue(tmp_path, "second")
    daemon = start("--config", config, *first.flags(), listeners=("port", "tls_port"))
    trusts_first, trusts_second = trusting(first), trusting(second)
    earlier = connect_tls(daemon, trusts_first)

    shutil.copy(second.cert, first.cert)
    config.write_text("max_items = 5\n")
    assert "is not the key of the certificate" in reload(daemon)
    assert connect_tls(daemon, trusts_first).stats()["max_items"] == 100

    shutil.copy(second.key, first.key)
    assert "and the certificates" in reload(daemon)
    assert connect_tls(daemon, trusts_second).stats()["max_items"] == 5
    assert earlier.call("PING") == "PONG"


def test_a_client_cannot_resume_past_a_new_authority(start, config, tmp_path):
    server, authority = issue(tmp_path, "server"), issue(tmp_path, "authority")
    config.write_text(f"tls_ca = {authority.cert}\n")
    daemon = start("--config", config, *server.flags(), listeners=["tls_port"])
    member = trusting(server, issue(tmp_path, "member", authority))
    earlier = connect_tls(daemon, member)
    assert earlier.call("PING") == "PONG"
    config.write_text(f"tls_ca = {issue(tmp_path, 'another').cert}\n")
    reload(daemon)
    with pytest.raises((ssl.SSLError, ConnectionError)):
        connect_tls(daemon, member, session=earlier.socket.session).call("PING")


def test_requests_are_served_throughout(start, config):
    daemon = start("--config", config)
    client = daemon.connect()
    for turn in range(1, 21):
        config.write_text(f"max_memory = {8 + turn % 2 * 56}mb\n")
        daemon.process.send_signal(signal.SIGHUP)
        assert client.pipeline([("INCR", "count")] * 200)[-1] == 200 * turn
        eventually(lambda: daemon.log().count("reloaded") == turn)
