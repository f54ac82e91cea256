"""Observed orders, and whether they have settled."""

from collections.abc import Mapping, Sequence

import numpy as np

from fracinv.arrays import Floats, frozen

# An order has settled if it is this close to the one before.
_SETTLED = 0.2
# A relative error below this is that of the solvers.
_ROUNDING = 1e-11
# Below this order an error has stalled, which is what a wrong reference makes it do.
_STALLED = 0.2
WRONG_EXACT = "check that exact belongs to this equation, with its alpha, fields and conditions"


def observed_orders(errors: Floats, sizes: Floats) -> Floats:
    """Return ``Δ log error / Δ log size``, which is NaN beside an error of zero."""
    return frozen(np.diff(np.log(np.where(errors > 0, errors, np.nan))) / np.diff(np.log(sizes)))


def whole_errors(differences: Floats, order: float, norm: str) -> Floats:
    """Scale up the differences from each mesh's refinement, which keeps 2⁻ᵖ of the error itself.

    In H1 the difference is orthogonal to what is kept, so there the squares add up.
    """
    kept = 2.0**-order
    return differences / (np.sqrt(1 - kept**2) if norm == "H1" else 1 - kept)


def unsettled(
    errors: Mapping[str, Floats], orders: Mapping[str, Floats], least_order: float
) -> tuple[str, ...]:
    """Name the errors whose last order is below `least_order`, or far from the one before."""
    return tuple(
        name
        for name, observed in orders.items()
        if errors[name][-1] >= _ROUNDING
        and (observed[-1] < least_order or np.ptp(observed[-2:]) > _SETTLED)
    )


def doubts_about_orders(
    errors: Mapping[str, Floats],
    orders: Mapping[str, Floats],
    open_: Sequence[str],
    cure: str,
    suspects: Mapping[str, str],
) -> list[str]:
    """Return the warnings for errors that are mere rounding, and for orders still `open_`.

    `suspects` holds what else may be to blame if an error has stalled.
    """
    doubts = [
        f"The {name} error is down to rounding, so its order means nothing."
        for name, values in errors.items()
        if values[-1] < _ROUNDING
    ]
    if open_:
        names = ", ".join(open_)
        doubt = f"Still pre-asymptotic: the order has not settled for {names}. {cure}."
        stalled = [name for name in open_ if suspects.get(name) and orders[name][-1] < _STALLED]
        for suspect in dict.fromkeys(suspects[name] for name in stalled):
            names = ", ".join(name for name in stalled if suspects[name] == suspect)
            doubt += f" But the error in {names} hardly falls at all, so first {suspect}."
        doubts.append(doubt)
    return doubts
