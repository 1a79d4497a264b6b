"""Runs mayfly or a peer on loopback, and reads its state."""

from __future__ import annotations

import contextlib
import ctypes
import os
import pwd
import re
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from connection import Connection
from model import Failure, Figures, Trial, Unsupported

REDIS_LIKE = ("mayfly", "redis-server", "valkey-server")  # with databases, INFO, CONFIG and channels
NAMES = (*REDIS_LIKE, "memcached", "pogocache")
LOOPBACK = "127.0.0.1"
MIB = 1 << 20
PATIENCE_SECONDS = 120
TURNS_PER_ROUND = 3
FIRST_TURN_SEED = 1000  # past those of any warm-up
MOST_CONNECTIONS = 2048
UNKNOWN_VERSION = "of unknown version"


@dataclass(frozen=True)
class Setup:
    limit_mib: int = 8192
    threads: int = 1
    protocol: str = "native"  # or "line" or "memcached"
    unix_socket: bool = False
    persistent: bool = False
    journal: bool = False  # needs `persistent`
    http: bool = False  # mayfly's dashboard, on the spare port
    compresses: bool = True  # mayfly's default
    largest_value_mib: int = 2  # only memcached has to be told


def find_program(name: str) -> str | None:
    found = shutil.which(os.environ.get("MAYFLY", "build/mayfly") if name == "mayfly" else name)
    return found and os.path.abspath(found)


def read_version(program: str) -> str:
    printed = subprocess.run([program, "--version"], capture_output=True, text=True, timeout=10).stdout
    found = re.search(r"\d+\.\d+[\w.+-]*", printed)
    # Redis and Valkey call every build between releases 255.255.255.
    return found[0] if found and found[0] != "255.255.255" else UNKNOWN_VERSION


def unused_ports(count: int) -> list[int]:
    with contextlib.ExitStack() as stack:
        listeners = [stack.enter_context(socket.create_server((LOOPBACK, 0))) for _ in range(count)]
        ports = [listener.getsockname()[1] for listener in listeners]
    return ports


def choose_protocol(name: str, wanted: str) -> str:
    """The load generator's name for what this server is to speak."""
    if wanted == "native":
        return "memcached" if name == "memcached" else "resp"
    if wanted == "line" and name != "memcached":
        return "line" if name == "mayfly" else "inline"
    if wanted == "memcached" and name in ("mayfly", "memcached", "pogocache"):
        return "memcached"
    raise Unsupported


