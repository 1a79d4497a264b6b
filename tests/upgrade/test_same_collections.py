"""Collections and scripts, which came with 1.1.0, answer as they did there, and its collections load."""

import pytest
from harness import BINARY, read_value
from releases import OLD_BINARY, SEED, SINCE_1_1
from test_like_redis import Twins, converse
from test_like_redis_collections import KEYS, CollectionTwins, Requests
from test_like_redis_scripts import assert_all_agree

pytestmark = SINCE_1_1


@pytest.mark.parametrize("version", [2, 3])
def test_seeded_requests(start_both, version):
    old, new = start_both()
    connections = [CollectionTwins(new, old.port, version) for _ in range(2)]
    converse(Requests(f"{SEED}/{version}"), connections, 3000)


@pytest.mark.parametrize("version", [2, 3])
def test_seeded_requests_from_a_script(start_both, version):
    old, new = start_both(environment={})
    requests = Requests(f"{SEED}/scripts/{version}")
    ordered = [words for words in (requests.next() for _ in range(1500)) if words[0][:1].upper() in b"LRZ"]
    certain = [words for words in ordered if words[0].upper() not in (b"ZRANDMEMBER", b"ZSCAN")]
    script = b"redis.setresp(%d) return redis.pcall(unpack(ARGV))" % version
    twins = Twins(new, old.port, version)
    for words in certain:
        assert_all_agree(twins, [[b"EVAL", script, 0, *words]])


def test_corrections_in_scripts(start_both):
    """A negative zero reached a command as -0, and a long entry of KEYS was refused even if it was no key."""
    calls = [("return redis.call('ECHO', 0 * -ARGV[1])", 0, 1), ("return #KEYS[1]", 1, "k" * 70_000)]
    old, new = [[daemon.connect().call("EVAL", *call) for call in calls] for daemon in start_both()]
    assert old[0] == b"-0" and "too long" in old[1] and new == [b"0", 70_000]


@pytest.mark.parametrize("sync", ["periodic", "immediate"])
def test_collections_open_whole(start, tmp_path, sync):
    flags = f"--data-dir={tmp_path}/data", f"--sync={sync}"
    old, requests = start(OLD_BINARY, *flags), Requests(f"{SEED}/{sync}")
    writer = old.connect()
    for number in range(3000):
        writer.call(*requests.next())
        if number == 1500:
            assert old.connect().call("SAVE") == "OK"
    held = [read_value(old.connect(), key) for key in KEYS]
    assert sum(isinstance(value, (dict, list)) for value in held) >= 3 and old.stop() == 0
    new = start(BINARY, *flags)
    assert [read_value(new.connect(), key) for key in KEYS] == held
