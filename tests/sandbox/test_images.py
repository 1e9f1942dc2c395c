"""Importing, packing, listing and removing images, and running in them."""

import io
import json
import os
import shutil
import tarfile
from pathlib import Path

import pytest
from helpers.workspace import need

from xtrace.sandbox.images.catalog import Catalog


def member(name, content=b"", kind=tarfile.REGTYPE, link="", mode=0o755):
    header = tarfile.TarInfo(name)
    header.type, header.linkname, header.mode, header.size = kind, link, mode, len(content)
    return header, io.BytesIO(content)


def write_tar(path, *members):
    with tarfile.open(path, "w") as archive:
        for header, content in members:
            archive.addfile(header, content)
    return path


def images(workspace):
    return {image["name"]: image for image in json.loads(workspace.xtrace("image", "list", "--json").stdout)["images"]}


@pytest.fixture
def busybox(tmp_path):
    """Writes a root file system whose /etc/release holds the given text."""
    need("busybox")
    program = Path(shutil.which("busybox")).read_bytes()

    def write(release, *more):
        return write_tar(
            tmp_path / "root.tar",
            member("./usr/bin/busybox", program, mode=0o4755),
            member("usr/bin/sh", kind=tarfile.LNKTYPE, link="./usr/bin/busybox"),
            *(member(f"usr/bin/{name}", kind=tarfile.SYMTYPE, link="/usr/bin/busybox") for name in ("cat", "ls")),
            member("bin", kind=tarfile.SYMTYPE, link="usr/bin"),
            member("dev/null", kind=tarfile.CHRTYPE),
            member("etc/release", release.encode(), mode=0),
            *more,
        )

    return write


def test_a_command_sees_the_image_and_not_the_host(workspace, sandboxed, busybox):
    workspace.xtrace("image", "import", "small", busybox("one\n"))
    done = sandboxed("--image", "small", "cat /etc/release; ls /etc /usr; test ! -u /bin/sh; ! echo >/etc/new")
    assert done.stdout.split() == ["one", "/etc:", "release", "/usr:", "bin"]


def test_the_workspace_may_lie_in_a_folder_of_the_image(workspace, sandboxed, busybox):
    inside = str(workspace.root)[1:]
    archive = busybox("", member(f"{inside}/shadowed"), member(f"{inside}-neighbour/file", b"seen"))
    workspace.xtrace("image", "import", "small", archive)
    assert sandboxed("--image", "small", "ls; cat ../work-neighbour/file").stdout == "seen"


def test_the_digest_is_in_the_fingerprint_and_the_name_is_not(workspace, cached, busybox):
    for name, release in (("first", "one"), ("twin", "one"), ("second", "two")):
        workspace.xtrace("image", "import", name, busybox(release))
    outcomes = [cached("--image", name, "echo same")[0] for name in ("first", "twin", "second")]
    assert outcomes == ["miss", "hit", "miss"]


def test_replacing_listing_and_removing(workspace, sandboxed, busybox):
    for release in ("one", "two"):
        workspace.xtrace("image", "import", "small", busybox(release))
    assert sandboxed("--image", "small", "cat /etc/release").stdout == "two"
    image = images(workspace)["small"]
    assert workspace.xtrace("image", "list").stdout.split()[:2] == ["small", image["digest"][:12]]
    assert sorted(os.listdir(Path(image["root"]).parent)) == [image["digest"], "image.json"]
    workspace.xtrace("image", "remove", "small")
    assert images(workspace) == {}
    for words in (("image", "remove", "small"), ("--image", "small", "--", "true")):
        done = workspace.xtrace(*words, check=False)
        assert (done.returncode, "no image named small" in done.stderr) == (125, True)


def test_compressed_archives_and_pipes_give_the_same_image(workspace, tmp_path):
    need("xz", "zstd")
    write_tar(tmp_path / "a.tar", member("etc/file", b"text"))
    workspace.sh("for tool in cat gzip xz zstd; do $tool <../a.tar | xtrace image import $tool -; done")
    digests = [image["digest"] for image in images(workspace).values()]
    assert digests == digests[:1] * 4


