"""Flags, environment and INI file, as the real binary reads them."""

import configparser
import os
import re
import subprocess
from pathlib import Path

import pytest

SAMPLE = Path(__file__).parents[2] / "conf" / "mayfly.ini"
CLEAN = "[server]\nport = 7500\n\n[cache]\nmax_memory = 1.5gb\n\n[persistence]\ndata_dir = /srv/café\n"


def run(*flags, **variables):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("MAYFLY_")}
    command = [os.environ["MAYFLY"], *map(str, flags)]
    return subprocess.run(
        command, env=environment | variables, capture_output=True, encoding="utf-8", timeout=30
    )


def checked(*flags, **variables):
    result = run("--check-config", *flags, **variables)
    assert result.returncode == 0, result.stderr
    printed = configparser.ConfigParser(interpolation=None)
    printed.read_string(result.stdout)
    return {key: value for section in printed.values() for key, value in section.items()}


@pytest.fixture
def ini(tmp_path):
    return tmp_path / "mayfly.ini"


def test_help_and_version_go_to_standard_output():
    usage, version = run("--help"), run("--version")
    assert (usage.returncode, usage.stderr, version.returncode) == (0, "", 0)
    assert "--max-memory" in usage.stdout
    assert re.match(r"mayfly \d+\.\d+\.\d+", version.stdout)


def test_the_sample_gives_the_defaults_also_with_every_line_switched_on(ini):
    ini.write_text(re.sub(r"(?m)^# (\w+ = )", r"\1", SAMPLE.read_text()))
    assert checked("--config", SAMPLE) == checked("--config", ini) == checked()


def test_a_flag_beats_the_environment_which_beats_the_file(ini):
    ini.write_text("max_items = 1\nmax_clients = 1\nthreads = 1\n")
    settings = checked("--threads=3", MAYFLY_CONFIG=str(ini), MAYFLY_THREADS="2", MAYFLY_MAX_CLIENTS="2")
    assert [settings[key] for key in ("max_items", "max_clients", "threads")] == ["1", "2", "3"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_a_file_from_windows_reads_the_same(ini, encoding):
    ini.write_bytes(CLEAN.replace("\n", "\r\n").encode(encoding))
    settings = checked("--config", ini)
    assert [settings[key] for key in ("port", "max_memory", "data_dir")] == ["7500", "1536mb", '"/srv/café"']


@pytest.mark.parametrize("mode", [[], ["--check-config"]])
def test_a_bad_file_stops_with_one_line(ini, mode):
    ini.write_text("[cache]\n\nmax_memroy = 1g\n")
    result = run("--config", ini, *mode)
    assert result.returncode > 0
    assert result.stdout == ""
    [line] = result.stderr.splitlines()
    assert f"{ini}:3: unknown setting 'max_memroy'; did you mean max_memory?" in line


def test_a_misspelt_variable_is_only_a_warning():
    result = run("--check-config", MAYFLY_MAX_ITEM="5", MAYFLY_PORT="tcp://127.0.0.1:80")
    assert result.returncode == 0
    [line] = result.stderr.splitlines()
    assert "did you mean MAYFLY_MAX_ITEMS?" in line


def test_the_password_is_not_printed(tmp_path):
    secret = tmp_path / "secret"
    secret.write_text("hunter2\n")
    result = run("--check-config", "--password-file", secret)
    assert result.returncode == 0
    assert "(hidden)" in result.stdout
    assert "hunter2" not in result.stdout + result.stderr
