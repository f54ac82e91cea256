"""The program: its commands, its refusals and its progress line."""

import argparse
import os
import sys
import time
from collections.abc import Sequence
from contextlib import redirect_stdout
from io import StringIO
from typing import NoReturn

from fracinv.cli import check_times, convergence, demo, info, invert, simulate, suggest_times
from fracinv.errors import FracinvError, collected_warnings
from fracinv.progress import report_progress
from fracinv.version import __version__

_COMMANDS = (demo, info, simulate, invert, convergence, check_times, suggest_times)
_FORMULA_FLAGS = ("--initial", "--source", "--velocity", "--source-profile", "--ambient")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise FracinvError(f"{message}; see '{self.prog} --help'.")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="fracinv",
        description="Recover the initial value and the source of a time-fractional equation.",
        epilog="example:\n  fracinv demo --out demo",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"fracinv {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for module in _COMMANDS:
        command = commands.add_parser(
            module.__name__.rpartition(".")[2].replace("_", "-"),
            help=module.__doc__,
            description=module.__doc__,
            epilog=f"example:\n  {module.EXAMPLE}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # An abbreviation would stop working when a flag is added.
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def _with_formulas_attached(arguments: Sequence[str]) -> list[str]:
    """Join a formula that starts with a minus to its flag, or it would pass for a flag itself."""
    joined: list[str] = []
    for word in arguments:
        if joined and joined[-1] in _FORMULA_FLAGS and word[:1] == "-" and word[:2] != "--":
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


class _ProgressLine:
    """One line on a terminal that rewrites itself. In a pipe it is silent."""

    def __init__(self) -> None:
        self._width = 0
        self._stage = ""
        self._last = 0.0

    def __call__(self, stage: str, done: int, total: int | None) -> None:
        if sys.stderr.isatty() and (stage != self._stage or time.monotonic() > self._last + 0.1):
            self._stage = stage
            self._last = time.monotonic()
            self.write(f"{stage} {done}/{total}" if total else f"{stage} {done or '...'}")

    def write(self, text: str) -> None:
        if text or self._width:
            print(f"\r{text:<{self._width}}\r", end="", file=sys.stderr, flush=True)
            self._width = len(text)


def _say(kind: str, message: object) -> None:
    print(f"fracinv: {kind}: {' '.join(str(message).splitlines())}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status: 0, or 2 for a refusal, or 130 for an interrupt."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    progress = _ProgressLine()
    text = StringIO()
    try:
        options = build_parser().parse_args(_with_formulas_attached(words))
        try:
            with collected_warnings() as warnings, report_progress(progress), redirect_stdout(text):
                options.arguments = words
                options.warnings = warnings
                options.run(options)
        finally:
            progress.write("")
    except FracinvError as error:
        _say("error", error)
        return 2
    except MemoryError:
        _say("error", "The memory ran out; use a coarser mesh or a larger machine.")
        return 2
    except KeyboardInterrupt:
        _say("interrupted", "earlier results are unchanged.")
        return 130
    for message in warnings:
        if message not in text.getvalue() or not sys.stdout.isatty():
            _say("warning", message)
    _print(text.getvalue())
    return 0


def _print(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), end="", flush=True)
    except BrokenPipeError:  # The reader has gone, as after "| head".
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