class Server:
    """Made by `running`."""

    process: subprocess.Popen[bytes]

    def __init__(self, trial: Trial, setup: Setup, folder: Path) -> None:
        if setup.persistent and trial.server == "memcached":
            raise Unsupported
        self.trial, self.setup, self.folder = trial, setup, folder
        self.protocol = choose_protocol(trial.server, setup.protocol)
        self.port, self.spare_port = unused_ports(2)
        self.socket_path = str(folder / "socket")

    def mayfly_flags(self) -> dict[str, object]:
        flags: dict[str, object] = {
            "--bind": LOOPBACK,
            "--port": self.port,
            "--threads": self.setup.threads,
            "--max-memory": f"{self.setup.limit_mib}mb",
        }
        if self.protocol == "memcached":
            flags |= {"--port": self.spare_port, "--memcached-port": self.port}
        if self.setup.unix_socket:
            flags |= {"--socket": self.socket_path}
        if self.setup.persistent:
            flags |= {"--data-dir": self.folder, "--sync": "immediate" if self.setup.journal else "none"}
        if not self.setup.compresses:
            flags |= {"--compression": "off"}
        if self.setup.http:
            flags |= {"--http-port": self.spare_port}
        return flags

    def redis_flags(self) -> dict[str, object]:
        flags: dict[str, object] = {
            "--bind": LOOPBACK,
            "--port": self.port,
            "--maxmemory": f"{self.setup.limit_mib}mb",
            "--maxmemory-policy": "allkeys-lru",
            "--dir": self.folder,
            "--save": "",
        }
        if self.setup.unix_socket:
            flags |= {"--unixsocket": self.socket_path}
        if self.setup.journal:
            flags |= {"--appendonly": "yes", "--appendfsync": "everysec"}
        return flags

    def memcached_flags(self) -> dict[str, object]:
        flags: dict[str, object] = {
            "--user": pwd.getpwuid(os.getuid()).pw_name,  # as root it insists on one
            "--threads": self.setup.threads,
            "--memory-limit": self.setup.limit_mib,
            "--conn-limit": MOST_CONNECTIONS,
            "--max-item-size": f"{min(self.setup.largest_value_mib, self.setup.limit_mib // 2)}m",
            "--udp-port": 0,
        }
        if self.setup.unix_socket:
            return flags | {"--unix-socket": self.socket_path}
        return flags | {"--listen": LOOPBACK, "--port": self.port}

    def pogocache_flags(self) -> dict[str, object]:
        flags: dict[str, object] = {
            "-h": LOOPBACK,
            "-p": self.port,
            "--threads": self.setup.threads,
            "--maxmemory": f"{self.setup.limit_mib}mb",
            "--maxconns": MOST_CONNECTIONS,
        }
        if self.setup.unix_socket:
            flags |= {"-s": self.socket_path}
        if self.setup.persistent:
            flags |= {"--persist": self.folder / "snapshot"}
        return flags

    def command_line(self) -> list[str]:
        flags = {
            "mayfly": self.mayfly_flags,
            "redis-server": self.redis_flags,
            "valkey-server": self.redis_flags,
            "memcached": self.memcached_flags,
            "pogocache": self.pogocache_flags,
        }[self.trial.server]()
        return [self.trial.program, *(str(word) for pair in flags.items() for word in pair)]

    def start(self) -> None:
        """Returns once the server answers, with whatever it had saved loaded."""
        cpus = self.trial.cpus[: self.setup.threads]
        with (self.folder / "log").open("wb") as log:
            self.process = subprocess.Popen(
                self.command_line(),
                cwd=self.folder,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
                preexec_fn=lambda: os.sched_setaffinity(0, cpus),
            )
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not self.answers():
            if self.process.poll() is not None or time.monotonic() > deadline:
                last_words = (self.folder / "log").read_text(errors="replace").strip().rpartition("\n")[2]
                raise Failure(f"did not start: {last_words}")
            time.sleep(0.002)

    def stop(self) -> None:
        if hasattr(self, "process") and self.process.returncode is None:
            os.killpg(self.process.pid, signal.SIGKILL)  # the group, for a child that is saving
            self.process.wait()

    def answers(self) -> bool:
        try:
            self.count_items()
        except (OSError, Failure):
            return False
        return True

    @contextlib.contextmanager
    def connect(self, database: int = 0) -> Iterator[Connection]:
        with socket.socket(socket.AF_UNIX if self.setup.unix_socket else socket.AF_INET) as opened:
            opened.settimeout(PATIENCE_SECONDS)
            opened.connect(self.socket_path if self.setup.unix_socket else (LOOPBACK, self.port))
            connection = Connection(opened)
            with connection.replies:
                if database:
                    connection.call("SELECT", database)
                yield connection

    def call(self, *words: str) -> str:
        """Runs a RESP command whose reply is a status, a number or a string."""
        with self.connect() as connection:
            return b"".join(connection.call(*words)).decode()

    def info(self, section: str) -> dict[str, str]:
        return dict(re.findall(r"^(\w+):(\S*)", self.call("INFO", section), re.MULTILINE))

    def count_items(self) -> int:
        """Those that take up memory, whether or not they have expired."""
        if self.protocol != "memcached":
            return int(self.call("DBSIZE"))
        with self.connect() as connection:
            connection.socket.sendall(b"stats\r\n")
            while (words := connection.read_line().split())[:1] == [b"STAT"]:
                if words[1] == b"curr_items":
                    return int(words[2])
        raise Failure("stats has no curr_items")

    def cpu_ns(self) -> int:
        time.sleep(0.01)  # The kernel counts a running thread's time only at a tick.
        clock = ctypes.c_int()
        if ctypes.CDLL(None).clock_getcpuclockid(self.process.pid, ctypes.byref(clock)):
            raise Failure("its CPU clock cannot be read")
        return time.clock_gettime_ns(clock.value)

    def wait_until_idle(self) -> None:
        """For work that a fill has left behind, such as a rehash. One that never rests is measured anyway."""
        for _ in range(self.trial.scaled(50)):
            before_ns = self.cpu_ns()
            time.sleep(0.1)
            if self.cpu_ns() - before_ns < 10**7:
                return

    def in_turns(self, measure: Callable[[int], Figures]) -> Figures:
        """For an experiment that alternates. Each turn has its own seed. Between figures the server is
        stopped, so that its chores cost the others nothing."""
        self.wait_until_idle()
        for turn in range(TURNS_PER_ROUND * self.trial.rounds):
            for figure in measure(FIRST_TURN_SEED + turn):
                self.process.send_signal(signal.SIGSTOP)
                yield figure
                self.process.send_signal(signal.SIGCONT)

    def status_bytes(self, field: str) -> int:
        found = re.search(rf"{field}:\s*(\d+) kB", Path(f"/proc/{self.process.pid}/status").read_text())
        if not found:
            raise Failure("it has exited")
        return int(found[1]) * 1024

    def rss(self) -> int:
        return self.status_bytes("VmRSS")

    def peak_rss(self) -> int:
        return self.status_bytes("VmHWM")

    def reset_peak_rss(self) -> None:
        Path(f"/proc/{self.process.pid}/clear_refs").write_text("5")


@contextlib.contextmanager
def running(trial: Trial, setup: Setup = Setup()) -> Iterator[Server]:
    with tempfile.TemporaryDirectory(prefix="mayfly-bench-") as folder:
        server = Server(trial, setup, Path(folder))
        try:
            server.start()
            yield server
        finally:
            server.stop()
