"""How fracinv refuses, and how it voices a doubt."""

import sys
import warnings
from collections.abc import Iterable
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class FracinvError(ValueError):
    """A refusal. The message names the cause and the cure."""


class FracinvWarning(UserWarning):
    """A doubt about a result. Results keep the same text in ``warnings``."""


def warn(messages: Iterable[str]) -> None:
    """Issue each message as a warning that points at the caller's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, FracinvWarning, stacklevel=level)


def listing(names: Iterable[object], most: int = 30) -> str:
    """Spell out the known names for a message."""
    spelled = [repr(name) for name in names]
    more = f" and {len(spelled) - most} more" if len(spelled) > most else ""
    return ", ".join(spelled[:most]) + more if spelled else "none"
