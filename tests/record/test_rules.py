"""Each built-in rule at work, under its name; and users' rules."""

import io
import os
import shutil

import pytest
from helpers.workspace import need

from xtrace import XtraceError
from xtrace.model.pathset import write_pathset
from xtrace.record.derive import program_inputs, traits
from xtrace.record.events.kernel import HOST_FILES
from xtrace.tools.programs import ProgramKind, program_name, programs_of
from xtrace.tools.rules import builtin_rules, parse_rules

SOURCES = """
mkdir d; echo 'int main(void) { return 0; }' >a.c; echo 'int n = sizeof __FILE__;' >file.c; echo __TIMESTAMP__ >stamp.c
echo 'a: ; @echo $(notdir $(CURDIR))' >uses-cwd.mk; echo 'a: ; @echo a' >plain.mk
echo 'class A {}' >A.java; echo 'class B extends A {}' >B.java; touch A.class
echo 'fn f() {}' >a.rs; mkdir -p debug/deps
echo 'file(READ f x)' >read.cmake; cat read.cmake >time.cmake; echo 'file(TIMESTAMP f x)' >>time.cmake
echo 'import os; os.fstat(os.open("f", 0)).st_mtime' >time.py
printf '%s\\n' '--- f\t2001-01-01 00:00' '+++ f\t2001-01-01 00:00' '@@ -1 +1 @@' -a +b >f.diff
echo 'project(p NONE)' >CMakeLists.txt
echo 'package a' >a.go; echo nop >a.s; touch p.h; echo 'x = 1' >m.py; echo a >f; echo b >g; touch -d 2001-01-01 * d
ln -s nowhere link
"""
RUSTC = "rustc --crate-type=lib --emit=metadata a.rs"
NODE_DRAWS = {"programs": ["node"], "traits": ["uses-random"], "when-mentions": ["Math.random"], "files": ["*.js"]}
NODE_DRAWS |= {"except-files": ["/usr/share/*"]}  # Debian's node reads some of its own modules from there.
MAP = "-fdebug-prefix-map={root}=."


def is_stamped(name):
    return lambda seen: name in seen.stamped


def has_reason(reason):
    return lambda seen: reason in seen.reasons


def is_entry(name):
    return lambda seen: name in seen.entries or name in seen.paths


def lists(path):
    return lambda seen: any(entry[:2] == (path, "enumerate") for entry in seen.run.pathset.entries)


def depends(seen):
    return any("depends" in obstacle.detail for obstacle in seen.run.obstacles)


def needs_confirming(seen):
    return seen.run.needs_confirming


def located(seen):
    return seen.located


def asks_host(seen):
    return seen.paths >= set(HOST_FILES)


# rule: (what the rule decides, a command for which that holds, one for which it does not).
def walks_environment(seen):
    return not {"*", "**"}.isdisjoint(seen.run.pathset.variables)


