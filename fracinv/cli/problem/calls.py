"""Calls that wait to be made, so that a whole problem is checked before any work is done."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from fracinv.cli.problem.entries import Entry

# What Python raises for a value that the library has not thought of.
_FAULTS = (TypeError, ValueError, LookupError, AttributeError, OverflowError)


class Call:
    """A function with its arguments, which may be calls. `names` are the parameters within."""

    def __init__(self, entry: Entry, function: Callable[..., Any], /, **arguments: Any) -> None:
        self.entry = entry
        self.function = function
        self.arguments = arguments
        inner = [each for each in arguments.values() if isinstance(each, Call)]
        self.names: list[str] = [name for each in inner for name in each.names]
        self._last: tuple[list[float], Any] | None = None

    def __call__(self, /, **values: float) -> Any:
        """Return the object at these values. It is made anew only if its own have changed."""
        own = [values[name] for name in self.names]
        if self._last is None or self._last[0] != own:
            arguments = self.evaluated(values)
            with self.entry.blamed(*_FAULTS):
                self._last = (own, self.function(**arguments))
        return self._last[1]

    def evaluated(self, values: Mapping[str, float]) -> dict[str, Any]:
        return {
            key: each(**values) if isinstance(each, Call) else each
            for key, each in self.arguments.items()
        }


class Fitted(Call):
    """The value of a parameter."""

    def __init__(self, name: str) -> None:
        self.names = [name]

    def __call__(self, /, **values: float) -> float:
        return values[self.names[0]]


def list_of(entry: Entry, items: list[Any]) -> Call:
    numbered = {str(index): item for index, item in enumerate(items)}
    return Call(entry, lambda **made: list(made.values()), **numbered)


def mapping_of(entry: Entry, items: Mapping[Any, Any]) -> Call:
    values = list_of(entry, list(items.values()))
    return Call(entry, lambda values: dict(zip(items, values, strict=True)), values=values)
