"""Lets Ctrl-C end the program quietly while the libraries still load.

The package imports this module first. In any other program that does nothing.
"""

import os
import signal
import sys

INTERRUPTED = 128 + signal.SIGINT


def _is_the_program() -> bool:
    """Tell ``fracinv`` and ``python -m fracinv`` from a program that imports the package."""
    called = getattr(sys, "argv", None) or [""]
    if called[0] == "-m":  # Python is still looking for the module, whose name ends its own words.
        return sys.orig_argv[-len(called)] in ("fracinv", "-mfracinv")
    return os.path.basename(called[0]) in ("fracinv", "fracinv.exe")


def _leave(*_: object) -> None:
    # An exception would not do: inside a compiled library it turns into an ImportError.
    os.write(2, b"fracinv: interrupted: earlier results are unchanged.\n")
    os._exit(INTERRUPTED)


def end_of_startup() -> None:
    """Let Ctrl-C raise `KeyboardInterrupt` again, so that work in progress is cleared away."""
    if signal.getsignal(signal.SIGINT) is _leave:
        signal.signal(signal.SIGINT, signal.default_int_handler)


if _is_the_program() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, _leave)
