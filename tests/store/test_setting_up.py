"""A folder as a remote, and what `xtrace doctor` says of each remote."""

import pytest
from helpers.cache_servers import CASD, NGINX, casd, free_port, nginx
from helpers.checkouts import COPY
from helpers.workspace import need

import xtrace


def test_a_folders_path_is_a_remote(checkout, tmp_path):
    (shared := tmp_path / "shared 100%25").mkdir()
    first = checkout("")
    first.copy(flags=("--remote", str(shared)))
    first.flush()
    by_url, by_setting = checkout(shared.as_uri()), checkout("", {"xtrace.toml": f'remote = "../../{shared.name}"'})
    assert [by_url.copy()["outcome"], by_setting.copy()["outcome"]] == ["hit", "hit"]


@pytest.mark.parametrize(
    ("name", "fault"), [("typo", "does not exist; create the folder first"), ("in", "is not a folder")]
)
def test_a_path_that_is_no_folder_is_an_error(checkout, name, fault):
    machine = checkout("")
    message = f"the remote {machine.root}/{name} {fault}"
    for words in (
        ["--cache", "--remote", f"./{name}", "--", *COPY],
        ["cache", "flush", "--remote", machine.root / name],
    ):
        done = machine.xtrace(*words, check=False)
        assert (done.returncode, done.stderr) == (125, f"xtrace: {message}\n")
    assert sorted(path.name for path in machine.root.iterdir()) == [".git", "in"]
    with pytest.raises(xtrace.XtraceError, match=message):
        xtrace.Cache(machine.root / "store", remotes=[str(machine.root / name)])


def test_the_doctor_tries_each_remote(workspace, tmp_path):
    need(NGINX, CASD)
    rules = """location /locked/ { if ($http_authorization != "Bearer right") { return 401 "unknown token"; } }
        location /read/ { limit_except GET { deny all; } }
        location /forgets/ { if ($request_method = PUT) { return 201; } }"""

    def findings(*remotes, flags=(), token="wr0ng"):
        flags = [*flags, *(f"--remote={remote}" for remote in remotes)]
        done = workspace.xtrace(
            "doctor", *flags, check=False, env={"XTRACE_REMOTE_TOKEN": token, "XTRACE_REMOTE_TIMEOUT": "20"}
        )
        return done.returncode, [line for line in done.stdout.splitlines() if line.split()[1] == "remote"]

    with nginx(tmp_path / "nginx", rules) as http, casd(tmp_path / "casd") as cas:
        status, lines = findings(f"{http.url}/locked", cas.url, workspace.root, token="right")
        assert (status, [line.endswith("took a test entry and gave it back") for line in lines]) == (0, [True] * 3)
        causes = {
            f"http://127.0.0.1:{free_port()}": "cannot be read: it cannot be reached: Connection refused",
            f"{http.url}/locked": "status 401 (check remote-token or remote-headers): unknown token",
            f"{http.url}/read": "can be read but not written: it answered PUT with HTTP status 403",
            f"{http.url}/forgets": "took a test entry, but then did not have it",
            tmp_path / "absent": "does not exist",
        }
        status, lines = findings(*causes)
        assert status == 1
        for line, (remote, cause) in zip(lines, causes.items(), strict=True):
            assert (line.startswith("FAILED"), str(remote) in line, cause in line) == (True, True, True), line
        status, (line,) = findings(f"{http.url}/read", flags=["--remote-read-only"])
        assert (status, "nothing was written" in line) == (0, True)
