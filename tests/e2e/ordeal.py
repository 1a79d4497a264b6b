"""A daemon under a cap on memory and CPU time, with a bystander who must not notice what a test does."""

import os
import resource
from pathlib import Path

import pytest
from harness import SANITIZER, Error

KIB, MIB = 2**10, 2**20
MEMORY_CAP_MIB, CPU_CAP_SECONDS = 3072, 120
KEEPSAKES = {f"keepsake:{n}": b"%d;" % n * (1 + n * n % 700) for n in range(100)}

needs_plain_build = pytest.mark.skipif(bool(SANITIZER), reason="a sanitizer has its own allocator and memory")


def reset_peak(daemon):
    """Makes VmHWM start again from what is resident now."""
    Path(f"/proc/{daemon.process.pid}/clear_refs").write_text("5")


def working_memory(budget, threads=1):
    """What the sizing table allows for max_client_buffers, its overdraft, and the threads."""
    return budget + budget // 32 + 512 * KIB + threads * MIB


class Ordeal:
    def __init__(self, start, *flags, password=None, environment=None, **options):
        environment = dict(environment or {})
        if SANITIZER:
            # Sanitizers reserve terabytes of addresses, so they are asked to watch the memory themselves.
            name = f"{SANITIZER.upper()}_OPTIONS"
            environment[name] = f"{os.environ.get(name, '')}:hard_rss_limit_mb={MEMORY_CAP_MIB}"
        if password:
            flags += ("--password", password)
        self.daemon = start(*flags, environment=environment, **options)
        self.connect, self.log, self.memory = self.daemon.connect, self.daemon.log, self.daemon.memory
        self.set_limit(resource.RLIMIT_CPU, CPU_CAP_SECONDS)
        if not SANITIZER:
            self.set_limit(resource.RLIMIT_AS, MEMORY_CAP_MIB * MIB)
        self.bystander = self.connect()
        self.password = password
        if password:
            self.bystander.call("AUTH", password)
        assert set(self.bystander.pipeline(("SET", *item) for item in KEEPSAKES.items())) == {"OK"}

    def set_limit(self, kind, soft):
        """Returns the limit that it replaces."""
        before, hard = resource.prlimit(self.daemon.process.pid, kind)
        resource.prlimit(self.daemon.process.pid, kind, (soft, hard))
        return before

    def stat(self, name):
        return self.bystander.stats()[name]

    def cpu_seconds(self):
        fields = Path(f"/proc/{self.daemon.process.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def check(self, client=None):
        """The bystander is served, and all that it stored is there."""
        client = client or self.bystander
        assert client.call("MGET", *KEEPSAKES) == list(KEEPSAKES.values())
        assert client.call("SET", "keepsake:new", "v") == "OK"

    def check_newcomer(self):
        newcomer = self.connect()
        if self.password:
            newcomer.call("AUTH", self.password)
        self.check(newcomer)


@pytest.fixture(name="ordeal")
def ordeal_fixture(start):
    """Starts an Ordeal. When the test is over, the bystander and a new client must both be served."""
    ordeals = []

    def start_ordeal(*flags, **options):
        ordeals.append(Ordeal(start, *flags, **options))
        return ordeals[-1]

    yield start_ordeal
    for ordeal in ordeals:
        ordeal.check()
        ordeal.check_newcomer()
        assert ordeal.stat("evictions") == 0


def assert_error(reply, *words):
    assert isinstance(reply, Error) and all(word in reply for word in words), repr(reply)[:300]
