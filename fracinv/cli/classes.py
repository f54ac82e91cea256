"""A user's own classes, which a flag or a file names as ``module:Class`` or ``file.py:Class``."""

import argparse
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


def add_allow_import(parser: argparse.ArgumentParser) -> None:
    text = "let the run import the classes that it names, which runs their code"
    parser.add_argument("--allow-import", action="store_true", help=text)


@contextmanager
def importing(*, allowed: bool) -> Iterator[None]:
    """Allow or refuse the user's code, for names that come from a file."""
    token = _may_import.set(allowed)
    try:
        yield
    finally:
        _may_import.reset(token)


def imported(name: str, start: str = "") -> Any:
    """Return what is named from the folder `start`. Only here is the user's code imported."""
    if not _may_import.get():
        raise FracinvError(
            f"This run imports {name!r:.80}, which runs that code; if you trust it, pass "
            "--allow-import."
        )
    module, _, attribute = name.rpartition(":")
    folder = os.path.abspath(start)
    if module.endswith(".py"):
        folder = str(Path(start, module).resolve().parent)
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


def imported_class(name: str, base: type[Base], start: str = "") -> type[Base]:
    """Return the named subclass of `base`."""
    found = imported(name, start)
    if not (isinstance(found, type) and issubclass(found, base)):
        raise FracinvError(
            f"{name} is not a subclass of fracinv.{base.__name__}; name one that is."
        )
    return found
