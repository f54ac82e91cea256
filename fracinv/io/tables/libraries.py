"""Calls on the libraries that read binary tables."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from fracinv.errors import FracinvError


def imported(module: str, extra: str, kind: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise FracinvError(
            f"Reading {kind} needs {module}; install it with pip install 'fracinv[{extra}]'."
        ) from None


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Turn whatever a library's parser raises into a refusal."""
    try:
        yield
    except FracinvError:
        raise
    except Exception as error:
        raise FracinvError(
            f"This cannot be read as {kind} ({type(error).__name__}: {error!s:.100}); save it "
            "again, or as CSV."
        ) from error
