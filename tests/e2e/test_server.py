"""Listeners, starting and stopping, pipelines and idle connections."""

import contextlib
import re
import signal
import socket
import stat
import subprocess
import time

import pytest
from harness import BINARY, PATIENCE_SECONDS, Client, clean_environment, encode, eventually

PIPELINE = 100_000


def has_ipv6():
    with contextlib.suppress(OSError), socket.create_server(("::1", 0), family=socket.AF_INET6):
        return True
    return False


needs_ipv6 = pytest.mark.skipif(not has_ipv6(), reason="there is no ::1 here")


def fail_to_start(*flags):
    """Returns the one line that the daemon printed."""
    result = subprocess.run(
        [BINARY, "--max-clients=10", *map(str, flags)],
        env=clean_environment(),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=PATIENCE_SECONDS,
    )
    assert result.returncode == 1 and result.stdout.count("\n") == 1, result
    return result.stdout


def is_refused(address):
    try:
        Client(address).close()
    except ConnectionRefusedError:
        return True
    return False


@needs_ipv6
def test_all_listeners_serve_one_cache(start, tmp_path):
    daemon = start("--socket", tmp_path / "s")
    addresses = [("127.0.0.1", daemon.port), ("::1", daemon.port), tmp_path / "s"]
    assert [daemon.connect(address).call("INCR", "n") for address in addresses] == [1, 2, 3]


def test_only_the_bind_addresses_are_listened_on(start):
    default, chosen = start(), start("--bind", "127.0.0.2")
    assert is_refused(("127.0.0.2", default.port))
    assert chosen.connect(("127.0.0.2", chosen.port)).type("PING") == "+PONG"
    assert re.findall(r"listening on (\S+)", chosen.log()) == [f"127.0.0.2:{chosen.port}"]


@needs_ipv6
def test_ipv6_alone(start):
    daemon = start("--bind", "::1")
    assert daemon.connect(("::1", daemon.port)).type("PING") == "+PONG"
    assert re.findall(r"listening on (\S+)", daemon.log()) == [f"[::1]:{daemon.port}"]


@pytest.mark.parametrize("flags, mode", [((), 0o660), (("--socket-mode", "0606"), 0o606)])
def test_the_socket_has_its_mode_whatever_the_umask(start, tmp_path, flags, mode):
    start("--socket", tmp_path / "s", *flags, umask=0o077)
    assert stat.S_IMODE((tmp_path / "s").stat().st_mode) == mode


def test_a_stale_socket_file_is_replaced(start, tmp_path):
    path = tmp_path / "s"
    start("--socket", path).kill()
    assert path.is_socket()
    assert start("--socket", path).connect(path).type("PING") == "+PONG"


def test_a_live_socket_is_left_alone(start, tmp_path):
    path = tmp_path / "s"
    first = start("--socket", path)
    assert f"{path}: the socket is in use" in fail_to_start("--port=0", "--socket", path)
    assert first.connect(path).type("PING") == "+PONG"


def test_a_file_in_the_place_of_the_socket_is_left_alone(tmp_path):
    path = tmp_path / "notes"
    path.write_text("mine")
    assert "not a socket" in fail_to_start("--port=0", "--socket", path)
    assert path.read_text() == "mine"


def test_a_socket_in_a_missing_folder_is_named(tmp_path):
    assert str(tmp_path / "no/s") in fail_to_start("--port=0", "--socket", tmp_path / "no/s")


def test_a_port_in_use_is_one_line(daemon):
    assert f"127.0.0.1:{daemon.port}: the port is in use" in fail_to_start("--port", daemon.port)
    assert daemon.connect().type("PING") == "+PONG"


