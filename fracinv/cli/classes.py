"""A user's own classes, which a flag names as ``module:Class`` or ``file.py:Class``."""

import importlib
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar

from fracinv.errors import FracinvError

Base = TypeVar("Base")
_may_import: ContextVar[bool] = ContextVar("fracinv_may_import", default=True)


@contextmanager
def importing(*, allowed: bool) -> Iterator[None]:
    """Allow or refuse the user's code, for flags that come from a file."""
    token = _may_import.set(allowed)
    try:
        yield
    finally:
        _may_import.reset(token)


def imported(name: str) -> Any:
    """Return what a flag names. This is the only place at which the user's code is imported."""
    if not _may_import.get():
        raise FracinvError(
            f"This run imports {name!r:.80}, which runs that code; if you trust it, pass "
            "--allow-import."
        )
    module, _, attribute = name.rpartition(":")
    folder = os.getcwd()
    if module.endswith(".py"):
        folder = str(Path(module).resolve().parent)
        module = Path(module).stem
    if folder not in sys.path:
        sys.path.insert(0, folder)
    try:
        return getattr(importlib.import_module(module), attribute)
    except Exception as error:  # Whatever the user's module raises, it cannot be used.
        raise FracinvError(
            f"Cannot import {name} ({type(error).__name__}: {error}); run from the module's "
            "folder, or install it."
        ) from error


def imported_class(name: str, base: type[Base]) -> type[Base]:
    """Return the named subclass of `base`."""
    found = imported(name)
    if not (isinstance(found, type) and issubclass(found, base)):
        raise FracinvError(
            f"{name} is not a subclass of fracinv.{base.__name__}; name one that is."
        )
    return found
