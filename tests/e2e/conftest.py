import pytest
from harness import Daemon


@pytest.fixture
def start(tmp_path):
    """Starts daemons. Each that the test has not stopped must be alive at its end, and then stop cleanly."""
    daemons = []

    def start_daemon(*flags, **options):
        daemons.append(Daemon(tmp_path, *flags, **options))
        return daemons[-1]

    yield start_daemon
    running = [daemon for daemon in daemons if daemon.process.returncode is None]
    for daemon, status in [(daemon, daemon.stop()) for daemon in running]:
        assert status == 0, daemon.log()
    for daemon in daemons:
        assert "Sanitizer" not in daemon.log() and "runtime error" not in daemon.log(), daemon.log()


@pytest.fixture
def daemon(start):
    return start()


@pytest.fixture
def client(daemon):
    return daemon.connect()
