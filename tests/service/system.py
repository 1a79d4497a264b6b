"""What the tests of the service and of the image share."""

import os
import subprocess
from pathlib import Path

from harness import clean_environment

CHECKOUT = Path(__file__).parents[2]
ROOT = Path(os.environ.get("SERVICE_ROOT", "/var/cache/mayfly-test/root"))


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


def children(pid):
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    return [int(child) for path in lists for child in path.read_text().split()]
