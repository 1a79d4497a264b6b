"""The load generator against a scripted server: it must pass right replies and catch wrong ones."""

import json
import os
import socket
import subprocess
import time
from pathlib import Path

import pytest

LOAD = Path(os.environ.get("BENCH_TOOLS", "build/bench")) / "load"


def converse(flags, answer):
    """Runs the generator on one connection, which `answer` serves."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(10)
        command = [LOAD, "--port", str(listener.getsockname()[1]), "--connections", "1", *flags.split()]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as load:
            connection = listener.accept()[0]
            connection.settimeout(10)
            with connection, connection.makefile("rb") as requests:
                answer(requests, connection)
                printed, complaint = load.communicate(timeout=10)
    return json.loads(printed.splitlines()[-1]) if load.returncode == 0 else complaint


def read_request(requests, protocol):
    words = requests.readline().split()
    if protocol == "resp":
        return [requests.read(int(requests.readline()[1:]) + 2)[:-2] for _ in range(int(words[0][1:]))]
    if words[0] == b"set":
        return [b"SET", words[1], requests.read(int(words[4]) + 2)[:-2]]
    return words


def spell_hit(protocol, key, value):
    if protocol == "memcached":
        return b"VALUE %s 0 %d\r\n%s\r\nEND\r\n" % (key, len(value), value)
    return b'"%s"\r\n' % value if protocol == "line" else b"$%d\r\n%s\r\n" % (len(value), value)


def miss_fill_and_read(protocol, spoil):
    def answer(requests, connection):
        read_request(requests, protocol)
        connection.sendall({"memcached": b"END\r\n", "line": b"null\r\n"}.get(protocol, b"$-1\r\n"))
        _, key, value = read_request(requests, protocol)
        read_request(requests, protocol)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        stored = b"STORED\r\n" if protocol == "memcached" else b"+OK\r\n"
        for byte in stored + spell_hit(protocol, key, spoil(value)):
            connection.sendall(bytes([byte]))

    flags = f"--protocol {protocol} --keys 1 --write-percent 0 --fill-misses --value-bytes 5-500 --requests 2"
    return converse(flags, answer)


each_protocol = pytest.mark.parametrize("protocol", ["resp", "line", "inline", "memcached"])


@each_protocol
def test_counts_replies_that_arrive_in_pieces(protocol):
    figures = miss_fill_and_read(protocol, lambda value: value)
    assert [figures[name] for name in ("requests", "misses", "stored", "hits", "refused")] == [3, 1, 1, 1, 0]
    assert 0 < figures["p50_ns"] <= figures["p99_ns"] <= figures["worst_ns"] <= figures["elapsed_ns"]


@each_protocol
@pytest.mark.parametrize("spoil", [lambda value: value[:-1] + b"!", lambda value: value[:-1]])
def test_catches_a_changed_or_shortened_value(protocol, spoil):
    assert "wrong value for obj:" in miss_fill_and_read(protocol, spoil)


def write_once(reply):
    def answer(requests, connection):
        read_request(requests, "resp")
        connection.sendall(reply)

    # More than a socket takes at once.
    return converse("--write-percent 100 --value-bytes 16000000 --requests 1", answer)


def test_tells_a_full_server_from_a_broken_one():
    assert write_once(b"-OOM no room\r\n")["refused"] == 1
    assert "unexpected reply" in write_once(b"-ERR syntax error\r\n")


def miss_at_a_rate(flags, count, stall_seconds=0):
    def answer(requests, connection):
        for number in range(count):
            read_request(requests, "resp")
            time.sleep(0 if number else stall_seconds)
            connection.sendall(b"$-1\r\n")

    return converse(f"--write-percent 0 {flags}", answer)


@pytest.mark.parametrize("depth", [1, 5])
def test_a_fixed_rate_sends_nothing_early(depth):
    figures = miss_at_a_rate(f"--rate 100 --depth {depth} --requests 20", 20)
    assert figures["misses"] == 20 and figures["elapsed_ns"] >= (20 - depth) * 10e6


def test_a_stall_counts_against_every_request_that_fell_due_in_it():
    figures = miss_at_a_rate("--rate 100 --duration-ms 195", 20, stall_seconds=0.4)
    assert figures["misses"] == 20
    assert figures["p50_ns"] >= 290e6 and figures["worst_ns"] >= 400e6


@pytest.mark.parametrize(
    "flags, cause",
    [
        ("--port 70000", "--port takes numbers from 1 to 65535, not '70000'"),
        ("--rate 0", "--rate takes numbers from 1 to"),
        ("--value-bytes 9-3", "runs backwards"),
        ("--order up", "--order takes random|"),
        ("--depth", "--depth needs a value"),
        ("--requests 1", "either --port or --socket"),
    ],
)
def test_names_the_bad_option(flags, cause):
    ended = subprocess.run([LOAD, *flags.split()], capture_output=True, text=True)
    assert ended.returncode == 2 and cause in ended.stderr
