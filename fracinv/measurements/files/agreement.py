"""Units that must agree: within a file, and between the files of one run."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from fracinv.errors import FracinvError, listing, warn
from fracinv.io.tables.units import quantity_of

# For each kind of number, the units that the run has met. Other kinds need not agree.
RunUnits = dict[str, set[str]]
_of_run: ContextVar[RunUnits | None] = ContextVar("fracinv_units", default=None)


@contextmanager
def agreeing_with(units: RunUnits) -> Iterator[None]:
    """Hold the files that are read in the block to these units, and add theirs."""
    token = _of_run.set(units)
    try:
        yield
    finally:
        _of_run.reset(token)


def agree_on_unit(kind: str, stated: Iterable[str | None]) -> None:
    """Add units of ``"times"``, ``"coordinates"`` or ``"readings"`` to the run's; refuse two.

    Readings of different quantities cannot be meant in one unit, and draw only a warning.
    """
    found = (_of_run.get() or {}).get(kind, set())
    earlier = " than in the files before" * bool(found)
    found.update(filter(None, stated))
    fault = f"The {kind} are in different units ({listing(sorted(found))}){earlier}"
    if kind == "readings" and 1 < len(found) == len(set(map(quantity_of, found))):
        warn([f"{fault}, which are of different quantities; the model takes them all for u."])
    elif len(found) > 1:
        cure = "name one with time_unit= (--time-unit)" if kind == "times" else "convert them"
        raise FracinvError(f"{fault}; {cure}.")
