"""Runs the same scripts on mayfly and on redis-server, and compares the replies."""

import re

import pytest
import test_like_redis
from test_like_redis import Requests, Twins, agree

redis = test_like_redis.redis

SCRIPTS = r"""
return
return 3.99, 2
return {-3.99, 2^53, 1e30, 0/0, 'a\0b', '', true, false, {}, {{1}}, type, cjson.null, nil, 1}
return {KEYS, ARGV, #KEYS, _VERSION, _G}
return {{ok='a\r\nb'}, {err='E x'}, {ok=1}, {err={}}, {ok='x', err='E y'}, {1, ok='x'}, {[2]=1}}
return {{double=1.5}, {double=-1/0}, {double=3}, {double='1'}, {big_number='12\r\n3'}}
return {{map={a={1}}}, {map={}}, {set={[7]=false}}, {map=1}, {verbatim_string={format='md', string='x'}}}
return {{verbatim_string={format='txt'}, 5}, setmetatable({}, {__index=function() error() end})}
redis.setresp(3) return {true, false, redis.call('GET', 'none') == nil, redis.call('MGET', 'none')}
redis.setresp(3) return redis.call('INFO', 'cluster')
redis.setresp(4)
redis.setresp()
return {redis.call('GET', 'none') == false, redis.call('MGET', 'none', 'none'), redis.call('PING').ok}
return {redis.call('ECHO', 12), redis.call('ECHO', -1.5)}
return {redis.call('ECHO', 2^53 - 1), redis.call('ECHO', 1/0)}
return {redis.error_reply('E x'), redis.error_reply('-E x\r\n'), redis.error_reply('x'), redis.error_reply(1)}
return {redis.status_reply('fine'), redis.status_reply()}
return {redis.sha1hex(''), redis.sha1hex(12), redis.sha1hex(('x'):rep(1000)), redis.replicate_commands()}
redis.sha1hex()
redis.set_repl(redis.REPL_ALL) return {redis.LOG_DEBUG, redis.LOG_WARNING, redis.REPL_AOF, redis.REPL_SLAVE}
redis.set_repl(9)
redis.log(1)
redis.call()
redis.call('nonsense')
redis.call('GET')
redis.call('GET', {})
redis.call('MULTI')
redis.call('SELECT', 99)
return redis.call('SELECT', 99)
return redis.pcall('SELECT', 99)
return {pcall(redis.call, 'SELECT', 99)}
return {select(2, xpcall(function() redis.call('SELECT', 99) end, function(e) return e.err end))}
return {pcall(error, {1})}
return {xpcall(function() return 1, 2 end, error)}
return {xpcall(function() error('no', 0) end, function(e) return e .. '!', 2 end)}
return {xpcall(error, function() error('again') end)}
return {select('#', unpack({})), select('#', unpack({1}, -1, 3)), select('#', unpack({1, 2}, '2', nil))}
return {redis.acl_check_cmd('set', 'a', 1), redis.acl_check_cmd('CONFIG', 'get', 'x'), redis.breakpoint()}
redis.debug('x') return redis.acl_check_cmd('multi')
redis.acl_check_cmd('nonsense')
redis.acl_check_cmd('config', 'nonsense')
redis.acl_check_cmd('get', {})
redis.acl_check_cmd()
return {pcall(function(...) return ... end, 1, 2)}
redis.call('SELECT', 3) redis.call('SET', 'in', 3) return redis.call('DBSIZE')
return redis.call('EXISTS', 'in')
error('no')
error('no', 0)
error({err='MINE no'})
error(redis.error_reply('MINE no'))
error()
local a = 1 ⏎ local function f() ⏎ error('deep') end ⏎ f()
return missing
x = 1
return 1 +
return {tostring(1e15), tostring(0.1), 10 / 2 .. '', '10' + 1, tonumber('0x10'), tonumber('z', 36), -7 % 3}
return {string.format('%d %5.2f %s %q %x', 3.7, 2.5, 1, 'a"', 255), ('a,b'):gsub(',', ';'), ('x'):byte()}
return {"\.\-\x41\z\65\\", '\'"', [[\.]], [=[]]\.']=]} -- '\.
return {math.mod(7, 3), string.gfind('ab', '.')(), table.getn{1, 2}, table.maxn{[4]=1}, unpack({1, 2}, 2)}
return {bit.band(12, 10), bit.bxor(1, 3), bit.lshift(1, 31), bit.tohex(255, -4), bit.tobit(2^32 + 1)}
return {cjson.encode{1, 'a/"', {}, {b=true}, cjson.null, 0.1}, cjson.decode('[1.5,"\\u00e9",{"a":null},[2]]')}
cjson.decode('{')
cjson.encode{[100]=1}
#!lua ⏎ return 1
#!lua flags=allow-oom,no-cluster⏎ error('second line')
#!lua flags=no-writes⏎ redis.call('SET', 'a', 1)
#!lua flags=⏎ return 1
#!lua flags=what⏎ return 1
#!lua name=x⏎ return 1
#!python⏎ return 1
#!lua
"""

