"""The record of a model: its mesh, space, memory, basis and profile."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from fracinv.arrays import as_positive
from fracinv.discretization.base import Discretization
from fracinv.formulas.formula import WeightFormula
from fracinv.forward.distributed import DistributedOrder
from fracinv.forward.dual_porosity import DualPorosity
from fracinv.forward.memory import Caputo, Memory, label_of
from fracinv.forward.mittag_leffler import as_order
from fracinv.forward.model import ForwardModel, require_modes
from fracinv.forward.multi_term import MultiTerm
from fracinv.forward.regional import Regional
from fracinv.forward.schemes import checked_grid, checked_scheme
from fracinv.forward.stepped import Marching, Stepped, remade, whole_space
from fracinv.forward.tempered import Tempered
from fracinv.forward.variable_order import VariableOrder
from fracinv.io.archive import Record
from fracinv.mesh.mesh import Mesh
from fracinv.results.saved.absent import UnsavedModel
from fracinv.results.saved.functions import own, own_parts, profile_in, value_record
from fracinv.results.saved.meshes import mesh_of, mesh_record, named
from fracinv.results.saved.spaces import space_of, space_record, with_saved
from fracinv.spectral.choice import checked_basis
from fracinv.spectral.eigen import EigenBasis
from fracinv.spectral.krylov.basis import KrylovBasis
from fracinv.spectral.protocol import Basis
from fracinv.spectral.rescaled import RescaledBasis
from fracinv.spectral.sine import SineBasis

_MEMORIES = (
    "caputo",
    "multi-term",
    "tempered",
    "distributed",
    "variable",
    "stepped",
    "dual-porosity",
    "regional",
)


class LoadedModel(ForwardModel):
    """Makes the basis of its record on first use, so that loading solves nothing."""

    def __init__(self, space: Discretization, record: Record) -> None:
        memory = _memory_of(record.part("memory"))
        super().__init__(space, memory, source_profile=profile_in(record, "source_profile"))
        basis = record.part("basis")
        self._kind = basis.text("kind")
        self._options = {
            name: basis.count(name) for name in ("n_modes", "max_vectors") if name in basis
        }
        self._tol = basis.number_or_none("tol")

    @cached_property
    def basis(self) -> Basis:
        require_modes(self, "This method")
        if self._kind == "SineBasis":
            return SineBasis(self.space)
        if self._kind == "EigenBasis":
            return EigenBasis(self.space, self._options.get("n_modes"))
        if self._kind != "KrylovBasis":
            return checked_basis(None, self.space, self.alpha)
        if self._tol is None:
            return KrylovBasis(self.space)
        return KrylovBasis(self.space, self._tol, max_vectors=self._options.get("max_vectors"))


def model_record(model: ForwardModel, beside: Mesh | None = None) -> dict[str, Any]:
    """Return the record, which leaves its mesh out if that is the one `beside` it."""
    if isinstance(model, UnsavedModel):
        return model.record.tree
    mesh = model.space.mesh
    is_plain = type(model) in (ForwardModel, LoadedModel, Marching)
    return {
        "class": None if is_plain else own(f"your class {type(model).__name__}"),
        "mesh": None if mesh is beside else mesh_record(mesh),
        "space": space_record(whole_space(model)),
        "nonlinear": own("your nonlinear term") if getattr(model, "nonlinear", None) else None,
        "alpha": model.alpha,
        "label": label_of(model.memory),
        "memory": _memory_record(model.memory),
        "basis": _basis_record(model.basis) if model.has_modes else {"kind": "resolvents"},
        "source_profile": value_record(model.source_profile, "source_profile"),
    }


def model_of(record: Record, beside: Mesh | None = None) -> ForwardModel:
    """Return the model, or a stand-in if the record lacks the user's own code."""
    mesh = beside if beside and "mesh" not in record else mesh_of(record.part("mesh"))
    if own_parts(record.tree):
        return UnsavedModel(record, mesh)
    return as_saved(LoadedModel(space_of(record.part("space"), mesh), record), record)


def as_saved(model: ForwardModel, record: Record, names: Sequence[str] = ()) -> ForwardModel:
    """Change a model as its solve did: in what is named, and in marching its steps."""
    space = with_saved(whole_space(model), record.part("space"), names)
    if isinstance(model.memory, Stepped) and record.part("basis").text("kind") == "resolvents":
        return Marching(
            space, model.memory, getattr(model, "nonlinear", None), model.source_profile
        )
    return model if space is model.space else remade(model, space, model.source_profile)


def _basis_record(basis: Basis) -> dict[str, Any]:
    if isinstance(basis, RescaledBasis):
        return _basis_record(basis.original)
    if isinstance(basis, EigenBasis):
        return {"kind": "EigenBasis", "n_modes": len(basis.eigenvalues)}
    if isinstance(basis, KrylovBasis):
        return {"kind": "KrylovBasis", "tol": basis.tol, "max_vectors": basis.max_vectors}
    return {"kind": basis.name}


def _memory_record(memory: Memory) -> dict[str, Any]:
    if type(memory) is Caputo:
        return {"kind": "caputo", "order": memory.alpha, "coefficient": memory.coefficient}
    if type(memory) is MultiTerm:
        return {"kind": "multi-term", "terms": list(memory.terms.items())}
    if type(memory) is Tempered:
        return {"kind": "tempered", "order": memory.alpha, "rate": memory.rate}
    if type(memory) is DistributedOrder:
        weight = value_record(memory.weight, "weight of the orders")
        return {"kind": "distributed", "weight": weight, "bounds": memory.bounds}
    if type(memory) is DualPorosity:
        return {"kind": "dual-porosity", "ratio": memory.ratio, "delay": memory.delay}
    if type(memory) is Regional:
        records = {region: _memory_record(each) for region, each in memory.memories.items()}
        return {"kind": "regional", "memories": named(records)}
    if type(memory) is VariableOrder:
        return {"kind": "variable", "order": value_record(memory.function, "variable order")}
    if type(memory) is Stepped:
        steps = {"scheme": memory.scheme, "grid": memory.grid, "is_open": memory.is_open}
        return {"kind": "stepped", "memory": _memory_record(memory.memory), **steps}
    return own(f"your class {type(memory).__name__}")


def _memory_of(record: Record) -> Memory:
    kind = record.choice("kind", _MEMORIES)
    if kind == "caputo":
        coefficient = as_positive(record.number("coefficient"), "The coefficient")
        return Caputo(as_order(record.number("order")), coefficient)
    if kind == "multi-term":
        return MultiTerm(record.each("terms", list))
    if kind == "tempered":
        return Tempered(record.number("order"), record.number("rate"))
    if kind == "dual-porosity":
        return DualPorosity(record.number("ratio"), record.number("delay"))
    if kind == "regional":
        parts = record.parts("memories")
        return Regional({p.entry("name", str, int): _memory_of(p.part("value")) for p in parts})
    if kind == "variable":
        return VariableOrder(profile_in(record, "order"))
    if kind == "stepped":
        memory = _memory_of(record.part("memory"))
        grid = checked_grid(record.floats("grid"))
        scheme = checked_scheme(record.text("scheme"), memory, grid)
        return Stepped(memory, scheme, grid, record.flag("is_open"))
    bounds = record.each("bounds", int, float)
    if record.holds("weight", dict):
        return DistributedOrder(WeightFormula(record.part("weight").text("text")), bounds)
    return DistributedOrder(record.number("weight"), bounds)
