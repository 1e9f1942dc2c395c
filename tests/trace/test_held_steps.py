"""The supervisor's part in a build: holding steps, and playing a hit."""

from building import Builder


def test_a_hit_with_very_many_arguments(workspace):
    builder = Builder(workspace)
    workspace.write("count", "#!/bin/sh\nseq $#\n", 0o755)
    for _ in range(2):
        done = builder.same_as_plain("./count $(seq 20000); :")
    assert [step.outcome for step in done.record().steps if step.program == "./count"] == ["hit"]


def test_a_step_whose_child_was_killed_by_another_is_not_stored(workspace):
    workspace.write("step", "#!/bin/sh\nsleep 60 & echo $!; wait\n", 0o755)
    done = Builder(workspace).build("sh", "-c", "./step | { read pid; kill -KILL $pid; }")
    assert [step.outcome for step in done.record().steps if step.program == "./step"] == ["uncacheable"]


def test_a_step_that_makes_a_sibling_is_not_stored(workspace, program):
    (step,) = Builder(workspace).build("sh", "-c", f"{program('hiding')} sibling; :").record().steps
    assert step.outcome == "uncacheable"
    assert "CLONE_PARENT" in step.reason
