"""`xtrace completion`: scripts for bash, zsh and fish, made from the same tables as the help."""

from argparse import ArgumentParser
from collections.abc import Iterator
from typing import NamedTuple

from xtrace.cli.arguments import parser_for
from xtrace.cli.subcommands import SUBCOMMANDS
from xtrace.driver.call import Call

BASH = """\
_xtrace() {
    local word=${COMP_WORDS[COMP_CWORD]} subcommand=run words= i
    COMPREPLY=()
    for ((i = 1; i < COMP_CWORD; i++)); do
        [[ ${COMP_WORDS[i]} == -- ]] || continue
        if declare -F _command_offset >/dev/null; then
            _command_offset $((i + 1))
        elif ((COMP_CWORD == i + 1)); then
            COMPREPLY=($(compgen -c -- "$word"))
        fi
        return
    done
    ((COMP_CWORD > 1)) && [[ ${COMP_WORDS[1]} != -* ]] && subcommand=${COMP_WORDS[1]}
    case "$subcommand ${COMP_WORDS[COMP_CWORD - 1]} $word" in
@CASES@
    esac
    ((COMP_CWORD == 1)) && [[ $word != -* ]] && words="@SUBCOMMANDS@"
    COMPREPLY=($(compgen -W "$words" -- "$word"))
}
complete -o default -F _xtrace xtrace
"""
ZSH = """\
#compdef xtrace
_xtrace() {
    local subcommand=run dashes=${words[(i)--]}
    local -a offered
    if ((dashes < CURRENT)); then
        shift dashes words
        ((CURRENT -= dashes))
        _normal
        return
    fi
    ((CURRENT > 2)) && [[ $words[2] != -* ]] && subcommand=$words[2]
    case "$subcommand $words[CURRENT-1] $PREFIX" in
@CASES@
    esac
    ((CURRENT == 2)) && [[ $PREFIX != -* ]] && offered=(@SUBCOMMANDS@)
    compadd -a offered || _files
}
if [[ $funcstack[1] == _xtrace ]]; then _xtrace "$@"; else compdef _xtrace xtrace; fi
"""
FISH = """\
function __xtrace_complete
    set -l words (commandline -opc)
    set -l word (commandline -ct)
    if set -l dashes (contains -i -- -- $words)
        set -e words[1..$dashes]
        complete -C (string join -- ' ' (string escape -- $words) "$word")
        return
    end
    set -l subcommand run
    set -l offered
    set -q words[2]; and not string match -q -- '-*' $words[2]; and set subcommand $words[2]
    switch "$subcommand $words[-1] $word"
@CASES@
    end
    not set -q words[2]; and not string match -q -- '-*' "$word"; and set offered @SUBCOMMANDS@
    set -q offered[1]; and printf '%s\\n' $offered; or __fish_complete_path "$word"
end
complete -c xtrace -f -a '(__xtrace_complete)'
"""


class Shell(NamedTuple):
    """The templates of one shell's completion script."""

    script: str
    case: str
    pattern_space: str


SHELLS = {
    "bash": Shell(BASH, '        {pattern}) words="{words}" ;;', "\\ "),
    "zsh": Shell(ZSH, "        {pattern}) offered=({words}) ;;", "\\ "),
    "fish": Shell(FISH, "        case '{pattern}'\n            set offered {words}", " "),
}


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("shell", choices=tuple(SHELLS), help="the shell to complete for")


def main(call: Call) -> int:
    shell = SHELLS[call.options.shell]
    cases = [
        shell.case.format(pattern=pattern.replace(" ", shell.pattern_space), words=" ".join(words))
        for pattern, words in _cases()
    ]
    print(shell.script.replace("@CASES@", "\n".join(cases)).replace("@SUBCOMMANDS@", " ".join(SUBCOMMANDS)), end="")
    return 0


def _cases() -> Iterator[tuple[str, list[str]]]:
    """Patterns for "SUBCOMMAND PREVIOUS-WORD WORD", each with the words to offer."""
    for name, subcommand in SUBCOMMANDS.items():
        actions = list(parser_for(subcommand).actions())
        flags = [flag for action in actions for flag in action.option_strings if flag.startswith("--")]
        yield f"{name} * -*", sorted(set(flags))
        for action in actions:
            for previous in (action.option_strings or [name]) if action.choices else ():
                yield f"{name} {previous} *", list(map(str, action.choices or ()))
