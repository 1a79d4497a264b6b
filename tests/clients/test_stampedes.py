"""The examples of docs/stampedes.md. No test depends on how fast anything runs: each decides when a
computation ends."""

import collections
import contextlib
import json
import re
import subprocess
import sys

import pytest
from harness import PATIENCE_SECONDS, eventually
from programs import HERE, NODE, example, node_command, running, transcript

CALLERS = 100


def command_for(language, port):
    if language == "Python":
        source = example("stampedes.md", language, "python", port) + (HERE / "callers.py").read_text()
        return sys.executable, "-c", source
    return node_command(example("stampedes.md", language, "js", port) + (NODE / "callers.js").read_text())


class Crowd:
    """A process whose callers all call remember() at once."""

    def __init__(self, process, output_path):
        self.process = process
        self.output_path = output_path

    def said(self):
        return collections.Counter(self.output_path.read_text().splitlines())

    def wait_for(self, line, count=1):
        eventually(lambda: self.said()[line] >= count or self.process.poll() is not None)
        assert self.said()[line] == count, self.said()

    def end_computation(self, result):
        self.process.stdin.write(f"{result}\n".encode())

    def outcome(self):
        assert self.process.wait(PATIENCE_SECONDS) == 0, self.said()
        return self.said()


@pytest.fixture(params=["Python", "JavaScript"])
def crowd(request, daemon, tmp_path_factory):
    def start_crowd(callers, **options):
        calls = {"key": "report", "callers": callers, "wait": "1h", "lease": "1h"} | options
        path = tmp_path_factory.mktemp("crowd") / "output"
        program = running(
            *command_for(request.param, daemon.port),
            environment={"CALLS": json.dumps(calls)},
            cwd=NODE,
            stdin=subprocess.PIPE,
            stdout=stack.enter_context(path.open("ab")),
            bufsize=0,
        )
        return Crowd(stack.enter_context(program), path)

    with contextlib.ExitStack() as stack:
        yield start_crowd


def wait_for_waiters(client, count):
    eventually(lambda: client.stats()["waiters"] == count)


def make_stale(client):
    assert client.call("SET", "report", '"old"', "1ms", "GRACE", "1h") == "OK"
    eventually(lambda: not client.call("EXISTS", "report"))


def test_a_cold_key_is_computed_once_for_several_processes(crowd, client):
    first = crowd(CALLERS)
    first.wait_for("computing")
    others = [crowd(CALLERS) for _ in range(2)]
    wait_for_waiters(client, 3 * CALLERS - 1)
    first.end_computation("new")
    assert first.outcome() == {"computing": 1, "new": CALLERS}
    assert [other.outcome() for other in others] == [{"new": CALLERS}] * 2
    assert 0 < client.call("TTL", "report") <= 600


@pytest.mark.parametrize("crowd", ["JavaScript"], indirect=True)
def test_the_fill_gets_through_when_waiters_hold_the_whole_pool(crowd, client):
    callers = crowd(500)
    wait_for_waiters(client, 100)
    callers.end_computation("new")
    assert callers.outcome() == {"computing": 1, "new": 500}


def test_nobody_waits_within_grace(crowd, client):
    make_stale(client)
    callers = crowd(CALLERS)
    callers.wait_for("old", CALLERS - 1)
    callers.end_computation("new")
    assert callers.outcome() == {"computing": 1, "old": CALLERS - 1, "new": 1}
    assert crowd(CALLERS).outcome() == {"new": CALLERS}


def test_a_failed_computation_passes_to_one_waiter(crowd, client):
    callers = crowd(CALLERS)
    wait_for_waiters(client, CALLERS - 1)
    callers.end_computation("fail")
    callers.wait_for("computing", 2)
    callers.end_computation("new")
    assert callers.outcome() == {"computing": 2, "the computation failed": 1, "new": CALLERS - 1}


def test_a_failed_refresh_keeps_the_old_value(crowd, client):
    make_stale(client)
    caller = crowd(1)
    caller.end_computation("fail")
    assert caller.outcome() == {"computing": 1, "the computation failed": 1}
    assert client.call("FETCH", "report")[:2] == [b"refresh", b'"old"']


def test_waiters_time_out_and_the_holder_goes_on(crowd, client):
    callers = crowd(CALLERS, wait="20ms")
    callers.wait_for("report is still being computed", CALLERS - 1)
    callers.end_computation("new")
    assert callers.outcome()["new"] == 1
    assert client.call("GET", "report") == b'"new"'


def test_a_holder_that_dies_is_replaced_by_one(crowd, client):
    holder = crowd(1, lease="500ms")
    holder.wait_for("computing")
    holder.process.kill()
    callers = crowd(CALLERS)
    callers.wait_for("computing")
    callers.end_computation("new")
    assert callers.outcome() == {"computing": 1, "new": CALLERS}


def test_a_result_from_before_a_del_is_returned_and_not_stored(crowd, client):
    caller = crowd(1)
    caller.wait_for("computing")
    client.call("DEL", "report")
    caller.end_computation("outdated")
    assert caller.outcome() == {"computing": 1, "outdated": 1}
    assert client.call("GET", "report") is None


def test_the_session_by_hand(client):
    token = re.compile("[0-9a-f]{16}")
    real_tokens = {}

    def with_real_tokens(line):
        return token.sub(lambda shown: real_tokens[shown[0]], line)

    for request, [shown_reply] in transcript(example("stampedes.md", "By hand", "")):
        reply = client.type(with_real_tokens(request))
        real_tokens.update(zip(token.findall(shown_reply), token.findall(reply)))
        assert reply == with_real_tokens(shown_reply)
