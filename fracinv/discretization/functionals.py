"""Integrals and averages, as rows that act on a field's values."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Sparse
from fracinv.discretization.dofs import Dofs
from fracinv.errors import FracinvError
from fracinv.mesh.mesh import group_named

Names: TypeAlias = str | int | Iterable[str | int | None] | None


def checked_names(given: Names, kind: str) -> list[Any]:
    """Return a list of names, from one or from several. ``None`` stands for the whole."""
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not names or not all(isinstance(name, str | int | np.integer | None) for name in names):
        raise FracinvError(
            f"Expected the name of a {kind} or a list of such names, not {given!r:.60}; a Mesh "
            "takes named regions= and boundaries=."
        )
    return names


def integral_weights(dofs: Dofs, region: Any = None) -> Floats:
    """Return w, of shape ``(n_dofs,)``, such that ``w @ u = ∫ u`` over a region or the domain.

    The integral carries the weight of a symmetry, and no capacity.
    """
    if region is None:
        return dofs.summed(dofs.cell_integrals())
    if not isinstance(region, str | int | np.integer):
        raise FracinvError(f"Expected the name of one region, or None, not {region!r:.60}.")
    cells = np.unique(group_named(dofs.mesh.regions, region, "region"))
    return dofs.summed(dofs.exact_weights(cells) @ dofs.exact_shapes.T, cells)


def average_rows(dofs: Dofs, regions: list[Any]) -> Sparse:
    """Return the ``(region, n_dofs)`` rows of ``∫ u / ∫ 1``."""
    weights = (integral_weights(dofs, name) for name in regions)
    return sp.vstack([sp.csr_matrix(row / row.sum()) for row in weights], format="csr")
