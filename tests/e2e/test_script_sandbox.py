"""Each rule of the sandbox in docs/scripts.md.

The flaws published for Redis's Lua, and what stands against each here:

- CVE-2022-0543, `package` was left in reach. It is never opened, and globals come from a fixed list.
- CVE-2022-24735 and CVE-2025-46818, a script changed the environment of others. There is no `setfenv` or
  `newproxy`, and the metatable of strings is read-only.
- CVE-2022-24834, sizes overflow in cjson and cmsgpack. The system's cjson 2.1.0 has this code, so every
  value is measured first and kept far below 2 GiB. cmsgpack is our own, and measures too.
- CVE-2024-31449, `bit.tohex` overran its buffer. LuaJIT's buffer grows, and the width is cut to 8.
- CVE-2024-46981, a script tampered with the collector. Scripts cannot make finalizers, and a state is freed
  without running its code.
- CVE-2025-46817 and CVE-2025-46819, counts overflow in `unpack` and in long brackets. `unpack` is our own,
  and LuaJIT bounds brackets.
- CVE-2025-49844, the parser's chunk name was freed in use. LuaJIT anchors it, and no script code runs
  during parsing.
"""

import pytest
from harness import SANITIZER, Error


@pytest.fixture
def run(start):
    """Runs a script. Whatever it did, the next one must work."""
    client = start("--script-memory=8mb").connect()

    def run_script(script, *arguments, timeout="20s"):
        client.call("CONFIG", "SET", "script_timeout", timeout)
        reply = client.call("EVAL", script, 0, *arguments)
        client.call("CONFIG", "SET", "script_timeout", "20s")
        assert client.call("EVAL", "return redis.call('ECHO', ('ab'):upper())", 0) == b"AB"
        return reply

    return run_script


def assert_fail(run, words, *scripts, **options):
    for script in scripts:
        reply = run(script, **options)
        assert isinstance(reply, Error) and words in reply, (script, reply)


def test_only_the_listed_globals_exist(run):
    names = "local t = {} for k in pairs(%s) do t[#t + 1] = k end table.sort(t) return table.concat(t, ' ')"
    assert run(names % "_G") == (
        b"ARGV KEYS _G _VERSION assert bit cjson cmsgpack collectgarbage error gcinfo getmetatable ipairs "
        b"loadstring math next os pairs pcall rawequal rawget rawset redis select server setmetatable string "
        b"struct table tonumber tostring type unpack xpcall"
    )
    assert run(names % "os") == b"clock"
    barred = "io package require debug jit ffi dofile loadfile load getfenv setfenv newproxy print"
    for name in barred.split():
        assert_fail(run, f"global variable '{name}'", f"return {name}", f"loadstring('return {name}')()")


def test_the_ffi_has_no_literals(run):
    assert_fail(run, "malformed number", "return 1LL", "return 2i", "pcall(loadstring, 'return 1ULL +')")


def test_bytecode_is_neither_made_nor_loaded(run):
    assert run("local function f() end return {string.dump(f) == nil, ('').dump(f) == nil}") == [1, 1]
    assert_fail(run, "wrong mode", b"\x1bLJ\x02", b"\x1bLuaQ", "assert(loadstring('\\27LJ\\2'))")


def test_globals_and_libraries_are_read_only(run):
    tables = "_G redis string table math bit cjson os struct getmetatable('') getmetatable('').__index"
    tables += " getmetatable(_G) getmetatable(getmetatable(math)) rawget(_G,'bit')"
    changes = ["t.x = 1", "t.len = nil", "rawset(t, 'x', 1)", "setmetatable(t, nil)", "table.insert(t, 1)"]
    for table in tables.split():
        assert_fail(run, "readonly table", *(f"local t = {table} {change}" for change in changes))
    assert_fail(run, "readonly table", "x = 1", "redis = nil", "KEYS = {}", "function f() end")
    assert run("local _, t = pairs(math) t.pi = 3 return {math.pi > 3, table.move == nil}") == [1, 1]
    for value in ["1", "nil", "true", "type", "cjson.null"]:
        assert run(f"return getmetatable({value}) == nil") == 1


