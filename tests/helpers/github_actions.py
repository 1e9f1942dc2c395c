"""Runs the job of a workflow in examples/github-actions as GitHub's runner would, with stand-ins for its actions."""

import hashlib
import json
import re
import uuid
from dataclasses import dataclass, field

from ruamel.yaml import YAML

from helpers.workspace import PROJECT

INSTALL = "Install xtrace"
CMAKE_LISTS = """\
cmake_minimum_required(VERSION 3.16)
project(app C)
add_library(answer answer.c)
add_executable(app main.c)
target_link_libraries(app answer)
"""
MAIN = '#include <stdio.h>\nint answer(void);\nint main(void) { printf("%d", answer()); }\n'


def load_job(name):
    return YAML(typ="safe").load(PROJECT / "examples/github-actions" / name)["jobs"]["build"]


@dataclass
class Repository:
    """What outlasts a job: the repository's settings, and the folders that were saved, oldest first."""

    workflow: str
    settings: dict
    saved: dict = field(default_factory=dict)
    runs: int = 0


class Job:
    """One run on `machine`, a workspace whose home and checkout are empty. `printed` has each step's output by name."""

    def __init__(self, repository, machine, answer, ref="refs/heads/main"):
        repository.runs += 1
        self.repository, self.machine, self.answer = repository, machine, answer
        self.printed, self.failed = {}, []
        self.context = repository.settings | {
            "github.job": "build",
            "github.ref": ref,
            "github.run_attempt": "1",
            "github.run_id": str(9_000_000_000 + repository.runs),
            "github.run_number": str(repository.runs),
            "github.sha": hashlib.sha1(answer.encode()).hexdigest(),
            "runner.arch": "X64",
            "runner.name": f"GitHub Actions {1000 + repository.runs}",
        }

    def run(self, skip=()):
        job = load_job(self.repository.workflow)
        for step in job["steps"]:
            name = step.get("name", step.get("uses"))
            assert step.get("if") in (None, "${{ !cancelled() }}")
            if name in skip or (self.failed and "if" not in step):
                continue
            if "uses" in step:
                self._use(step)
                continue
            env = self._runner_variables() | self._expand(job.get("env", {}) | step.get("env", {}))
            done = self.machine.sh(step["run"], env=env, check=False)
            self.printed[name] = done.stdout + done.stderr
            if done.returncode and not step.get("continue-on-error"):
                self.failed.append(name)
        return self

    def replayed(self):
        """The sources whose compiles did not run."""
        steps = json.loads(self.machine.sh("xtrace show --json").stdout)["build"]["steps"]
        words = [word for step in steps if step["outcome"] in ("hit", "covered") for word in step["argv"]]
        return {word.rpartition("/")[2] for word in words if word.endswith(".c")}

    def _expand(self, table):
        def evaluate(match):
            name, _, other = match[1].partition(" != ")
            return str(self.context[name] != other.strip("'")).lower() if other else self.context[name]

        return {key: re.sub(r"\$\{\{ (.*?) \}\}", evaluate, str(value)) for key, value in table.items()}

    def _runner_variables(self):
        named = {name: value for name, value in self.context.items() if name.startswith(("github.", "runner."))}
        env = {name.upper().replace(".", "_"): value for name, value in named.items()}
        # Each step has files of its own, through which it talks to the runner.
        files = ("ENV", "OUTPUT", "PATH", "STATE", "STEP_SUMMARY")
        env |= {f"GITHUB_{name}": f"{self.machine.env['HOME']}/{name.lower()}_{uuid.uuid4()}" for name in files}
        env |= {"CI": "true", "GITHUB_ACTIONS": "true", "GITHUB_WORKSPACE": self.machine.sh("pwd").stdout.strip()}
        env |= {"RUNNER_TRACKING_ID": f"github_{uuid.uuid4()}", "INVOCATION_ID": uuid.uuid4().hex}
        return env | {"JOURNAL_STREAM": f"8:{self.repository.runs}", "ImageVersion": f"20260101.{self.repository.runs}"}

    def _use(self, step):
        actions = {"checkout": self._check_out, "cache/restore": self._restore, "cache/save": self._save}
        action = actions[step["uses"].removeprefix("actions/").partition("@")[0]]
        outputs = action(self._expand(step.get("with", {}))) or {}
        self.context |= {f"steps.{step.get('id')}.outputs.{name}": value for name, value in outputs.items()}

    def _check_out(self, _):
        self.machine.sh(f"mkdir -p .git; echo {self.context['github.sha']} >.git/HEAD")
        self.machine.write("CMakeLists.txt", CMAKE_LISTS)
        self.machine.write("main.c", MAIN)
        self.machine.write("answer.c", f"int answer(void) {{ return {self.answer}; }}\n")

    def _restore(self, inputs):
        if keys := [key for key in self.repository.saved if key.startswith(inputs["restore-keys"])]:
            self.machine.sh("base64 -d | tar -xPf -", input=self.repository.saved[keys[-1]])
        return {"cache-primary-key": inputs["key"]}

    def _save(self, inputs):
        assert inputs["key"] not in self.repository.saved
        archive = self.machine.sh(f"set -o pipefail; tar --posix -cPf - {inputs['path']} | base64")
        self.repository.saved[inputs["key"]] = archive.stdout
