"""Like test_like_redis.py, for collections that grow and shrink across their forms."""

import pytest
import test_like_redis as like
from harness import to_bytes
from test_like_redis import SEEDS, Twins, converse, read_until_pong

daemon, redis = like.daemon, like.redis

SHAPES = {
    "HSET": "hash field_pairs",
    "HMSET": "hash field_pairs",
    "HSETNX": "hash member content",
    "HGET": "hash member",
    "HMGET": "hash members",
    "HGETALL": "hash",
    "HKEYS": "hash",
    "HVALS": "hash",
    "HLEN": "hash",
    "HSTRLEN": "hash member",
    "HEXISTS": "hash member",
    "HDEL": "hash members",
    "HINCRBY": "hash member integer",
    "HINCRBYFLOAT": "hash member score",
    "HRANDFIELD": "hash sample? with_values?",
    "HSCAN": "hash all_at_once match?",
    "SADD": "set members",
    "SREM": "set members",
    "SMEMBERS": "set",
    "SISMEMBER": "set member",
    "SMISMEMBER": "set members",
    "SCARD": "set",
    "SSCAN": "set all_at_once match?",
    "SPOP": "set all_or_none",
    "SRANDMEMBER": "set sample?",
    "SMOVE": "set set member",
    "SINTERCARD": "counted_sets most?",
    **{name: "set set*" for name in ("SUNION", "SINTER", "SDIFF")},
    **{name: "set set set*" for name in ("SUNIONSTORE", "SINTERSTORE", "SDIFFSTORE")},
    "ZADD": "zset add_option* score_pairs",
    "ZINCRBY": "zset score member",
    "ZREM": "zset members",
    "ZSCORE": "zset member",
    "ZMSCORE": "zset members",
    "ZCARD": "zset",
    "ZCOUNT": "zset score_range",
    "ZLEXCOUNT": "lex_set lex_range",
    "ZRANK": "zset member",
    "ZREVRANK": "zset member",
    "ZRANGE": "any_range range_option*",
    "ZREVRANGE": "zset rank_range range_option?",
    "ZRANGEBYSCORE": "zset score_range range_option*",
    "ZREVRANGEBYSCORE": "zset score_range range_option*",
    "ZRANGEBYLEX": "lex_set lex_range range_option?",
    "ZREVRANGEBYLEX": "lex_set lex_range range_option?",
    "ZREMRANGEBYRANK": "zset rank_range",
    "ZREMRANGEBYSCORE": "zset score_range",
    "ZREMRANGEBYLEX": "lex_set lex_range",
    "ZPOPMIN": "zset count?",
    "ZPOPMAX": "zset count?",
    "ZRANDMEMBER": "zset sample? with_scores?",
    "ZSCAN": "zset all_at_once match?",
    "ZADD lex": "lex_pairs",
    **{name: "list members" for name in ("LPUSH", "RPUSH", "LPUSHX", "RPUSHX")},
    "LPOP": "list count?",
    "RPOP": "list count?",
    "LLEN": "list",
    "LINDEX": "list rank",
    "LRANGE": "list rank_range",
    "LSET": "list rank content",
    "LINSERT": "list side member content",
    "LREM": "list rank member",
    "LTRIM": "list rank_range",
    "LPOS": "list member position_option*",
    "LMOVE": "list list end end",
    "RPOPLPUSH": "list list",
    # What meets a collection by chance.
    **{
        name: like.SHAPES[name]
        for name in "GET SET SETNX GETSET GETEX GETDEL APPEND STRLEN GETRANGE SETRANGE MGET MSETNX INCR "
        "INCRBYFLOAT DEL EXISTS TYPE RENAME SCAN EXPIRE PERSIST TTL MULTI EXEC WATCH".split()
    },
}
WEIGHTS = {
    **{name: 0.3 for name in SHAPES if name in like.SHAPES or name.endswith("STORE") or "REMRANGE" in name},
    **{"HSET": 3, "SADD": 5, "ZADD": 6, "ZRANGE": 4, "EXEC": 3, "WATCH": 1, "LTRIM": 0.5, "SPOP": 0.3},
    **{"SET": 0.1, "SETNX": 0.1, "RENAME": 0.1, "DEL": 0.5},
}
KEYS = [f"{kind}{number}" for kind in ("hash", "set", "zset", "list") for number in range(2)]
ODD_MEMBERS = ["", "0", "-7", "07", b"\x00\xfe\r\n", "m" * 130, "n" * 1500, "o" * 5000, "p" * 40000]
SCORES = ["0.1", "-2.5", "3e3", "1e30", "1e-20", "inf", "-inf", "+inf", 2**53 + 2, -(2**53), "1.5"]
NOT_SCORES = ["nan", "x", " 1", "1 ", "1x"]


