"""Two machines that share results, through the command line."""

import json
import os
import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from helpers import stores as behaviours
from helpers.checkouts import COPY, read_through_choice
from helpers.stores import files_under, flip_a_bit, honestly
from helpers.workspace import need

from xtrace.lookup.result import decode_result, encode_result
from xtrace.store.index import ItemKind
from xtrace.store.local import LocalStore
from xtrace.store.protocol import Record


def published(checkout, url, **options):
    first = checkout(url, **options)
    assert first.copy()["outcome"] == "miss"
    first.flush()
    return first


def test_a_build_hits_from_another_checkout(checkout, server):
    need("gcc")
    sources = {
        "v.h": "#define V 7\n",
        "a.c": '#include "v.h"\nint a(void) { return V; }',
        "m.c": "int a(void); int main(void) { return a(); }",
    }
    steps = [("gcc", "-c", "a.c"), ("gcc", "-c", "m.c"), ("gcc", "a.o", "m.o", "-o", "m")]
    for machine, outcome in [(checkout(server.url, sources), "miss"), (checkout(server.url, sources), "hit")]:
        results = [machine.cached(*step) for step in steps]
        assert [(result["outcome"], result["warnings"]) for result in results] == [(outcome, [])] * 3
        assert machine.run("./m", check=False).returncode == 7
        machine.flush()
    machine.write("v.h", "#define V 8\n")
    assert [machine.cached(*step)["outcome"] for step in steps] == ["miss", "hit", "miss"]


def test_a_hit_with_many_outputs_is_four_requests_and_then_none(checkout, scripted):
    script = ("sh", "-c", "i=0; while [ $i -lt 200 ]; do i=$((i + 1)); echo $i >out$i; done")
    first, second = checkout(scripted.url), checkout(scripted.url)
    first.cached(*script)
    first.flush()
    for requests in (4, 0):
        scripted.requests.clear()
        assert (second.cached(*script)["outcome"], len(scripted.requests)) == ("hit", requests)
        for number in range(1, 201):
            assert (second.root / f"out{number}").read_text() == f"{number}\n"
            (second.root / f"out{number}").unlink()


def test_local_pathsets_without_a_local_result_lead_on_to_the_remote(checkout, scripted):
    second = checkout(scripted.url, {"in": "other"})
    second.copy()
    published(checkout, scripted.url)
    second.write("in", "content")
    assert second.copy()["outcome"] == "hit"


class RoundTrips:
    """Holds each answer back for a while, and counts the requests that arrive while it does as one round trip."""

    def __init__(self):
        self.count, self._waiting, self._turn = 0, 0, threading.Lock()

    def __call__(self, request):
        with self._turn:
            self.count += not self._waiting
            self._waiting += 1
        time.sleep(0.2)
        with self._turn:
            self._waiting -= 1
        honestly(request)


def test_augmentation_works_remotely_in_four_round_trips(checkout, scripted):
    first, second = checkout(scripted.url), checkout(scripted.url)
    for number in range(70):
        read_through_choice(first, number)
    first.flush()
    for number in (69, 0, 7):
        second.xtrace("cache", "clear")
        scripted.behaviour = round_trips = RoundTrips()
        result = read_through_choice(second, number)
        assert (result["outcome"], result["candidates"] <= 12) == ("hit", True)
        assert 3 <= round_trips.count <= 4


def test_two_writers_under_one_weak_fingerprint_cost_at_most_one_miss(checkout, scripted):
    writers = [checkout(scripted.url, remote_timeout="60") for _ in range(2)]
    # Each writer puts a result and a note at once, and then its pathset.
    barriers = iter([threading.Barrier(4, timeout=60)] * 4 + [threading.Barrier(2, timeout=60)] * 2)

    def both_read_before_either_writes(request):
        if request.command == "PUT" and "/ac/" in request.path:
            next(barriers).wait()
        honestly(request)

    scripted.behaviour = both_read_before_either_writes
    with ThreadPoolExecutor() as threads:
        list(threads.map(lambda writer, n: (read_through_choice(writer, n), writer.flush()), writers, range(2)))
    scripted.behaviour = honestly
    for outcomes in (["hit", "miss"], ["hit", "hit"]):
        reader = checkout(scripted.url)
        assert sorted(read_through_choice(reader, number)["outcome"] for number in range(2)) == outcomes
        reader.flush()


def test_a_result_for_this_processor_is_not_served_to_another(checkout, scripted, tmp_path):
    need("gcc", "unshare", "mount")
    this = Path("/proc/cpuinfo").read_text()
    other = re.sub(r"(?m)^((flags|Features)\s*:)", r"\1 another-feature", this)
    isolated = ("unshare", "--user", "--map-root-user", "--mount", "sh", "-ec")
    if checkout("").run(*isolated, "true", check=False).returncode:
        pytest.skip("user namespaces are not allowed")

    def outcomes(cpuinfo):
        (tmp_path / "cpuinfo").write_text(cpuinfo)
        script = f"""mount --bind {tmp_path}/cpuinfo /proc/cpuinfo
            for flag in -march=native -O1; do xtrace --no-server --cache --result ./$flag.json -- gcc $flag -c a.c; done
            xtrace cache flush"""
        machine = checkout(scripted.url, {"a.c": "int a;"})
        machine.run(*isolated, script)
        return [json.loads((machine.root / f"{flag}.json").read_text())["outcome"] for flag in ("-march=native", "-O1")]

    assert [outcomes(this), outcomes(this), outcomes(other)] == [["miss", "miss"], ["hit", "hit"], ["miss", "hit"]]


