"""The examples of docs/clients.md. Each must leave a value in the daemon."""

import sys

import pytest
from programs import NODE, example, node_command, run

USE_DJANGO = """
from django.conf import settings
from django.core.cache import cache
settings.configure(CACHES=CACHES)
cache.set("greeting", "hello")
"""
RAILS = """
require "active_support"
require "active_support/cache"
config = ActiveSupport::OrderedOptions.new
%s
ActiveSupport::Cache.lookup_store(config.cache_store).write("greeting", "hello")
"""


def python(source):
    return sys.executable, "-c", source


def php(source):
    return "php", "-r", "require 'Symfony/Component/Cache/autoload.php';" + source


COMMANDS = {
    "redis-py": ("python", python),
    "Django": ("python", lambda source: python(source + USE_DJANGO)),
    "Flask-Caching": ("python", python),
    "node-redis": ("js", node_command),
    "ioredis": ("js", node_command),
    "Keyv": ("js", node_command),
    "phpredis": ("php", php),
    "Symfony": ("php", php),
    "Rails": ("ruby", lambda source: ("ruby", "-e", RAILS % source)),
    "redis-cli and redis-benchmark": ("sh", lambda source: ("sh", "-ec", source)),
}


@pytest.mark.parametrize("heading", COMMANDS)
def test_example(daemon, client, heading):
    language, command = COMMANDS[heading]
    run(*command(example("clients.md", heading, language, daemon.port)), cwd=NODE)
    [key] = client.call("KEYS", "*greeting")
    assert b"hello" in client.call("GET", key)


def test_php_sessions_example(daemon, client, tmp_path):
    (tmp_path / "php.ini").write_text(example("clients.md", "PHP sessions", "ini", daemon.port))
    run("php", "-c", tmp_path, "-r", "session_start(); $_SESSION['greeting'] = 'hello';")
    assert b"hello" in client.call("GET", client.call("RANDOMKEY"))
