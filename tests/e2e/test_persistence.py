"""Persistence as an operator meets it. tests/unit/persist goes deeper into damage and failing disks."""

import os
import resource
import re
import shutil
import subprocess
import time

import pytest
from harness import BINARY, PATIENCE_SECONDS, SANITIZER, Error, clean_environment, eventually, free_port

MIB = 1 << 20


@pytest.fixture
def data(tmp_path):
    return tmp_path / "data"


@pytest.fixture
def start_on(start, data):
    def start_on_data(sync, *flags, **options):
        return start("--data-dir", data, "--sync", sync, *flags, **options)

    return start_on_data


def run(*flags):
    command = [BINARY, *map(str, flags)]
    return subprocess.run(
        command, env=clean_environment(), capture_output=True, text=True, timeout=PATIENCE_SECONDS
    )


def fill(client, count, value_bytes, prefix="key"):
    for first in range(0, count, 1000):
        batch = [("SET", f"{prefix}:{n}", bytes(value_bytes)) for n in range(first, min(first + 1000, count))]
        assert set(client.pipeline(batch)) == {"OK"}


def flip_byte(path, offset):
    contents = bytearray(path.read_bytes())
    contents[offset] ^= 1
    path.write_bytes(contents)
    return bytes(contents)


@pytest.mark.parametrize("sync", ["periodic", "immediate"])
def test_a_restart_keeps_values_and_deadlines_and_the_time_down_counts(start_on, sync):
    daemon = start_on(sync)
    client = daemon.connect()
    client.pipeline([("SET", b"\0\xff", b"\r\n\0"), ("SET", "long", "1", "EX", 3600), ("INCRBY", "n", 41)])
    deadline = client.call("PEXPIRETIME", "long")
    client.pipeline([("SELECT", 7), ("SET", "n", "other"), ("SET", "short", "1", "PX", 200)])
    assert daemon.stop() == 0
    time.sleep(0.25)

    client = start_on(sync, "--threads=1").connect()
    assert client.call("DBSIZE") == 3
    assert client.pipeline([("GET", b"\0\xff"), ("INCR", "n")]) == [b"\r\n\0", 42]
    assert abs(client.call("PEXPIRETIME", "long") - deadline) <= 1
    assert client.pipeline([("SELECT", 7), ("KEYS", "*"), ("GET", "n")]) == ["OK", [b"n"], b"other"]


def test_save_lastsave_and_load(start_on):
    client = start_on("none").connect()
    assert client.call("LASTSAVE") == 0
    assert "nothing has been saved" in client.call("LOAD")
    before = int(time.time())
    assert client.pipeline([("SET", "a", "saved"), ("SAVE",)]) == ["OK", "OK"]
    assert before - 1 <= client.call("LASTSAVE") <= time.time()
    client.call("MSET", "a", "changed", "b", "added")
    assert client.pipeline([("LOAD",), ("MGET", "a", "b")]) == ["OK", [b"saved", None]]


def test_a_watch_sees_a_collection_that_load_brings(start_on):
    client = start_on("none").connect()
    fill(client, 40, 100_000)  # so much is loaded beside the contents, and no write is told
    assert client.pipeline([("SADD", "set", "a"), ("SAVE",), ("DEL", "set")]) == [1, "OK", 1]
    assert client.pipeline([("WATCH", "set"), ("LOAD",), ("MULTI",), ("EXEC",)]) == ["OK", "OK", "OK", None]


def test_bgsave_is_in_progress_until_the_snapshot_is_there(start_on, data):
    client = start_on("none").connect()
    fill(client, 5000, 100)
    assert client.call("BGSAVE") == "Background saving started"
    eventually(lambda: b"rdb_bgsave_in_progress:0" in client.call("INFO", "persistence"))
    assert "5000 items" in run("--verify", data).stdout


def test_a_second_daemon_on_the_directory_is_refused(start_on, data):
    start_on("periodic")
    second = run("--data-dir", data, "--port", free_port())
    assert second.returncode != 0 and "in use by another mayfly" in second.stderr


def test_a_data_dir_that_cannot_be_made_stops_the_start(data):
    data.write_text("a file")
    refused = run("--data-dir", data / "below", "--port", free_port())
    assert refused.returncode != 0 and "Not a directory" in refused.stderr


@pytest.mark.parametrize("eviction", ["adaptive", "lru", "none"])
def test_data_larger_than_max_memory_loads_in_part_and_says_so(start_on, eviction):
    daemon = start_on("periodic")
    fill(daemon.connect(), 10_000, 1000)
    daemon.stop()
    daemon = start_on("periodic", "--max-memory", "4mb", "--compression=off", "--eviction", eviction)
    loaded = daemon.connect().call("DBSIZE")
    assert 2000 < loaded < 4200
    assert f"{10_000 - loaded} values did not fit" in daemon.log()


