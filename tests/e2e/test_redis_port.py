"""redis_port: lines by Redis's rules, answered in RESP, from a server that calls itself Redis."""

import random
import socket
import subprocess

import pytest
from harness import BINARY, Client, eventually, free_port


@pytest.fixture
def daemon(start):
    return start(listeners=("port", "redis-port"))


@pytest.fixture
def port(daemon):
    return daemon.ports["redis-port"]


def is_listening(path):
    """The file is there a moment before that."""
    with socket.socket(socket.AF_UNIX) as probe:
        return probe.connect_ex(str(path)) == 0


@pytest.fixture
def redis_path(tmp_path_factory):
    path = tmp_path_factory.mktemp("redis") / "socket"
    command = ["redis-server", "--port", "0", "--unixsocket", path, "--save", ""]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as redis:
        try:
            eventually(lambda: is_listening(path))
            yield path
        finally:
            redis.kill()


def replies_to(address, text):
    with Client(address) as client:
        client.socket.sendall(text)
        client.socket.shutdown(socket.SHUT_WR)
        return client.replies.read()


def info(client):
    return dict(line.split(":", 1) for line in client.call("INFO").decode().splitlines() if ":" in line)


def test_lines_are_split_as_redis_splits_them(port, redis_path):
    pieces = [b" ", b" ", b"\t", b"\r", b"\v", b'"', b'"', b"'", b"'", b"\\", b"\\x4", b"\\n", b"\\a", b"\\'"]
    pieces += [b'\\"', b"\\u0041", b"a", b"1", b"x", b"#", b"\xff", b"\x03", b"\xc3\xa9"]
    chance = random.Random(1)
    lines = [b"ECHO " + b"".join(chance.choices(pieces, k=chance.randrange(6))) + b"\n" for _ in range(500)]
    lines += [b'ECHO "%s"\r\n' % b"".join(chance.choices(pieces[7:], k=5)) for _ in range(200)]
    lines += [b"\r\n \n\tping\n", b"SET a 1\r\nMGET a b\nINCR a\n*1\r\n$4\r\nPING\r\nDEL a", b'SET "" ""\n']
    for line in lines:
        assert replies_to(port, line) == replies_to(redis_path, line), line


def test_a_line_holds_64_kib(daemon, port):
    client = daemon.connect(port)
    assert client.type("SET a " + "x" * (65536 - 6)) == "+OK"
    assert client.type("SET a " + "x" * (65536 - 5)) == "-ERR Protocol error: too big inline request"
    assert client.is_closed()


def test_the_password_guards_it_and_http_is_turned_away(start):
    daemon = start("--password=hush", listeners=("port", "redis-port"))
    port = daemon.ports["redis-port"]
    replies = replies_to(port, b"GET a\nAUTH hush\nGET a\n")
    assert replies == b"-NOAUTH Authentication required.\r\n+OK\r\n$-1\r\n"
    assert b"16 KiB before AUTH" in replies_to(port, b"x" * 16384)
    assert replies_to(port, b"POST / HTTP/1.1\r\n\r\nAUTH hush\r\n").endswith(b"see http_port\r\n")


def test_redis_cli_pipes_a_file_of_plain_lines(port, client):
    lines = b"".join(b"SET item:%d text\nEXPIRE item:%d 3600\n" % (i, i) for i in range(10_000))
    report = subprocess.check_output(["redis-cli", "-p", str(port), "--pipe"], input=lines)
    assert b"errors: 0, replies: 20000" in report
    assert client.call("DBSIZE") == 10_000 and client.call("TTL", "item:9999") > 3000


def test_only_this_port_calls_itself_redis(daemon, port, client):
    ours, theirs = client.call("HELLO", 3), daemon.connect(port).call("HELLO", 3)
    assert (ours[b"server"], ours[b"version"], len(ours)) == (b"mayfly", b"7.0.0", 7)
    assert (theirs[b"server"], theirs[b"version"]) == (b"redis", b"7.4.0")
    ours, theirs = info(client), info(daemon.connect(port))
    assert (ours["redis_version"], ours["tcp_port"]) == ("7.0.0", str(daemon.port))
    assert (theirs["redis_version"], theirs["tcp_port"]) == ("7.4.0", str(port))
    assert daemon.connect(port).call("HELLO", 3)[b"mayfly_version"].decode() == theirs["mayfly_version"]


def test_a_line_gets_resp3_after_hello(port):
    assert replies_to(port, b"HELLO 3\nGET a\n").endswith(b"\r\n_\r\n")


def test_it_may_be_the_only_port(start):
    port = start("--port=off", listeners=("redis-port",)).ports["redis-port"]
    for asked, status in [(port, 0), (free_port(), 1)]:
        assert subprocess.run([BINARY, "--ping", "--port=off", f"--redis-port={asked}"]).returncode == status
