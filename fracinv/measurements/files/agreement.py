"""Units that must agree: within a file, and between the files of one run."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from fracinv.errors import FracinvError, listing

# For each kind of number, the units that the run has met. Other kinds need not agree.
RunUnits = dict[str, set[str]]
_of_run: ContextVar[RunUnits | None] = ContextVar("fracinv_units", default=None)
_CURES = {
    "times": "name the one to convert them to with time_unit= (--time-unit)",
    "coordinates": "give them all in one",
    "readings": "give them all in one, or leave out those of another quantity",
}


@contextmanager
def agreeing_with(units: RunUnits) -> Iterator[None]:
    """Hold the files that are read in the block to these units, and add theirs."""
    token = _of_run.set(units)
    try:
        yield
    finally:
        _of_run.reset(token)


def check_one_unit(kind: str, stated: Iterable[str | None]) -> None:
    """Refuse the ``"times"``, ``"coordinates"`` or ``"readings"`` if their units differ."""
    found = (_of_run.get() or {}).get(kind, set())
    earlier = " than in the files before" * bool(found)
    found.update(filter(None, stated))
    if len(found) > 1:
        raise FracinvError(
            f"The {kind} are in different units ({listing(sorted(found))}){earlier}; "
            f"{_CURES[kind]}."
        )
