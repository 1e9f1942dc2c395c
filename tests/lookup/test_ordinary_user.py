"""Permissions, which root never meets."""

import pytest

# Each script is played plainly and through the cache, with `$X` in front of the command.
SCRIPTS = {
    "read-only-output": 'c=\'echo x >o\'; $X sh -c "$c"; echo old >o; chmod 444 o; $X sh -c "$c"; echo $?; cat o',
    "read-only-folder": 'mkdir d; c=\'echo x >d/o\'; $X sh -c "$c"; rm d/o; chmod 555 d; $X sh -c "$c"; echo $?; ls d',
    "writable-file-in-a-read-only-folder": (
        'mkdir d; c=\'echo x >d/o\'; $X sh -c "$c"; echo old >d/o; chmod 555 d; $X sh -c "$c"; cat d/o'
    ),
    "unreadable-input": "echo a >f; c='cat f; true'; for m in 644 000 644 000; do chmod $m f; $X sh -c \"$c\"; done",
    "unsearchable-folder": (
        "mkdir d; echo a >d/f; c='cat d/f d/g; true'; for m in 755 000 755 000; do chmod $m d; $X sh -c \"$c\"; done"
    ),
    "unreadable-output": "c='echo >o; chmod 200 o'; for i in 1 2; do rm -f o; $X sh -c \"$c\"; stat -c '%a %s' o; done",
    "read-only-tree": (
        "c='mkdir -p d/e; echo x >d/e/f; chmod 444 d/e/f; chmod 555 d/e d'\n"
        'for i in 1 2; do $X sh -c "$c"; stat -c %a d d/e d/e/f; cat d/e/f; chmod -R u+w d; rm -r d; done'
    ),
    "working-directory-was-read-only": 'for m in 555 755; do chmod $m .; $X sh -c "echo >o || :"; ls; done',
    "no-room-for-a-temporary-file": 'for m in 755 555; do chmod $m .; $X sh -c "echo >t && rm t"; echo $?; done',
    "write-clears-set-user-id": 'for i in 1 2; do $X sh -c "echo >o"; stat -c %a o; chmod 4755 o; done',
    "deletion-refused": "mkdir d; : >d/f; $X rm -f d/f; : >d/f; chmod 555 d; $X rm -f d/f; echo $?; ls d",
    "program-that-cannot-be-read": "for p in true false; do rm -f p; cp /bin/$p p; chmod 111 p; $X ./p; echo $?; done",
}


@pytest.mark.parametrize("name", SCRIPTS)
def test_permissions_count_as_in_a_plain_run(user_workspace, name):
    def play(folder, wrapper):
        script = f"mkdir {folder}; cd {folder}; {SCRIPTS[name]}; chmod -R u+rwX ."
        done = user_workspace.run("bash", "-c", script, env={"X": wrapper})
        return done.stdout, done.stderr

    assert play("cached", "xtrace --cache --") == play("plain", "")
