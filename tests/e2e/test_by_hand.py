"""What a person at a terminal does, with the real nc, telnet and jq."""

import codecs
import json
import os
import select
import subprocess

import pytest
from harness import PATIENCE_SECONDS, eventually

# What is typed, and a check of the reply.
SESSION = [
    ('SET greeting "hello world" 60', "+OK".__eq__),
    ("get greeting", '"hello world"'.__eq__),
    ("TTL greeting", lambda reply: 60 - PATIENCE_SECONDS <= int(reply) <= 60),
    ("MGET greeting nothing", '["hello world",null]'.__eq__),
    ('SET user:1 {"name":"Ada"} 10m', "+OK".__eq__),
    ("GET user:1", lambda reply: json.loads(json.loads(reply)) == {"name": "Ada"}),
    ("GET nothing", "null".__eq__),
    ("DEL greeting", "1".__eq__),
    ("STATS", lambda reply: reply.startswith('{"items":1,"hits":3,"misses":2,')),
    ("SET a hello world", lambda reply: reply.startswith("-ERR") and "world" in reply and "quot" in reply),
    ("GTE a", lambda reply: reply.startswith("-ERR unknown command 'GTE'") and "GET" in reply),
    ("SET city São\\Paulo", "+OK".__eq__),
    ("GET city", '"São\\\\Paulo"'.__eq__),
    ("PING", "+PONG".__eq__),
]


def run(command, text):
    return subprocess.check_output(command, input=text, timeout=PATIENCE_SECONDS)


def nc(daemon, text):
    return run(["nc", "-N", "127.0.0.1", str(daemon.port)], text)


class Terminal:
    """A program with a terminal of its own, so that Ctrl-C is a signal and Enter a carriage return."""

    def __init__(self, *command):
        self.keyboard, device = os.openpty()
        self.process = subprocess.Popen(
            ["setsid", "--ctty", *map(str, command)], stdin=device, stdout=device, stderr=device
        )
        os.close(device)
        self.unread = b""

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        os.close(self.keyboard)

    def press(self, keys):
        os.write(self.keyboard, keys.encode())

    def read_until(self, end):
        while end.encode() not in self.unread:
            assert select.select([self.keyboard], [], [], PATIENCE_SECONDS)[0], self.unread
            self.unread += os.read(self.keyboard, 4096)
        shown, _, self.unread = self.unread.partition(end.encode())
        return shown.decode().strip("\r")

    def type(self, line):
        self.press(line + "\r")
        assert self.read_until("\n") == line
        return self.read_until("\n")


@pytest.fixture
def telnet(daemon):
    with Terminal("telnet", "127.0.0.1", daemon.port) as terminal:
        terminal.read_until("Escape character is")
        terminal.read_until("\n")
        yield terminal


def hold_session(terminal):
    for line, is_right in SESSION:
        reply = terminal.type(line)
        assert is_right(reply), (line, reply)


def test_a_session_in_nc(daemon):
    with Terminal("nc", "127.0.0.1", daemon.port) as terminal:
        hold_session(terminal)


def test_a_session_in_nc_on_the_unix_socket(start, tmp_path):
    start("--socket", tmp_path / "s")
    with Terminal("nc", "-U", tmp_path / "s") as terminal:
        hold_session(terminal)


def test_a_session_in_telnet(telnet):
    hold_session(telnet)
    assert telnet.type("QUIT") == "+OK"
    telnet.read_until("Connection closed by foreign host")


@pytest.mark.parametrize("keys", ["\x03", "\x04", "SET half typed\x03"], ids=["ctrl-c", "ctrl-d", "mid-line"])
def test_control_keys_end_a_telnet_session(daemon, telnet, keys):
    assert telnet.type("PING") == "+PONG"
    telnet.press(keys)
    telnet.read_until("Connection closed by foreign host")
    assert eventually(lambda: daemon.stats()["clients"] == 1)
    assert daemon.stats()["items"] == 0


def test_telnet_that_negotiates_options(daemon):
    # A dash before the port makes telnet negotiate, as it does on port 23.
    with Terminal("telnet", "--", "127.0.0.1", f"-{daemon.port}") as terminal:
        terminal.read_until("Escape character is")
        terminal.read_until("\n")
        assert terminal.type("PING") == "+PONG"
    assert daemon.stats()["received_bytes"] > len("PING\r\nSTATS\n")


def test_jq_reads_the_replies(daemon, client):
    value = 'tab\t "quoted" back\\slash \x1b[2J é 🦋\n'
    client.call("SET", "k", value)
    replies = nc(daemon, b"GET k\nMGET k nothing\nTTL k\nGET nothing\n")
    assert json.loads(run(["jq", "--slurp", "."], replies)) == [value, [value, None], -1, None]
    assert run(["jq", ".items"], nc(daemon, b"STATS\n")) == b"1\n"


def test_a_printed_string_can_be_typed_back(daemon, client):
    value = bytes(range(256)) + "é🦋".encode()
    client.call("SET", "original", value)
    assert nc(daemon, b"SET copy " + nc(daemon, b"GET original\n")) == b"+OK\r\n"
    assert client.call("GET", "copy") == value


@pytest.mark.parametrize("line", [b"HELP", b"HELP set", b"INFO"])
def test_text_for_people_ends_with_end(daemon, line):
    *text, end, pong, nothing = nc(daemon, line + b"\nPING\n").split(b"\r\n")
    assert len(text) > 1 and b"END" not in text
    assert (end, pong, nothing) == (b"END", b"+PONG", b"")


def test_a_last_line_with_no_end_runs_only_if_it_reads(daemon):
    assert nc(daemon, b"SET k whole\nGET k") == b'+OK\r\n"whole"\r\n'
    for write in [b"SET k cu", b"DEL k", b"FLUSHALL"]:
        reply = nc(daemon, write)
        assert reply.startswith(b"-ERR") and b"line end is missing" in reply
    assert nc(daemon, b"GET k\n") == b'"whole"\r\n'


def test_a_file_from_a_windows_editor(daemon):
    script = "# warm the cache\r\n\r\n\tset  Name\tO'Brien \r\n   # indented\r\nGet Name\r\nGET name\r\n"
    assert nc(daemon, codecs.BOM_UTF8 + script.encode()) == b'+OK\r\n"O\'Brien"\r\nnull\r\n'


@pytest.mark.parametrize("mark", ["\ufeff", ""], ids=["marked", "unmarked"])
@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf16_is_named(daemon, encoding, mark):
    reply = nc(daemon, (mark + "SET a 1\r\nSET b 2\r\n").encode(encoding))
    assert reply.startswith(b"-ERR") and b"UTF-16" in reply and reply.count(b"\n") == 1
    assert daemon.stats()["items"] == 0


def test_the_line_after_a_bad_one_runs(daemon):
    replies = nc(daemon, b'SET a "open\nSET a "\\q"\nSET a\nSET a \'C:\\new\'\nGET a\n').splitlines()
    assert [reply[:4] for reply in replies[:3]] == [b"-ERR"] * 3
    assert replies[3:] == [b"+OK", b'"C:\\\\new"']


def test_a_piped_script_gets_every_reply(daemon):
    count = 20_000
    assert nc(daemon, b"INCR n\n" * count) == b"".join(b"%d\r\n" % (n + 1) for n in range(count))


def test_a_piped_script_gets_replies_larger_than_the_socket_holds(daemon, client):
    value = b"v" * 2**20
    client.call("SET", "k", value)
    assert nc(daemon, b"GET k\n" * 20) == b'"%s"\r\n' % value * 20
