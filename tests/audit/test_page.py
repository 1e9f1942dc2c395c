"""The HTML report in a real browser, driven over Chromium's debugging pipe."""

import itertools
import json
import os
import shutil
import subprocess
from dataclasses import replace

import pytest
from helpers.workspace import need

import xtrace
from xtrace.audit.formats.html import render_recorded
from xtrace.history.entry import RunResult
from xtrace.model.timeline import FileFlow, Span, Timeline
from xtrace.record.run import Access

FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync", "--remote-debugging-pipe"),
)
HOSTILE = [
    "<img src=x onerror=window.broken=1>",
    "<",
    "script><script>window.broken=1<",
    "\"'><!--<script>",
    "{{ 7 * 7 }}&amp;",
    "right\u202eleft\nline",
    os.fsdecode(b"caf\xe9"),
]


class Browser:
    def __init__(self, process):
        self._process, self._numbers, self._unread, self._session = process, itertools.count(1), b"", {}
        self.events = []
        target = self.call("Target.createTarget", url="about:blank")["targetId"]
        self._session = self.call("Target.attachToTarget", targetId=target, flatten=True)
        for domain in ("Page", "Runtime", "Log", "Network"):
            self.call(f"{domain}.enable")

    def call(self, method, **params):
        number = next(self._numbers)
        request = {"id": number, "method": method, "params": params, **self._session}
        self._process.stdin.write(json.dumps(request).encode() + b"\0")
        while (message := self._receive()).get("id") != number:
            pass
        return message["result"]

    def open(self, path):
        self.events.clear()
        self.call("Page.navigate", url=path.as_uri())
        while not self.seen("Page.loadEventFired"):
            self._receive()

    def seen(self, *methods):
        return [event["params"] for event in self.events if event["method"] in methods]

    def value(self, expression):
        result = self.call("Runtime.evaluate", expression=expression, returnByValue=True, awaitPromise=True)
        assert "exceptionDetails" not in result, result
        return result["result"].get("value")

    def texts(self, selector):
        return self.value(f"[...document.querySelectorAll({json.dumps(selector)})].map((node) => node.textContent)")

    def click(self, selector):
        self.value(f"document.querySelector({json.dumps(selector)}).click(); new Promise(requestAnimationFrame)")

    def search(self, text):
        self.value("search.focus(); search.select()")
        self.call("Input.insertText", text=text)

    def _receive(self):
        while b"\0" not in self._unread:
            more = self._process.stdout.read(1 << 20)
            assert more, "the browser has ended"
            self._unread += more
        text, _, self._unread = self._unread.partition(b"\0")
        if "method" in (message := json.loads(text)):
            self.events.append(message)
        return message


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    need("chromium")
    flags = [*FLAGS, f"--user-data-dir={tmp_path_factory.mktemp('profile')}", *["--no-sandbox"] * (os.geteuid() == 0)]
    argv = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh", shutil.which("chromium"), *flags]
    with subprocess.Popen(argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as process:
        yield Browser(process)


def show(browser, report, folder):
    show_page(browser, report.render("html"), folder)


def show_page(browser, page, folder):
    (folder / "report.html").write_text(page, "utf-8")
    browser.open(folder / "report.html")
    assert browser.seen("Runtime.exceptionThrown", "Log.entryAdded") == []
    assert len(browser.seen("Network.requestWillBeSent")) == 1


def test_hostile_names_stay_text(browser, workspace, tmp_path):
    names = [HOSTILE[0], "/".join(HOSTILE[1:3]) + "/script>", *HOSTILE[3:]]
    for name in names:
        workspace.write(name, "x")
    program = shutil.copy("/usr/bin/cat", workspace.root / "<b onclick=window.broken=1>")
    show(browser, xtrace.audit(xtrace.Action([program, *names], cwd=workspace.root, inputs=[program])), tmp_path)

    shown = [*names[:4], r"right\u202eleft\nline", r"caf\xe9"]
    browser.click("#rooted")
    assert {f"${{ROOT}}/{name}" for name in shown} <= set(browser.texts("#rows .path"))
    messages = {f"<b onclick=window.broken=1> read ${{ROOT}}/{name}, which is not a declared input" for name in shown}
    assert set(browser.texts(".finding p")) == messages
    assert browser.texts("#tree b") == ["<b onclick=window.broken=1>"]
    assert browser.value("[window.broken, document.querySelector('img, [onclick]'), document.scripts.length]") == [
        None,
        None,
        3,
    ]


def test_a_hundred_thousand_accesses_can_be_searched(browser, workspace, tmp_path):
    run = xtrace.trace(xtrace.Action(["sh", "-c", "cat /dev/null; sort /dev/null; :"], cwd=workspace.root))
    accesses = [Access(1 + n % 2, "miss" if n % 10 else "read", f"${{ROOT}}/src/{n}.h") for n in range(100_000)]
    show(browser, xtrace.audit(replace(run, accesses=accesses)), tmp_path)

    assert browser.texts("#range") == ["1 to 100 of 100,000"]
    assert browser.value("document.querySelectorAll('*').length") < 1000
    browser.click("#next")
    assert browser.texts("#rows .path")[0] == "${ROOT}/src/100.h"
    browser.search("SRC/99999.")
    assert browser.texts("#rows .path") == ["${ROOT}/src/99999.h"]
    browser.search("sort /999")
    assert browser.texts("#range") == ["1 to 56 of 56"]
    browser.search(".h")
    browser.value("operation.value = 'read'; operation.dispatchEvent(new Event('input'))")
    assert browser.texts("#range") == ["1 to 100 of 10,000"]
    assert browser.texts("#tree b") == ["sh", "cat", "sort"]
    browser.click('#tree [data-process="2"]')
    assert browser.texts("#range") == ["No match"]


def test_a_build_has_a_timeline_with_each_steps_reasons(browser, workspace, tmp_path):
    need("gcc")
    name = HOSTILE[0]
    workspace.write("b.c", "int b;")
    for number in range(2):
        workspace.write(f"{name}.c", f"int main(void) {{ return {number}; }}")
        workspace.xtrace("build", "--", "sh", "-c", 'gcc -c b.c; gcc -c "$0.c"; gcc "$0.o" b.o', name)
    show_page(browser, workspace.xtrace("export", "--format", "html").stdout, tmp_path)

    assert browser.texts("#legend .badge")[:2] == ["1 hit", "2 miss"]
    assert browser.texts("#spans a") == [f"gcc {name}.o", "gcc a.out", "gcc b.o"]
    assert browser.texts("#spans .critical a") == [f"gcc {name}.o", "gcc a.out"]
    browser.click('.bar[data-span="3"]')
    assert f"${{ROOT}}/{name}.o changed (written by step 2)" in browser.texts("#detail dd")
    browser.click('#detail [data-span="1"]')
    assert browser.texts("#detail b, #detail .badge") == ["step 1: gcc b.o", "hit"]
    assert browser.value("[window.broken, document.querySelector('img')]") == [None, None]

    browser.call("Emulation.setDeviceMetricsOverride", width=375, height=700, deviceScaleFactor=1, mobile=False)
    page, reason = browser.value(
        "[document.body.scrollWidth, document.querySelector('#spans td:nth-child(4)').offsetWidth]"
    )
    browser.call("Emulation.clearDeviceMetricsOverride")
    assert reason > 200, "on a phone, a step's reason has a row of its own"
    assert page <= 375


def test_an_audit_has_a_timeline_of_the_jobs(browser, workspace, tmp_path):
    need("make")
    workspace.write("Makefile", "b: a\n\tcp a b\na:\n\tsort Makefile >a\n")
    show(browser, xtrace.audit(xtrace.Action(["make"], cwd=workspace.root)), tmp_path)
    assert browser.texts("#spans .critical a") == ["sort a", "cp b"]


def test_ten_thousand_steps_can_be_searched(browser, workspace, tmp_path):
    run = xtrace.trace(xtrace.Action(["true"], cwd=workspace.root))
    spans = [Span(0, None, "make", ["make"], "/", 0, 10**10, "miss")]
    spans += [Span(n, 0, f"cc {n}.o", ["cc"], "/", (n - 1) * 10**6, n * 10**6, "hit") for n in range(1, 10_001)]
    chain = [FileFlow(n, n + 1, f"{n}.o") for n in range(1, 10_000)]
    show_page(
        browser, render_recorded(run, Timeline(spans, chain, range(1, 10_001), of_steps=True), RunResult()), tmp_path
    )

    assert browser.texts("#legend .critical") == ["critical path: 10,000 steps, 10 s of 10 s"]
    assert browser.texts("#span-range") == ["1 to 100 of 10,000"]
    browser.value("document.getElementById('span-search').focus()")
    browser.call("Input.insertText", text="9999.O")
    assert browser.texts("#spans a") == ["cc 9999.o"]


def test_it_follows_the_colour_scheme(browser, workspace, tmp_path):
    show(browser, xtrace.audit(xtrace.Action(["true"], cwd=workspace.root)), tmp_path)
    reds = []
    for scheme in ("light", "dark"):
        browser.call("Emulation.setEmulatedMedia", features=[{"name": "prefers-color-scheme", "value": scheme}])
        reds.append(browser.value("parseInt(getComputedStyle(document.body).backgroundColor.slice(4))"))
    assert reds[0] > 200 > 50 > reds[1]
