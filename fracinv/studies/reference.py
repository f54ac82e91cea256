"""The error of a solution u, from the solutions v₁, v₂, ... on its successive refinements."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypedDict

import numpy as np

from fracinv.arrays import Floats, chunks
from fracinv.discretization import norms
from fracinv.discretization.base import Discretization, system_of

# Refinement is taken to leave at most this share of an error.
_SLOWEST = 0.9
# Fields add up in a power between these two, the second of which stands for infinity.
_POWERS = np.geomspace(1, 64, 400)
# A relative change below this is the rounding of the solvers on a fine mesh.
_ROUNDING = 1e-10


def distances(
    space: Discretization, fields: Floats, fine: Discretization, truths: Floats, norm: str
) -> list[float]:
    """Return the norms of ``fields - truths``, row by row, where `fine` refines `space`.

    Each fine cell is compared with the polynomial of its own coarse cell, so a field may jump, and
    the kink at a curved interface moves with that interface.
    """
    dofs = system_of(fine).dofs
    places = dofs.of_cells.ravel()
    parents = np.arange(len(places)) // (len(places) // len(space.mesh.cells))
    apart = np.arange(len(places)).reshape(dofs.of_cells.shape)
    broken = replace(dofs, of_cells=apart, points=dofs.points[places])
    coarse = system_of(space).dofs
    parts = [coarse.evaluation(broken.points[part], parents[part]) for part in chunks(len(places))]
    gaps = (
        np.concatenate([part @ field for part in parts]) - truth[places]
        for field, truth in zip(fields, truths, strict=True)
    )
    return [norms.error(broken, 0, gap, norm, relative=False) for gap in gaps]


class Ladder(TypedDict):
    """The rungs are ``(dₖ = ‖u - vₖ‖, δₖ = ‖vₖ - vₖ₋₁‖)``. An exact answer gives one, with δ = 0.

    `scale` is the size of the solution in the units of the errors.
    """

    name: str
    quantity: str
    norm: str
    scale: float
    rungs: list[list[float]]


def _extrapolated(ladder: Ladder) -> tuple[float, float]:
    """Return the limit of dₖ, and the share of it by which that may be off.

    The last triangle tells the power in which the changes add up, ``dₖᵐ = dₖ₋₁ᵐ + δₖᵐ``. It is 1 if
    they are parallel, 2 if orthogonal, and infinite if their peaks lie apart. The changes to come
    are taken to shrink as the last one did.
    """
    distance, change = ladder["rungs"][-1]
    if not change or not distance:
        return distance, 0.0
    before, earlier_change = ladder["rungs"][-2]
    ratio = change / max(earlier_change, change / _SLOWEST)
    sides = np.array([[before], [change]]).clip(max=distance) / distance
    power = _POWERS[np.abs((sides**_POWERS).sum(axis=0) - 1).argmin()]
    error = distance * (1 + (sides[1, 0] * ratio) ** power / (1 - ratio**power)) ** (1 / power)
    # The distance may also be falling, or stand still while the changes are large. A maximum may
    # have moved to another peak, which then took only a part of the last step.
    drift = 2 * abs(distance - before) if ladder["norm"] == "max" else before - distance
    rest = ratio / (1 - ratio) * max(drift, change**2 * ratio / (2 * distance))
    return error, max(error - distance, rest) / error


def is_settled(ladder: Ladder, space: Discretization, wanted: float) -> bool:
    """Tell whether the error is known to that share, or the last space adds only rounding."""
    if len(ladder["rungs"]) < 2:
        return False
    rounding = max(_ROUNDING, np.spacing(1.0) * space.n_dofs ** (2 / space.mesh.dim))
    return ladder["rungs"][-1][1] <= rounding * ladder["scale"] or _extrapolated(ladder)[1] < wanted


def estimates(ladders: Sequence[Ladder], order: float) -> Floats:
    """Return the rows' errors and their uncertainties. `order` is that of the first rungs.

    A row that could afford only one refinement is scaled as the row before, or else by the order.
    """
    power = 1 if ladders[0]["norm"] == "L2" else 2
    factor = (1 - np.fmin(_SLOWEST, 2.0**-order) ** power) ** (-1 / power)
    uncertainty = (1 - 1 / factor) / 2
    found = []
    for ladder in ladders:
        first, change = ladder["rungs"][0]
        if len(ladder["rungs"]) == 1 and change:
            found.append((first * factor, uncertainty))
        else:
            found.append(_extrapolated(ladder))
            factor = found[-1][0] / first if first else 1.0
            uncertainty = found[-1][1] + abs(1 - 1 / factor) / 4
    return np.transpose(found)


def disagreement(coarse: Sequence[Any], fine: Sequence[Any]) -> float:
    """Return how far two rows' references differ, as a share of the coarse row's error.

    Each row gives its number k of refinements, and its solution and reference at common points. The
    share is zero if the references' own errors account for it, which stay below ``1 / (k + 1)``.
    """
    truth = np.array(fine[2])
    error, gap = np.abs(coarse[1:] - truth).mean(axis=1)
    allowed = error / (min(coarse[0], fine[0]) + 1) + _ROUNDING * np.abs(truth).max()
    return float(gap / max(gap, error)) if gap > allowed else 0.0
