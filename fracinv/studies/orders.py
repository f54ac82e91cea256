"""From the records of a study's rows to its errors, their orders, and the doubts about them."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from fracinv.arrays import Floats, frozen
from fracinv.discretization.dofs import mass_degree
from fracinv.discretization.rules import cell_rule
from fracinv.errors import warn
from fracinv.forward.memory import label_of
from fracinv.mesh.geometry import spanned
from fracinv.mesh.mesh import Mesh
from fracinv.studies.case import Case, Record
from fracinv.studies.reference import disagreement, estimates
from fracinv.studies.rows import mesh_sizes, step_counts

# An order has settled if it is this close to the one before.
_SETTLED = 0.2
# A relative error below this is that of the solvers.
_ROUNDING = 1e-11
# Below this order an error has stalled. Even rough data converge like h^(1/2).
_STALLED = 0.2
# An error that may be off by more than this share draws a warning.
_DOUBTFUL = 0.2
_UNRESOLVED = "the refinements that are affordable do not resolve the solution; give exact="
_ROUGH_CURVES = "the finest mesh is too coarse to show the curves; add a finer one"
_MISSHAPEN = "curved cells only approach the domain, and their refinements keep them; give exact="
_OTHER_LIMITS = (
    "the meshes tend to different solutions when they are refined; fit them to every curve and "
    "region, or give the coefficient as a function"
)
WRONG_EXACT = "check that exact belongs to this equation, with its alpha, fields and conditions"


def observed_orders(errors: Floats, sizes: Floats) -> Floats:
    """Return ``Δ log error / Δ log size``, which is NaN beside an error of zero or equal sizes."""
    rises = np.diff(np.log(np.where(errors > 0, errors, np.nan)))
    runs = np.diff(np.log(sizes))
    return frozen(rises / np.where(runs, runs, np.nan))


def _volume_errors(meshes: Sequence[Mesh], h: Floats) -> Floats:
    """Return the share of the volume that curved cells miss, which falls like h⁴.

    An eigenvalue errs by about as much. A row's refinements keep its curves, and cannot show it.
    """
    if not all(mesh.is_curved for mesh in meshes):
        return np.zeros(len(meshes))
    volumes = np.array([_curved_volume(mesh) for mesh in meshes])
    constants = np.abs(np.diff(np.log(volumes)) / np.diff(h**4))
    return np.append(constants, constants[-1]) * h**4


def _curved_volume(mesh: Mesh) -> float:
    maps = mesh.maps(curved=True)
    x, weights = cell_rule(maps.shape, mass_degree(maps, 0))
    return float(mesh.shape.volume * weights @ spanned(maps.jacobians(x)).sum(axis=1))


def summary(
    cases: Sequence[Case],
    records: Sequence[Record],
    cure: str,
    suspects: Mapping[str, str],
    least_order: float = _STALLED,
) -> dict[str, Any]:
    """Return the attributes that the studies in h and τ share, and issue the warnings among them.

    `cure` is that of an order that has not settled, as one below `least_order` has not. `suspects`
    holds what else may be to blame for each error that has stalled.
    """
    case = cases[-1]
    h = mesh_sizes([each.row.mesh for each in cases])
    steps = step_counts([each.row for each in cases])
    sizes = h if case.row.outline or steps is None else case.times.max() / steps
    probes = [record["probes"] for record in records if "probes" in record]
    gaps = [disagreement(*pair) for pair in pairwise(probes)] or [0.0]
    of_curves = case.row.outline.doubt if case.row.outline else 0.0
    least_shares = np.maximum([*gaps, gaps[-1]] if probes else 0, of_curves)
    of_cells = np.zeros(1)
    errors = {}
    uncertainty = {}
    rounded = []
    for ladders in zip(*(record["ladders"] for record in records), strict=True):
        name = ladders[0]["name"]
        firsts = np.array([ladder["rungs"][0][0] for ladder in ladders])
        errors[name], shares = frozen(estimates(ladders, observed_orders(firsts, sizes)[-1]))
        shares = np.where(shares, shares.clip(least_shares), 0)
        if name == "eigenvalue" and name not in case.exact:
            of_cells = _volume_errors([each.row.mesh for each in cases], h) / errors[name]
            shares += of_cells
        uncertainty[name] = frozen(shares)
        rounded += [name] * bool(errors[name][-1] <= _ROUNDING * ladders[-1]["scale"])
    orders = {name: observed_orders(values, sizes) for name, values in errors.items()}
    unsettled = [
        name
        for name, last in orders.items()
        if name not in rounded and (last[-1] < least_order or np.ptp(last[-2:]) > _SETTLED)
    ]
    doubts = [f"In the last row: {message}" for message in records[-1]["warnings"]]
    doubts += [f"The {n} error is down to rounding, so its order means nothing." for n in rounded]
    if unsure := [n for n in errors if n not in rounded and uncertainty[n].max() > _DOUBTFUL]:
        causes = [(_DOUBTFUL, _UNRESOLVED), (max(gaps), _OTHER_LIMITS), (of_curves, _ROUGH_CURVES)]
        causes.append((of_cells.max(), _MISSHAPEN))
        doubts.append(f"The estimates for {', '.join(unsure)} are uncertain: {max(causes)[1]}.")
    if unsettled:
        doubt = f"Still pre-asymptotic: the order has not settled for {', '.join(unsettled)}."
        stalled = {n: suspects.get(n) for n in unsettled if orders[n][-1] < _STALLED}
        doubts.append(f"{doubt} {cure}.")
        for suspect in dict.fromkeys(filter(None, stalled.values())):
            names = ", ".join(name for name in stalled if stalled[name] == suspect)
            doubts[-1] += f" But the error in {names} hardly falls at all, so first {suspect}."
    warn(doubts)
    return {
        "name": records[0]["name"],
        "memory": label_of(case.memory),
        "h": frozen(h),
        "unknowns": frozen(np.array([record["unknowns"] for record in records])),
        "steps": steps,
        "sizes": frozen(sizes),
        "errors": errors,
        "orders": orders,
        "uncertainty": uncertainty,
        "preasymptotic": tuple(unsettled),
        "warnings": tuple(doubts),
    }