# A command that starts with a colon is a script for bash.
ROWS = {
    "toolchain": (lambda seen: seen.run.sees_streams, "cat f", "gcc a.c"),
    "toolchain-variables": (walks_environment, ":; gcc a.c", "gcc a.c"),
    "toolchain-output": (is_entry("o"), "cp f o", "gcc a.c -o o"),
    "toolchain-confirmed": (needs_confirming, "od -N1 /dev/urandom", "gcc -flto=2 a.c"),
    "compiler-and-linker-confirmed": (needs_confirming, "gcc a.c -Wl,--build-id=uuid", "clang a.c -fuse-ld=lld"),
    "sort-and-find-confirmed": (needs_confirming, "sort -R f", "find d"),
    "awk-confirmed": (needs_confirming, "mawk 'BEGIN {{ print int(rand() / 2) }}'", "mawk '{{ print $1 }}' f"),
    "cmake-jobs-confirmed": (needs_confirming, "cmake -E time true", "cmake -E copy f g"),
    "rustc-confirmed": (needs_confirming, f"{RUSTC} --extern m=macro.so", RUSTC),
    "compiler-cwd": (located, "clang -g -c a.c", "clang -c a.c"),
    "compiler-root-arguments": (located, "gcc -c {root}/file.c", "gcc -c {root}/a.c"),
    "debug-prefix-map": (located, f"gcc -g -gz {MAP} -S a.c", f"gcc -g {MAP} -S a.c"),
    "file-prefix-map": (located, f"gcc {MAP} -S {{root}}/file.c", "gcc -ffile-prefix-map={root}=. -S {root}/file.c"),
    "compilation-folder": (located, "clang -g -c a.c", "clang -g -fdebug-compilation-dir=. -c a.c"),
    "clang-lto-folder": (located, "clang -g -flto -c a.c", "clang -g -flto -ffile-prefix-map={root}=. -c a.c"),
    "linker-location": (located, "ld -r -b binary {root}/f -o o", "ar rc {root}/o.a {root}/f"),
    "assembler-arguments": (located, "gcc -g -I{root} -c a.s", "gcc -g -ffile-prefix-map={root}=. -I{root} -c a.c"),
    "assembler-prefix-map": (located, "gcc -g -c a.s", f"gcc -g {MAP} -c a.s"),
    "native-processor": (is_entry("/proc/cpuinfo"), "gcc -march=native -c a.c", "gcc -c a.c"),
    "native-processor-rust": (is_entry("/proc/cpuinfo"), "{rustc} -Ctarget-cpu=native", "{rustc} -V"),
    "compiler-timestamp": (is_stamped("stamp.c"), "gcc -E stamp.c", "gcc -E -fpreprocessed stamp.c"),
    "precompiling": (is_stamped("p.h"), "clang p.h -o p.pch", "clang -E p.h"),
    "precompiled": (is_stamped("p.h"), "clang -include ../p -c a.c", "clang -include p.h -c a.c"),
    "precompiling-by-flag": (is_stamped("p.h"), "clang -x c-header p.h -o o", "clang -x c -c p.h -o o"),
    "precompiled-by-flag": (is_stamped("a.c"), "clang -fmodule-file=m=absent -c a.c", "clang -c a.c"),
    "dated-archive": (is_stamped("f"), "ar rcU one.a f", "ar rc two.a f"),
    "shell-terminal": (has_reason("device"), ": <>/dev/tty; true", ": tty >t; . ./t; rm t"),
    "shell-cwd": (located, ":; . ./uses-cwd", ":; cd d"),
    "make-cwd": (located, "make -f uses-cwd.mk", "make -f plain.mk"),
    "lto-make": (lists("/tmp"), "make -f /dev/null /tmp/absent.o", "gcc -flto=2 a.c"),
    "shell-times": (is_stamped("f"), ":; test -s f", ":; test -f f"),
    "shell-newer": (is_stamped("f"), ":; test f -nt d; read x <f", ":; test -f f; read x <f"),
    "shell-host": (asks_host, ": $HOSTNAME", ":"),
    "shell-limits": (has_reason("machine"), ":; ulimit -n", ":"),
    "file-tools": (located, "basename {root}", "cat {root}/f"),
    "file-tools-below-root": (located, "chmod -R u+r {root}/", "cp -r {root}/d o"),
    "file-tools-times": (is_stamped("g"), "cp -u f g", "cp f g"),
    "file-tools-kernel": (asks_host, "uname", "{tools}/cat"),
    "file-tools-output": (is_entry("o"), "mv -n f o", "mv g o"),
    "file-tools-update": (is_stamped("f"), "cp -u f o", "cp f o"),
    "copies-times": (is_stamped("f"), "gzip -nc f", "sort f"),
    "script-times": (is_stamped("f"), "python3 -SB time.py", "python3 -SBc open('f')"),
    "perl-times": (is_stamped("f"), "perl -e open(F,f);-M(F)", "perl -MPOSIX -e open(F,f)"),
    "copies-folder-times": (is_stamped("link"), "stat -c %s link", "test -L link"),
    "tar-create": (is_stamped("d"), "tar cf /dev/null d", ":; tar cf o -T/dev/null; tar xf o -C d"),
    "touch-reference": (is_stamped("d"), "touch -r d o", "touch d"),
    "date-reference": (is_stamped("d"), "date -ur d +%u", "date -d @0"),
    "test-newer": (is_stamped("d"), "[ d -nt f ]", "[ -d d ]"),
    "long-listing": (is_stamped("link"), "ls -sd link", "ls -d link"),
    "find-times": (is_stamped("d"), "find d -newer f", "find d"),
    "find-age": (has_reason("clock"), "find d -mmin 5", "find d"),
    "date": (depends, "date -d tomorrow", "date -d @0"),
    "date-fixed": (needs_confirming, "date -d @0 -d now", "date -ud @0 +%F"),
    "patch-clock": (needs_confirming, "patch -T f f.diff", "patch f f.diff"),
    "chance": (depends, "shuf f", "sort f"),
    "autotools": (
        is_stamped("g"),
        "perl -I/usr/share/autoconf -MAutom4te::FileUtils -e open(F,g)",
        "perl -e open(F,g)",
    ),
    "cmake-times": (is_stamped("f"), "cmake -P time.cmake", "cmake -P read.cmake"),
    "cmake-log": (lambda seen: bool(seen.run.logs), "cmake -E copy f CMakeFiles/CMakeOutput.log", "cmake -E copy f h"),
    "jvm-housekeeping": (has_reason("kernel-file"), "cat /proc/self/coredump_filter", "java -version"),
    "javac-clock": (needs_confirming, "javac -version -processorpath d", "javac -version"),
    "javac-times": (is_stamped("f"), "stat -c %s f", "javac A.java"),
    "javac-named-sources": (is_stamped("A.class"), "javac -Xprefer:source B.java", "javac A.java"),
    "rustc-times": (is_stamped("f"), "stat -c %s f", "rustc --crate-type=lib --emit=metadata a.rs -o f"),
    "rustc-dependencies": (is_entry("debug/deps"), f"{RUSTC} -Ldebug/deps", f"{RUSTC} -Ldependency=debug/deps"),
    "rustc-terminal": (has_reason("device"), "cat /dev/tty", "{rustc} -c :</dev/tty"),
    "go-telemetry": (lambda seen: "telemetry" in str(seen.paths), "cat /go/telemetry/n", "{tools}/asm /go/telemetry/n"),
    "bytecode-compiler": (
        lambda seen: not seen.run.tool_caches,
        "python3 -m compileall -q .",
        "python3 -c __import__('m')",
    ),
    "stat-all": (has_reason("machine"), "stat f", "stat -c %s f"),
    "stat-inode": (has_reason("machine"), "stat -c %i f", "stat -c %s f"),
    "machine-facts": (has_reason("machine"), "nproc", "uname"),
    "getconf-constants": (has_reason("machine"), "getconf ARG_MAX", "getconf GNU_LIBC_VERSION"),
}


