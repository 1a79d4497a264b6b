"""redis-cli, iredis, redis-benchmark and the Prometheus exporter."""

import contextlib
import csv
import http.client
import re

from harness import PATIENCE_SECONDS, encode, eventually, free_port
from programs import example, output_with, run, running


def aimed(program, server):
    login = ["-a", server.password] if server.password else []
    return program, "-h", "127.0.0.1", "-p", server.port, *login


def fill(server, count):
    keys = [f"key:{number}" for number in range(count)]
    server.client.pipeline(("SET", key, "value") for key in keys)
    return keys


def test_cli_in_both_versions_of_resp(server):
    for version in "-2", "-3":
        script = "SET greeting 'hello world' 10m\nMGET greeting missing\nHELLO\n"
        output = run(*aimed("redis-cli", server), version, "--no-raw", input=script)
        assert output.startswith('OK\n1) "hello world"\n2) (nil)\n')
        assert ('1# "server" => "mayfly"' in output) == (version == "-3")


def test_cli_scan(server):
    keys = fill(server, 3000)
    assert set(run(*aimed("redis-cli", server), "--scan").split()) == set(keys)
    assert len(set(run(*aimed("redis-cli", server), "--scan", "--pattern", "key:?").split())) == 10


def test_cli_pipe_takes_resp_and_lines(server):
    requests = "".join(encode("SET", f"resp:{n}", n).decode() + f"SET line:{n} {n}\r\n" for n in range(25000))
    assert "errors: 0, replies: 50000" in run(*aimed("redis-cli", server), "--pipe", input=requests)
    assert server.client.call("DBSIZE") == 50000


def test_cli_stat(server, tmp_path):
    fill(server, 123)
    path = tmp_path / "output"
    command = "stdbuf", "-oL", *aimed("redis-cli", server), "--stat", "-i", "0.05"
    with path.open("w") as output, running(*command, stdout=output):
        row = output_with(path, "(+1)").splitlines()[2]
    assert re.match(r"123 +[\d.]+[BKM] +2 +0 +\d+ \(\+0\) +2 *$", row), row


def test_cli_finds_the_largest_keys(server):
    fill(server, 100)
    server.client.call("SET", "large", "x" * 5000)
    usage = server.client.call("MEMORY", "USAGE", "large")
    assert 5000 < usage <= 5000 * 1.125  # it is rounded up to a size class
    for option, size in ("--bigkeys", 5000), ("--memkeys", usage):
        output = run(*aimed("redis-cli", server), option)
        assert re.search(rf"Biggest string found .*large.* has {size} bytes", output)


def test_cli_finds_the_hottest_key(server):
    fill(server, 100)
    server.client.pipeline([("GET", "key:7")] * 1000)
    summary = run(*aimed("redis-cli", server), "--hotkeys").partition("summary")[2]
    assert "key:7" in re.search("hot key found.*", summary)[0]


def test_cli_shutdown(daemon):
    assert run("redis-cli", "-p", daemon.port, "SHUTDOWN").strip() == ""
    assert daemon.process.wait(PATIENCE_SECONDS) == 0


def test_iredis_peeks_at_each_type(server, tmp_path):
    writes = "SET string v", "HSET hash f v", "SADD set v", "ZADD zset 1 v", "RPUSH list v"
    server.client.pipeline(map(str.split, writes))
    keys = [line.split()[1] for line in writes]
    script = "".join(f"PEEK {key}\n" for key in keys)
    output = run(*aimed("iredis", server), "--no-raw", input=script, environment={"HOME": str(tmp_path)})
    assert re.findall(r"key: (\w+)", output) == keys and "ERR" not in output
    assert server.client.stats()["unknown_commands"] == 0


def test_benchmark(server):
    output = run(*aimed("redis-benchmark", server), "-t", "ping,set,get", "-n", "2000", "--csv")
    rows = csv.DictReader(output.splitlines())
    assert [row["test"] for row in rows] == ["PING_INLINE", "PING_MBULK", "SET", "GET"]
    assert server.client.stats()["hits"] == 2000


def scrape(port):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE_SECONDS)
    with contextlib.closing(connection), contextlib.suppress(ConnectionRefusedError):
        connection.request("GET", "/metrics")
        lines = connection.getresponse().read().decode().splitlines()
        samples = (line.rsplit(" ", 1) for line in lines if not line.startswith("#"))
        return {name: float(value) for name, value in samples}


def test_prometheus_exporter(server):
    fill(server, 7)
    server.client.pipeline([("MGET", "key:1", "key:2", "missing"), ("CONFIG", "SET", "maxmemory", "64mb")])
    server.client.call("LPUSH", "key:1", "no list")
    port = free_port()
    words = example("clients.md", "Prometheus", "sh", server.port).split()
    command = [word.replace("127.0.0.1:9121", f"127.0.0.1:{port}") for word in words]
    with running(*command, environment={"REDIS_PASSWORD": server.password or ""}):
        metrics = eventually(lambda: scrape(port))
    expected = {
        "redis_up": 1,
        'redis_exporter_last_scrape_error{err=""}': 0,
        'redis_db_keys{db="db0"}': 7,
        "redis_keyspace_hits_total": 2,
        "redis_keyspace_misses_total": 1,
        "redis_evicted_keys_total": 0,
        'redis_commands_total{cmd="mget"}': 1,
        'redis_commands_failed_calls_total{cmd="lpush"}': 1,
        'redis_errors_total{err="WRONGTYPE"}': 1,
        "redis_connected_clients": 2,
        "redis_memory_max_bytes": 64 << 20,
        "redis_config_maxmemory": 64 << 20,
    }
    assert {name: metrics.get(name) for name in expected} == expected
    assert metrics["redis_memory_used_bytes"] > metrics["redis_memory_used_dataset_bytes"] > 0
    assert metrics["redis_mem_fragmentation_ratio"] > 0
