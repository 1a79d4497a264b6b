"""The libraries struct and cmsgpack. Most tests run the same scripts on redis-server, and compare."""

import random
import re

import pytest
import test_like_redis
from harness import Error
from test_like_redis import Twins

redis = test_like_redis.redis

# Spells values out in full, since a reply would drop fractions, maps and whatever follows a nil. LuaJIT and
# Lua 5.1 disagree on the sign of a NaN, and on whether an error names the function and the line.
PRELUDE = r"""
local function show(value)
    if value ~= value then return 'nan' end
    if type(value) == 'number' then return (struct.pack('>d', value + 0)) end
    if type(value) ~= 'table' then return type(value) .. tostring(value) end
    local parts = {}
    for key, each in pairs(value) do parts[#parts + 1] = show(key) .. '=' .. show(each) end
    table.sort(parts, function(a, b) return redis.sha1hex(a) < redis.sha1hex(b) end)
    return '{' .. table.concat(parts, ',') .. '}'
end
local function all(...)
    local shown = {}
    for i = 1, select('#', ...) do shown[i] = show((select(i, ...))) end
    return shown
end
local function try(...) return all(pcall(...)) end
"""
PLACE = re.compile(rb"user_script:\d+: | to '[\w?]+'")

NUMBERS = "0 1 -1 0.5 -2.75 0.1 1e-300 1e300 1/0 -1/0 '12' '0x10' 3.4e38 3.5e38".split()
NUMBERS += [f"{sign}2^{power}{step}" for sign in ("", "-") for power in (5, 7, 8, 15, 16, 31, 32, 53, 62)
            for step in ("", "-1", "+1")]  # fmt: skip
STRINGS = [f"('x'):rep({length})" for length in (0, 1, 3, 31, 32, 255, 256)] + [r"'a\0b'"]
OTHERS = ["true", "false", "type", "cjson.null", "2^63", "-2^63"]
OPTIONS = [*"bBhHiIlLTfdxcs<>! ", "i1", "I2", "i3", "I5", "i7", "i8", "I9", "I32", "c0", "c3", "!2", "!4"]


def assert_agree(daemon, redis, cases):
    """A case is an expression and its ARGV."""
    twins = Twins(daemon, redis, 2)
    for expression, *arguments in cases:
        replies = twins.exchange([["EVAL", f"{PRELUDE} return {expression}", 0, *arguments]])
        assert [kind for [(kind, _)] in replies] == ["*", "*"], (expression, replies)
        ours, theirs = ([PLACE.sub(b"", text) for _, text in values] for [(_, values)] in replies)
        assert ours == theirs, f"{expression} {arguments!r:.200}"


def test_struct_agrees_on_random_formats(daemon, redis):
    chance = random.Random("struct")
    cases = []
    for _ in range(500):
        options = chance.choices(OPTIONS, k=chance.randrange(6))
        values = [chance.choice(STRINGS if o[0] in "cs" else NUMBERS) for o in options if o[0] not in "x<>! "]
        # Without this, the bytes would depend on how the processor converts a number that is out of range.
        if set(values) & {"1e300", "1/0", "-1/0", "3.4e38", "3.5e38"}:
            options = [o if o[0] in "x<>! csf" else "d" for o in options]
        data = bytes(chance.choices(b"\0\0\1\2\x7f\x80\xff", k=chance.randrange(40)))
        form = "".join(options)
        cases += [
            (f"try({', '.join(['struct.pack', 'ARGV[1]', *values])})", form),
            (f"try(struct.unpack, ARGV[1], ARGV[2], {chance.choice(['nil', 1, 2, 5])})", form, data),
            ("try(struct.size, ARGV[1])", form),
        ]
    assert_agree(daemon, redis, cases)


def test_struct_agrees_on_bad_input(daemon, redis):
    calls = """pack | pack, {} | pack, 'b' | pack, 'b', 'x' | pack, 's', {} | pack, 'c3', 'ab' | pack, 'q'
        pack, 'i33', 1 | pack, '!3' | pack, '!0' | pack, 'c2147483648', '' | pack, 'i0b', 1, 2
        pack, 'b\\0b', 1 | pack, 's', 12 | size | size, '?' | size, 'c2147483647c9' | unpack, 'b'
        unpack, 'b', 'a', 0 | unpack, 'b', 'a', -1 | unpack, 'b', 'a', 2 | unpack, '', 'a', 2
        unpack, 'c0', 'a' | unpack, 'sc0', '1\\0ab' | unpack, 'sc0', 'x\\0ab' | unpack, 'bc0', '\\255a'
        unpack, 's', 'abc' | unpack, 'b', 'a', 'x' | unpack, ('b'):rep(9000), ('a'):rep(9000)"""
    assert_agree(daemon, redis, [[f"try(struct.{call.strip()})"] for call in re.split(r"[|\n]", calls)])


def random_value(chance, depth, most_keys):
    kind = chance.randrange(6 if depth else 3)
    if kind < 3:
        return chance.choice([NUMBERS, STRINGS, OTHERS][kind])
    count = chance.choice([0, 1, 2, 15, 16]) if depth == 1 else chance.randrange(4)
    values = [random_value(chance, depth - 1, most_keys) for _ in range(count)]
    if kind == 5:
        keys = chance.sample([*map(repr, "abcdefghijklmnop"), "2", "3", "0", "1.5", "true"], count)
        values = [f"[{key}]={value}" for key, value in zip(keys[:most_keys], values)]
    return "{" + ",".join(values) + "}"