def test_every_rule_has_a_test_and_a_reason():
    assert [rule.name for rule in builtin_rules()] == list(ROWS)
    assert all(rule.reason for rule in builtin_rules())


@pytest.mark.parametrize("name", ROWS)
def test_a_rule_decides_and_is_needed(box, monkeypatch, name):
    def decides(command):
        box.sh(f"rm -rf ./*; {SOURCES} echo 'basename $PWD' >uses-cwd")
        command = command.format(root=box.root, tools=tools, rustc=tools / "rustc", lld=tools / "rust-lld")
        argv = ["bash", "-c", command] if command.startswith(":") else command.split()
        need(argv[0])
        return holds(box.trace(argv, status=None, env={"SHELL": "/bin/sh"}))

    # These rules go by the name and the arguments alone. Only some versions of the real programs need them.
    tools = box.root.parent
    for stand_in, real in {"rustc": "dash", "rust-lld": "dash", "asm": "cat", "cat": "uname"}.items():
        shutil.copy(f"/bin/{real}", tools / stand_in)
    if name == "precompiled":
        need("clang")
        box.sh(f"{SOURCES} clang p.h -o ../p.pch")
    holds, positive, negative = ROWS[name]
    assert (decides(positive), decides(negative)) == (True, False)

    others = [rule for rule in builtin_rules() if rule.name != name]
    monkeypatch.setattr(traits, "builtin_rules", lambda: others)
    monkeypatch.setattr(traits, "_builtin_rules_for", traits._builtin_rules_for.__wrapped__)
    assert (decides(positive), decides(negative)) != (True, False)


