"""A scikit-fem basis that hands a symmetry on to the forms of a subclass. It loads scikit-fem."""

from typing import Any

import numpy as np
import skfem

from fracinv.arrays import Floats
from fracinv.discretization.symmetry import Symmetry

# The weight is at most quadratic. It raises the order by two even if it is linear, because rules of
# odd order on triangles have negative weights, with which a jump could make a matrix indefinite.
_EXTRA_ORDER = 2


class WeightedBasis(skfem.CellBasis):
    """Its quadrature weights `dx`, and those of its `boundary`, carry the symmetry's weight."""

    def __init__(self, mesh: Any, element: Any, order: int, symmetry: Symmetry) -> None:
        self._order = order + _EXTRA_ORDER if symmetry.power else order
        self._symmetry = symmetry
        super().__init__(mesh, element, intorder=self._order)
        self.unweighted_dx: Floats = self.dx
        self.dx: Floats = self._weighted_dx(self)

    def boundary(self, facets: Any = None, intorder: Any = None, **options: Any) -> Any:
        basis = super().boundary(facets, intorder or self._order, **options)
        basis.dx = self._weighted_dx(basis)
        return basis

    def _weighted_dx(self, basis: Any) -> Floats:
        radii = np.asarray(basis.global_coordinates())[0]
        return np.asarray(basis.dx * self._symmetry.weight(radii))
