"""The memcached port answers the text protocol, with its meta commands, as the old release did."""

import re

import pytest
import test_memcached_differential as like_memcached
from memcached_client import connect_memcached
from releases import ONLY_1_0, SEED, assert_none

# Requests that 1.0.0 got wrong, its reply, and today's.
CORRECTIONS = {
    "clients that send the time unsigned mean -1 by this, as memcached reads it": (
        "set a 0 4294967295 1\r\nv\r\nget a",
        "STORED|VALUE a 0 1|v|END",
        "STORED|END",
    ),
    "the value of a cas without its number was run as a command": (
        "cas a 0 0 1\r\nv",
        "ERROR|ERROR",
        "CLIENT_ERROR bad command line format",
    ),
    "q did not hide the HD of a new counter": ("ma a N0 q", "HD", ""),
    "a t before T said that a new counter had no ttl": ("ma a N9 t T5", "HD t-1", "HD t9"),
    "a T after N was passed over": ("mg a N30 T5 t", "HD t30 W", "HD t5 W"),
    "R did not see the T before it": ("ms a 1 T100\r\nv\r\nmg a T10 R30", "HD|HD", "HD|HD W"),
    "md passed over T beside x": ("ms a 1\r\nv\r\nmd a x T5\r\nmg a t", "HD|HD|HD t-1", "HD|HD|HD t5"),
    "E did not name a win's CAS value": ("mg a N30 E7\r\nms a 1 C7\r\nv", "HD W|EX", "HD W|HD"),
    "a win's CAS value could not be read back": ("mg a N30 E7\r\nmg a c", "HD W|EN", "HD W|HD c7 Z"),
}
# Only this key gets `mg T`, and it is never stale, because of the correction that has its own test.
TOUCHED_KEY = "a"


class Requests(like_memcached.Requests):
    """With short times and newer flags, and without the requests of CORRECTIONS."""

    def ttl(self):
        return self.pick([1, 2, 60, super().ttl()])

    def exptime(self):
        return self.pick([-1, 2592001]) if self.random.random() < 0.1 else self.ttl()

    def meta_get(self, key):
        request = super().meta_get(key) + self.pick(["", "", " h l", f" C{self.cas()}"])
        request = request if key == TOUCHED_KEY else re.sub(r" T\d+", "", request)
        flags = request.split()[2:]
        return request + " v" * ("c" in flags and "v" not in flags)

    def unless_touched(self, key, request):
        return request.replace(" I", "") if key == TOUCHED_KEY else request

    def meta_set(self, key):
        request = self.unless_touched(key, super().meta_set(key))
        return request.replace("\r\n", self.pick(["", "", " s", " N60", " E88"]) + "\r\n", 1)

    def meta_delete(self, key):
        request = self.unless_touched(key, super().meta_delete(key))
        return request + self.pick(["", " E99", "" if " T" in request else " x"])

    def meta_count(self, key):
        request = super().meta_count(key)
        return request + self.pick(["", " E66", "" if " N" in request else " T60"])


class Side(like_memcached.Side):
    def even_out(self, reply, seen):
        """Only CAS values, which each build picks for itself."""

        def number(match):
            if match[2] not in seen[-1:]:
                seen.append(match[2])
            return f"{match[1]}#{self.numbers.setdefault(match[2], len(self.numbers))}"

        return re.sub(r"( c|VALUE [^ |]+ \d+ \d+ )(\d+)\b", number, reply)


@pytest.mark.parametrize("flags", ["", "--default-ttl=90s --default-grace=1m --max-value-size=1kb"])
def test_seeded_requests(start_both, clock, flags):
    sides = [Side(connect_memcached(daemon)) for daemon in start_both(*flags.split())]
    requests, differences = Requests(f"{SEED}/{flags}"), []
    for _ in range(3000):
        key, request = requests.next()
        old, new = [side.ask(key, request) for side in sides]
        if old != new:
            differences.append((request, old, new))
        if requests.random.random() < 0.03:
            clock.advance(requests.pick([1, 500, 1000, 60_000]))
    assert_none(differences)


@ONLY_1_0
def test_corrections(start_both):
    sides = [connect_memcached(daemon) for daemon in start_both()]
    for reason, (request, *replies) in CORRECTIONS.items():
        assert [side.ask("flush_all noreply", request) for side in sides] == replies, reason


@ONLY_1_0
def test_a_win_no_longer_ends_at_a_deadline_that_its_own_t_has_moved(start_both, clock):
    sides = [connect_memcached(daemon) for daemon in start_both()]
    assert {side.ask("ms a 1 T1", "v", "md a I", "mg a T100") for side in sides} == {"HD|HD|HD X W"}
    clock.advance(2000)
    assert [side.ask("mg a") for side in sides] == ["HD X W", "HD Z X"]


def test_the_classes_of_slabs_are_no_longer_empty(start_both):
    """Tools ask for the classes before they list each one's keys, and so found no keys."""
    old, new = [connect_memcached(daemon) for daemon in start_both()]
    assert {side.ask("set a 0 0 1", "v") for side in (old, new)} == {"STORED"}
    assert old.figures("items") == old.figures("slabs") == {}
    assert new.figures("items")["items:1:number"] == new.figures("slabs")["1:used_chunks"] == "1"


def test_cmd_set_now_counts_a_cas_that_fails(start_both):
    """As in memcached. Monitors subtract every cas from it, and got a negative number."""
    sides = [connect_memcached(daemon) for daemon in start_both()]
    assert {side.ask("cas a 0 0 1 1", "v") for side in sides} == {"NOT_FOUND"}
    assert [side.figures()["cmd_set"] for side in sides] == ["0", "1"]


def test_other_commands_and_a_password(start_both):
    sides = [connect_memcached(daemon) for daemon in start_both("--password=secret")]
    lines = ["set auth 0 0 10\r\napp secret", "version", "stats reset", "stats items", "me a"]
    lines += ["slabs", "watch", "shutdown", "flush_all 10", *like_memcached.MALFORMED]
    rows = [(line, *(side.ask(line) for side in sides)) for line in lines]
    assert_none([row for row in rows if row[1] != row[2]])