class Requests(like.Requests):
    shapes, weights = SHAPES, WEIGHTS

    def _rarely(self, odd, usual, chance=0.05):
        return [self.random.choice(odd)] if self.random.random() < chance else [usual]

    def _key_of(self, kind):
        return self._rarely(KEYS, f"{kind}{self.random.randrange(2)}", 0.02)

    def _several(self, words_of):
        """Mostly a few; now and then so many members in a row that the collection changes its form."""
        count = self.random.choice([1, 1, 1, 2, 3, 5, 40, 300])
        if count < 40:
            return [word for _ in range(count) for word in words_of(self.member())]
        first = self.random.randrange(600)
        return [word for at in range(first, first + count) for word in words_of([f"member:{at % 600}"])]

    def key(self):
        return self._one(KEYS)

    def hash(self):
        return self._key_of("hash")

    def set(self):
        return self._key_of("set")

    def zset(self):
        return self._key_of("zset")

    def list(self):
        return self._key_of("list")

    def lex_set(self):
        return ["lex"]

    def member(self):
        return self._rarely(ODD_MEMBERS, f"member:{self.random.randrange(self.random.choice([5, 600]))}")

    def members(self):
        return self._several(lambda member: member)

    def content(self):
        return self._rarely(ODD_MEMBERS, self.random.randrange(1000), 0.02)

    def field_pairs(self):
        return self._several(lambda member: member + self.content())

    def _sound_score(self):
        return self._rarely(SCORES, self.random.randrange(-20, 40))

    def score(self):
        return self._rarely(NOT_SCORES, *self._sound_score())

    def score_pairs(self):
        return self._several(lambda member: self._sound_score() + member)

    def lex_pairs(self):
        return self._several(lambda member: [0] + member)

    def add_option(self):
        return self._one(["NX", "xx", "GT", "lt", "CH", "CH", "INCR"])

    def rank(self):
        near = self.random.choice([3, 30, 700])
        return self._rarely([like.MOST, -like.MOST, "x", "1.5"], self.random.randint(-near, near))

    def count(self):
        return self._rarely([-1, like.MOST, "x"], self.random.choice([0, 1, 2, 7, 150]))

    def rank_range(self):
        return self.rank() + self.rank()

    def score_range(self):
        return [f"{self.random.choice(['', '('])}{self.score()[0]}" for _ in range(2)]

    def lex_range(self):
        bounds = (to_bytes(self.random.choice("[(")) + to_bytes(self.member()[0][:20]) for _ in range(2))
        return [self._rarely(["-", "+", "-", "+", "x", "", "+a"], bound, 0.3)[0] for bound in bounds]

    def any_range(self):
        return self.random.choice(
            [
                self.zset() + self.rank_range(),
                self.zset() + self.score_range() + ["BYSCORE"],
                self.lex_set() + self.lex_range() + ["bylex"],
            ]
        )

    def range_option(self):
        return self.random.choice([["WITHSCORES"], ["REV"], ["LIMIT", *self.rank(), *self.rank()]])

    def sample(self):
        return self._one([0, 1, 3, -3, 20, 200, -200, 10000], [5, "x", like.LEAST])

    def with_values(self):
        return ["WITHVALUES"]

    def with_scores(self):
        return ["withscores"]

    def all_or_none(self):
        return self._one([0, 0, 10000, -1, "x"])

    def all_at_once(self):
        return [0, "COUNT", 100000]

    def match(self):
        return ["MATCH", *self._one(["*", "member:1*", "*7", "?"])]

    def counted_sets(self):
        count = self.random.randint(1, 3)
        return self._rarely([0, 9, "x"], count) + [self.set()[0] for _ in range(count)]

    def most(self):
        return ["LIMIT", *self.count()]

    def side(self):
        return self._one(["BEFORE", "after"])

    def end(self):
        return self._one(["LEFT", "right"])

    def position_option(self):
        return self.random.choice([["RANK", *self.rank()], self._one(["COUNT", "maxlen"]) + self.count()])

    def next(self):
        """Not a pop at random, which would part the two servers, nor a word in the place of WITHSCORE."""
        words = super().next()
        is_left_out = (words[0].upper(), len(words)) in [(b"SPOP", 2), (b"ZRANK", 4), (b"ZREVRANK", 4)]
        return self.next() if is_left_out else words