@pytest.mark.parametrize(
    "command",
    [
        "gcc -c a.c",
        "gcc {root}/a.c -o {root}/a",
        "g++ -O2 -MD -I{root}/d -c a.c",
        "gcc -g -ffile-prefix-map={root}=. -c {root}/a.c",
        "clang -c a.c",
        "clang a.c",
        "clang -fuse-ld=lld a.c",
        "sh -c cat<f>o",
    ],
)
def test_checkouts_at_different_depths_have_one_pathset(box, command):
    def pathset(folder):
        box.sh(f"mkdir -p {folder}; cd {folder}; {SOURCES}")
        argv = command.format(root=box.root / folder).split()
        need(argv[0], "ld.lld")
        seen = box.trace(argv, cwd=folder, roots={"ROOT": "."})
        assert not (seen.located or seen.reasons or any(entry.stamped for entry in seen.run.pathset.entries))
        write_pathset(seen.run.pathset, file := io.BytesIO())
        return file.getvalue().decode()

    assert pathset("one") == pathset("deeper/two")


@pytest.mark.parametrize(
    "compiler",
    [
        "clang++ -funique-internal-linkage-names",
        "clang++ -fpseudo-probe-for-profiling",
        "clang++ -O2 -fcs-profile-generate",
        "clang++ -fsanitize=hwaddress",
        "clang++ --target=x86_64-pc-windows-msvc",
        "clang++ --driver-mode=cl",
        "g++ -O2 -fsave-optimization-record",
    ],
)
def test_a_path_that_reaches_the_output_in_disguise(box, compiler):
    def outputs(folder):
        source = box.write(f"{folder}/a.cc", "namespace { int g(int x) { return x; } } int v, (*f)(int) = g;")
        seen = box.trace([*compiler.split(), "-c", str(source)], cwd=folder, roots={"ROOT": "."})
        assert seen.located
        return [(source.parent / name).read_bytes() for name in seen.outputs]

    need(compiler.split()[0])
    assert outputs("one") != outputs("two") or "hwaddress" in compiler  # That one differs only with an older clang.


@pytest.mark.parametrize(("output", "use"), [("p.h.gch/c", "-include p.h"), ("o", "-include-pch o")])
def test_a_precompiled_header_under_another_name(box, output, use):
    need("clang")
    box.sh(f"{SOURCES} mkdir p.h.gch")
    language = ["-xc-header"] if output == "o" else []
    assert "p.h" in box.trace(["clang", *language, "p.h", "-o", output]).stamped
    assert "p.h" in box.trace(["clang", *use.split(), "-c", "a.c"]).stamped


@pytest.mark.parametrize(
    "command",
    [
        "gfortran -march=native",
        "x86_64-w64-mingw32-g++-posix -march=native",
        "llc --mcpu=native",
        "rustc -Ctarget_cpu=native",
    ],
)
def test_other_compilers_ask_the_processor_too(box, command):
    name, flag = command.split()
    stand_in = shutil.copy("/bin/true", box.root.parent / name)
    assert "/proc/cpuinfo" in box.trace([str(stand_in), flag]).paths


@pytest.mark.parametrize("prefix_map", [[], ["-ffile-prefix-map={}=."]])
def test_a_list_of_files_to_leave_alone_may_match_the_root(box, prefix_map):
    need("clang")
    box.sh(f"{SOURCES} echo 'src:*/vendor/*' >list")
    flags = ["-fsanitize=undefined", "-fsanitize-ignorelist=list", *[flag.format(box.root) for flag in prefix_map]]
    assert box.trace(["clang", *flags, "-c", f"{box.root}/a.c"]).located


@pytest.mark.parametrize("command", ["objcopy -O srec a.o", "ld -e0 --oformat=srec a.o -o"])
def test_s_records_spell_their_own_path_in_hex(box, command):
    need("gcc", "objcopy")
    box.sh("echo 'int v = 1;' >a.c; gcc -c a.c")
    output = box.root / "a.s19"
    assert box.trace([*command.split(), str(output)]).located
    assert bytes(output)[:20].hex().upper() in output.read_text()


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_an_old_output_does_not_change_the_pathset(box, compiler):
    need(compiler)
    box.sh(SOURCES)
    for command in ([compiler, "-c", "a.c"], [compiler, "a.o", "-o", "a"]):
        first, second = box.trace(command), box.trace(command)
        assert first.run.pathset == second.run.pathset
        assert not any(effect.in_place for effect in second.run.effects.values())


def test_a_miss_stays_when_another_tool_makes_the_file_later(box):
    need("gcc")
    box.sh("echo '#include \"gen.h\"' >a.c; touch empty.c")
    assert box.trace("gcc -c a.c; gcc -E empty.c -o gen.h").entries["gen.h"] == "miss"


