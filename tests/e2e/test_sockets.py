"""The three Unix sockets, each with the dialect of its port."""

import socket
import sys

import pytest
from harness import Client
from test_activation import LAUNCHER
from test_config import run

# How the reply to `PING`, as a line, and then to `GET a` starts.
DIALECTS = {
    "socket": ["+PONG", "null"],
    "redis-socket": ["+PONG", "$-1"],
    "memcached-socket": ["ERROR", "ERROR"],
}


@pytest.fixture
def paths(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sockets")
    return {name: folder / name for name in DIALECTS}


def flags_for(paths):
    return [f"--{name}={path}" for name, path in paths.items()]


def dialects_at(paths):
    found = {}
    for name, path in paths.items():
        with Client(path) as client:
            found[name] = [client.type("PING"), client.type("GET a")]
    return found


def test_each_has_its_dialect_and_the_mode_and_goes_at_the_stop(start, paths):
    daemon = start(*flags_for(paths), "--socket-mode=0606")
    assert dialects_at(paths) == DIALECTS
    daemon.connect(paths["redis-socket"]).call("SET", "a", "x")
    assert daemon.connect(paths["memcached-socket"]).type("mg a s") == "HD s1"
    assert {path.stat().st_mode & 0o777 for path in paths.values()} == {0o606}
    assert daemon.stop() == 0 and not any(path.exists() for path in paths.values())


@pytest.mark.parametrize("name", ["redis-socket", "memcached-socket"])
def test_one_may_be_the_only_listener_and_outlives_a_crash(start, paths, name):
    flags = ["--port=off", f"--{name}={paths[name]}"]
    start(*flags, listeners=()).kill()
    assert run("--ping", *flags).returncode == 1
    start(*flags, listeners=())
    assert run("--ping", *flags).returncode == 0


def test_no_two_share_a_file(paths):
    path = paths["socket"]
    for other, status in (path, 2), (f"{path.parent}/./{path.name}", 1):
        result = run("--port=off", "--socket", path, "--redis-socket", other)
        assert result.returncode == status and "its own" in result.stderr and not path.exists()


def test_an_unnamed_socket_from_systemd_has_the_dialect_of_its_path(start, paths):
    sockets = [socket.create_server(str(path), family=socket.AF_UNIX) for path in paths.values()]
    numbers = [each.fileno() for each in sockets]
    launcher = [sys.executable, "-c", LAUNCHER, " ".join(map(str, numbers))]
    daemon = start(*flags_for(paths), prefix=launcher, environment={"LISTEN_FDS": "3"}, pass_fds=numbers)
    assert dialects_at(paths) == DIALECTS
    assert daemon.stop() == 0 and all(path.exists() for path in paths.values())
    for each in sockets:
        each.close()
