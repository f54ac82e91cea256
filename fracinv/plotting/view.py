"""The options of a picture: its units, its window and its period."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar, cast

from fracinv.arrays import Floats, as_floats, as_positive
from fracinv.errors import FracinvError, listing
from fracinv.plotting.scene import with_unit

Units: TypeAlias = Mapping[Any, str | tuple[str, float]]
Values = TypeVar("Values")


@dataclass(frozen=True)
class Unit:
    """What a label calls a unit, and the factor that takes the model's numbers to it."""

    name: str = ""
    factor: float = 1.0

    def of(self, values: Values) -> Values:
        """Convert numbers, and pass ``None`` on."""
        numbers: Any = values
        return values if values is None else cast(Values, self.factor * numbers)


@dataclass(frozen=True)
class View:
    """The ``(dim, 2)`` `window` and the `period` are in the model's own units."""

    units: Mapping[Any, Unit]
    window: Floats | None
    period: Floats | None

    @classmethod
    def checked(
        cls,
        dim: int,
        quantities: Sequence[Any],
        *,
        units: Units | None = None,
        window: Any = None,
        period: Any = None,
    ) -> "View":
        """`quantities` may have units, beside length, time and value."""
        known = ["length", "time", "value", *quantities]
        units = {} if units is None else units
        if not isinstance(units, Mapping) or not set(units) <= set(known):
            raise FracinvError(
                f"units must map any of {listing(known)} to a unit, as in "
                f"{{'length': 'm'}}, not {units!r:.60}."
            )
        return cls(
            {quantity: _checked_unit(quantity, unit) for quantity, unit in units.items()},
            None if window is None else _checked_ranges(window, dim, "window"),
            None if period is None else _checked_ranges(period, 1, "period")[0],
        )

    def unit(self, *quantities: Any) -> Unit:
        """Return the unit of the first of the quantities that has one."""
        return next((self.units[each] for each in quantities if each in self.units), Unit())

    def moment(self, time: float) -> str:
        unit = self.unit("time")
        return f"t = {with_unit(f'{unit.of(time):.6g}', unit.name)}"


def _checked_unit(quantity: Any, unit: Any) -> Unit:
    if isinstance(unit, str):
        return Unit(unit)
    if not (isinstance(unit, tuple | list) and len(unit) == 2 and isinstance(unit[0], str)):
        raise FracinvError(
            f"The unit of {quantity!r} must be a name, or a name and the factor that leads to it, "
            f"as in ('mm', 1000); not {unit!r:.60}."
        )
    return Unit(unit[0], as_positive(unit[1], f"The factor of the unit {unit[0]!r}"))


def _checked_ranges(given: Any, count: int, name: str) -> Floats:
    ranges = as_floats(given, name)
    ranges = ranges[None] if ranges.ndim == 1 else ranges
    if ranges.shape != (count, 2) or (ranges[:, 0] >= ranges[:, 1]).any():
        form = (
            "a pair (low, high)" if count == 1 else f"a pair (low, high) for each of {count} axes"
        )
        raise FracinvError(f"{name} must be {form}, with low < high; not {given!r:.60}.")
    return ranges