@pytest.mark.parametrize(
    "command",
    [
        ["pwd"],
        ["printenv", "PWD"],
        ["cat", "../work/f"],
        ["cat", "up"],
        ["readlink", "/proc/self/cwd"],
        "echo ${PWD##*/}",
        "cd /; cd -",
    ],
)
def test_ways_to_learn_the_location(box, command):
    box.sh("touch f ../outside; ln -s ../outside up")
    assert box.trace(command).located


@pytest.mark.parametrize(
    "command", ["cat {above}/*/f", "cd {above}; cat work/f", "cat {above}/link/f", "cat {above}//work/f"]
)
def test_a_way_into_the_checkout_that_does_not_move_with_it(box, command):
    box.sh("touch f; ln -s work ../link")
    assert box.trace(command.format(above=box.root.parent)).located


@pytest.mark.parametrize("cwd", ["", "d"])
def test_a_shell_that_compares_times_does_not_depend_on_that_of_its_own_folder(box, cwd):
    box.sh("mkdir d; touch f d/f")
    seen = box.trace(["bash", "-c", "[ f -nt o ] && cp f o"], cwd=cwd)
    assert (seen.stamped, seen.reasons) == ({os.path.join(cwd, "f")}, set())


@pytest.mark.parametrize("test", ["f -ef g", "-O f", "-G f"])
def test_a_shell_that_asks_whose_file_it_is_depends_on_its_stamp(box, test):
    box.sh("touch f g")
    assert "f" in box.trace(f"[ {test} ] || true").stamped


@pytest.mark.parametrize("script", ["read x </dev/tty", "echo >/dev/tty", "echo >>/dev/tty", "cd /dev; : <tty"])
def test_a_shell_that_really_uses_the_terminal(box, script):
    assert box.trace(["bash", "-c", f"{script}; true"]).reasons == {"device"}


@pytest.mark.parametrize(
    ("script", "reasons"),
    [
        ("tmp=./conf$$-$RANDOM", set()),
        ("tmp=./conf$$-$RANDOM; echo $RANDOM", {"random"}),
        ("echo conf$$-$RANDOM", {"random"}),
        ("echo `expr ${RANDOM-$$} % 4096`", {"random"}),
    ],
)
def test_a_word_is_excused_only_inside_a_whole_phrase(box, script, reasons):
    rule = {"programs": ["bash"], "traits": ["uses-random"], "when-mentions": ["RANDOM"]}
    rule["except-phrases"] = ["tmp=./conf$$-$RANDOM", "`expr ${RANDOM-$$} % 4096 / 2"]
    assert box.trace(["bash", "-c", script], rules=[rule]).reasons == reasons


@pytest.mark.parametrize(
    "command",
    [
        ["bash", "-c", ": $RANDOM"],
        ["bash", "-c", ": $EPOCHSECONDS"],
        ["busybox", "sh", "-c", ": $RANDOM"],
        ["perl", "-e", "rand"],
        ["awk", "BEGIN { srand() }"],
        ["node", "-e", "Math.random()"],
        ["od", "-N1", "/dev/urandom"],
        ["sh", "-c", "cat /dev/urandom | head -c1 | wc -c"],
        ["sh", "-c", "sed q /dev/urandom | wc -c"],
        ["sh", "-c", "mawk '{ print length; exit }' </dev/urandom | cat"],
        ["sh", "-c", "F=/dev/urandom mawk 'BEGIN { getline <ENVIRON[\"F\"]; print length }'"],
        ["cmake", "-P", "random.cmake"],
    ],
    ids=" ".join,
)
def test_time_and_chance_are_observed_without_a_rule(box, command):
    need(command[0])
    box.write("random.cmake", "string(RANDOM x)")
    assert box.trace(command).run.needs_confirming


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("f.pod", "pod2man f.pod"),
        ("f", "perl -MArchive::Tar -e 'Archive::Tar->create_archive(q(o), 0, q(f))'"),
        ("f", "diff -u f g || true"),
        ("m.py", 'python3 -Sc \'import py_compile; py_compile.compile("m.py", "o")\''),
    ],
)
def test_a_time_in_the_result_stamps_its_file_without_a_rule(box, name, command):
    box.sh(f"printf '=head1 NAME\\n\\nf\\n' >f.pod; {SOURCES}")
    assert name in box.trace(command).stamped


