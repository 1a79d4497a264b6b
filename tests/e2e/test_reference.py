"""The command table as HELP, COMMAND and docs/commands.md show it, and every command in line framing."""

import json
import os
import pty
import re
import select
import subprocess

import pytest
from harness import Error, eventually
from reference import PAGE, each_command, render_page

ANSWER_IN_TEXT = {"HELP", "INFO", "CLIENT INFO", "CLIENT LIST"}
NOTHING_TO_STOP = {"SCRIPT KILL": "-NOTBUSY", "SHUTDOWN": "-ERR No shutdown in progress"}
NOT_QUEUED = {"MULTI", "EXEC", "DISCARD", "WATCH", "RESET", "QUIT"}


@pytest.fixture
def daemon(start, tmp_path):
    return start(f"--data-dir={tmp_path}/data", "--slowlog-threshold=0")


@pytest.fixture
def docs(client):
    return json.loads(client.type("COMMAND DOCS"))


def read_text(client):
    return [line.decode() for line in iter(client.read_line, b"END")]


def help_on(client, topic=""):
    return [client.type(f"HELP {topic}"), *read_text(client)]


def connect_for_example(daemon):
    client = daemon.connect()
    client.call("CLIENT", "TRACKING", "ON", "OPTIN")
    client.pipeline([["FLUSHALL"], ["SET", "greeting", "hello"], ["SCRIPT", "LOAD", "return 1"]])
    client.call("RPUSH", "recent", "page-1")
    return client


def test_the_page_has_the_tables_of_this_binary(docs):
    assert PAGE.read_text() == render_page(docs), "run `make reference`"


def test_the_page_explains_every_field_of_stats(client):
    section = PAGE.read_text().split("## STATS")[1].split("\n## ")[0]
    first_cells = re.findall(r"^\| (`.*?) \|", section, re.MULTILINE)
    assert sorted(re.findall(r"`(\w+)`", "".join(first_cells))) == sorted(client.stats())


def test_help_lists_and_explains_every_command(client, docs):
    assert {name.upper() for name in docs} <= set(" ".join(help_on(client)).split())
    for name, entry in each_command(docs):
        usage, summary, example, *_ = help_on(client, name.lower())
        assert usage.startswith(name) and summary.strip() == entry["summary"]
        assert example == f"  Example: {entry['example']}" and entry["example"].startswith(name)
    assert "did you mean GET?" in client.type("HELP gte")


def test_every_example_runs_and_answers_in_one_line_of_json(daemon, docs):
    for name, entry in each_command(docs):
        with connect_for_example(daemon) as client:
            if name in ("EXEC", "DISCARD"):
                client.type("MULTI")
            if name == "LOAD":
                client.type("SAVE")
            if name == "FORECAST":
                client.call("MGET", *range(2000))
            reply = client.type(entry["example"])
            if name in NOTHING_TO_STOP:
                assert reply.startswith(NOTHING_TO_STOP[name])
                continue
            assert not re.match("-[A-Z]", reply), name
            if name in ANSWER_IN_TEXT:
                read_text(client)
            elif not reply.startswith("+"):
                json.loads(reply)
            assert client.is_closed() if name == "QUIT" else client.type("RESET") == "+RESET", name


def test_every_example_nests_in_the_json_of_exec(daemon, client, docs):
    for name, entry in each_command(docs):
        [[_, _, flags, *_]] = client.call("COMMAND", "INFO", name.replace(" ", "|"))
        if name in NOT_QUEUED:
            continue
        with connect_for_example(daemon) as runner:
            if name == "FORECAST":
                runner.call("MGET", *range(2000))
            *_, queued, _, reply = map(runner.type, ["MULTI", "ECHO a", entry["example"], "ECHO z", "EXEC"])
        if "no_multi" in flags:
            assert "not allowed inside a transaction" in queued and reply.startswith("-EXECABORT"), name
        else:
            first, result, last = json.loads(reply)
            failed = isinstance(result, dict) and "error" in result
            assert (first, last) == ("a", "z") and failed == (name == "SCRIPT KILL"), name


def test_command_info_has_the_arity_that_is_enforced(client, docs):
    table = client.call("COMMAND")
    assert client.call("COMMAND", "COUNT") == len(table) == len(docs)
    for name, arity, *_ in table + [each for row in table for each in row[9]]:
        words = name.split(b"|")
        for count in [abs(arity) - 1] + [arity + 1] * (arity > 0):
            if count >= len(words):
                reply = client.call(*words, *["1"] * (count - len(words)))
                assert isinstance(reply, Error) and f"arguments for '{name.decode()}'" in reply


def test_command_info_says_where_the_keys_are(client):
    get, mset, unknown, usage = client.call("COMMAND", "INFO", "GET", "mset", "nothing", "memory|usage")
    assert get[:6] == [b"get", 2, ["readonly", "fast"], 1, 1, 1]
    assert mset[:6] == [b"mset", -3, ["write", "fast"], 1, -1, 2]
    assert unknown is None and usage[3:6] == [2, 2, 1]


def test_redis_cli_takes_its_hints_and_help_from_the_table(daemon):
    ours, theirs = pty.openpty()
    environment = {"PATH": os.environ["PATH"], "TERM": "xterm", "REDISCLI_HISTFILE": os.devnull}
    subprocess.run(["stty", "cols", "200", "rows", "50"], stdin=theirs, check=True)
    screen = bytearray()

    def shows(text):
        while select.select([ours], [], [], 0)[0]:
            screen.extend(os.read(ours, 65536))
        return text in screen

    command = ["redis-cli", "-p", str(daemon.port)]
    with subprocess.Popen(command, stdin=theirs, stdout=theirs, stderr=theirs, env=environment) as cli:
        try:
            eventually(lambda: shows(b"%d> " % daemon.port))
            os.write(ours, b"fetch ")
            eventually(lambda: shows(b"key [WAIT duration] [LEASE duration]"))
            screen.clear()
            os.write(ours, b"\x15help delprefix\r")
            eventually(lambda: shows(b"that starts with the prefix"))
            assert cli.poll() is None
        finally:
            cli.kill()
            os.close(ours)
            os.close(theirs)
