"""Scripts on an unusual system, at the daemon's start, and at its stop."""

import resource
import signal
import subprocess
import time
from pathlib import Path

import pytest
from harness import SANITIZER, eventually
from test_kernel import KILL_PROCESS, filtering

CJSON = "liblua5.1-cjson.so.0"
SPIN = "redis.log(redis.LOG_WARNING, 'spinning') while true do end"


def has_child(daemon):
    pid = daemon.process.pid
    return bool(Path(f"/proc/{pid}/task/{pid}/children").read_text())


def with_broken(folder, name):
    """The environment of a daemon that finds an unusable file in place of a library."""
    (folder / name).write_text("no library")
    return {"LD_LIBRARY_PATH": str(folder)}


def test_the_check_at_the_start_leaves_nothing_behind(daemon):
    eventually(lambda: not has_child(daemon))
    assert "scripts" not in daemon.log()
    assert "lua" not in Path(f"/proc/{daemon.process.pid}/maps").read_text()


@pytest.mark.parametrize("name", ["libluajit-5.1.so.2", "libmd.so.0"])
def test_the_start_says_that_scripts_cannot_work(start, tmp_path, name):
    daemon = start(environment=with_broken(tmp_path, name))
    eventually(lambda: "scripts cannot work on this machine" in daemon.log())
    client = daemon.connect()
    assert name in daemon.log() and name in client.call("EVAL", "return 1", 0)
    assert client.call("SET", "k", 1) == "OK"


def test_a_daemon_without_scripts_does_not_check_them(start, tmp_path):
    daemon = start("--scripts=off", environment=with_broken(tmp_path, "libluajit-5.1.so.2"))
    eventually(lambda: not has_child(daemon))
    assert "scripts" not in daemon.log()


def test_under_a_strict_filter_the_daemon_checks_by_itself(start, tmp_path):
    options = {"preexec_fn": filtering(9999, KILL_PROCESS)}
    broken = start("--io-uring=off", environment=with_broken(tmp_path, "libluajit-5.1.so.2"), **options)
    assert broken.log().index("scripts cannot work") < broken.log().index("is ready")
    sound = start("--io-uring=off", **options)
    assert "lua" not in Path(f"/proc/{sound.process.pid}/maps").read_text()
    assert sound.connect().call("EVAL", "return cjson.encode{1}", 0) == b"[1]"


def test_scripts_work_without_cjson(start, tmp_path):
    daemon = start(environment=with_broken(tmp_path, CJSON))
    eventually(lambda: "scripts cannot use cjson" in daemon.log())
    client = daemon.connect()
    assert client.call("EVAL", "return cmsgpack.pack(1)", 0) == b"\1"
    assert "cjson is not available" in client.call("EVAL", "return cjson.encode(1)", 0)


def test_cjson_is_found_as_a_module_of_lua(start, tmp_path):
    installed = subprocess.check_output(["cc", f"-print-file-name={CJSON}"], text=True).strip()
    (tmp_path / "cjson.so").symlink_to(installed)
    client = start(environment=with_broken(tmp_path, CJSON)).connect()
    assert client.call("EVAL", "return cjson.encode{1}", 0) == b"[1]"


def test_cjson_runs_no_metamethod(client):
    """Left to itself, OpenResty's cjson would. To try it, put its folder on LD_LIBRARY_PATH."""
    script = "return cjson.encode(setmetatable({1, nil, 3}, {__len = error, __index = error}))"
    assert client.call("EVAL", script, 0) == b"[1,null,3]"


@pytest.mark.skipif(bool(SANITIZER), reason="a sanitizer has its own malloc, and maps a lot")
@pytest.mark.parametrize(
    "script, spare_mib",
    [
        ("local s = ('x'):rep(8e6) return #cjson.encode(s)", 40),
        ("local s = '\"' .. ('x'):rep(3e7) .. '\"' return #cjson.decode(s)", 100),
        ("local t = {} for i = 1, 1e7 do t[i] = {} end", 16),
    ],
)
def test_only_the_script_fails_when_the_system_refuses_memory(start, script, spare_mib):
    daemon = start("--threads=1", "--script-memory=1gb", environment={"MALLOC_ARENA_MAX": "1"})
    client = daemon.connect()
    client.call("EVAL", "return 1", 0)
    before = daemon.memory("VmSize")
    resource.prlimit(daemon.process.pid, resource.RLIMIT_AS, (before + (spare_mib << 20),) * 2)
    assert client.call("EVAL", script, 0).startswith("OOM the system has no memory left for this script")
    assert daemon.memory("VmSize") < before + (2 << 20)
    assert client.call("EVAL", "return cjson.encode{1}", 0) == b"[1]"