def test_a_function_that_bash_inherits_is_part_of_its_script(box):
    def trace(body):
        return box.trace(["bash", "-c", "step"], env={"BASH_FUNC_step%%": f"() {{ {body}; }}"})

    box.sh("echo a >f")
    assert "f" in trace("test -s f").stamped
    assert not trace("test -f f").stamped


def test_dotdot_within_a_root_is_no_way_to_learn_it(box):
    box.sh("mkdir d; touch f")
    assert not box.trace(["cat", "../f"], cwd="d").located


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_response_files_count_as_flags(box, encoding):
    need("clang")
    box.sh(SOURCES)
    box.write("outer", "-c a.c @inner\r\n".encode(encoding))
    box.write("inner", "-O2\r\n".encode(encoding))
    assert not box.trace(["clang", "@outer"]).located
    box.write("inner", "'-g'\r\n".encode(encoding))
    assert box.trace(["clang", "@outer"]).located


@pytest.mark.parametrize("name", ["c.cfg", "options"])
def test_configuration_files_of_clang_count_as_flags(box, name):
    def trace(text):
        box.write(name, text)
        return box.trace(["clang", "--config", f"./{name}", "-c", f"{box.root}/a.c"])

    need("clang")
    box.sh(SOURCES)
    assert not trace("# Without -g\n-O2\n").located
    assert trace("-funique-internal-linkage-names\n").located
    assert "/proc/cpuinfo" in trace("-mtune=native\n").paths


def test_options_that_a_variable_gives_clang_are_unknown(box):
    need("clang")
    box.sh(SOURCES)
    env = {"CCC_OVERRIDE_OPTIONS": "+-funique-internal-linkage-names"}
    assert box.trace(["clang", "-c", f"{box.root}/a.c"], env=env).located


def test_response_files_that_are_gone(box):
    need("gcc", "clang")
    box.sh(f"{SOURCES} echo a.c -Id >flags")
    assert not box.trace(["gcc", "@flags"]).located
    assert box.trace("cp flags t; clang -c @t; rm t").located


def test_a_time_taken_from_redirected_input(box):
    box.sh(SOURCES)
    assert box.trace("gzip <f >o; cat <g").stamped == {"f"}


def test_a_name_alone_relaxes_nothing(box):
    box.write("bin/as", "#!/bin/sh\ntest -e o; echo >o\n", 0o755)
    shutil.copy("/bin/dash", box.root / "bin/ld")
    assert box.trace(["bin/as"]).entries["o"] == "miss"
    assert box.trace(["bin/ld", "-c", "test -e p; echo >p"]).entries["p"] == "miss"


@pytest.mark.parametrize("folder", ["/usr/src/app", "/usr/local/src/app", "/usr/app"])
def test_a_project_under_usr_is_no_part_of_the_system(folder):
    rules = [rule for rule in builtin_rules() if rule.name in ("script-times", "perl-times")]
    assert [(rule.covers(f"{folder}/a.js"), rule.covers("/usr/share/a.js")) for rule in rules] == [(True, False)] * 2
    assert not program_inputs._SYSTEM_HEADER.match(f"{folder}/include/a.h")


def test_the_script_that_cmake_starts_with_needs_no_ending(box):
    need("cmake")
    box.sh(f"{SOURCES} mv time.cmake time.txt")
    assert "f" in box.trace(["cmake", "-DV=1", "-P", "time.txt"]).stamped


def test_node_finds_its_script_after_an_option_or_on_stdin(box):
    need("node")
    box.sh("echo 'Math.random()' >draws; echo 'require(`fs`).readFileSync(`draws`)' >reads")
    assert box.trace(["node", "-r", "fs", "draws"], rules=[NODE_DRAWS]).reasons == {"random"}
    assert "draws" in box.trace("node <reads").stamped


def test_the_script_that_node_starts_with_needs_no_ending(box):
    need("node")
    box.sh("echo 'Math.random()' >draws; echo 'fs.readFileSync(`draws`)' | sed 's/fs/require(`fs`)/' >reads")
    assert [box.trace(["node", name], rules=[NODE_DRAWS]).reasons for name in ("draws", "reads")] == [{"random"}, set()]


