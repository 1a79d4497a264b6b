"""Runs client programs, and finds the examples in the docs."""

import contextlib
import os
import re
import subprocess
from pathlib import Path

from harness import PATIENCE_SECONDS, eventually

HERE = Path(__file__).resolve().parent
DOCS = HERE.parents[1] / "docs"
NODE = HERE / "node"


def run(*command, environment=None, **options):
    """Returns the output of a program that must succeed."""
    result = subprocess.run(
        list(map(str, command)),
        env=os.environ | (environment or {}),
        capture_output=True,
        text=True,
        timeout=PATIENCE_SECONDS * 2,
        **options,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@contextlib.contextmanager
def running(*command, environment=None, **options):
    """A program that runs until the block ends, if it does not end by itself."""
    environment = os.environ | (environment or {})
    with subprocess.Popen(list(map(str, command)), env=environment, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def output_with(path, text):
    """Waits until the file has this text, and returns all of it."""
    eventually(lambda: text in path.read_text())
    return path.read_text()


def examples(page, heading, language, port=7411):
    """The code blocks under a heading, aimed at the daemon on `port`."""
    sections = re.split(r"^##+ (.*)\n", (DOCS / page).read_text(), flags=re.MULTILINE)
    section = sections[sections.index(heading) + 1]
    fenced = re.findall(r"^```(\w*)\n(.*?)^```$", section, flags=re.MULTILINE | re.DOTALL)
    blocks = [block for label, block in fenced if label == language]
    assert blocks, f"{page} has no {language} under '{heading}'"
    return [block.replace("7411", str(port)) for block in blocks]


def example(page, heading, language, port=7411):
    return "\n".join(examples(page, heading, language, port))


def node_command(source):
    """Run it in NODE, where its imports are."""
    return "node", "--input-type=module", "--eval", source


def transcript(block):
    """A block of `> request` lines and their replies, as pairs of a request and a list of lines."""
    exchanges = (exchange.splitlines() for exchange in re.split(r"^> ", block, flags=re.MULTILINE)[1:])
    return [(request, replies) for request, *replies in exchanges]
