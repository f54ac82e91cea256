"""A user's own classes, which a flag names as ``module:Class`` or ``file.py:Class``."""

import importlib
import os
import sys
from pathlib import Path
from typing import TypeVar

from fracinv.errors import FracinvError

Base = TypeVar("Base")


def imported_class(name: str, base: type[Base]) -> type[Base]:
    """Return the named subclass of `base`."""
    module, _, attribute = name.rpartition(":")
    folder = os.getcwd()
    if module.endswith(".py"):
        folder = str(Path(module).resolve().parent)
        module = Path(module).stem
    if folder not in sys.path:
        sys.path.insert(0, folder)
    try:
        found = getattr(importlib.import_module(module), attribute)
    except Exception as error:  # Whatever the user's module raises, it cannot be used.
        raise FracinvError(
            f"Cannot import {name} ({type(error).__name__}: {error}); run from the module's "
            "folder, or install it."
        ) from error
    if not (isinstance(found, type) and issubclass(found, base)):
        raise FracinvError(
            f"{name} is not a subclass of fracinv.{base.__name__}; name one that is."
        )
    return found
