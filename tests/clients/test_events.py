"""The examples of docs/events.md, and its claims about real subscribers."""

import json
import re
import sys

import redis
from harness import eventually
from programs import NODE, example, examples, node_command, output_with, running, transcript


def without_time(line):
    return re.sub(r'"time":\d+', "", line)


def test_the_stream_by_hand(daemon, client):
    _, writes, stream = map(transcript, examples("events.md", "EVENTS", ""))
    [(request, [accepted, *events])] = stream
    subscriber = daemon.connect()
    assert subscriber.type(request) == accepted
    for write, [reply] in writes:
        assert client.type(write) == reply
    assert [without_time(subscriber.read_line().decode()) for _ in events] == list(map(without_time, events))


def test_the_stream_from_a_shell(daemon, client, tmp_path):
    path = tmp_path / "output"
    # As a process substitution, so that nc takes the shell's place and ends with the block.
    echo, nc = example("events.md", "From a shell", "sh", daemon.port).strip().split("|")
    with path.open("w") as output, running("bash", "-c", f"exec {nc} < <({echo})", stdout=output):
        output_with(path, "+OK")
        client.call("SET", "brief", "value", "10ms")
        event = json.loads(output_with(path, "}").splitlines()[1])
    assert (event["type"], event["key"]) == ("expire", "brief")


def test_files_go_when_their_items_are_evicted(start, tmp_path):
    daemon = start("--max-items=3")
    client = daemon.connect()
    files = {f"thumbnail:{number}": tmp_path / f"{number}.png" for number in range(10)}
    source = example("events.md", "Cleaning up after an eviction", "python", daemon.port)
    with running(sys.executable, "-c", source):
        eventually(lambda: client.stats()["subscribers"])
        for key, path in files.items():
            path.touch()
            client.call("SET", key, path)
        held = {files[key.decode()] for key in client.call("KEYS", "*")}
        assert len(held) == 3
        eventually(lambda: set(tmp_path.glob("*.png")) == held)


def test_node_hears_of_expiry(daemon, client, tmp_path):
    command = node_command(example("events.md", "Keyspace notifications", "js", daemon.port))
    path = tmp_path / "output"
    with path.open("w") as output, running(*command, cwd=NODE, stdout=output):
        eventually(lambda: client.stats()["subscribers"])
        client.call("SET", "brief", "value", "10ms")
        assert output_with(path, "\n") == "brief has expired\n"


def test_a_slow_subscriber_can_account_for_every_event(daemon, client):
    subscriber = redis.Redis("127.0.0.1", daemon.port).pubsub()
    subscriber.subscribe("__keyevent@0__:set", "__mayfly__:lost")
    assert [eventually(lambda: subscriber.get_message(timeout=1))["data"] for _ in range(2)] == [1, 2]
    writes, heard, lost = 2000, 0, 0
    for _ in range(writes):
        client.call("SET", "k" * 50_000, "value")
    while heard + lost < writes:
        message = eventually(lambda: subscriber.get_message(timeout=1))
        if message["channel"] == b"__mayfly__:lost":
            lost += int(message["data"])
        else:
            heard += 1
    assert heard + lost == writes
    assert 0 < lost == client.stats()["events_lost"]
