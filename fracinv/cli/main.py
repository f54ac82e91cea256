"""The program: its commands, its refusals and its progress line."""

import argparse
import os
import re
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout, suppress
from io import StringIO
from typing import Any, NoReturn, TextIO

from tqdm import tqdm

from fracinv.cli import (
    check_times,
    convergence,
    demo,
    info,
    invert,
    predict,
    rerun,
    run,
    simulate,
    suggest_times,
)
from fracinv.errors import FracinvError, collected_warnings
from fracinv.io.files import on_termination
from fracinv.progress import report_progress
from fracinv.ranks import is_first, join, joined
from fracinv.version import __version__

_COMMANDS = (
    demo,
    info,
    run,
    simulate,
    invert,
    predict,
    rerun,
    convergence,
    check_times,
    suggest_times,
)
_FLAG = re.compile(r"--.*|-h|-n\d*")
_REFUSED = 2
# A shell reports a signal as this plus its number.
_SIGNALLED = 128


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise FracinvError(f"{message}; see '{self.prog} --help'.")

    def _parse_optional(self, arg_string: str) -> Any:
        """Take every other word that starts with a minus for a value, such as -1e-2 or -sin(x)."""
        return super()._parse_optional(arg_string) if _FLAG.fullmatch(arg_string) else None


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


def _parsed(words: list[str]) -> argparse.Namespace:
    options = build_parser().parse_args(words)
    options.arguments = words
    if getattr(options, "solver", None) == "petsc":
        join()
    if options.command == "rerun":
        options.parse = _parsed
    return options


@contextmanager
def _progress_line() -> Iterator[None]:
    """Show the stage of the work on a terminal. In a pipe it is silent."""
    is_shown = is_first() and _is_terminal(sys.stderr)
    with tqdm(bar_format="{desc}", miniters=0, leave=False, disable=not is_shown) as line:

        def show(stage: str, done: int, total: int | None) -> None:
            count = f"{done}/{total}" if total else done or "..."
            line.set_description_str(f"{stage} {count}", refresh=not done)
            line.update()

        with report_progress(show):
            yield


class _Terminated(KeyboardInterrupt):
    """A signal to terminate, which unwinds the work as Ctrl-C does. It carries the exit status."""


def _terminate(number: int) -> NoReturn:
    raise _Terminated(_SIGNALLED + number)


def _is_terminal(stream: TextIO | None) -> bool:
    return stream is not None and stream.isatty()


def _write(stream: TextIO | None, text: str) -> None:
    """Write to a standard stream, which may be closed, full, or unable to spell a character."""
    if stream is None:
        return
    encoding = stream.encoding or "utf-8"
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except OSError:
        # Python would try the rest again as it exits, and complain.
        with suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        raise


def _say(kind: str, message: object) -> None:
    with suppress(OSError):
        _write(sys.stderr, f"fracinv: {kind}: {' '.join(str(message).splitlines())}\n")


def _print(text: str) -> None:
    try:
        _write(sys.stdout, text)
    except BrokenPipeError:  # The reader has gone, as after "| head".
        pass
    except OSError as error:
        raise FracinvError(
            f"Cannot write to the standard output: {error.strerror}; send it elsewhere. Any files "
            "of this run are whole."
        ) from error


def _run(words: list[str]) -> None:
    text = StringIO()
    try:
        with collected_warnings() as warnings, redirect_stdout(text):
            options = _parsed(words)
            options.warnings = warnings
            with _progress_line():
                options.run(options)
    except SystemExit:  # So end --help and --version.
        _print(text.getvalue())
        raise
    if not is_first():
        return
    for message in warnings:
        if message not in text.getvalue() or not _is_terminal(sys.stdout):
            _say("warning", message)
    _print(text.getvalue())


def _failed(kind: str, message: str, status: int) -> int:
    """Say it once for all ranks. If only some have failed, end the others too."""
    ranks = joined()
    if ranks is None:
        _say(kind, message)
    elif (messages := ranks.failures(message)) is None:
        _say(kind, f"on rank {ranks.rank}: {message}")
        ranks.abort(status)
    elif is_first():
        for each in dict.fromkeys(messages):
            _say(kind, each)
    return status


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status: 0, or 2 for a refusal, or that of a signal."""
    try:
        with on_termination(_terminate):
            _run(list(sys.argv[1:] if arguments is None else arguments))
    except FracinvError as error:
        return _failed("error", str(error), _REFUSED)
    except MemoryError:
        cause = "The memory ran out; use a coarser mesh or a larger machine."
        return _failed("error", cause, _REFUSED)
    except KeyboardInterrupt as stop:
        status = stop.args[0] if isinstance(stop, _Terminated) else _SIGNALLED + signal.SIGINT
        return _failed("interrupted", "earlier results are unchanged.", status)
    return 0
