"""A field that is given by one value for each region."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from fracinv.arrays import Floats
from fracinv.discretization.coefficients import Term, by_region
from fracinv.discretization.dofs import Dofs


@dataclass(frozen=True, eq=False)
class RegionalField:
    """A function of position with the values `in_cells`."""

    dofs: Dofs
    in_cells: Floats

    def __call__(self, x: Floats) -> Floats:
        cells = self.dofs.locate(x.reshape(len(x), -1).T)[0]
        return self.in_cells[cells].reshape(x.shape[1:])


def without_regions(field: Any, dofs: Dofs) -> Any:
    """Turn a mapping into a function, which is zero in regions that are left out."""
    if not isinstance(field, Mapping):
        return field
    return RegionalField(dofs, by_region(field, dofs.mesh, Term("field", "any")))