@pytest.mark.parametrize("flags", [("--cache-level", "local"), ("--remote-read-only",), ("--read-only",)])
def test_what_keeps_a_result_off_the_remote(checkout, scripted, flags):
    machine = checkout(scripted.url)
    machine.copy(flags=flags)
    machine.flush()
    assert {method for method, _ in scripted.requests} == (set() if "local" in flags else {"GET"})


@pytest.mark.parametrize("no_server", ["0", "1"])
def test_a_command_does_not_wait_for_its_upload(checkout, scripted, no_server):
    released = threading.Event()
    scripted.behaviour = lambda request: (request.command == "GET" or released.wait(120)) and honestly(request)
    machine = checkout(scripted.url, no_server=no_server, remote_timeout="120")
    try:
        machine.copy(timeout=20)
    finally:
        released.set()
    del machine.env["XTRACE_REMOTE"]
    machine.flush()
    assert checkout(scripted.url).copy()["outcome"] == "hit"


@pytest.mark.parametrize("no_server", ["0", "1"])
@pytest.mark.parametrize("failure", ["401", "500", "never"])
def test_a_failing_server_costs_a_build_one_warning(checkout, scripted, failure, no_server):
    scripted.behaviour = behaviours.never if failure == "never" else behaviours.with_status(int(failure))
    machine = checkout(scripted.url, no_server=no_server, remote_timeout="1")
    with ThreadPoolExecutor(2) as threads:
        results = list(threads.map(lambda number: machine.cached("cp", "in", f"out{number}"), range(6)))
    assert all((machine.root / f"out{number}").read_text() == "content" for number in range(6))
    assert sum(len(result["warnings"]) for result in results) == 1
    assert failure != "never" or len(scripted.requests) <= 4  # Two lookups.
    done = machine.xtrace("cache", "flush", check=False, env={"XTRACE_REMOTE_TIMEOUT": "0.2"})
    assert (done.returncode, "uploads stay queued" in done.stderr) == (1, True)


def test_a_corrupt_blob_ends_in_a_local_run(checkout, server):
    files = {"in": os.urandom(50_000)}
    published(checkout, server.url, files=files)
    flip_a_bit(max(files_under(server.data / "cas"), key=lambda path: path.stat().st_size))
    result = checkout(server.url, files).copy()
    assert (result["outcome"], len(result["warnings"])) == ("miss", 1)


@pytest.mark.parametrize("path", ["${ROOT}/../escaped", "{outside}/escaped", "${ROOT}/link/escaped", "${ROOT}/other"])
def test_a_result_cannot_write_outside_the_roots(checkout, machine, scripted, tmp_path, path):
    """The last path is harmless, and shows that a forged result is otherwise taken."""
    first = checkout(scripted.url)
    strong = first.copy()["strong"]
    first.flush()
    forger = machine(scripted.url)
    (record,) = forger.get_records([strong])
    result = decode_result(record.data)
    outputs = (result.outputs[0]._replace(path=path.replace("{outside}", str(tmp_path))),)
    forger.put_records({strong: Record(encode_result(result._replace(outputs=outputs)), record.blobs)})
    forger.close()
    victim = checkout(scripted.url)
    (victim.root / "link").symlink_to(tmp_path)
    if path.endswith("other"):
        assert victim.cached(*COPY)["outcome"] == "hit"
    else:
        assert victim.copy()["outcome"] == "miss"
        assert list(tmp_path.rglob("escaped")) == []


def test_no_secret_is_shown_or_kept(checkout, scripted, tmp_path):
    url = scripted.url.replace("//", "//me:s3cret@")
    machine = checkout("", remote_token="s3cret", remote_headers="X-Key: s3cret")
    scripted.behaviour = behaviours.with_status(401)
    reports = ("--trace", "trace", "--pathset", "pathset", "--result", "result")
    printed = [machine.xtrace("--cache", "--remote", url, *reports, "--", *COPY)]
    machine.env["XTRACE_REMOTE"] = url
    commands = ["show", "explain", "doctor", "cache stats", "cache flush", "server stop"]
    printed += [machine.xtrace(*command.split(), check=False) for command in commands]
    assert "401" in printed[0].stderr
    assert scripted.headers[0]["x-key"] == "s3cret"
    store = LocalStore(machine.env["XTRACE_DIR"])
    index = store.index
    values = [
        row.value
        for kind in ItemKind
        if kind != ItemKind.BLOB
        for key in index.keys(kind)
        for row in index.rows(kind, key, 99)
    ]
    store.close()
    kept = [path.read_bytes() for path in files_under(Path(tmp_path))]
    everything = b"".join([*((done.stdout + done.stderr).encode() for done in printed), *values, *kept])
    assert values
    assert b"s3cret" not in everything
    assert scripted.headers[0]["authorization"].split()[1].encode() not in everything


@pytest.mark.parametrize(
    "setting", ['remote = "http://me:s3cret/@host"', 'remote-token = ["s3cret"]', 'remote-headers = "s3cret"']
)
def test_a_malformed_setting_is_refused_and_not_repeated(checkout, setting):
    done = checkout("", {"xtrace.toml": setting}).xtrace("--cache", "--", *COPY, check=False)
    assert (done.returncode, "remote" in done.stderr, "s3cret" in done.stderr) == (125, True, False)
