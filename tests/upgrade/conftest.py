import subprocess
from pathlib import Path

import pytest
from harness import BINARY, Daemon
from releases import OLD_BINARY, HeldClock, skip_without_old_release

LISTENERS = ("port", "memcached-port", "http-port")


@pytest.fixture(scope="session", autouse=True)
def clock_library(tmp_path_factory):
    skip_without_old_release()
    library = tmp_path_factory.mktemp("preload") / "held_clock.so"
    source = Path(__file__).with_name("held_clock.c")
    subprocess.run(["cc", "-D_GNU_SOURCE", "-shared", "-fPIC", "-o", library, source], check=True)
    return library


@pytest.fixture
def clock(clock_library, tmp_path):
    return HeldClock(clock_library, tmp_path / "clock")


@pytest.fixture
def start(clock, tmp_path):
    """Starts a daemon of either build on the held clock. It frees expired items only when it is told to."""
    daemons = []

    def start_daemon(binary, *flags, environment=clock.environment):
        options = {"binary": binary, "listeners": LISTENERS, "environment": environment}
        daemons.append(Daemon(tmp_path, "--sweep-interval=off", *flags, **options))
        return daemons[-1]

    yield start_daemon
    running = [daemon for daemon in daemons if daemon.process.returncode is None]
    for daemon, status in [(daemon, daemon.stop()) for daemon in running]:
        assert status == 0, daemon.log()


@pytest.fixture
def start_both(start):
    return lambda *flags, **options: [start(binary, *flags, **options) for binary in (OLD_BINARY, BINARY)]
