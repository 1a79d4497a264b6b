"""The file, flags, variables and CONFIG SET of the old release are all still taken, and mean the same."""

import re
import subprocess

import pytest
from certificates import issue
from harness import BINARY, clean_environment
from releases import OLD_BINARY, OLD_RELEASE, OLD_TREE, SINCE_1_1, assert_none

VALUES = """0 1 7 0600 7500 100000 off none never unlimited auto on yes no false 1.5gb 64k 2MiB 25% 90s 1.5h
    500ms 250us 2d lru adaptive allkeys-lru allkeys-lfu noeviction debug notice periodic immediate *
    127.0.0.1,::1"""
REDIS_NAMES = """maxmemory maxmemory-policy maxclients timeout requirepass proto-max-bulk-len loglevel dir
    save slowlog-log-slower-than slowlog-max-len protected-mode unixsocket databases appendonly
    notify-keyspace-events"""


def check(binary, *flags, variables=None):
    """The settings that it would run with."""
    environment = clean_environment() | (variables or {})
    command = [binary, "--check-config", *flags]
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    return dict(re.findall(r"^(?:# )?(\w+) = (.*)$", result.stdout, re.MULTILINE))


def assert_same(*flags, **options):
    old, new = [check(binary, *flags, **options) for binary in (OLD_BINARY, BINARY)]
    assert len(old) > 25 and old == {name: new.get(name) for name in old}
    return old


def test_the_old_file_as_it_came_and_with_every_line_in_force(tmp_path):
    shipped = OLD_TREE / "conf/mayfly.ini"
    assert_same("--config", shipped)
    text, count = re.subn(r"^# (?=\w+ = )", "", shipped.read_text(), flags=re.MULTILINE)
    (tmp_path / "mayfly.ini").write_text(text)
    assert len(assert_same("-c", tmp_path / "mayfly.ini")) == count


@pytest.mark.parametrize("source", ["flags", "variables", "file"])
def test_every_setting_changed(tmp_path, source):
    identity = issue(tmp_path, "tls")
    (tmp_path / "password").write_text("secret\n")
    changed = f"""bind=127.0.0.2 port=7500 socket={tmp_path}/s socket_mode=0600 memcached_port=7501
        http_port=7502 http_hosts=a.example,b.example tls_port=7503 threads=3 max_clients=50
        max_client_buffers=8mb idle_timeout=5m log_level=debug slowlog_threshold=250us slowlog_length=9
        max_memory=1.5gb max_items=1000 eviction=lru default_ttl=1.5h default_grace=2d sweep_interval=off
        max_value_size=64k data_dir={tmp_path} sync=immediate sync_interval=7
        password_file={tmp_path}/password protected_mode=no tls_cert={tmp_path}/tls.crt
        tls_key={identity.key} tls_ca={tmp_path}/tls.crt"""
    if OLD_RELEASE != "1.0.0":
        changed += """ redis_port=7504 io_uring=off batch_delay=9us insight=off tracking_max_keys=5
            scripts=off script_timeout=1s script_memory=2mb compression=off"""
    settings = dict(word.split("=") for word in changed.split())
    assert {*settings, "password"} == check(OLD_BINARY).keys()
    if source == "flags":
        assert_same(*(f"--{name.replace('_', '-')}={value}" for name, value in settings.items()))
    elif source == "variables":
        assert_same(variables={f"MAYFLY_{name.upper()}": value for name, value in settings.items()})
    else:
        (tmp_path / "mayfly.ini").write_text("\n".join(changed.split()))
        assert_same(variables={"MAYFLY_CONFIG": str(tmp_path / "mayfly.ini")})


@SINCE_1_1
@pytest.mark.parametrize("more", ["--save=", "--appendonly=no", "--save= --sync=immediate"])
def test_the_flags_of_a_redis_cache(more):
    flags = "--maxmemory=1gb --dir=/data --databases=4 --daemonize=no --supervised=auto"
    assert_same(*flags.split(), "--lazyfree-lazy-expire=yes", "-U", "0", *more.split())


def test_every_flag_is_still_in_the_help():
    texts = [subprocess.check_output([binary, "--help"], text=True) for binary in (OLD_BINARY, BINARY)]
    old, new = [set(re.findall(r"(?<!\S)--?[a-z][a-z-]*", text)) for text in texts]
    assert len(old) > 35 and old <= new


def test_config_set_takes_what_it_took(start_both):
    old, new = [daemon.connect() for daemon in start_both()]
    rows = []
    for name in [*check(OLD_BINARY), *REDIS_NAMES.split()]:
        before = old.call("CONFIG", "GET", name)[1]
        for value in VALUES.split():
            commands = [("CONFIG", "SET", name, value), ("CONFIG", "GET", name)]
            commands.append(("CONFIG", "SET", name, "" if "pass" in name else before))
            if (replies := old.pipeline(commands))[0] == "OK":
                rows.append((commands[0], replies, new.pipeline(commands)))
    assert len(rows) > 150
    assert_none([row for row in rows if row[1] != row[2]])