@pytest.mark.parametrize("case", ["dots", "absolute", "through a link", "hard link", "hard link through a link"])
def test_members_that_escape_are_refused(workspace, tmp_path, case):
    outside = workspace.write("outside/file", "kept")
    link = member("link", kind=tarfile.SYMTYPE, link=str(outside.parent))
    members = {
        "dots": [member(f"a/{'../' * 30}{outside}", b"lost")],
        "absolute": [member(str(outside), b"lost")],
        "through a link": [link, member("link/file", b"lost")],
        "hard link": [member("name", kind=tarfile.LNKTYPE, link=str(outside))],
        "hard link through a link": [link, member("name", kind=tarfile.LNKTYPE, link="link/file")],
    }
    done = workspace.xtrace("image", "import", "bad", write_tar(tmp_path / "bad.tar", *members[case]), check=False)
    assert done.returncode == 125
    assert "escape the image" in done.stderr or "not an earlier file" in done.stderr
    assert (outside.read_text(), outside.stat().st_nlink) == ("kept", 1)
    assert Catalog(workspace.env["XTRACE_DIR"]).names() == []


def test_a_member_replaces_a_link_instead_of_following_it(workspace, tmp_path):
    outside = workspace.write("outside", "kept")
    archive = write_tar(tmp_path / "a.tar", member("f", kind=tarfile.SYMTYPE, link=str(outside)), member("f", b"new"))
    workspace.xtrace("image", "import", "odd", archive)
    assert (outside.read_text(), Path(images(workspace)["odd"]["root"], "f").read_text()) == ("kept", "new")


def test_damaged_archives_are_refused_and_the_old_image_stays(workspace, tmp_path):
    whole = write_tar(tmp_path / "a.tar", member("a", b"x" * 512), member("b", b"x" * 512)).read_bytes()
    workspace.xtrace("image", "import", "old", tmp_path / "a.tar")
    before = images(workspace)
    layers = write_tar(tmp_path / "b.tar", member("manifest.json")).read_bytes()
    cases = [
        (b"", "not a tar"),
        (b"text" * 200, "not a tar"),
        (whole[:700], "damaged"),
        (whole[:1024], "ends too early"),
    ]
    endless = write_tar(tmp_path / "c.tar", member("n" * (2 << 20))).read_bytes()
    cases.append((endless, "a header has more than"))
    for content, cause in [*cases, (bytes(10240), "empty"), (layers, "docker export")]:
        done = workspace.xtrace("image", "import", "old", workspace.write("bad.tar", content), check=False)
        assert (done.returncode, cause in done.stderr) == (125, True), done.stderr
    assert images(workspace) == before


@pytest.mark.parametrize("words", [("remove", ".."), ("build", "gcc", "--name", "../x"), ("build", "nothing")])
def test_bad_names_are_refused(workspace, words):
    done = workspace.xtrace("image", *words, check=False)
    assert (done.returncode, "name" in done.stderr) == (125, True)


def test_a_packed_image_reruns_its_compile_with_no_host_folder(workspace):
    need("gcc")
    workspace.write("a.c", '#include <stdio.h>\nint main(void) { puts("hello"); }\n')
    command = ("--", "sh", "-c", "gcc -O2 a.c -o a && echo /usr/include/std[il]*.h /etc/passwd*")
    workspace.xtrace(*command)
    expected = (workspace.root / "a").read_bytes()
    (workspace.root / "a").unlink()
    workspace.xtrace("image", "pack", "packed")
    workspace.xtrace("--image", "packed", "-i", "a.c", "-o", "a", *command)
    assert (workspace.root / "a").read_bytes() == expected

    sources = workspace.xtrace(
        "--image", "packed", "--", "sh", "-c", "while read l; do echo $l; done </proc/self/mountinfo"
    )
    on_disk = [line.split()[3] for line in sources.stdout.splitlines() if line.split()[4] in ("/usr", "/etc")]
    assert len(on_disk) == 2
    assert all("/images/packed/" in source for source in on_disk)
    root = Path(images(workspace)["packed"]["root"])
    assert (root / "usr/include/stdio.h").stat().st_size > 0 == (root / "usr/include/stdlib.h").stat().st_size
    assert not (root / "usr/bin/ls").exists()


def test_a_run_in_an_image_is_packed_from_that_image(workspace, sandboxed, busybox):
    workspace.xtrace("image", "import", "small", busybox("one", member("etc/unused")))
    sandboxed("--image", "small", "cat /etc/release")
    workspace.xtrace("image", "pack", "smaller")
    assert sandboxed("--image", "smaller", "cat /etc/release; echo /etc/*").stdout == "one/etc/release\n"


def test_a_file_that_changed_since_the_run_is_not_packed(workspace):
    data = workspace.write("../data", "old")
    workspace.xtrace("--", "cat", data)
    data.write_text("new")
    assert "has changed since the run" in workspace.xtrace("image", "pack", "packed", check=False).stderr
