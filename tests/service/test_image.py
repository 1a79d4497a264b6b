"""Builds the Dockerfile and runs the image. Clients come over a veth pair, as they do through `docker -p`."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
from pathlib import Path

import pytest
from certificates import issue
from harness import clean_environment, eventually
from namespaces import Network
from system import CHECKOUT, ROOT, VERSION, assert_scripts_and_compression_work, attempt, children, run

ENVIRONMENT = clean_environment() | {"BUILDAH_ISOLATION": "chroot"}
USER_ID = 7411


def storage_driver(folder):
    """Overlays save much copying, but cannot be put on top of one another."""
    has_overlays = "\toverlay\n" in Path("/proc/filesystems").read_text()
    return "overlay" if has_overlays and "overlay" not in run("stat", "-f", "-c", "%T", folder) else "vfs"


class Image:
    def __init__(self, folder):
        self.folder = folder
        places = ("--root", folder / "storage", "--runroot", folder / "run")
        self.buildah = ("buildah", "--storage-driver", storage_driver(folder), *places)

    def call(self, *arguments):
        return run(*self.buildah, *arguments, env=ENVIRONMENT, seconds=900)

    def build(self):
        base = self.call("from", "scratch")
        run("cp", "-a", "--reflink=auto", f"{ROOT}/.", self.call("mount", base))
        # The optimiser would take most of the time, and the package's tests run what it makes.
        self.call("config", "--env=CFLAGS=-O0 -g0 -fno-lto -U_FORTIFY_SOURCE", base)
        self.call("commit", "--rm", base, "base")
        argument = "--build-arg=BASE_IMAGE=localhost/base"
        self.call("bud", "--pull-never", "--format=docker", argument, "--tag=mayfly", CHECKOUT)
        self.config = json.loads(self.call("inspect", "--type=image", "mayfly"))["Docker"]["config"]

    def create_container(self):
        """It gets a volume of its own, as under Docker."""
        self.container = self.call("from", "--pull-never", "mayfly")

    def remove(self):
        self.call("rm", "--all")
        attempt("umount", self.folder / "storage/overlay")
        shutil.rmtree(self.folder)

    def command(self, network, options, program):
        return [*network.machine.prefix, *self.buildah, "run", *options, self.container, "--", *program]

    def is_healthy(self, network, options):
        kind, *program = self.config["Healthcheck"]["Test"]
        assert kind == "CMD"
        return attempt(*self.command(network, options, program), env=ENVIRONMENT).returncode == 0

    @contextlib.contextmanager
    def running(self, network, *options):
        command = self.command(network, options, self.config["Entrypoint"])
        process = subprocess.Popen(command, env=ENVIRONMENT, stdin=subprocess.DEVNULL)
        try:
            eventually(lambda: process.poll() is not None or self.is_healthy(network, options))
            daemon = process.pid
            while below := children(daemon):
                daemon = below[0]
            assert f"Uid:\t{USER_ID}\t" in Path(f"/proc/{daemon}/status").read_text()
            yield
            os.kill(daemon, signal.SIGTERM)
            assert process.wait(30) == 0
        finally:
            process.terminate()
            process.wait(30)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    image = Image(tmp_path_factory.mktemp("image"))
    try:
        image.build()
        yield image
    finally:
        image.remove()


@pytest.fixture
def network():
    with Network() as network:
        yield network


@pytest.fixture
def image(built):
    built.create_container()
    return built


def test_it_is_small(image):
    files = Path(image.call("mount", image.container))
    size = sum(path.stat().st_size for path in files.rglob("*") if path.is_file())
    assert size < 16 << 20


def test_the_documented_command_serves_and_keeps_its_data(image, network):
    assert list(image.config["Volumes"]) == ["/data"]
    options = ("--env=MAYFLY_PROTECTED_MODE=off", "--env=MAYFLY_MAX_MEMORY=8mb")
    assert not image.is_healthy(network, options)
    with image.running(network, *options), network.from_afar(7411) as client:
        assert client.call("SET", "kept", "warm") == "OK"
        assert client.stats()["max_memory"] == 8 << 20 and client.stats()["version"] == VERSION
        assert_scripts_and_compression_work(client)
    with image.running(network, *options), network.from_afar(7411) as client:
        assert client.call("GET", "kept") == b"warm"


def test_without_settings_a_client_is_told_what_to_set(image, network):
    with image.running(network), network.from_afar(7411) as client:
        assert "MAYFLY_PASSWORD" in client.read()


def test_a_password_from_a_secret(image, network, tmp_path):
    (tmp_path / "secret").write_text("hush\n")
    secret = (
        f"--volume={tmp_path}/secret:/run/secrets/mayfly:ro",
        "--env=MAYFLY_PASSWORD_FILE=/run/secrets/mayfly",
    )
    with image.running(network, *secret), network.from_afar(7411) as client:
        assert client.call("PING").startswith("NOAUTH")
        assert client.pipeline([("AUTH", "hush"), ("PING",)]) == ["OK", "PONG"]


def test_tls_finds_its_library(image, network, tmp_path):
    identity = issue(tmp_path, "tls")
    for path in (tmp_path, identity.key):
        os.chown(path, USER_ID, USER_ID)
    settings = ("PORT=off", "TLS_PORT=7412", "TLS_CERT=/tls/tls.crt", "TLS_KEY=/tls/tls.key")
    with image.running(
        network, f"--volume={tmp_path}:/tls", *(f"--env=MAYFLY_{setting}" for setting in settings)
    ):
        with network.from_nearby(7412) as client:
            assert "needs TLS" in client.type("PING")