def test_a_damaged_snapshot_fails_verify_and_load_but_not_the_start(start_on, data):
    daemon = start_on("none")
    client = daemon.connect()
    fill(client, 5000, 100)
    client.call("SAVE")
    sound = run("--verify", data)
    assert sound.returncode == 0 and "database 0: 5000 values" in sound.stdout

    damaged = flip_byte(data / "snapshot", 300_000)
    verdict = run("--verify", data)
    assert verdict.returncode == 1 and "snapshot is damaged at byte" in verdict.stdout
    assert isinstance(client.call("LOAD"), Error) and client.call("DBSIZE") == 5000
    daemon.stop()

    daemon = start_on("none")
    assert 4000 < daemon.connect().call("DBSIZE") < 5000
    assert "snapshot is kept as snapshot.damaged-1" in daemon.log()
    assert (data / "snapshot.damaged-1").read_bytes() == damaged
    assert run("--verify", data).returncode == 0


def test_verify_fails_where_there_is_nothing_and_creates_nothing(data):
    assert run("--verify", data).returncode == 1 and not data.exists()
    data.mkdir()
    assert run("--verify", data).returncode == 1 and not any(data.iterdir())


@pytest.mark.skipif(bool(SANITIZER), reason="a sanitizer's own memory hides the daemon's")
def test_a_save_takes_little_memory_whatever_the_sizes_of_the_values(start_on):
    daemon = start_on("none")
    client = daemon.connect()
    fill(client, 50_000, 100)
    for number in range(100):
        client.call("SET", number, bytes(500_000))
    before = daemon.memory("VmHWM")
    assert client.call("SAVE") == "OK"
    assert daemon.memory("VmHWM") - before < 4 * MIB


