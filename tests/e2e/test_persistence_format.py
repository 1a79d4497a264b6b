"""A second reader of the files, which follows docs/persistence.md and shares no code with the daemon."""

import io
import struct
from collections import namedtuple
from pathlib import Path

import pytest
from xxhash import xxh3_64_intdigest as checksum

FIXTURES = Path(__file__).parents[1] / "unit" / "persist" / "fixtures"
PUT, TRAITS, PATCH, DELETE, CLEAR = range(1, 6)

Header = namedtuple("Header", "kind flags generation time previous needed items change_blocks blocks_end")
Item = namedtuple("Item", "value deadline grace flags stale", defaults=(None, 0, 0, False))


def read_header(data):
    magic, version, short_sum, *fields, whole_sum = struct.unpack_from("<8sIIIIQqQQQQQQ", data)
    assert (magic, version) == (b"mayfly\r\n", 1)
    assert (short_sum, whole_sum) == (checksum(data[:12]) % 2**32, checksum(data[:80]))
    return Header(*fields)


def payloads_of_entries(data, end):
    offset, change_blocks = 88, 0
    while offset < end:
        magic, kind, length, before, payload_sum, own_sum = struct.unpack_from("<3scIQQQ", data, offset)
        payload = data[offset + 32 : offset + 32 + length]
        assert (magic, before) == (b"BLK", change_blocks)
        assert (payload_sum, own_sum) == (checksum(payload), checksum(data[offset : offset + 24], offset))
        if kind in b"IC":
            yield payload
        else:
            assert kind in b"SE" and struct.unpack("<Qq", payload)[0] <= offset
        change_blocks += kind == b"C"
        offset += 32 + length
    assert offset == end


def read_varint(stream):
    byte = stream.read(1)[0]
    return byte if byte < 0x80 else byte - 0x80 + (read_varint(stream) << 7)


def apply_entry(items, stream, first, database):
    kind = first & 7
    if kind == CLEAR:
        for key in [key for key in items if database in (key[0], 255)]:
            del items[key]
        return
    key_length = read_varint(stream)
    value_length = read_varint(stream) if kind in (PUT, PATCH) else 0
    offset = read_varint(stream) if kind == PATCH else 0
    deadline = struct.unpack("<q", stream.read(8))[0] if first & 0x08 else None
    grace, flags = (struct.unpack("<I", stream.read(4))[0] if first & bit else 0 for bit in (0x10, 0x20))
    key, value = (database, stream.read(key_length)), stream.read(value_length)
    old = items.pop(key, None)
    if kind == PUT:
        items[key] = Item(value, deadline, grace, flags, bool(first & 0x40))
    elif kind == TRAITS and old:
        items[key] = Item(old.value, deadline, grace, flags, old.stale or bool(first & 0x40))
    elif kind == PATCH and old:
        value = old.value[:offset].ljust(offset, b"\0") + value + old.value[offset + value_length :]
        items[key] = old._replace(value=value, stale=False)


def read_directory(directory):
    snapshot = (directory / "snapshot").read_bytes()
    header = read_header(snapshot)
    assert header.kind == 1 and snapshot[header.blocks_end :] == snapshot[:88]
    payloads = list(payloads_of_entries(snapshot, header.blocks_end))
    journals = [path.read_bytes() for path in sorted(directory.glob("journal-*"))]
    for number, journal in enumerate(journals):
        earlier, header = header, read_header(journal)
        assert header.kind == 2 and (header.previous if number else header.generation) == earlier.generation
        payloads += payloads_of_entries(journal, len(journal))

    items = {}
    for stream in map(io.BytesIO, payloads):
        while start := stream.read(2):
            apply_entry(items, stream, *start)
    return items


@pytest.mark.parametrize("name", ["version-1-snapshot", "version-1-journals"])
def test_the_fixtures_are_in_the_documented_format(name):
    assert read_directory(FIXTURES / name) == {
        (0, b""): Item(b"empty key"),
        (0, b"binary"): Item(b"a\0b"),
        (0, b"empty"): Item(b""),
        (0, b"expired"): Item(b"x", deadline=10**12),
        (0, b"flagged"): Item(b"f", flags=0xDEADBEEF),
        (0, b"patched"): Item(b"hello\0\0world"),
        (0, b"revived"): Item(b"r"),
        (0, b"stale"): Item(b"s", stale=True),
        (0, b"timed"): Item(b"t", deadline=32503680000000, grace=30000),
        (15, b"last"): Item(b"database"),
    }


@pytest.mark.parametrize("sync", ["periodic", "immediate"])
def test_the_daemon_writes_the_documented_format(start, tmp_path, sync):
    daemon = start("--data-dir", tmp_path / "data", "--sync", sync)
    daemon.connect().pipeline(
        [
            ("SET", "large", "x" * 100_000),
            ("SET", "deleted", "x"),
            ("SAVE",),
            ("APPEND", "large", "y"),
            ("DEL", "deleted"),
            ("SELECT", 3),
            ("SET", "timed", "t"),
            ("PEXPIREAT", "timed", 4_000_000_000_123),
        ]
    )
    assert daemon.stop() == 0
    assert read_directory(tmp_path / "data") == {
        (0, b"large"): Item(b"x" * 100_000 + b"y"),
        (3, b"timed"): Item(b"t", deadline=4_000_000_000_123),
    }