@pytest.mark.parametrize("on_tcp", [True, False], ids=["tcp", "unix"])
def test_the_start_up_lines_give_a_command_that_works(start, tmp_path, on_tcp):
    daemon = start("--socket", tmp_path / "s", *([] if on_tcp else ["--port=0"]), listeners=["port"] * on_tcp)
    assert f"listening on {tmp_path}/s\n" in daemon.log()
    assert (f"listening on 127.0.0.1:{daemon.port}\n" in daemon.log()) == on_tcp
    (command,) = re.findall(r"try: (.* nc .*)", daemon.log())
    assert subprocess.check_output(command, shell=True, timeout=PATIENCE_SECONDS).endswith(b"\r\nEND\r\n")


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGINT], ids=lambda how: how.name)
def test_a_signal_stops_it_with_clients_in_every_state(start, tmp_path, how):
    daemon = start("--socket", tmp_path / "s")
    idle, halfway, not_reading, queueing, waiting, listening = (daemon.connect() for _ in range(6))
    idle.call("SET", "large", bytes(2**20))
    idle.call("FETCH", "leased")
    halfway.socket.sendall(encode("SET", "k", "value")[:-4])
    not_reading.socket.sendall(encode("GET", "large") * 30)
    queueing.pipeline([("WATCH", "large"), ("MULTI",), ("INCR", "n")])
    waiting.send("FETCH", "leased", "WAIT", "1h")
    listening.call("PSUBSCRIBE", "*")
    eventually(lambda: (stats := idle.stats())["waiters"] == 1 and stats["hits"] == 30)

    daemon.process.send_signal(how)
    assert daemon.process.wait(PATIENCE_SECONDS) == 0, daemon.log()
    assert idle.is_closed() and halfway.is_closed() and queueing.is_closed()
    assert not (tmp_path / "s").exists()
    daemon.stop()


def test_it_starts_again_at_once_on_the_same_port(start):
    first = start()
    assert first.connect().type("PING") == "+PONG"
    assert first.stop() == 0
    assert start("--port", first.port, listeners=()).connect(first.port).type("PING") == "+PONG"


@pytest.mark.parametrize("value_bytes", [8, 1024])
def test_a_pipeline_that_is_written_whole_before_any_read(client, value_bytes):
    padding = b"v" * (value_bytes - 6)
    key, value = b"$6\r\n%06d\r\n", b"$%d\r\n%%06d%s\r\n" % (value_bytes, padding)

    def exchange(request, reply):
        """Each %06d in the two stands for the command's number."""

        def pieces(template):
            fields = template.count(b"%06d")
            for first in range(0, PIPELINE, 50):
                yield b"".join(template % ((n,) * fields) for n in range(first, first + 50))

        for piece in pieces(request):
            client.socket.sendall(piece)
        assert all(client.replies.read(len(piece)) == piece for piece in pieces(reply))

    exchange(b"*3\r\n$3\r\nSET\r\n" + key + value, b"+OK\r\n")
    exchange(b"*2\r\n$3\r\nGET\r\n" + key, value)
    # Large both ways at once.
    exchange(b"*3\r\n$6\r\nGETSET\r\n" + key + value, value)


def test_framings_mix_on_one_connection(client):
    client.socket.sendall(encode("SET", "k", "a b") + b"GET k\n" + encode("GET", "k") + b"MGET k no\r\n")
    assert [client.read_line() for _ in range(5)] == [b"+OK", b'"a b"', b"$3", b"a b", b'["a b",null]']
    assert client.call("HELLO", 3)[b"proto"] == 3
    client.socket.sendall(b"GET no\n" + encode("GET", "no"))
    assert [client.read_line() for _ in range(2)] == [b"null", b"_"]


def test_replies_before_quit_arrive_though_more_was_sent(client):
    client.socket.sendall(b"INCR n\nQUIT\n" + b"INCR n\n" * 50_000)
    assert client.replies.read() == b"1\r\n+OK\r\n"


def test_an_http_request_is_closed_before_its_body_runs(daemon, client):
    client.socket.sendall(b"POST / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 8\r\n\r\nSET a 1\n")
    assert "HTTP" in client.read()
    assert client.is_closed()
    assert daemon.stats()["items"] == 0 and "HTTP request" in daemon.log()


def test_idle_timeout_closes_only_the_silent(start):
    daemon = start("--idle-timeout", "2s")
    talking, waiting, listening = (daemon.connect() for _ in range(3))
    talking.call("FETCH", "leased", "LEASE", "1h")
    waiting.send("FETCH", "leased", "WAIT", "1h")
    listening.call("SUBSCRIBE", "__keyevent@0__:set")
    connected_at = time.monotonic()
    silent = daemon.connect()
    assert silent.type("PING") == "+PONG"

    eventually(lambda: talking.stats()["clients"] == 3)
    assert time.monotonic() - connected_at >= 2
    assert silent.is_closed()
    talking.call("SET", "leased", "done")
    assert waiting.read()[1] == b"done"
    assert listening.read()[2] == b"leased"
