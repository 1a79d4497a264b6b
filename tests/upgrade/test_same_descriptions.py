"""Replies that describe the server may gain fields. The old ones stay, with values of their form."""

import json
import re
import urllib.request

from memcached_client import connect_memcached
from releases import assert_none


def fetch(daemon, path):
    with urllib.request.urlopen(f"http://127.0.0.1:{daemon.ports['http-port']}{path}") as response:
        return response.read().decode()


def fields(pattern, text):
    return dict(re.findall(pattern, text if isinstance(text, str) else text.decode(), re.MULTILINE))


def commands(client):
    """The arity, flags and key positions of each command and subcommand. noscript came with scripts."""
    rows = client.call("COMMAND")
    rows += [subcommand for row in rows for subcommand in row[9]]
    return {row[0]: (row[1], sorted({*row[2]} - {"noscript"}), *row[3:6]) for row in rows}


DESCRIPTIONS = {
    "STATS": lambda daemon, client: client.call("STATS"),
    "INFO": lambda daemon, client: fields(r"^(\w+):(.*)\r$", client.call("INFO", "everything")),
    "HELLO": lambda daemon, client: client.call("HELLO"),
    "CLIENT INFO": lambda daemon, client: fields(r"(\S+)=(\S*)", client.call("CLIENT", "INFO")),
    "CONFIG GET": lambda daemon, client: client.call("CONFIG", "GET", "*"),
    "COMMAND": lambda daemon, client: commands(client),
    "stats": lambda daemon, client: connect_memcached(daemon).figures(),
    "stats settings": lambda daemon, client: connect_memcached(daemon).figures("settings"),
    "/api/stats": lambda daemon, client: json.loads(fetch(daemon, "/api/stats")),
    "/api/items": lambda daemon, client: json.loads(fetch(daemon, "/api/items?search=greet")),
    "/metrics": lambda daemon, client: fields(r"^(\w+(?:\{[ds].*\})?)\S* (.*)$", fetch(daemon, "/metrics")),
}
# These differ between two processes, or say how much memory, time or traffic the build needs.
MEASURED = re.compile(r"port|addr|pid|process_id|run_id|version|cpu|rusage|^fd$|^(?!.*max).*(bytes|mem|buf)")

# The topic and field, and today's value.
CHANGED = {
    # Not `fast`, as a rename may copy the value.
    ("COMMAND", b"rename"): (3, ["write"], 1, 2, 1),
    ("COMMAND", b"renamenx"): (3, ["write"], 1, 2, 1),
    # The port now takes the binary protocol as well.
    ("stats settings", "binding_protocol"): "auto-negotiate",
}


def even_out(name, value):
    is_measured = MEASURED.search(name.decode() if isinstance(name, bytes) else name)
    return re.sub(r"[0-9a-f]{40}|[0-9.]+[BKMG]?", "0", repr(value)) if is_measured else value


def test_no_field_is_lost_or_changed(start_both):
    described = []
    for daemon in start_both("--max-memory=64mb"):
        client = daemon.connect()
        client.call("HELLO", 3)
        client.pipeline([("SET", "greeting", "hello", 60), ("GET", "greeting"), ("GET", "a"), ("INCR", "b")])
        described.append({topic: describe(daemon, client) for topic, describe in DESCRIPTIONS.items()})
    old, new = described
    assert all(old.values())
    for (topic, name), value in CHANGED.items():
        old[topic][name] = value
    rows = [(topic, name, value, new[topic].get(name)) for topic in old for name, value in old[topic].items()]
    assert_none([(row[:2], *row[2:]) for row in rows if even_out(row[1], row[2]) != even_out(row[1], row[3])])
