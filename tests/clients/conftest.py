import runpy
import sys
from pathlib import Path

import pytest

E2E = Path(__file__).resolve().parents[1] / "e2e"
sys.path.append(str(E2E))

# It cannot be imported, since it has the name of this file.
e2e_fixtures = runpy.run_path(str(E2E / "conftest.py"))
start, daemon, client = (e2e_fixtures[name] for name in ("start", "daemon", "client"))

PASSWORD = "open-sesame"


class Server:
    """A daemon, and what a client needs to reach it."""

    def __init__(self, daemon, password):
        self.port = daemon.port
        self.password = password
        self.url = f"redis://{f':{password}@' if password else ''}127.0.0.1:{daemon.port}"
        self.environment = {"CACHE_URL": self.url}
        self.client = daemon.connect()
        if password:
            assert self.client.call("AUTH", password) == "OK"


@pytest.fixture(params=[None, PASSWORD], ids=["open", "password"])
def server(request, start):
    """Runs the test twice: without a password, and with one."""
    password = request.param
    return Server(start(*([f"--password={password}"] if password else [])), password)
