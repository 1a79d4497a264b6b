""".ci/setup with the real apt and dpkg, on a root and a repository of a few empty packages."""

import pytest
from harness import clean_environment
from system import CHECKOUT, attempt, run

# As Debian's two builds of LuaJIT stand to each other, and to nginx.
PACKAGES = {
    "jit": "Conflicts: jit2",
    "jit2": "Conflicts: jit",
    "jit-dev": "Depends: jit",
    "jit2-dev": "Depends: jit2",
    "web-server": "Depends: jit2",
    "tool": "Provides: virtual-tool",
}
EITHER = "jit-dev|jit2-dev"


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    folder = tmp_path_factory.mktemp("repository")
    for name, relation in PACKAGES.items():
        control = folder / name / "DEBIAN/control"
        control.parent.mkdir(parents=True)
        fields = f"Package: {name}\nVersion: 1\nArchitecture: all\nMaintainer: none\nDescription: none\n"
        control.write_text(f"{fields}{relation}\n")
        run("dpkg-deb", "--build", folder / name, folder)
    (folder / "Packages").write_text(run("dpkg-scanpackages", ".", cwd=folder) + "\n")
    return folder


class Root:
    """It starts with no package, and with no lists of packages."""

    def __init__(self, folder, repository):
        database = folder / "var/lib/dpkg"
        for name in ("etc/apt/preferences.d", "var/cache/apt", "var/lib/apt", "var/lib/dpkg", "var/log/apt"):
            (folder / name).mkdir(parents=True)
        (database / "status").touch()
        (folder / "etc/apt/sources.list").write_text(f"deb [trusted=yes] file:{repository} ./\n")
        (folder / "apt.conf").write_text(
            f'Dir "{folder}"; Dir::State::status "{database}/status"; APT::Sandbox::User "root";\n'
            f'DPkg::Options {{ "--root={folder}"; "--log={folder}/var/log/dpkg.log"; }};\n'
        )
        own = {"APT_CONFIG": str(folder / "apt.conf"), "DPKG_ADMINDIR": str(database), "LC_ALL": "C"}
        self.environment = clean_environment() | own

    def set_up(self, *packages):
        return attempt(CHECKOUT / ".ci/setup", *packages, env=self.environment)

    def installed(self):
        rows = run("dpkg-query", "--show", "-f", "${db:Status-Status} ${Package}\n", env=self.environment)
        return {row.split()[1] for row in rows.splitlines() if row.startswith("installed ")}


@pytest.fixture
def root(tmp_path, repository):
    return Root(tmp_path, repository)


def test_a_bare_system_gets_the_first_alternative(root):
    assert root.set_up("tool", EITHER).returncode == 0
    assert root.installed() == {"tool", "jit", "jit-dev"}


def test_the_alternative_is_taken_that_removes_nothing(root):
    root.set_up("web-server")
    assert root.set_up(EITHER, "tool").returncode == 0
    assert root.installed() == {"web-server", "jit2", "jit2-dev", "tool"}


def test_nothing_is_done_if_an_alternative_or_a_provider_is_there(root):
    root.set_up("jit2-dev", "tool")
    result = root.set_up(EITHER, "virtual-tool")
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")


@pytest.mark.parametrize("wanted", ["jit-dev", "jit-dev|jit"])
def test_a_conflict_removes_nothing_and_names_what_is_in_the_way(root, wanted):
    root.set_up("web-server")
    result = root.set_up("tool", wanted)
    assert result.returncode == 1 and "web-server" in result.stderr
    assert root.installed() == {"web-server", "jit2"}


def test_what_apt_says_of_a_failure_is_shown(root):
    result = root.set_up("absent")
    assert result.returncode == 1 and "Unable to locate package absent" in result.stderr