def test_nothing_is_left_for_the_next_script(run):
    run("KEYS[1] = 'x' setmetatable(ARGV, {}) redis.call('PING').ok = 'x' redis.setresp(3)")
    probe = "return {#KEYS, getmetatable(ARGV) == nil, redis.call('PING'), redis.call('GET', 'k') == false}"
    assert run(probe) == [0, 1, "PONG", 1]
    assert run("cjson.encode_number_precision(2) return cjson.encode(1/3)") == b"0.33"
    assert run("return cjson.encode(1/3)") == b"0.33333333333333"
    assert run("collectgarbage('stop') return collectgarbage('setpause', 900)") == 200
    assert run("return {collectgarbage('isrunning'), collectgarbage('setpause', 200)}") == [1, 200]
    draw = "return tostring(math.random())"
    seeded, unseeded = zip(*((run(f"math.randomseed(7) {draw}"), run(draw)) for _ in range(2)))
    assert seeded[0] == seeded[1] and unseeded[0] != unseeded[1]


def test_memory_is_capped(run):
    assert_fail(
        run,
        "script_memory (8mb)",
        "return #string.rep('x', 1e9)",
        "local s = 'x' while true do s = s .. s end",
        "local t = {} while true do pcall(function() t[#t + 1] = {} end) end",
        "local t = {('x'):rep(1e4)} for i = 1, 60 do t = {t, t} end return t",
        "redis.call('SETRANGE', 'k', 9e6, 'x') return #redis.call('GET', 'k')",
    )


def test_garbage_does_not_fill_the_cap(run):
    script = "local kept = ('x'):rep(2e6) for i = 1, 40 do local s = ('y'):rep(3e5) .. i end return #kept"
    assert run(script) == run(f"collectgarbage('stop') {script}") == 2000000


@pytest.mark.skipif(bool(SANITIZER), reason="a sanitizer has its own malloc")
def test_memory_that_a_script_has_let_go_of_returns_to_the_system(client):
    client.call("EVAL", "return 1", 0)
    before = client.stats()["resident_bytes"]
    script = """local t = {} for i = 1, 4000 do t[i] = ('x'):rep(1e4) .. i end
        ARGV[1], t = t[4000], nil collectgarbage() return #ARGV[1]"""
    assert client.call("EVAL", script, 0) == 10004
    assert client.stats()["resident_bytes"] - before < 16 << 20


@pytest.mark.skipif(bool(SANITIZER), reason="a sanitizer has its own malloc")
def test_json_leaks_nothing_when_the_stack_runs_out(client):
    script = """
        local text = '["' .. ('x'):rep(3e5) .. '",' .. ('['):rep(900) .. (']'):rep(901)
        local deepest, from, failures = 0, math.huge, 0
        local function dive(depth)
            deepest = depth
            if depth > from and not pcall(cjson.decode, text) then failures = failures + 1 end
            return 1 + dive(depth + 1)
        end
        pcall(dive, 1) from = deepest - 100 pcall(dive, 1)
        return failures"""
    client.call("EVAL", "return 1", 0)
    before = client.stats()["resident_bytes"]
    assert client.call("EVAL", script, 0) > 80
    assert client.stats()["resident_bytes"] - before < 12 << 20


def test_json_is_measured_before_cjson_gets_it(run):
    assert_fail(
        run,
        "script_memory",
        "local t = {('x'):rep(1e3)} for i = 1, 60 do t = {t, t} end return cjson.encode(t)",
        "local s, t = ('x'):rep(1e6), {} for i = 1, 5000 do t[i] = s end return cjson.encode(t)",
        "local r, t = {x = 1}, {} for i = 1, 999 do r[i], t[i] = '', r end return cjson.encode(t)",
        "cjson.encode_sparse_array(false, 0) return cjson.encode{[2e9] = 1}",
        "return cjson.decode('[' .. ('[],'):rep(3e5) .. '1]')",
    )
    assert run("cjson.encode_sparse_array(true) return cjson.encode{[2e9] = 1}") == b'{"2000000000":1}'