def test_cmsgpack_agrees_on_random_values(daemon, redis):
    """The order of a map's entries is each server's own, so large maps are compared once unpacked."""
    chance = random.Random("cmsgpack")
    cases = []
    for _ in range(300):
        cases.append([f"try(cmsgpack.pack, {random_value(chance, 3, 1)}, {random_value(chance, 1, 1)})"])
        cases.append([f"try(cmsgpack.unpack, cmsgpack.pack({random_value(chance, 3, 16)}))"])
    assert_agree(daemon, redis, cases)


def test_cmsgpack_agrees_on_random_bytes(daemon, redis):
    chance = random.Random("bytes")
    alphabet = bytes([*range(0xC0, 0xE1), *b"\0\0\0\0\0\0\1\1\2\x7f\x80\x81\x82\x90\x91\x93\xa0\xa1\xa3\xff"])
    calls = ["unpack, ARGV[1]", "unpack_one, ARGV[1]", "unpack_one, ARGV[1], 2"]
    calls += ["unpack_limit, ARGV[1], 2, 1"]
    cases = [
        (f"try(cmsgpack.{chance.choice(calls)})", bytes(chance.choices(alphabet, k=chance.randrange(12))))
        for _ in range(1500)
    ]
    assert_agree(daemon, redis, cases)


def test_cmsgpack_agrees_at_its_limits(daemon, redis):
    cycle = "(function() local a = {y = 5} a.x = {x = a} return a end)()"
    long_array = "(function() local t = {} for i = 1, %d do t[i] = i end return t end)()"
    calls = f"""pack | pack, nil | pack, nil, 1, nil | pack, {cycle} | pack, {{1, 2, a = 3}}
        pack, {long_array % 65535} | pack, {long_array % 65536} | pack, ('x'):rep(65535), ('x'):rep(65536)
        unpack | unpack, '' | unpack, 1 | unpack, ('\\1'):rep(9000) | unpack_one, ('\\145'):rep(99) .. 1
        unpack, '\\221\\255\\255\\255\\255' | unpack, '\\129\\192\\1' | unpack, '\\207' .. ('\\255'):rep(8)
        unpack_one, '' | unpack_one, 'ab', 3 | unpack_one, 'ab', -1 | unpack_limit, 'ab'
        unpack_limit, 'abc', 0 | unpack_limit, 'abc', 0, 1 | unpack_limit, 'abc', -1"""
    assert_agree(daemon, redis, [[f"try(cmsgpack.{call.strip()})"] for call in re.split(r"[|\n]", calls)])


def test_a_map_packs_to_the_same_bytes_in_every_state(client):
    script = """local t = {}
        for i = ARGV[1], ARGV[2], ARGV[3] do t['key' .. i], t[i / 4] = i, {a = 1, b = 2} end
        return cmsgpack.pack(t)"""
    first = client.call("EVAL", script, 0, 1, 40, 1)
    assert first.startswith(b"\xde\x00\x50")
    client.call("SCRIPT", "FLUSH")
    assert client.call("EVAL", script, 0, 40, 1, -1) == first


@pytest.mark.parametrize(
    "script",
    [
        "local t = {('x'):rep(1e3)} for i = 1, 15 do t = {t, t, t, t} end return cmsgpack.pack(t)",
        "local t = {} for i = 1, 99 do t[i] = t end return cmsgpack.pack(t)",
        "return cmsgpack.unpack('\\221\\0\\15\\66\\64' .. ('\\144'):rep(1e6))",
        "local s, t = ('x'):rep(1e6), {} for i = 1, 99 do t[i] = s end struct.pack(('s'):rep(99), unpack(t))",
    ],
)
def test_packing_stays_within_script_memory(start, script):
    client = start("--script-memory=4mb").connect()
    reply = client.call("EVAL", f"pcall(function() {script} end)", 0)
    assert isinstance(reply, Error) and "script_memory (4mb)" in reply


def test_a_weak_table_that_changes_between_the_passes_is_refused(client):
    """The block for the large string makes a whole collection due, and sorting the small map runs it."""
    script = """
        local weak, large = setmetatable({}, {__mode = 'v'}), ('x'):rep(1e6)
        collectgarbage('setpause', 110) collectgarbage('setstepmul', 0) collectgarbage()
        for i = 1, 200 do weak[i] = i % 2 == 0 and i or {} end
        return #cmsgpack.pack(large, {a = 1, b = 2}, weak)"""
    assert "a table changed while it was being packed" in client.call("EVAL", script, 0)


@pytest.mark.parametrize("level", [b"\x91", b"\x81\x01", b"\x81"], ids=["array", "map value", "map key"])
def test_deep_input_raises_an_error_that_a_script_can_catch(client, level):
    def unpack(depth):
        script = "local ok, first = pcall(cmsgpack.unpack, ARGV[1]) return ok and type(first) or first"
        value = level * depth + b"\x01" * (depth + 1 if level == b"\x81" else 1)
        return client.call("EVAL", script, 0, value * 2)

    assert unpack(1000) == b"table"
    assert b"deeper than 1000 levels" in unpack(1001) and b"deeper than 1000 levels" in unpack(20000)
