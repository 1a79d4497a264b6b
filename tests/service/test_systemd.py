"""The package in a booted container, which has no network and no checkout."""

import shutil
import subprocess
from pathlib import Path

import pytest
from certificates import issue
from harness import BINARY, Client, eventually
from releases import OLD_BINARY, skip_without_old_release
from system import ROOT, VERSION, assert_scripts_and_compression_work, attempt, children, run

CONFIG = "/etc/mayfly/mayfly.ini"
SOCKET = "/run/mayfly/mayfly.sock"
DROP_IN = "/etc/systemd/system/mayfly.service.d/test.conf"
PING = ("mayfly", "--config", CONFIG, "--ping")


class Machine:
    def __init__(self, folder):
        self.root = folder / "root"
        run("cp", "-a", "--reflink=auto", ROOT, self.root)
        with (folder / "console.log").open("w") as console:
            self.process = subprocess.Popen(
                ["systemd-nspawn", "--boot", "--register=no", "--keep-unit", "--private-network"]
                + ["--link-journal=no", "--console=pipe", "--machine=mayfly-test", "--directory", self.root],
                stdin=subprocess.DEVNULL,
                stdout=console,
                stderr=console,
            )
        self.leader = None

    def has_booted(self):
        assert self.process.poll() is None, (self.root.parent / "console.log").read_text()
        for pid in children(self.process.pid):
            if Path(f"/proc/{pid}/root/run/dbus/system_bus_socket").exists():
                self.leader = pid
        if not self.leader:
            return False
        return self.attempt("systemctl", "is-system-running", "--wait").stdout in ("running\n", "degraded\n")

    def stop(self):
        self.process.terminate()
        try:
            self.process.wait(60)
        finally:
            self.process.kill()
        shutil.rmtree(self.root)

    def inside(self, command):
        return ("nsenter", "--all", "--target", self.leader, "env", "-i", "PATH=/usr/sbin:/usr/bin", *command)

    def run(self, *command, **options):
        return run(*self.inside(command), **options)

    def attempt(self, *command, **options):
        return attempt(*self.inside(command), **options)

    def path(self, name):
        return Path(f"/proc/{self.leader}/root{name}")

    def type(self, lines, to=("127.0.0.1", 7411)):
        return self.run("nc", "-N", *to, input=lines + "\n")

    def show(self, name):
        return self.run("systemctl", "show", "--value", "--property", name, "mayfly")

    def log(self, *options):
        this_run = f"_SYSTEMD_INVOCATION_ID={self.show('InvocationID')}"
        return self.run("journalctl", "--output=cat", this_run, *options)

    def configure(self, lines):
        with self.path(CONFIG).open("a") as file:
            file.write(lines + "\n")

    def override(self, *lines):
        self.path(DROP_IN).parent.mkdir(exist_ok=True)
        self.path(DROP_IN).write_text("\n".join(["[Service]", *lines, ""]))
        self.run("systemctl", "daemon-reload")

    def install(self, package="/root/mayfly.deb"):
        """Fails if dpkg asks a question."""
        self.run("dpkg", "--install", package)

    def uninstall(self):
        print(self.run("journalctl", "--unit=mayfly", "--lines=20"))
        self.attempt("systemctl", "reset-failed")
        self.path(DROP_IN).unlink(missing_ok=True)
        self.run("dpkg", "--purge", "mayfly")

    def packages_in_use(self):
        """Those whose libraries the daemon has loaded."""
        maps = self.path(f"/proc/{self.show('MainPID')}/maps").read_text()
        patterns = {f"*/{Path(word).name}" for word in maps.split() if ".so" in word}
        return {line.split(":")[0] for line in self.run("dpkg-query", "--search", *patterns).splitlines()}

    def packages_depended_on(self):
        without_lists = ("apt-cache", "--option=Dir::Etc::SourceList=/dev/null")
        return set(self.run(*without_lists, "depends", "--recurse", "--important", "mayfly").split())


@pytest.fixture(scope="module")
def booted(tmp_path_factory):
    machine = Machine(tmp_path_factory.mktemp("machine"))
    try:
        eventually(machine.has_booted, 90)
        (package,) = Path(BINARY).parent.glob(f"mayfly_{VERSION}_*.deb")
        shutil.copy(package, machine.path("/root/mayfly.deb"))
        yield machine
    finally:
        machine.stop()


@pytest.fixture
def machine(booted):
    """With the package freshly installed."""
    booted.install()
    yield booted
    booted.uninstall()


@pytest.fixture
def old_machine(booted):
    """With release 1.0.0 freshly installed."""
    skip_without_old_release()
    (package,) = OLD_BINARY.parent.glob("mayfly_1.0.0_*.deb")
    shutil.copy(package, booted.path("/root/old.deb"))
    booted.install("/root/old.deb")
    yield booted
    booted.uninstall()