@pytest.mark.skipif(bool(SANITIZER), reason="a sanitizer's frames are larger")
def test_recursion_is_safe_on_a_small_stack(start):
    """At some levels, each script also starts the deepest recursion that the guard does not see."""
    client = start(prefix=["prlimit", f"--stack={256 << 10}"]).connect()
    unchecked = """loadstring(('local function f() '):rep(190) .. (' end'):rep(190))
        cjson.encode(cjson.decode(('['):rep(999) .. (']'):rep(999)))"""
    calls = [
        ("string.gsub('a', 'a', f)", 1),
        ("table.sort({1, 2}, f)", 100),
        ("assert(pcall(f))", 100),
        ("assert(xpcall(f, type))", 100),
        ("string.format('%s', setmetatable({}, {__tostring = f}))", 100),
    ]
    for call, step in calls:
        body = f"n = n + 1 if n % {step} == 0 then {unchecked} end {call}"
        script = f"local n = 0 local function f() {body} end f()"
        assert "stack overflow" in client.call("EVAL", script, 0), call


def saved_keys(start, folder):
    return sorted(start("--data-dir", folder).connect().call("KEYS", "*"))


def start_with_long_timeout(start, folder, *flags):
    """The timeout is far beyond the time for which Daemon.stop waits. The timer has an item to sweep."""
    daemon = start("--data-dir", folder, "--script-timeout=1h", "--sweep-interval=10ms", *flags)
    client = daemon.connect()
    client.pipeline([("SET", "held", 1), ("SET", "brief", 1, "PX", 30)])
    return daemon, client


def test_a_stop_ends_scripts_that_only_read(start, tmp_path):
    daemon, client = start_with_long_timeout(start, tmp_path / "data")
    for _ in range(3):
        client.send("EVAL", f"redis.call('DBSIZE') {SPIN}", 0)
        daemon.connect().send("EVAL", SPIN, 0)
    eventually(lambda: "spinning" in daemon.log())
    assert daemon.stop() == 0 and "had written" not in daemon.log()
    assert saved_keys(start, tmp_path / "data") == [b"held"]


@pytest.mark.skipif(SANITIZER == "tsan", reason="ThreadSanitizer holds signals back while library code runs")
def test_a_stop_ends_a_script_that_is_stuck_in_a_library_call(start, tmp_path):
    daemon, client = start_with_long_timeout(start, tmp_path / "data")
    match = "string.find(('a'):rep(300), ('.-'):rep(30) .. 'b')"
    client.send("EVAL", f"redis.log(redis.LOG_WARNING, 'stuck') {match}", 0)
    eventually(lambda: "stuck" in daemon.log())
    assert daemon.stop(signal.SIGINT) == 0


def test_a_stop_ends_a_script_that_a_reload_waits_for(start, tmp_path):
    """Of two pending signals, the daemon reads SIGHUP first."""
    daemon, client = start_with_long_timeout(start, tmp_path / "data")
    client.send("EVAL", f"redis.call('DBSIZE') {SPIN}", 0)
    eventually(lambda: "spinning" in daemon.log())
    daemon.process.send_signal(signal.SIGHUP)
    assert daemon.stop() == 0


def test_a_stop_keeps_the_writes_of_a_runaway_and_says_so(start, tmp_path):
    daemon, client = start_with_long_timeout(start, tmp_path / "data", "--sync=immediate")
    client.send("EVAL", f"redis.call('SET', 'half', 1) {SPIN}", 0)
    eventually(lambda: "spinning" in daemon.log())
    assert daemon.stop() == 0 and "which had written" in daemon.log()
    assert saved_keys(start, tmp_path / "data") == [b"half", b"held"]


def test_a_stop_spares_a_brief_script_that_waited_for_a_runaway(start, tmp_path):
    daemon, client = start_with_long_timeout(start, tmp_path / "data")
    for words in [["MULTI"], ("EVAL", SPIN, 0), ("EVAL", "redis.call('SET', 'late', 1)", 0), ["EXEC"]]:
        client.send(*words)
    eventually(lambda: "spinning" in daemon.log())
    assert daemon.stop() == 0 and daemon.log().count("was part of an EXEC") == 1
    assert saved_keys(start, tmp_path / "data") == [b"held", b"late"]


@pytest.mark.parametrize("in_exec", [False, True])
def test_a_stop_lets_a_transaction_that_has_written_finish(start, tmp_path, in_exec):
    """The script goes on for longer than one that has only read would be allowed to."""
    daemon, client = start_with_long_timeout(start, tmp_path / "data")
    rest = """redis.log(redis.LOG_WARNING, 'halfway')
        local start = os.clock() while os.clock() - start < 0.15 do end redis.call('SET', 'second', 1)"""
    alone = [("EVAL", f"redis.call('SET', 'first', 1) {rest}", 0)]
    for words in [["MULTI"], ("SET", "first", 1), ("EVAL", rest, 0), ["EXEC"]] if in_exec else alone:
        client.send(*words)
    eventually(lambda: "halfway" in daemon.log())
    began = time.monotonic()
    assert daemon.stop() == 0
    had_its_time = time.monotonic() - began >= 2  # only on a machine that is very busy
    assert saved_keys(start, tmp_path / "data") == [b"first", b"held", b"second"] or had_its_time