def with_numbers(reply):
    """Redis 7.0 prints 17 digits of a score, where later ones and mayfly print as many as it needs."""
    kind, content = reply
    if isinstance(content, list):
        return kind, [with_numbers(part) for part in content]
    try:
        return (kind, repr(float(content)).encode()) if b"." in content or b"e" in content else reply
    except ValueError:
        return reply


def outline(reply):
    kind, content = reply
    return (kind, [outline(part) for part in content]) if isinstance(content, list) else kind


def in_order(reply, width):
    kind, content = reply
    return kind, sorted(content[at : at + width] for at in range(0, len(content), width))


UNORDERED = {b"HGETALL": 2, **dict.fromkeys(b"HKEYS HVALS SMEMBERS SPOP SUNION SINTER SDIFF".split(), 1)}


def agree(words, ours, theirs):
    name = words[0].upper()
    if name.startswith(b"Z"):
        ours, theirs = with_numbers(ours), with_numbers(theirs)
    if ours[0] in "-+" or theirs[0] in "-+":
        return like.agree(words, ours, theirs)
    if b"RAND" in name:
        return outline(ours) == outline(theirs) and (ours[1] == b"-1") == (theirs[1] == b"-1")
    if name in (b"HSCAN", b"SSCAN", b"ZSCAN") and b"COUNT" in words:
        width = 1 if name == b"SSCAN" else 2
        return ours[1][0] == theirs[1][0] and in_order(ours[1][1], width) == in_order(theirs[1][1], width)
    if name in UNORDERED:
        return in_order(ours, UNORDERED[name]) == in_order(theirs, UNORDERED[name])
    return name in (b"HSCAN", b"SSCAN", b"ZSCAN") or like.agree(words, ours, theirs)


class RequestsWithCopy(Requests):
    """tests/upgrade sends `Requests` to release 1.1.0, which lacks COPY."""

    shapes = SHAPES | {"COPY": "alike_keys replace?"}

    def alike_keys(self):
        kind = self.random.choice(["hash", "set", "zset", "list"])
        return self._key_of(kind) + self._key_of(kind)

    def replace(self):
        return ["REPLACE"]


class CollectionTwins(Twins):
    agree = staticmethod(agree)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("seed", SEEDS[::2])
def test_replies_and_notifications_agree(daemon, redis, seed, version):
    listeners = Twins(daemon, redis, version)
    listeners.compare([[b"PSUBSCRIBE", b"__keyspace*"]])
    requests = RequestsWithCopy(f"{seed}/{version}", with_keepttl=False)
    connections = [CollectionTwins(daemon, redis, version) for _ in range(2)]
    for _ in range(10):
        converse(requests, connections, 300)
        ours, theirs = map(read_until_pong, listeners.clients)
        assert ours == theirs and ours


def test_every_command_on_a_collection_is_compared(client):
    groups = {b"Hashes", b"Sets", b"Sorted sets", b"Lists"}
    client.call("HELLO", 3)
    names = {name for name, entry in client.call("COMMAND", "DOCS").items() if entry[b"group"] in groups}
    assert len(names) > 70 and names <= {name.lower().encode() for name in SHAPES}
