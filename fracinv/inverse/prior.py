"""What the caller may say about the fields, the noise and the mesh."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fracinv.arrays import Floats, Mask, as_floats, as_positive, frozen
from fracinv.discretization.base import Discretization, system_of
from fracinv.errors import FracinvError, listing
from fracinv.mesh.mesh import group_named

KINDS = ("smooth", "blocky", "compact")
SPECTRUM = ("scale", "smoothness", "shift")


@dataclass(frozen=True, kw_only=True, eq=False)
class Prior:
    """What is known of a field beforehand. Whatever is left at ``None`` is learned from the data.

    Parameters
    ----------
    kind : {"smooth", "blocky", "compact"}
        Equally smooth everywhere; flat pieces with sharp edges; or zero but for a few small places.
    lower, upper : float, callable or array_like, optional
        Bounds on the field, which hold in all of its support.
    support : region, list of regions, mask or callable, optional
        Where the field may differ from zero: regions of the mesh, a boolean for each degree of
        freedom, or a function of x that is true there. For an initial value, zero is the steady
        state of the boundary values.
    scale, smoothness, shift : float, optional
        A smooth field's modal coefficients have the variance
        ``scale * (λ + shift) ** -smoothness``. Nothing is assumed of the mean of the initial value
        on an insulated domain, since it depends on the zero of the scale. With a capacity, the
        modes are orthonormal with that weight, and a source's prior is that of the source divided
        by the capacity. Coefficients that vary much are replaced by their means for this. The other
        kinds start from the fit under this smooth prior.
    """

    kind: str = "smooth"
    lower: Any = None
    upper: Any = None
    support: Any = None
    scale: float | None = None
    smoothness: float | None = None
    shift: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.kind, str) or self.kind not in KINDS:
            raise FracinvError(f"There is no prior of kind {self.kind!r}; known: {listing(KINDS)}.")
        for name in SPECTRUM:
            if (value := getattr(self, name)) is not None:
                number = as_positive(value, f"The prior's {name}", or_zero=name == "smoothness")
                object.__setattr__(self, name, number)
        object.__setattr__(self, "lower", _checked_bound(self.lower, "lower", -np.inf))
        object.__setattr__(self, "upper", _checked_bound(self.upper, "upper", np.inf))
        object.__setattr__(self, "support", _checked_support(self.support))
        are_numbers = isinstance(self.lower, float) and isinstance(self.upper, float)
        if are_numbers and self.lower >= self.upper:
            raise FracinvError(
                f"The prior's bounds cross: lower = {self.lower:g} is not below upper = "
                f"{self.upper:g}; swap them, or give a field that is fixed as known."
            )

    @property
    def is_gaussian(self) -> bool:
        """Whether the field is smooth, with neither bounds nor a support."""
        limits = (self.lower, self.upper, self.support)
        return self.kind == "smooth" and all(limit is None for limit in limits)

    def _key(self) -> tuple[Any, ...]:
        values = vars(self).values()
        return tuple(each.tobytes() if isinstance(each, np.ndarray) else each for each in values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


def _checked_bound(bound: Any, name: str, open_end: float) -> Any:
    if bound is None or (isinstance(bound, float) and bound == open_end):
        return None
    if callable(bound):
        return bound
    values = as_floats(bound, f"The prior's {name} bound")
    return frozen(values.copy()) if values.ndim else float(values)


def _checked_support(support: Any) -> Any:
    """Return a function, a mask, a region's name or number, or a tuple of those."""
    if support is None or callable(support) or _is_region(support):
        return support
    is_list = isinstance(support, list | tuple)
    if is_list and support and all(map(_is_region, support)):
        return tuple(support)
    if is_list and not support:
        raise FracinvError("The prior's support is empty; name a region, or leave support out.")
    is_flat = isinstance(support, np.ndarray) or (is_list and all(map(np.isscalar, support)))
    mask = np.array(support) if is_flat else np.zeros(())
    if mask.dtype != bool or mask.ndim != 1:
        raise FracinvError(
            "The prior's support must be a region, a list of regions, a boolean for each degree "
            f"of freedom, or a function of x, not {support!r:.60}."
        )
    if not mask.any():
        raise FracinvError(
            "The prior's support is empty; mark where the field may differ from zero, or give "
            "the field as known."
        )
    return frozen(mask)


def support_mask(space: Discretization, support: Any, name: str) -> Mask:
    """A region brings all the degrees of freedom of its cells."""
    if support is None:
        return np.ones(space.n_dofs, bool)
    if callable(support):
        return space.interpolate(lambda x: np.asarray(support(x), float)) > 0
    if isinstance(support, np.ndarray):
        if len(support) != space.n_dofs:
            raise FracinvError(
                f"The support of {name!r} has {len(support)} entries; give one for each of the "
                f"{space.n_dofs} nodes, boundary included."
            )
        return support
    mask = np.zeros(space.n_dofs, bool)
    for region in support if isinstance(support, tuple) else [support]:
        cells = group_named(space.mesh.regions, region, "region")
        mask[system_of(space).dofs.of_cells[cells]] = True
    return mask


def _is_region(name: Any) -> bool:
    return isinstance(name, str | int | np.integer) and not isinstance(name, bool)


def settings_of(prior: Prior) -> dict[str, Any]:
    """Return a prior for a record, which only mentions arrays and functions."""
    if prior.is_gaussian:
        return {name: getattr(prior, name) for name in SPECTRUM}
    return {
        name: "by node" if callable(value) or isinstance(value, np.ndarray) else value
        for name, value in vars(prior).items()
    }


@dataclass(frozen=True)
class Held:
    """What a fit does not search for.

    `noise` has one level per group of times. `chosen` names the optional unknowns that take part.
    If the noise `is_white`, it has no outliers, scales or correlation to learn. `n_modes` is the
    number of a dense model's lowest modes, if the user has fixed it. `guessed` tells how many of a
    law's first entries keep their first guess.
    """

    priors: Mapping[str, Prior] = field(default_factory=dict)
    mesh_error: float | None = None
    noise: Floats | None = None
    chosen: frozenset[str] = frozenset()
    is_white: bool = False
    n_modes: int | None = None
    guessed: Mapping[str, int] = field(default_factory=dict)

    def prior(self, name: str) -> Prior:
        return self.priors.get(name, Prior())
