"""A hit of one JavaScript task, beside Turborepo's."""

import json
import shutil
from pathlib import Path

from bench import sources
from bench.harness import XTRACE, Bench, Case

INSTALLED = sources.CACHE / "task-runners/node_modules"
MODULES = 20
OFFLINE = {
    "DO_NOT_TRACK": "1",
    "TURBO_TELEMETRY_DISABLED": "1",
    "TURBO_NO_UPDATE_NOTIFIER": "1",
    "TURBO_CACHE": "local:rw",
    "npm_config_offline": "true",
    "npm_config_update_notifier": "false",
}
SCRIPT = ("npm", "run", "build")
"""What Turborepo itself runs for the task."""


def run(bench: Bench) -> None:
    bench.env |= OFFLINE
    root = _monorepo(bench)
    package = root / "packages/lib"
    output = package / "dist"
    # The command that npm installs is a Node.js script, which starts this program.
    native = next(root.glob("node_modules/@turbo/linux-*/bin/turbo"))

    def clean() -> None:
        shutil.rmtree(output, ignore_errors=True)

    turbo = bench.command(native, "run", "build", cwd=root)
    through_node = bench.command(root / "node_modules/.bin/turbo", "run", "build", cwd=root)
    cases = [
        Case("turbo", turbo, clean),
        Case("turbo, through its npm script", through_node, clean),
        Case("xtrace", bench.command(XTRACE, "--cache", "--", *SCRIPT, cwd=package), clean),
    ]
    bench.run(*SCRIPT, cwd=package)
    expected = _contents(output)
    # Node.js reads the clock, so xtrace serves the result only once a run in another second has confirmed it.
    for case in (cases[0], cases[2], cases[2]):
        clean()
        case.work()
    bench.compare(f"One hit, tsc on a package of {MODULES} modules", cases, rounds=31)

    reporting = bench.command(XTRACE, "--cache", "--result", "-", "--", *SCRIPT, cwd=package)
    for work, sign_of_hit in ((turbo, "FULL TURBO"), (through_node, "FULL TURBO"), (reporting, '"outcome": "hit"')):
        clean()
        if sign_of_hit not in (printed := work()) or _contents(output) != expected:
            raise RuntimeError(f"the task should have hit, with the files of a plain run:\n{printed}")


def _monorepo(bench: Bench) -> Path:
    """An npm workspace of one package, committed to git, since Turborepo takes its hashes from there."""
    root = bench.scratch / "monorepo"
    shutil.copytree(INSTALLED, root / "node_modules", symlinks=True)
    top = {"name": "root", "workspaces": ["packages/*"]}
    lib = {"name": "lib", "version": "1.0.0", "scripts": {"build": "tsc"}}
    locked = {"": top, "packages/lib": lib, "node_modules/lib": {"resolved": "packages/lib", "link": True}}
    options = {"outDir": "dist", "declaration": True, "strict": True, "target": "es2022", "types": []}
    documents = {
        "package.json": top | {"private": True, "packageManager": "npm@10.0.0"},
        "package-lock.json": {"name": "root", "lockfileVersion": 3, "packages": locked},
        "turbo.json": {"tasks": {"build": {"outputs": ["dist/**"]}}},
        "packages/lib/package.json": lib,
        "packages/lib/tsconfig.json": {"compilerOptions": options, "include": ["src"]},
    }
    texts = {name: json.dumps(document) for name, document in documents.items()}
    texts |= {f"packages/lib/src/m{number}.ts": _module(number) for number in range(MODULES)}
    texts[".gitignore"] = "node_modules\ndist\n.turbo\n"
    for name, text in texts.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    identity = ("-c", "user.name=bench", "-c", "user.email=bench@example.com")
    for arguments in (("init", "--quiet"), ("add", "."), (*identity, "commit", "--quiet", "--message", "Start")):
        bench.run("git", *arguments, cwd=root)
    return root


def _module(number: int) -> str:
    if not number:
        return "export const f0 = (text: string): string => text;\n"
    return (
        f'import {{ f{number - 1} }} from "./m{number - 1}";\n'
        f"export const f{number} = (text: string): string => f{number - 1}(text) + {number};\n"
    )


def _contents(folder: Path) -> dict[str, bytes]:
    return {path.name: path.read_bytes() for path in folder.iterdir()}
