"""Stands in for a model that held the user's own code: it has a mesh, and refuses all physics."""

from dataclasses import dataclass
from typing import Any, NoReturn

from fracinv.discretization.base import Discretization
from fracinv.errors import FracinvError
from fracinv.forward.model import ForwardModel
from fracinv.io.archive import Record
from fracinv.mesh.mesh import Mesh
from fracinv.results.saved.functions import own_parts
from fracinv.results.saved.spaces import element_in, symmetry_in


def refuse(missing: list[str], what: str = "the model") -> NoReturn:
    raise FracinvError(
        f"This needs the model, but a saved result holds no code, and so not "
        f"{' nor '.join(missing)}. Pass {what} as fracinv.load(path, model=...), or on the "
        "command line as --model FILE.py:NAME."
    )


@dataclass(frozen=True, repr=False)
class _Label:
    """What a printed result says of a memory or of a basis."""

    name: str

    def __repr__(self) -> str:
        return self.name


class UnsavedSpace(Discretization):
    """Has the degrees of freedom, which is enough to write and to draw fields."""

    def __init__(self, mesh: Mesh, record: Record, missing: list[str]) -> None:
        super().__init__(mesh, symmetry=symmetry_in(record))
        self._missing = missing
        if not record.holds("element", dict):
            self.element = element_in(record)
        self._has_element = not record.holds("element", dict)
        vars(self)["free_dofs"] = record.indices("free_dofs", (None,), record.count("n_dofs"))
        self._n_dofs = record.count("n_dofs")

    @property
    def n_dofs(self) -> int:
        return super().n_dofs if self._has_element else self._n_dofs

    @property
    def dof_points(self) -> Any:
        return super().dof_points if self._has_element else self._refuse()

    def _refuse(self, *arguments: Any, **options: Any) -> Any:
        refuse(self._missing)

    assemble_mass = assemble_stiffness = project = coefficient = fluxes = _refuse


class UnsavedModel(ForwardModel):
    """Keeps its `record`, so that the result can be saved again."""

    def __init__(self, record: Record, mesh: Mesh) -> None:
        self.record = record
        self.missing = own_parts(record.tree)
        vars(self).update(
            space=UnsavedSpace(mesh, record.part("space"), self.missing),
            has_modes=record.part("basis").text("kind") != "resolvents",
            alpha=record.number("alpha"),
            memory=_Label(record.text("label")),
            basis=_Label(record.part("basis").text("kind")),
        )

    def _refuse(self, *arguments: Any, **options: Any) -> Any:
        refuse(self.missing)

    solve = apply = operator = _refuse
    source_profile = _drives = property(_refuse)
