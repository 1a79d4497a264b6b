"""Passwords, protected mode, HTTP on a cache port, and --ping."""

import base64
import http.client
import signal
import socket
import subprocess
import time

import pytest
from certificates import issue
from harness import BINARY, clean_environment, encode, eventually
from namespaces import Network, can_make_namespaces

PASSWORD = "correct-horse"
PORTS = ("port", "memcached_port", "http_port")


@pytest.fixture
def guarded(start, tmp_path):
    return start("--password", PASSWORD, "--socket", tmp_path / "sock", "--log-level=debug", listeners=PORTS)


@pytest.fixture
def network():
    if not can_make_namespaces():
        pytest.skip("needs the right to make network namespaces")
    with Network() as network:
        yield network


def test_the_port_and_the_socket_need_the_password(guarded, tmp_path):
    for address in (guarded.port, tmp_path / "sock"):
        client = guarded.connect(address)
        for words in [("SET", "key", "value"), ("PING",), ("STATS",), ("MULTI",), ("EVENTS",), ("HELLO", 3)]:
            assert client.call(*words).startswith("NOAUTH")
        assert client.pipeline([("AUTH", PASSWORD), ("EXISTS", "key"), ("RESET",)]) == ["OK", 0, "RESET"]
        assert "spaces" in client.call("HELLO", 3, "AUTH", "default", PASSWORD, "SETNAME", "a b")
        assert client.call("GET", "key").startswith("NOAUTH")
        assert client.call("HELLO", 3, "AUTH", "default", PASSWORD)[b"proto"] == 3
        assert client.call("GET", "key") is None


def test_near_misses_are_wrong(guarded):
    client = guarded.connect()
    for guess in ["", PASSWORD[:-1], PASSWORD + "\0", PASSWORD.upper(), PASSWORD + "\0" * 2000]:
        assert client.call("AUTH", guess).startswith("WRONGPASS")
    assert client.call("AUTH", "admin", PASSWORD).startswith("WRONGPASS")
    assert client.call("GET", "key").startswith("NOAUTH")


def test_the_memcached_port_needs_it(guarded):
    client = guarded.connect(guarded.ports["memcached_port"])
    assert client.type("get key\r").startswith("CLIENT_ERROR")
    client = guarded.connect(guarded.ports["memcached_port"])
    assert client.type(f"set auth 0 0 {len(PASSWORD) + 8}\r\ndefault {PASSWORD}\r") == "STORED"
    assert client.type("get key\r") == "END"


def test_the_http_port_needs_it(guarded):
    def status_with(**headers):
        connection = http.client.HTTPConnection("127.0.0.1", guarded.ports["http_port"], timeout=30)
        connection.request("GET", "/metrics", headers=headers)
        status = connection.getresponse().status
        connection.close()
        return status

    assert status_with() == status_with(Authorization="Bearer wrong") == 401
    assert status_with(Authorization=f"Bearer {PASSWORD}") == 200
    assert status_with(Authorization=b"Basic " + base64.b64encode(f"default:{PASSWORD}".encode())) == 200


def test_guesses_are_slowed_while_the_worker_serves_others(start):
    daemon = start("--password", PASSWORD, "--threads=1")
    member, guesser = daemon.connect(), daemon.connect()
    member.call("AUTH", PASSWORD)
    started = time.monotonic()
    guesser.socket.sendall(encode("AUTH", "guess") * 1000 + encode("AUTH", PASSWORD) + encode("SET", "in", 1))
    for _ in range(5):
        assert guesser.read().startswith("WRONGPASS")
        assert member.call("EXISTS", "in") == 0
    assert time.monotonic() - started > 0.4


def test_neither_replies_nor_the_log_show_a_password_or_a_value(guarded):
    client = guarded.connect()
    client.call("AUTH", PASSWORD + "-typo")
    client.call("AUTH", PASSWORD)
    client.call("CONFIG", "SET", "slowlog_threshold", 0)
    client.call("HELLO", 2, "AUTH", "default", PASSWORD)
    client.call("CONFIG", "SET", "requirepass", PASSWORD + "-new")
    client.call("SET", "key", "private-value")
    for words in [("CONFIG", "GET", "*"), ("SLOWLOG", "GET", 100), ("INFO",), ("CLIENT", "LIST")]:
        assert PASSWORD not in str(client.call(*words))
    guarded.process.send_signal(signal.SIGHUP)
    eventually(lambda: "reloaded" in guarded.log())
    assert PASSWORD not in guarded.log() and "private-value" not in guarded.log()