COMMANDS = """
EVAL | EVAL return | EVAL return x | EVAL return -1 | EVAL return 2 a | EVALSHA x 0 | EVALSHA_RO x 0
SCRIPT | SCRIPT nonsense | SCRIPT LOAD | SCRIPT EXISTS | SCRIPT FLUSH x | SCRIPT KILL | SCRIPT LOAD return(1)
SCRIPT EXISTS x ONE | EVALSHA ONE 0 | EVALSHA_RO ONE 1 a b | EVALSHA ONE 1 | SCRIPT FLUSH SYNC | EVALSHA ONE 0
SCRIPT LOAD return+ | EVAL_RO return(1) 0 | SCRIPT EXISTS ONE | EVAL_RO redis.call('DEL','a') 0
MULTI | SET a 1 | EVAL return(redis.call('INCR','a')) 0 | EVAL error() 0 | SCRIPT FLUSH | EVALSHA ONE 0 | EXEC
WATCH a | EVAL redis.call('INCR','a') 0 | MULTI | EVAL return(1) 0 | EXEC
"""

# Redis 7.0 names itself in these, where Valkey and mayfly do not.
OWN_WORDS = re.compile(rb"Lua redis lib c(?=ommand)|C(?=ommand arg)")


def plain(reply):
    kind, content = reply
    return (kind, OWN_WORDS.sub(b"", content)) if kind == "-" else reply


def assert_all_agree(twins, requests):
    pairs = zip(requests, *twins.exchange(requests))
    differing = [pair for pair in pairs if not agree(pair[0], plain(pair[1]), plain(pair[2]))]
    assert not differing, "\n".join("{}:\n  mayfly {}\n  Redis  {}".format(*pair) for pair in differing)


@pytest.mark.parametrize("version", [2, 3])
def test_scripts_agree(daemon, redis, version):
    scripts = [line.replace("⏎", "\n").encode() for line in SCRIPTS.strip().splitlines()]
    assert_all_agree(Twins(daemon, redis, version), [[b"EVAL", text, 1, "key", "a", ""] for text in scripts])


@pytest.mark.parametrize("version", [2, 3])
def test_script_commands_agree(daemon, redis, version):
    text = COMMANDS.replace("ONE", "930269F31393D0BE681588B6AB08DCCEE7D6BB67").strip()
    requests = [line.encode().split() for line in re.split(r"[|\n]", text)]
    assert_all_agree(Twins(daemon, redis, version), requests)


@pytest.mark.parametrize("version, script_version", [(2, 2), (2, 3), (3, 2), (3, 3)])
def test_random_commands_agree_from_a_script(daemon, redis, version, script_version):
    twins, requests = Twins(daemon, redis, version), Requests(f"scripts/{version}/{script_version}")
    script = f"redis.setresp({script_version}) return redis.pcall(unpack(ARGV))"
    commands = [requests.next() for _ in range(1500)]
    for words in commands:
        [ours], [theirs] = twins.exchange([["EVAL", script, 0, *words]])
        if b"from script" in ours[1] and b"from script" in theirs[1]:
            continue
        assert agree(words, ours, theirs), f"{words!r:.400}: mayfly {ours!r:.400}, Redis {theirs!r:.400}"
