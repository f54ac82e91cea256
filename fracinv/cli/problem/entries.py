"""The values of a problem's tables, each of which knows its place for a refusal."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Any

from fracinv.errors import FracinvError, listing

_QUOTED = re.compile(r"'([^'\s]+)'")


class _PlacedError(FracinvError):
    """A refusal that names its place already."""


def _nearest(name: str, known: Collection[str]) -> str:
    return "".join(f" Did you mean {near!r}?" for near in get_close_matches(name, known, 1))


@dataclass(frozen=True)
class Entry:
    """A value, the keys that lead to it, and its file, which is empty for flags."""

    value: Any
    keys: tuple[str | int, ...] = ()
    file: str = ""

    @property
    def place(self) -> str:
        """The keys as in ``data[2].path``, where lists count from 1."""
        steps = (f"[{key + 1}]" if isinstance(key, int) else f".{key}" for key in self.keys)
        return "".join(steps).removeprefix(".")

    @property
    def table(self) -> dict[str, Any]:
        if not isinstance(self.value, dict):
            raise self.refusal(f"Expected a table of keys, not {self.value!r:.60}.")
        return self.value

    def __getitem__(self, key: str | int) -> Entry:
        """Return a part. One that was left out is an empty table."""
        value = self.value[key] if isinstance(key, int) else self.table.get(key, {})
        return Entry(value, (*self.keys, key), self.file)

    def without(self, *keys: str) -> Entry:
        return replace(self, value={k: v for k, v in self.table.items() if k not in keys})

    def parts(self) -> list[Entry]:
        if isinstance(self.value, list):
            return [self[index] for index in range(len(self.value))]
        return [self[key] for key in self.value] if isinstance(self.value, dict) else []

    def listed(self) -> list[Entry]:
        """Return the items of a list, or else the value itself."""
        return self.parts() if isinstance(self.value, list) else [self]

    def walk(self) -> Iterator[Entry]:
        yield self
        for part in self.parts():
            yield from part.walk()

    def refusal(self, cause: str) -> FracinvError:
        where = ", at ".join(filter(None, [self.file, self.place]))
        return _PlacedError(f"{where}: {cause}" if self.file else cause)

    def unknown(self, what: str, name: Any, known: Collection[str]) -> FracinvError:
        hint = _nearest(str(name), known)
        return self.refusal(f"Unknown {what} {name!r:.60}; known: {listing(known)}.{hint}")

    def require_keys(self, known: Collection[str]) -> None:
        for key in (key for key in self.table if key not in known):
            raise self[key].unknown("key", key, known)

    @contextmanager
    def blamed(self, *faults: type[Exception]) -> Iterator[None]:
        """Give this place to a refusal of the library, and to any of these other `faults`."""
        try:
            yield
        except _PlacedError:
            raise
        except FracinvError as error:
            raise (self._narrowed if self.file else self.refusal)(str(error)) from error
        except faults as error:
            raise self.refusal(f"A value is of the wrong kind ({error}); correct it.") from error

    def _narrowed(self, cause: str) -> FracinvError:
        """Point at the name that a refusal quotes as wrong, or else at the key that it mentions."""
        wanted, _, found = cause.partition(", not ")
        known = _QUOTED.findall(wanted)
        wrong = [name for name in _QUOTED.findall(found) if name not in known] or known[:1]
        for part in self.walk():
            for name in (each for each in (*part.keys[-1:], part.value) if each in wrong):
                others = [other for other in known if other != name]
                return part.refusal(cause + _nearest(str(name), others))
        mentioned = [part for part in self.parts() if part.keys[-1] in re.findall(r"\w+", wanted)]
        return (mentioned[0] if len(mentioned) == 1 and self.keys else self).refusal(cause)
