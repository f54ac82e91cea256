"""Which weight the loads of the boundary conditions carry, when a subclass assembles its own.

A weight in the mass alone is a capacity, and leaves the conditions as they are. The same weight in
the stiffness too is a measure, such as the radius in axial symmetry, and every integral carries it.
"""

from dataclasses import dataclass

import numpy as np

from fracinv.arrays import Floats, Mask, Sparse
from fracinv.discretization.assembly import Assembler, row_sums
from fracinv.discretization.conditions import Robin
from fracinv.discretization.physics import Physics
from fracinv.discretization.weight import MassWeight

# Two stiffness matrices have the same weight if their rows agree to this share. It leaves room for
# another quadrature, and bounds the error of a wrong verdict.
_SAME_WEIGHT = 2e-3
# On the boundary the weight is extrapolated from within the cells, so it is known less well.
_SAME_ROBIN_TERM = 0.05
# A row sum below this share of the row's entries is rounding.
_ROUNDING = 1e-11


@dataclass(frozen=True, eq=False)
class Measure:
    """The weights of the fluxes and of the ambient values, as in `Assembler`; ``None`` is 1.

    The fluxes' weight is that of the volume terms, so the reaction's ambient value takes it too.
    `robin_sums` holds the row sums of the Robin term in the stiffness, where they are known
    better than the weight is. `missing` names the coefficient that the `doubts` find absent.
    """

    of_fluxes: Floats | None = None
    of_ambient_values: Floats | None = None
    robin_sums: Floats | None = None
    doubts: tuple[str, ...] = ()
    missing: str | None = None


def measure_of(
    physics: Physics, assembler: Assembler, stiffness: Sparse, mass_weight: MassWeight
) -> Measure:
    """Compare a subclass's stiffness with the built-in one, with and without the mass's weight."""
    dofs = assembler.dofs
    on_robin = physics.under(Robin, dofs)
    weights = mass_weight.candidates()
    volume_terms = [physics.volume_terms(assembler, weight) for weight in weights]
    misfits = [_misfit(stiffness, terms, on_robin) for terms in volume_terms]
    best = int(np.argmin(misfits))
    if len(weights) > 1 and misfits[best] > _SAME_WEIGHT:
        return Measure(doubts=(_DIFFERENT_WEIGHTS,))

    # Diffusion adds nothing to a row sum, so this leaves the Robin term and any further reaction.
    held = row_sums(stiffness - volume_terms[best])
    rounding = _ROUNDING * row_sums(abs(stiffness))
    if physics.has_ambient_reaction:
        missing = np.maximum(-held - rounding, 0)
        if _largest_share(missing, np.abs(row_sums(volume_terms[best]))) > _SAME_ROBIN_TERM:
            return Measure(
                weights[best], weights[best], doubts=(_OTHER_REACTION,), missing="reaction"
            )
    if not physics.has_ambient_values:
        return Measure(weights[best])
    gaps = []
    for weight in weights:
        robin = physics.robin_terms(dofs, weight)
        gap = np.maximum(np.abs(held - row_sums(robin)) - rounding, 0)
        gaps.append(_largest_share(gap[on_robin], row_sums(abs(robin))[on_robin]))
    robin_best = best if gaps[best] <= min(gaps) else int(np.argmin(gaps))
    if gaps[robin_best] > _SAME_ROBIN_TERM:
        return Measure(
            weights[best], weights[best], doubts=(_OTHER_ROBIN_TERM,), missing="Robin coefficient"
        )
    only_robin = (np.abs(held) <= rounding)[~on_robin].all()
    extrapolated = weights[robin_best] is not None and mass_weight.constant is None
    robin_sums = held * on_robin if only_robin and extrapolated else None
    return Measure(weights[best], weights[robin_best], robin_sums)


def _misfit(stiffness: Sparse, volume_terms: Sparse, on_robin: Mask) -> float:
    """Return the largest relative difference of a row, but for the entries of a Robin term."""
    difference = (stiffness - volume_terms).tocoo()
    counted = ~(on_robin[difference.row] & on_robin[difference.col])
    gaps = np.bincount(difference.row, np.abs(difference.data) * counted, len(on_robin))
    return _largest_share(np.asarray(gaps, dtype=float), row_sums(abs(volume_terms)))


def _largest_share(gaps: Floats, sizes: Floats) -> float:
    total = np.maximum(sizes, gaps)
    return float(np.divide(gaps, total, out=np.zeros_like(gaps), where=total > 0).max())


_DIFFERENT_WEIGHTS = (
    "The subclass weights its mass matrix, and changes its stiffness matrix in another way, so the "
    "weight of the boundary's integrals is unknown: fluxes and ambient values enter without any. "
    "Give both matrices the same weight and pass the rest as diffusivity= and reaction=, or "
    "multiply those values by the weight yourself."
)
_OTHER_REACTION = (
    "The subclass's stiffness matrix does not hold the space's reaction, so the solution will not "
    "tend to the ambient value; add ∫ reaction u v in assemble_stiffness()."
)
_OTHER_ROBIN_TERM = (
    "The subclass's stiffness matrix does not hold the Robin term of its conditions, so the "
    "solution will not tend to their ambient values; add ∫ coefficient u v over those boundaries "
    "in assemble_stiffness(), with the weight of the mass matrix if the stiffness has it too."
)
