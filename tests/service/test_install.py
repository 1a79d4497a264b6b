import pytest
from harness import clean_environment
from system import CHECKOUT, run


@pytest.fixture
def make():
    # This runs as root, so it installs what is built already and builds nothing in the checkout.
    environment = {name: value for name, value in clean_environment().items() if "MAKE" not in name}
    return lambda *words: run("make", "-C", CHECKOUT, "MAKE=:", "SETUP=:", *words, env=environment)


def files_under(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file())


def test_destdir_and_an_existing_config(make, tmp_path):
    stage = tmp_path / "with a blank"
    make("install", f"DESTDIR={stage}")
    assert [name for name in files_under(stage) if "/doc/" not in name] == [
        "etc/mayfly/mayfly.ini",
        "usr/local/bin/mayfly",
        "usr/local/lib/systemd/system/mayfly.service",
        "usr/local/lib/systemd/system/mayfly.socket",
        "usr/local/lib/sysusers.d/mayfly.conf",
        "usr/local/share/man/man1/mayfly.1",
    ]
    unit = (stage / "usr/local/lib/systemd/system/mayfly.service").read_text()
    assert "ExecStart=/usr/local/bin/mayfly --config /etc/mayfly/mayfly.ini\n" in unit
    assert "/usr/bin/" not in unit and str(stage) not in unit
    run("mandoc", "-T", "lint", "-W", "warning", stage / "usr/local/share/man/man1/mayfly.1")

    config = stage / "etc/mayfly/mayfly.ini"
    settings = run(stage / "usr/local/bin/mayfly", "--config", config, "--check-config").splitlines()
    assert {"socket = /run/mayfly/mayfly.sock", "data_dir = /var/lib/mayfly"} <= set(settings)

    config.write_text("port = 7500\n")
    make("install", f"DESTDIR={stage}")
    make("uninstall", f"DESTDIR={stage}")
    assert files_under(stage) == ["etc/mayfly/mayfly.ini"]
    assert config.read_text() == "port = 7500\n"


def test_a_prefix_of_its_own_holds_the_config_too(make, tmp_path):
    make("install", f"PREFIX={tmp_path}")
    unit = (tmp_path / "lib/systemd/system/mayfly.service").read_text()
    assert f"ExecStart={tmp_path}/bin/mayfly --config {tmp_path}/etc/mayfly/mayfly.ini\n" in unit
    make("uninstall", f"PREFIX={tmp_path}")
    assert files_under(tmp_path) == ["etc/mayfly/mayfly.ini"]
