"""Objects that refuse to change, so that whatever was cached from them stays true."""

import inspect
import sys
from functools import cache
from typing import Any, ClassVar

from fracinv.errors import FracinvError


class ReadOnlyError(FracinvError, AttributeError):
    """An attempt to change an attribute that results depend on."""


class Immutable:
    """Lets each attribute in `_read_only` be set once, and no keyword of the constructor later.

    The attributes of a user's subclass stay free, whatever their names.
    """

    _read_only: ClassVar[tuple[str, ...]] = ()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._read_only and vars(self).get(name, value) is not value:
            raise self._refusal(name)
        if name in _keywords(type(self)) and not _is_own(self, name):
            raise self._refusal(name)
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        if name in self._read_only:
            raise self._refusal(name)
        super().__delattr__(name)

    def _refusal(self, name: str) -> ReadOnlyError:
        kind = type(self).__name__
        return ReadOnlyError(
            f"{kind}.{name} cannot be changed, since what was computed from it is kept; make a "
            f"new {kind}."
        )


def _is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("fracinv.")


def _keywords(kind: type) -> set[str]:
    """Return what the package's constructors take, among those of a class and its bases."""
    bases = filter(_is_built_in, kind.__mro__)
    return {name for base in bases for name in _parameters(base)}


@cache
def _parameters(kind: type) -> tuple[str, ...]:
    return tuple(inspect.signature(kind).parameters)


def _is_own(instance: Immutable, name: str) -> bool:
    """Tell whether a user's subclass has the attribute, or the object itself is setting it."""
    if not _is_built_in(type(instance)) and name in dir(instance):
        return True
    caller = sys._getframe(1)
    while caller.f_code.co_name == "__setattr__" and caller.f_back is not None:
        caller = caller.f_back
    return caller.f_locals.get("self") is instance
