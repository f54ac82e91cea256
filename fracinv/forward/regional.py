"""An operator in time for each region."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from fracinv.arrays import Floats, Mask
from fracinv.errors import FracinvError, listing
from fracinv.forward.memory import Memory, as_memory, label_of
from fracinv.forward.variable_order import VariableOrder
from fracinv.mesh.mesh import Mesh, group_named

# An order, another operator in time, or one of them for each region.
Alpha: TypeAlias = float | Memory | Mapping[Any, float | Memory]


@dataclass(frozen=True, eq=False, repr=False)
class Regional(Memory):
    """Its own symbol is that of the highest order, which serves for the scales of time alone."""

    memories: Mapping[Any, Memory]

    def __repr__(self) -> str:
        return "; ".join(f"{label_of(each)} in {name!r}" for name, each in self.memories.items())

    @property
    def _leading(self) -> Memory:
        return max(self.memories.values(), key=lambda memory: memory.leading_order)

    def symbol(self, s: Any) -> Any:
        return self._leading.symbol(s)

    @property
    def leading_order(self) -> float:
        return self._leading.leading_order

    def require_velocity(self) -> None:
        self._leading.require_velocity()

    def require_settling(self) -> None:
        for memory in self.memories.values():
            memory.require_settling()

    def telling_values(self) -> Floats:
        names = list(ascii(list(self.memories)).encode())
        values = [each.telling_values().ravel() for each in self.memories.values()]
        return np.concatenate([names, *values])

    def terms(self, mesh: Mesh) -> list[tuple[Memory, Mask]]:
        """Return each distinct memory, with a mask of its cells."""
        by_values: dict[bytes, tuple[Memory, Mask]] = {}
        for region, memory in self.memories.items():
            unused = memory, np.zeros(len(mesh.cells), bool)
            _, cells = by_values.setdefault(memory.telling_values().tobytes(), unused)
            cells[group_named(mesh.regions, region, "region")] = True
        terms = list(by_values.values())
        counts = np.sum([cells for _, cells in terms], axis=0)
        if (counts > 1).any():
            raise FracinvError("Regions with different orders overlap; name regions that do not.")
        if not counts.all():
            missing = [region for region, cells in mesh.regions.items() if not counts[cells].all()]
            raise FracinvError(
                f"{(counts == 0).sum()} cells have no order or memory (regions left out: "
                f"{listing(missing)}); give alpha a value for every part of the mesh."
            )
        return terms


def memories_in(memory: Memory) -> list[Memory]:
    return list(memory.memories.values()) if isinstance(memory, Regional) else [memory]


def has_variable_order(memory: Memory) -> bool:
    return any(isinstance(each, VariableOrder) for each in memories_in(memory))


def memory_on(alpha: Any, mesh: Mesh) -> Memory:
    """Return `as_memory`, also of a mapping from regions. One that all share stands for itself."""
    if isinstance(alpha, Mapping):
        if not alpha or any(isinstance(key, float) for key in alpha) or not mesh.regions:
            raise FracinvError(
                "A mapping as alpha gives each region of the mesh its order; for several terms "
                f"pass MultiTerm({alpha!r:.60})."
            )
        alpha = Regional({region: as_memory(each) for region, each in alpha.items()})
    if not isinstance(alpha, Regional):
        return as_memory(alpha)
    terms = alpha.terms(mesh)
    return alpha if len(terms) > 1 else terms[0][0]