def test_protected_mode_tells_a_stranger_why_on_every_port(start, network):
    daemon = start("--bind=0.0.0.0", listeners=PORTS, prefix=network.machine.prefix)
    with network.from_afar(daemon.port) as stranger:
        refusal = stranger.call("SET", "key", "value")
        assert refusal.startswith("DENIED") and "--password" in refusal and "--protected-mode off" in refusal
        assert stranger.is_closed()
    with network.from_afar(daemon.ports["memcached_port"]) as stranger:
        assert stranger.type("set key 0 0 1\r\nx\r").startswith("SERVER_ERROR DENIED")
    with network.from_afar(daemon.ports["http_port"]) as stranger:
        stranger.socket.sendall(b"PUT /keys/key HTTP/1.0\r\nHost: 192.0.2.1\r\nContent-Length: 1\r\n\r\nx")
        answer = stranger.replies.read()
        assert b" 403 " in answer and b"protected" in answer
    with network.from_nearby(daemon.port) as neighbour:
        assert neighbour.call("DBSIZE") == 0


def test_a_start_beyond_loopback_without_a_password_warns(start, network):
    def log_of(*flags):
        return start(*flags, prefix=network.machine.prefix).log()

    assert "refuses clients from other machines" in log_of("--bind=127.0.0.2,::")
    assert "serves whoever can reach it" in log_of("--bind=0.0.0.0", "--protected-mode=off")
    assert "no password" not in log_of("--bind=0.0.0.0", "--password", PASSWORD) + log_of()


@pytest.mark.parametrize("remedy", [("password", PASSWORD), ("protected_mode", "off")])
def test_either_remedy_lets_a_stranger_in(start, network, remedy):
    daemon = start("--bind=0.0.0.0", prefix=network.machine.prefix)
    with network.from_nearby(daemon.port) as neighbour:
        assert neighbour.call("CONFIG", "SET", *remedy) == "OK"
    with network.from_afar(daemon.port) as stranger:
        assert stranger.pipeline([("AUTH", "default", PASSWORD), ("PING",)]) == ["OK", "PONG"]


@pytest.mark.parametrize("port", ["port", "memcached_port"])
@pytest.mark.parametrize(
    "start_line", ["POST / HTTP/1.1", "GET /x HTTP/1.1", "REPORT /x HTTP/1.1\r\nHost: a"]
)
def test_no_line_of_an_http_body_runs(start, port, start_line):
    daemon = start(listeners=("port", "memcached_port"))
    browser = daemon.connect(daemon.ports[port])
    body = "SET key value\r\nset key 0 0 1\r\nx\r\n"
    browser.socket.sendall(f"{start_line}\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode())
    browser.replies.read()
    assert daemon.connect().call("DBSIZE") == 0


def ping(*flags, **environment):
    command = [BINARY, "--ping", *map(str, flags)]
    result = subprocess.run(command, env=clean_environment() | environment, capture_output=True, timeout=30)
    return result.returncode, result.stderr.decode()


@pytest.mark.parametrize("password", ["", PASSWORD])
@pytest.mark.parametrize("listener", [*PORTS, "socket", "tls_port", "tls_port and tls_ca"])
def test_ping_finds_the_only_listener(start, tmp_path, listener, password):
    flags, ports = ["--port=off"] * (listener != "port"), [listener.split()[0]] * (listener != "socket")
    if listener == "socket":
        flags += ["--socket", tmp_path / "sock"]
    if "tls" in listener:
        flags += issue(tmp_path, "server").flags()
    if "tls_ca" in listener:
        flags += ["--tls-ca", issue(tmp_path, "authority").cert]
    daemon = start(*flags, listeners=ports, environment={"MAYFLY_PASSWORD": password})
    flags += [f"--{name}={port}" for name, port in daemon.ports.items()]
    assert ping(*flags, MAYFLY_PASSWORD=password) == (0, "")
    assert daemon.stop() == 0 and "warning: the TLS" not in daemon.log()


def test_ping_fails_with_the_reason(start, tmp_path):
    status, message = ping("--socket", tmp_path / "absent")
    assert status == 1 and "absent: No such file" in message
    assert ping("--port=many")[0] == 1

    with socket.socket() as mute:
        mute.bind(("127.0.0.1", 0))
        flags = ("--bind=127.0.0.1", "--port", mute.getsockname()[1])
        status, message = ping(*flags)
        assert status == 1 and "refused" in message
        mute.listen()
        status, message = ping(*flags)
        assert status == 1 and "no answer within" in message

    full = start("--max-clients=1")
    assert full.connect().call("PING") == "PONG"
    status, message = ping("--port", full.port)
    assert status == 1 and "max_clients" in message