def test_it_starts_reloads_and_keeps_its_data_over_a_restart(machine):
    assert (machine.show("ActiveState"), machine.show("UnitFileState")) == ("active", "enabled")
    assert machine.show("StatusText") == "Serving"
    assert machine.type("SET kept warm") == "+OK"
    assert machine.log("--priority=warning") == ""
    machine.run(*PING)

    first_pid = machine.show("MainPID")
    machine.configure("[cache]\nmax_items = 77\n[server]\nthreads = 7")
    machine.run("systemctl", "reload", "mayfly")
    eventually(lambda: "threads has changed" in machine.log("--priority=warning..warning"))
    eventually(lambda: '"max_items":77' in machine.type("STATS"))
    assert machine.show("MainPID") == first_pid

    machine.run("systemctl", "restart", "mayfly")
    assert machine.show("MainPID") != first_pid
    assert machine.type("GET kept") == '"warm"'
    machine.run("systemctl", "stop", "mayfly")
    assert machine.show("Result") == "success"
    assert machine.attempt(*PING).returncode == 1


def test_it_is_confined_and_only_its_group_can_use_the_socket(machine):
    status = machine.path(f"/proc/{machine.show('MainPID')}/status").read_text()
    assert f"Uid:\t{machine.run('id', '-u', 'mayfly')}\t" in status and "Seccomp:\t2" in status
    score = machine.run("systemd-analyze", "security", "mayfly").splitlines()[-1].split(": ")[1].split()[0]
    assert float(score) < 1.2
    assert machine.run("systemd-analyze", "verify", "--man=no", "mayfly.service", "mayfly.socket") == ""
    modes = machine.run("stat", "--format=%a %U:%G", SOCKET, CONFIG, "/var/lib/mayfly")
    assert modes.splitlines() == ["660 mayfly:mayfly", "640 root:mayfly", "700 mayfly:mayfly"]

    nobody, talk = ("setpriv", "--reuid=nobody", "--regid=nogroup"), ("nc", "-N", "-U", SOCKET)
    assert machine.run(*nobody, "--groups=mayfly", *talk, input="PING\n") == "+PONG"
    assert "denied" in machine.attempt(*nobody, "--clear-groups", *talk, input="PING\n").stderr


def test_scripts_run_and_are_stopped_within_the_confinement(machine):
    assert machine.type('EVAL "return cjson.decode(ARGV[1])" 0 [7]') == "[7]"
    assert machine.type("CONFIG SET script_timeout 50ms") == "+OK"
    assert "script_timeout" in machine.type("""EVAL "('a'):rep(300):find(('.-'):rep(30) .. 'b')" 0""")


def test_a_bad_file_fails_the_reload_and_is_not_tried_again_and_again(machine):
    machine.configure("max_memroy = 1gb")
    assert machine.attempt("systemctl", "reload", "mayfly").returncode != 0
    eventually(lambda: "did you mean max_memory" in machine.run("journalctl", "--priority=err"))
    assert machine.type("PING") == "+PONG"
    assert machine.attempt("systemctl", "restart", "mayfly").returncode != 0
    assert (machine.show("ActiveState"), machine.show("NRestarts")) == ("failed", "0")


def test_a_password_from_a_credential_and_every_listener(machine):
    machine.path("/etc/mayfly/password").write_text("hush\n")
    machine.path("/etc/mayfly/password").chmod(0o600)
    machine.override(
        "LoadCredential=password:/etc/mayfly/password",
        "Environment=MAYFLY_PASSWORD_FILE=/run/credentials/%n/password",
    )
    machine.path("/etc/hosts").write_text("127.0.0.1 localhost\n")
    issue(machine.path("/etc/mayfly"), "tls")
    machine.run("install", "-m", "640", "-g", "mayfly", "/etc/mayfly/tls.key", "/etc/mayfly/shared.key")
    machine.configure("tls_cert = /etc/mayfly/tls.crt\ntls_key = /etc/mayfly/shared.key")
    machine.configure("[server]\nbind = localhost\ntls_port = 7412\nhttp_port = 7413\nmemcached_port = 7414")
    machine.run("systemctl", "restart", "mayfly")
    machine.run("systemctl", "reload", "mayfly")
    eventually(lambda: "reloaded the settings and the certificates" in machine.log())
    assert machine.type("GET key").startswith("-NOAUTH")
    assert machine.type("AUTH hush\nGET key").split() == ["+OK", "null"]
    assert "hush" not in machine.run("journalctl")
    closed = ["--socket=none", "--port=off"]
    for setting in ("--tls-port", "--memcached-port", "--http-port"):
        machine.run(*PING, *closed)
        closed.append(f"{setting}=off")


def test_a_password_file_changes_by_a_reload_and_no_start_goes_without_it(machine):
    def put(passwords):
        machine.run("install", "-m400", "-omayfly", "/dev/stdin", "/etc/mayfly/password", input=passwords)
        machine.run("systemctl", "reload", "mayfly")

    machine.configure("[security]\npassword_file = /etc/mayfly/password")
    put("former\n")
    eventually(lambda: machine.type("PING").startswith("-NOAUTH"))
    put("latter\nformer\n")
    eventually(lambda: machine.type("AUTH latter\nAUTH former").split() == ["+OK", "+OK"])
    machine.path("/etc/mayfly/password").unlink()
    assert machine.attempt("systemctl", "restart", "mayfly").returncode != 0