def test_a_runaway_ends_and_keeps_what_it_wrote(run):
    assert_fail(
        run,
        "script_timeout (20ms)",
        "while true do end",
        "while true do pcall(function() while true do end end) end",
        "local function spin() while true do end end while true do xpcall(spin, spin) end",
        "local function again() return again() end again()",
        "while true do redis.pcall('INCR', 'n') end",
        timeout="20ms",
    )
    assert "script_timeout" in run("redis.call('SET', 'k', 2) while true do end", timeout="300ms")
    assert run("return redis.call('GET', 'k')") == b"2"


@pytest.mark.skipif(SANITIZER == "tsan", reason="ThreadSanitizer holds signals back while library code runs")
def test_a_long_library_call_ends_too(run):
    match = "string.find, ('a'):rep(300), ('.-'):rep(30) .. 'b'"
    assert_fail(run, "script_timeout", f"pcall({match})", f"while true do pcall({match}) end", timeout="20ms")


def test_deep_nesting_gets_an_error(run):
    assert_fail(
        run,
        "stack overflow",
        "local function f() return 1 + f() end f()",
        "local function f(...) return 1 + f(1, ...) end f()",
        "local function f() string.gsub('a', 'a', f) end f()",
        "local function f() table.sort({1, 2}, f) end f()",
        "local t = setmetatable({}, {__index = function(t, k) return t[k + 1] + 1 end}) return t[1]",
    )
    assert_fail(run, "too many syntax levels", "return " + "(" * 1000 + "1" + ")" * 1000)
    assert_fail(run, "too complex", "return ('a'):rep(1000):match(('a?'):rep(1000))")
    assert_fail(run, "excessive nesting", "cjson.encode_max_depth(2e9) local t = {} t[1] = t cjson.encode(t)")
    assert_fail(run, "too many nested", "cjson.decode_max_depth(2e9) cjson.decode(('['):rep(5000))")
    reply = run("local t = {} t[1] = t return t")
    for _ in range(200):
        [reply] = reply
    assert reply == "ERR reached lua stack limit"


def test_recursion_gets_an_ordinary_error_whatever_the_size_of_its_frames(run):
    """Some versions of LuaJIT overrun their stack with large frames, if the guard lets them reach its end."""
    for count in (49, 100, 190):
        names = ",".join(f"a{i}" for i in range(count))
        for body in ("1 + f()", "1 + f(1, ...)", "pcall(type, 1) and 1 + f()"):
            script = f"local function f(...) local {names} return {body} end"
            assert b"stack overflow" in run(f"{script} return select(2, pcall(f))")
            assert run(f"{script} return select(2, xpcall(f, f))") == b"error in error handling"


def test_a_commands_arguments_count_against_the_cap(run):
    script = "local s, t = ('x'):rep(5e5), {} for i = 1, ARGV[1] do t[i] = s end "
    script += "return redis.call('RPUSH', 'list', unpack(t))"
    assert "the command's arguments take more than script_memory (8mb)" in run(script, 1000)
    assert run(script, 4) == 4


def test_extreme_arguments_get_an_answer(run):
    assert_fail(run, "too many results", "unpack({}, 0, 2^31 - 1)", "unpack({}, -2^31, 2^31 - 1)")
    assert run("return select('#', unpack({}, 2^31 - 2, 2^31 - 1))") == 2
    assert run("return {bit.tohex(65535, -2^31), bit.tohex(-1, 200)}") == [b"0000FFFF", b"ffffffff"]
    assert run("return #[%s[x]%s]" % ("=" * 100000, "=" * 100000)) == 1
    assert_fail(run, "unknown error", "error(setmetatable({}, {__index = error, __tostring = error}))")