class SmallTmpfs:
    error = "No space left on device"

    def __init__(self, data):
        self.data = data
        data.mkdir()
        command = ["mount", "-t", "tmpfs", "-o", "size=16m", "tmpfs", data]
        if os.geteuid() != 0 or subprocess.run(command, capture_output=True).returncode != 0:
            pytest.skip("mounting a tmpfs is not allowed here")

    def restrict(self, _daemon):
        with (self.data / "filler").open("wb") as filler:
            os.posix_fallocate(filler.fileno(), 0, 15 * MIB + MIB // 2)

    def relieve(self, _daemon):
        (self.data / "filler").unlink()

    def remove(self):
        subprocess.run(["umount", "--lazy", self.data], check=True)


class FileSizeLimit:
    error = "File too large"

    def __init__(self, _data):
        self.usual = resource.getrlimit(resource.RLIMIT_FSIZE)

    def restrict(self, daemon):
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (MIB // 2, self.usual[1]))

    def relieve(self, daemon):
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, self.usual)

    def remove(self):
        pass


@pytest.fixture(params=[SmallTmpfs, FileSizeLimit])
def disk(request, data):
    disk = request.param(data)
    yield disk
    disk.remove()


def start_and_fill_disk(start_on, disk, sync):
    daemon = start_on(sync)
    client = daemon.connect()
    assert client.pipeline([("SET", "early", "saved"), ("SAVE",)]) == ["OK", "OK"]
    disk.restrict(daemon)
    fill(client, 1000, 1000)
    answer = client.call("SAVE")
    assert isinstance(answer, Error) and disk.error in answer
    return daemon, client


@pytest.mark.parametrize("sync", ["periodic", "immediate"])
def test_a_full_disk_is_shown_and_the_daemon_serves_and_recovers(start_on, disk, sync):
    daemon, client = start_and_fill_disk(start_on, disk, sync)
    stats = client.stats()
    assert stats["persistence"] == "failing" and disk.error in stats["persistence_error"]
    assert b"rdb_last_bgsave_status:err" in client.call("INFO") and disk.error in daemon.log()
    assert client.call("DEL", "early") == 1

    disk.relieve(daemon)
    eventually(lambda: client.stats()["persistence"] == "ok")
    daemon.kill()
    assert start_on(sync).connect().pipeline([("DBSIZE",), ("GET", "early")]) == [1000, None]


@pytest.mark.parametrize("sync", ["periodic", "immediate"])
def test_a_stop_on_a_full_disk_fails_and_keeps_the_last_good_files(start_on, disk, data, sync):
    daemon, _ = start_and_fill_disk(start_on, disk, sync)
    assert daemon.stop() == 1
    assert run("--verify", data).returncode == 0

    daemon = start_on("none")
    assert daemon.connect().call("GET", "early") == b"saved"
    assert ("come back outdated" in daemon.log()) == (sync == "immediate")


WITHOUT_PRIVILEGES = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []


@pytest.mark.parametrize("sync, state", [("none", "ok"), ("periodic", "failing"), ("immediate", "failing")])
def test_a_data_dir_that_cannot_be_written_is_reported_at_the_start(start_on, data, sync, state):
    first = start_on(sync)
    first.connect().pipeline([("SET", "a", 1), ("SAVE",)])
    assert first.stop() == 0 and "cannot write" not in first.log()
    data.chmod(0o500)
    daemon = start_on(sync, prefix=WITHOUT_PRIVILEGES)
    before_ready = daemon.log().partition(" is ready")[0]
    assert f"user {os.geteuid()} cannot write to the data directory {data}: Permission denied" in before_ready
    client = daemon.connect()
    assert (client.call("GET", "a"), client.stats()["persistence"]) == (b"1", state)
    data.chmod(0o700)
    assert client.call("SAVE") == "OK" and client.stats()["persistence"] == "ok"


def move(data):
    data.rename(data.with_name("old"))


def replace(data):
    move(data)
    data.mkdir(exist_ok=True)


def delete_files(pattern):
    return lambda data: [file.unlink() for file in data.glob(pattern)]


@pytest.mark.parametrize("sync", ["none", "immediate"])
@pytest.mark.parametrize("mishap", [move, replace, shutil.rmtree])
def test_save_writes_to_where_the_path_leads(start_on, data, sync, mishap):
    daemon = start_on(sync)
    client = daemon.connect()
    client.pipeline([("SET", "a", 1), ("SAVE",)])
    mishap(data)
    assert client.pipeline([("SET", "b", 2), ("SAVE",)]) == ["OK", "OK"]
    assert "was moved, removed or replaced" in daemon.log()
    assert "in use by another mayfly" in run("--data-dir", data, "--port", free_port()).stderr
    daemon.kill()
    assert start_on(sync).connect().call("MGET", "a", "b") == [b"1", b"2"]


@pytest.mark.parametrize(
    "sync, mishap",
    [("immediate", replace), ("immediate", delete_files("journal-*")), ("periodic", delete_files("*"))],
)
def test_files_that_have_gone_come_back_unasked(start_on, data, sync, mishap):
    daemon = start_on(sync, "--sync-interval=100ms")
    client = daemon.connect()
    client.pipeline([("SET", "a", 1), ("SAVE",)])
    count = len(list(data.iterdir()))
    mishap(data)
    eventually(lambda: (data / "snapshot").exists() and len(list(data.iterdir())) == count)
    client.call("SET", "b", 2)
    # If the save was still under way, b is in both files.
    eventually(lambda: re.search("database 0: [23] values", run("--verify", data).stdout))
    daemon.kill()
    assert start_on(sync).connect().call("MGET", "a", "b") == [b"1", b"2"]


def test_a_directory_that_is_put_in_place_is_loaded_or_kept(start_on, data, tmp_path):
    def put_backup_in_place():
        shutil.rmtree(data)
        shutil.copytree(tmp_path / "backup", data)

    client = start_on("none").connect()
    client.pipeline([("SET", "a", "backed up"), ("SAVE",)])
    shutil.copytree(data, tmp_path / "backup")
    client.pipeline([("SET", "a", "later"), ("SAVE",)])
    put_backup_in_place()
    assert client.pipeline([("LOAD",), ("GET", "a"), ("SAVE",)]) == ["OK", b"backed up", "OK"]
    assert os.listdir(data) == ["snapshot"]
    put_backup_in_place()
    assert client.call("SAVE") == "OK"
    assert (data / "snapshot.stray-1").read_bytes() == (tmp_path / "backup" / "snapshot").read_bytes()


def test_a_copy_of_the_last_snapshot_that_is_put_back_waits_for_load(start_on, data, tmp_path):
    client = start_on("immediate").connect()
    client.pipeline([("SET", "a", "backed up"), ("SAVE",)])
    shutil.copy2(data / "snapshot", tmp_path / "backup")
    client.call("SET", "a", "later")
    (tmp_path / "backup").replace(data / "snapshot")
    delete_files("journal-*")(data)
    time.sleep(1.2)  # the files are looked at every second
    assert client.pipeline([("LOAD",), ("GET", "a")]) == ["OK", b"backed up"]


def test_a_path_that_leads_to_no_directory_fails_the_save(start_on, data):
    client = start_on("none").connect()
    move(data)
    data.write_text("a file")
    assert "Not a directory" in client.call("SAVE")
    data.unlink()
    assert client.call("SAVE") == "OK" and (data / "snapshot").exists()
