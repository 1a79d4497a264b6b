"""What the tests of the service and of the image share."""

import os
import re
import subprocess
from pathlib import Path

from harness import clean_environment
from texts import text, write_calmly

CHECKOUT = Path(__file__).parents[2]
ROOT = Path(os.environ.get("SERVICE_ROOT", "/var/cache/mayfly-test/root"))
VERSION = re.search(r'MAYFLY_VERSION "(.*)"', (CHECKOUT / "src/base/version.h").read_text())[1]


def attempt(*command, seconds=120, **options):
    options.setdefault("env", clean_environment())
    if "input" not in options:
        options["stdin"] = subprocess.DEVNULL
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=seconds, **options)


def run(*command, **options):
    """Returns what it printed, and fails if it does."""
    result = attempt(*command, **options)
    assert result.returncode == 0, f"{command}\n{result.stdout[-3000:]}\n{result.stderr[-3000:]}"
    return result.stdout.strip()


def assert_scripts_and_compression_work(client):
    """For a daemon whose max_memory is 8mb. Between them, they need every library that it loads late."""
    script = "return cjson.encode{redis.sha1hex(''):sub(1, 8)}"
    assert client.call("EVAL", script, 0) == b'["da39a3ee"]'
    values = {f"text:{number}": text(number, 900) for number in range(10_000)}
    assert sum(map(len, values.values())) > client.stats()["max_memory"]
    write_calmly(client, values)
    assert client.call("MGET", *values) == list(values.values())


def children(pid):
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    return [int(child) for path in lists for child in path.read_text().split()]
