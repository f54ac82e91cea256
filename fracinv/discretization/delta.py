"""Fields that are concentrated at points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from fracinv.arrays import as_floats, as_number
from fracinv.errors import FracinvError
from fracinv.series import Profile, checked_profile


@dataclass(frozen=True, init=False)
class Delta:
    """A field that is concentrated at a point, such as a well. A list of them adds up.

    It may be a source, an initial value or a velocity.

    Parameters
    ----------
    point : array_like, shape (dim,)
        The place, which need not be a node.
    strength : float
        The field's integral. With a symmetry that is the whole rate of a ring or a shell, or of a
        point on the axis.
    profile : callable or Series, optional
        As a source, it then follows this schedule, in place of the model's `source_profile`.
    """

    point: tuple[float, ...]
    strength: float
    profile: Profile | None = field(repr=False)

    def __init__(
        self, point: ArrayLike, strength: float = 1, *, profile: Profile | None = None
    ) -> None:
        coordinates = as_floats(point, "The point of a Delta")
        if coordinates.ndim > 1 or not 1 <= coordinates.size <= 3:
            raise FracinvError(
                f"The point of a Delta has the shape {coordinates.shape}; give its one to three "
                "coordinates, and for several points a list of Deltas."
            )
        if callable(strength):
            raise FracinvError(
                "The strength of a Delta is one number; pass its course in time as profile=, as in "
                "Delta(point, 1, profile=...)."
            )
        object.__setattr__(self, "point", tuple(coordinates.ravel().tolist()))
        object.__setattr__(self, "strength", as_number(strength, "The strength of a Delta"))
        object.__setattr__(self, "profile", checked_profile(profile, "The profile of a Delta"))


Deltas: TypeAlias = Delta | Sequence[Delta]


def deltas_in(field: Any) -> tuple[Delta, ...]:
    """Return the Deltas that a field consists of, which are none for any other kind of field."""
    members = field if isinstance(field, list | tuple) else [field]
    deltas = tuple(member for member in members if isinstance(member, Delta))
    if 0 < len(deltas) < len(members):
        raise FracinvError(
            "A list of Deltas must hold nothing else; to add another field, add the arrays that "
            "space.project returns for each."
        )
    return deltas
