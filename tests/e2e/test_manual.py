"""docs/mayfly.1 says what --help says, which comes from the settings table."""

import re
import subprocess
from pathlib import Path

from harness import BINARY

PAGE = (Path(__file__).parents[2] / "docs/mayfly.1").read_text().replace("\\-", "-")


def help_text():
    text = subprocess.run([BINARY, "--help"], capture_output=True, text=True, check=True).stdout
    return re.sub(r"\n {20,}", "  ", text)


def test_the_settings_are_those_of_the_table():
    expected = []
    for line in help_text().splitlines():
        if line.startswith("["):
            expected.append(f".SS {line}")
        elif expected and (match := re.fullmatch(r"([* ]) (--\S+) (\S+) +(.*) \((.*)\)", line)):
            mark, flag, placeholder, meaning, default = match.groups()
            expected += [".TP", f'.BI {flag} " {placeholder}"', f"{meaning}."]
            expected.append(f"Default: {default}." + " Live." * (mark == "*"))
    assert PAGE[PAGE.index(".SS [") : PAGE.index(".SH SIGNALS")].splitlines() == expected


def test_the_other_flags_are_there():
    options = PAGE[PAGE.index(".SH OPTIONS") : PAGE.index(".SH SETTINGS")]
    listed = re.findall(r"^  (?:-\w, )?(--[\w-]+)", help_text().split("\n[")[0], re.MULTILINE)
    assert re.findall(r"--[\w-]+", options) == listed
