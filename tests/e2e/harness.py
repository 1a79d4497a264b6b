"""Starts the real binary, and talks to it in RESP and in lines."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import time
from pathlib import Path

BINARY = os.environ.get("MAYFLY", str(Path(__file__).parents[2] / "build" / "mayfly"))
SANITIZER = os.environ.get("SANITIZER")
PATIENCE_SECONDS = 30


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def eventually(condition, seconds=PATIENCE_SECONDS):
    """Waits until `condition()` is true, and returns what it gave."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.01)
    return result


def clean_environment():
    return {name: value for name, value in os.environ.items() if not name.startswith("MAYFLY_")}


class Error(str):
    """An error reply. A status is a plain str, and a string is bytes."""


class Push(list):
    """A RESP3 push."""


def to_bytes(word):
    return word if isinstance(word, bytes) else str(word).encode()


def encode(*words):
    return b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%s\r\n" % (len(w), w) for w in map(to_bytes, words))


class Client:
    def __init__(self, address):
        """`address` is a port on loopback, a (host, port), the path of a Unix socket, or an open socket."""
        if isinstance(address, socket.socket):
            self.socket = address
        elif isinstance(address, (str, Path)):
            self.socket = socket.socket(socket.AF_UNIX)
            self.socket.connect(str(address))
        else:
            host_and_port = ("127.0.0.1", address) if isinstance(address, int) else address
            self.socket = socket.create_connection(host_and_port)
            self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket.settimeout(PATIENCE_SECONDS)
        self.replies = self.socket.makefile("rb")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        self.replies.close()
        self.socket.close()

    def send(self, *words):
        self.socket.sendall(encode(*words))

    def read_line(self):
        line = self.replies.readline()
        if not line.endswith(b"\r\n"):
            raise ConnectionError(f"the connection ended after {line!r}")
        return line[:-2]

    def read(self):
        line = self.read_line()
        kind, rest = line[:1], line[1:]
        if kind in b"+-":
            return (str if kind == b"+" else Error)(rest.decode(errors="replace"))
        if kind == b"_" or (kind != b":" and rest == b"-1"):
            return None
        if kind == b":":
            return int(rest)
        if kind == b",":
            return float(rest)
        if kind in b"$=":
            return self.replies.read(int(rest) + 2)[4 if kind == b"=" else 0 : -2]
        if kind == b"%":
            return dict((self.read(), self.read()) for _ in range(int(rest)))
        assert kind in b"*~>", line
        return (Push if kind == b">" else list)(self.read() for _ in range(int(rest)))

    def call(self, *words):
        """Errors are returned, as Error, and not raised."""
        self.send(*words)
        return self.read()

    def pipeline(self, commands):
        requests = [encode(*words) for words in commands]
        self.socket.sendall(b"".join(requests))
        return [self.read() for _ in requests]

    def type(self, line):
        """Sends a line as a person would, and returns the reply's line as text."""
        self.socket.sendall(to_bytes(line) + b"\n")
        return self.read_line().decode()

    def stats(self):
        return json.loads(self.type("STATS"))

    def is_closed(self):
        """Reads up to the end of the connection; false if anything came before it."""
        with contextlib.suppress(ConnectionError):
            return self.replies.read() == b""
        return True


def read_value(client, key):
    """Bytes, a list, or a dict from members to their values, scores or None. `client` speaks RESP2."""
    kind = client.call("TYPE", key)
    if kind in ("hash", "zset"):
        words = client.call(*(["HGETALL", key] if kind == "hash" else ["ZRANGE", key, 0, -1, "WITHSCORES"]))
        return dict(zip(words[::2], words[1::2] if kind == "hash" else map(float, words[1::2])))
    if kind == "set":
        return dict.fromkeys(client.call("SMEMBERS", key))
    return client.call("LRANGE", key, 0, -1) if kind == "list" else client.call("GET", key)


class Daemon:
    """A running mayfly. Each name in `listeners` is a port setting that gets a free port, in `ports`."""

    def __init__(
        self, folder, *flags, listeners=("port",), environment=None, prefix=(), binary=BINARY, **popen_options
    ):
        self.log_path = Path(folder) / f"mayfly-{time.monotonic_ns()}.log"
        self.clients = []
        # Another process may take a port between our finding it free and the daemon's binding it.
        for _ in range(5):
            self.ports = {name: free_port() for name in listeners}
            self.port = self.ports.get("port")
            own_flags = [f"--{name}={port}" for name, port in self.ports.items()]
            if not any(str(flag).startswith("--threads") for flag in flags):
                own_flags.append("--threads=2")
            with self.log_path.open("wb") as log:
                self.process = subprocess.Popen(
                    [*prefix, binary, *own_flags, *map(str, flags)],
                    env=clean_environment() | (environment or {}),
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    **popen_options,
                )
            try:
                eventually(lambda: " is ready" in self.log() or self.process.poll() is not None)
            except AssertionError:
                self.kill()
                raise
            if "is in use" not in self.log():
                break
        assert self.process.poll() is None, self.log()

    def is_writing_log(self):
        with contextlib.suppress(OSError):
            states = [path.read_text() for path in Path(f"/proc/{self.process.pid}/task").glob("*/stat")]
            return any("(mayfly-log) R" in state or "(mayfly-log) D" in state for state in states)

    def log(self):
        """Has the lines of all that the daemon has answered, although another thread writes them."""
        eventually(lambda: not self.is_writing_log())
        return self.log_path.read_text(errors="replace")

    def connect(self, address=None):
        self.clients.append(Client(address or self.port))
        return self.clients[-1]

    def stats(self):
        with Client(self.port) as client:
            return client.stats()

    def memory(self, field="VmRSS"):
        rows = Path(f"/proc/{self.process.pid}/status").read_text().splitlines()
        return next(int(row.split()[1]) * 1024 for row in rows if row.startswith(field))

    def stop(self, how=signal.SIGTERM):
        """Returns the exit status."""
        self.process.send_signal(how)
        try:
            return self.process.wait(PATIENCE_SECONDS * 2)
        finally:
            self.process.kill()
            for client in self.clients:
                client.close()

    def kill(self):
        self.stop(signal.SIGKILL)