def test_busybox_is_known_by_its_applet(box):
    need("busybox")
    assert box.trace(["busybox", "nproc"]).reasons == {"machine"}


@pytest.mark.parametrize(
    ("path", "name"),
    [
        ("/usr/bin/x86_64-linux-gnu-gcc-12", "gcc"),
        ("/usr/bin/aarch64-linux-gnu-ld.bfd", "ld.bfd"),
        ("/opt/arm-none-eabi-g++", "g++"),
        ("/opt/riscv64-unknown-elf-gcc-13.2.0", "gcc"),
        ("llvm-ar", "ar"),
        ("python3.11", "python"),
        ("cc1", "cc1"),
        ("run-my-cc", "run-my-cc"),
    ],
)
def test_program_names(path, name):
    assert program_name(path) == name


def test_a_users_rule_relaxes_their_script(box):
    box.write("gen.sh", "#!/bin/sh\npwd >/dev/null\n", 0o755)
    rule = {"programs": ["gen.*"], "traits": ["ignores-cwd"], "unless": ["--absolute"], "reason": "It only logs."}
    assert box.trace(["./gen.sh"]).located
    assert not box.trace(["./gen.sh"], rules=[rule]).located
    assert box.trace(["./gen.sh", "--absolute"], rules=[rule]).located


def test_a_users_rule_excuses_or_forbids(box):
    assert not box.trace("date", rules=[{"programs": ["date"], "traits": ["ignores-clock"]}]).reasons
    assert box.trace("env true", rules=[{"programs": ["env"], "traits": ["uncacheable"]}]).reasons == {"rule"}


def test_a_users_rule_hides_files_from_one_program(box):
    box.sh("touch log")
    rule = {"programs": ["tee"], "traits": ["ignores-files"], "files": ["*/log", "*/new"]}
    seen = box.trace("echo | tee -a log new kept", rules=[rule])
    assert (seen.entries.keys(), seen.outputs.keys()) == ({"kept"}, {"kept"})
    assert box.trace("cat log; echo | tee -a log", rules=[rule]).entries == {"log": "read"}


def test_javac_with_a_processor_on_the_class_path_may_use_the_clock(box):
    need("javac", "zip")
    box.write("p/META-INF/services/javax.annotation.processing.Processor", "")
    box.sh("echo 'class A {}' >A.java; cd p; zip -qr ../p.jar .")
    assert all(box.trace(["javac", "-cp", path, "A.java"]).run.needs_confirming for path in ("p", "p.jar"))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"programs": ["a"], "traits": ["ignores-files"]}, "needs 'files'"),
        ("gcc", "must be a table"),
        ({"programs": ["a"]}, "needs both"),
        ({"program": ["a"]}, "the key 'program'"),
        ({"programs": "a", "traits": ["uses-clock"]}, "'programs' must be a list"),
        ({"programs": ["/bin/a"], "traits": ["uses-clock"]}, "without folders"),
        ({"programs": ["@none"], "traits": ["uses-clock"]}, "the group '@none'"),
        ({"programs": ["a"], "traits": ["fast"]}, "the trait 'fast'"),
        ({"programs": ["a"], "traits": ["uses-clock"], "when": []}, "'when' must be a list"),
        ({"programs": ["a"], "traits": ["uses-clock"], "reason": 1}, "'reason' must be a string"),
    ],
)
def test_a_bad_rule_is_named_before_the_command_starts(box, row, message):
    with pytest.raises(XtraceError, match=f"rule 1: .*{message}"):
        parse_rules([row])
    with pytest.raises(XtraceError):
        box.trace("touch ran", rules=[row])
    assert not os.path.exists(box.root / "ran")


@pytest.mark.parametrize(
    ("group", "members"),
    [
        ("@compilers", "cc c++ gcc g++ cpp cc1 cc1plus lto1 clang clang++ clang-cl"),
        ("@archivers", "ar ranlib gcc-ar gcc-ranlib"),
        ("@shells", "sh ash dash bash"),
    ],
)
def test_groups_from_the_table_of_programs_keep_their_members(group, members):
    [rule] = parse_rules([{"programs": [group], "traits": ["uncacheable"]}])
    assert set(filter(rule.programs.match, programs_of(~ProgramKind(0)))) == set(members.split())