def test_with_the_socket_unit_a_client_waits_out_a_stop(machine):
    machine.type("SET kept warm")
    machine.run("systemctl", "stop", "mayfly")
    machine.run("systemctl", "enable", "--now", "mayfly.socket")
    for to in [("127.0.0.1", 7411), ("-U", SOCKET), ("-U", SOCKET)]:
        assert machine.show("ActiveState") == "inactive"
        assert machine.type("GET kept", to) == '"warm"'
        machine.run("systemctl", "reload", "mayfly")
        machine.run("systemctl", "stop", "mayfly.service")
    machine.install()
    assert machine.type("GET kept", ("-U", SOCKET)) == '"warm"'


def test_the_watchdog_replaces_a_daemon_that_hangs(machine):
    machine.override("WatchdogSec=2", "WatchdogSignal=SIGKILL")
    machine.run("systemctl", "restart", "mayfly")
    first_feeding = machine.show("WatchdogTimestampMonotonic")
    eventually(lambda: machine.show("WatchdogTimestampMonotonic") != first_feeding)
    machine.run("systemctl", "kill", "--signal=SIGSTOP", "mayfly")
    eventually(lambda: machine.show("NRestarts") != "0" and machine.show("ActiveState") == "active")
    assert machine.type("PING") == "+PONG"


def test_an_upgrade_from_a_running_1_0_0_keeps_settings_and_data(old_machine):
    machine, values = old_machine, {f"key:{number}": b"%d" % number for number in range(1000)}
    machine.configure("[cache]\nmax_memory = 8mb\n[security]\npassword = hush")
    machine.run("systemctl", "restart", "mayfly")
    settings = machine.path(CONFIG).read_text()
    with Client(machine.path(SOCKET)) as client:
        assert client.call("AUTH", "hush") == "OK" and client.stats()["version"] == "1.0.0"
        client.pipeline([("SET", key, value, "1h") for key, value in values.items()])

    machine.install()
    assert machine.path(CONFIG).read_text() == settings
    assert machine.run("stat", "--format=%a %U:%G", CONFIG) == "640 root:mayfly"
    assert machine.run("dpkg-query", "--show", "mayfly").split() == ["mayfly", VERSION]
    assert (machine.show("UnitFileState"), machine.show("NeedDaemonReload")) == ("enabled", "no")
    with Client(machine.path(SOCKET)) as client:
        assert client.call("AUTH", "hush") == "OK" and client.stats()["version"] == VERSION
        assert client.call("MGET", *values) == list(values.values()) and client.call("TTL", "key:0") > 3000
        assert_scripts_and_compression_work(client)
    assert machine.log("--priority=warning") == ""
    assert {"lua-cjson", "libzstd1"} < machine.packages_in_use() <= machine.packages_depended_on()

    machine.run("dpkg", "--purge", "mayfly")
    assert not machine.path(CONFIG).exists()


def test_a_reinstall_keeps_settings_and_data_and_a_purge_leaves_nothing(machine):
    machine.configure("[cache]\nmax_items = 5000")
    with Client(machine.path(SOCKET)) as client:
        client.pipeline([("SET", number, number) for number in range(1000)])
    machine.install()
    with Client(machine.path(SOCKET)) as client:
        assert (client.call("DBSIZE"), client.stats()["max_items"]) == (1000, 5000)

    machine.run("dpkg", "--remove", "mayfly")
    assert not machine.path(SOCKET).exists() and machine.path("/var/lib/mayfly/snapshot").exists()
    machine.install()
    assert machine.type("DBSIZE") == "1000"

    machine.run("dpkg", "--purge", "mayfly")
    for name in (CONFIG, "/var/lib/mayfly", "/etc/systemd/system/multi-user.target.wants/mayfly.service"):
        assert not machine.path(name).exists() and not machine.path(name).is_symlink()


def test_it_installs_and_runs_scripts_beside_the_luajit_that_nginx_needs(booted, tmp_path):
    """Last in this file, since the machine keeps that LuaJIT."""
    packages = ("libluajit2-5.1-common", "libluajit2-5.1-2")
    if attempt("apt-cache", "show", *packages).returncode != 0:
        pytest.skip("this release has only one build of LuaJIT")
    run("apt-get", "download", *packages, cwd=tmp_path)
    booted.run("dpkg", "--purge", "libluajit-5.1-2", "libluajit-5.1-common")
    for package in packages:
        shutil.copy(next(tmp_path.glob(f"{package}_*.deb")), booted.path("/root/luajit.deb"))
        booted.install("/root/luajit.deb")
    booted.install()
    assert booted.type('EVAL "return cjson.decode(ARGV[1])" 0 [7]') == "[7]"
    assert "libluajit2-5.1-2" in booted.packages_in_use()
    booted.uninstall()
