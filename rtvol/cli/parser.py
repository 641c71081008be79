"""From the command line and the config file to the settings that a job is made of."""

import argparse
from collections.abc import Sequence
from typing import Any, NoReturn

from rtvol import __version__
from rtvol.base.errors import RtvolError, unknown
from rtvol.cli.commands import COMMANDS, Command
from rtvol.config.flags import Flag

_ARGPARSE: dict[str, dict[str, Any]] = {
    "text": {},
    "number": {"type": float},
    "whole": {"type": int},
    "switch": {"action": "store_true"},
    "texts": {"action": "append"},
    "table": {"action": "append"},
    "files": {"action": "extend", "nargs": "+"},
    "pairs": {"action": "append", "nargs": 2},
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise RtvolError(f"{message}; see {self.prog} --help")


def _overview(prefix: str) -> str:
    shown = {name: command for name, command in COMMANDS.items() if name.startswith(prefix)}
    lines = [f"  {name:<16}{command.help}" for name, command in shown.items()]
    example = next(command.example for command in shown.values() if command.takes_files)
    return "\n".join(
        [
            "usage: rtvol COMMAND [options]",
            "\nIntraday volatility and hedge ratios from noisy, unsynchronised ticks.",
            "\ncommands:",
            *lines,
            f"\nexample:\n  {example}",
            "\nrtvol COMMAND --help lists a command's options.",
        ]
    )


def _parser(name: str, command: Command) -> _Parser:
    parser = _Parser(
        prog=f"rtvol {name}",
        usage=f"%(prog)s {'FILE... ' * command.takes_files}[options]",
        description=command.help[0].upper() + command.help[1:] + ".",
        epilog=f"example:\n  {command.example}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    if command.takes_files:
        parser.add_argument(
            "files", nargs="*", metavar="FILE", help="a path, glob, folder or - for stdin; SYMBOL=path names its symbol"
        )
    parser.add_argument("--config", metavar="FILE", help="a TOML file with any of these flags as keys; flags win")
    for title, flags in command.groups.items():
        group = parser.add_argument_group(title)
        for flag in flags:
            metavar = tuple(flag.metavar.split()) if flag.kind == "pairs" else flag.metavar
            shown: dict[str, Any] = {"metavar": metavar} if metavar else {}
            group.add_argument(f"--{flag.name}", dest=flag.key, help=flag.help, **_ARGPARSE[flag.kind], **shown)
    return parser


def parse(arguments: Sequence[str]) -> tuple[Command, dict[str, Any]]:
    words = 2 if arguments[:1] and arguments[0] == "cluster" else 1
    name = " ".join(arguments[:words])
    if name == "--version":
        print(f"rtvol {__version__}")
        raise SystemExit(0)
    if len(arguments) < words or arguments[words - 1] in ("-h", "--help", "help"):
        print(_overview("cluster" if words == 2 else ""))
        raise SystemExit(0)
    if name not in COMMANDS:
        raise unknown("command", name, COMMANDS)
    command = COMMANDS[name]
    flags: dict[str, Flag] = {flag.key: flag for group in command.groups.values() for flag in group}
    parser = _parser(name, command)
    found, rest = parser.parse_known_intermixed_args(arguments[words:])
    if rest and rest[0].startswith("--"):
        raise unknown(f"flag for {name}", rest[0].partition("=")[0], [f"--{flag.name}" for flag in flags.values()])
    if rest:
        parser.error(f"cannot place {' '.join(rest)}")

    from rtvol.config.toml import read_config, table_of

    given = {key: value for key, value in vars(found).items() if value not in ([], argparse.SUPPRESS)}
    given |= {
        key: table_of(flags[key], texts) for key, texts in given.items() if key in flags and flags[key].kind == "table"
    }
    if "config" in given:  # one file may serve several commands, so the others' keys are let be
        wanted = {*flags, *command.tables, *(["files"] * command.takes_files)}
        given = {key: value for key, value in read_config(given.pop("config")).items() if key in wanted} | given
    if command.takes_files and not given.get("files"):
        parser.error("give at least one file of ticks")
    return command, given
