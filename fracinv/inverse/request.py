"""Which fields and histories are to be recovered, and which fields are known."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from fracinv.errors import FracinvError, listing
from fracinv.forward.memory import Memory
from fracinv.measurements.data import Measurements
from fracinv.measurements.joined import experiments_of
from fracinv.results.names import BOTH, BOUNDARY, COEFFICIENTS, FIELDS, SOURCE_PROFILE, is_history


class _Default(tuple[str, ...]):
    """Marks unknowns that the caller did not name, so that a known field may replace one."""


DEFAULT_UNKNOWNS = _Default(BOTH)


def checked_unknowns(unknowns: str | Sequence[str], memory: Memory) -> tuple[str, ...]:
    if isinstance(unknowns, _Default):
        return unknowns
    names = (unknowns,) if isinstance(unknowns, str) else tuple(unknowns)
    fields = {name for name in names if not is_history(name)}
    if not names or len(set(names)) < len(names) or not fields <= {*FIELDS, *COEFFICIENTS}:
        choices = listing([*FIELDS, *COEFFICIENTS, SOURCE_PROFILE, f"{BOUNDARY}NAME"])
        raise FracinvError(f"unknowns must name some of {choices}, once each, not {names}.")
    if "source" in names and SOURCE_PROFILE in names:
        raise FracinvError(
            "The source and its profile cannot both be unknown: the data depend on their product, "
            "which is not linear and leaves their sizes open. Give the source as known, or the "
            "profile to the model."
        )
    if "velocity" in names:
        memory.require_velocity()
    return names


def checked_known(known: Any) -> Mapping[str, Any]:
    if not isinstance(known, Mapping) or not set(known) <= set(FIELDS):
        raise FracinvError(
            f"known must map some of {listing(FIELDS)} to fields, not {known!r:.60}."
        )
    return known


def known_in_each(
    data: Measurements, known: Any, called: Callable[[Any], Any] | None = None
) -> list[Mapping[str, Any]]:
    """Return each experiment's known fields. A calibration has its functions `called`."""

    def fields_of(given: Any) -> Mapping[str, Any]:
        return checked_known(called(given) if called and callable(given) else given)

    shared = fields_of(known)
    return [{**shared, **fields_of(each.known or {})} for each in experiments_of(data)]


def still_unknown(
    unknowns: tuple[str, ...], *knowns: Any, may_be_none: bool = False
) -> tuple[str, ...]:
    """Take the known fields out of the default unknowns. A caller who names both is refused."""
    known = {name for each in knowns for name in checked_known(each)}
    rest = tuple(name for name in unknowns if name not in known)
    if not (rest or may_be_none) or (rest != unknowns and not isinstance(unknowns, _Default)):
        twice = listing(name for name in unknowns if name in known)
        raise FracinvError(f"{twice} cannot be both known and unknown; leave it out of one.")
    return rest
