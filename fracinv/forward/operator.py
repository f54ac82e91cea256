"""Functions of a space's operator, and the map from fields to data as a SciPy operator."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from fracinv.arrays import Floats, as_floats
from fracinv.discretization.base import held_projection, system_of
from fracinv.discretization.fields import Field
from fracinv.discretization.system import System
from fracinv.errors import FracinvError, listing, warn
from fracinv.forward.courses import Course
from fracinv.forward.evolution import Evolution
from fracinv.forward.inputs import entrywise
from fracinv.forward.memory import Memory
from fracinv.forward.responses import Responses
from fracinv.spectral.protocol import Basis

_FIELDS = ("initial", "source", "velocity")


def applied(basis: Basis, function: Callable[[Floats], Any], field: Field) -> Floats:
    """Return ``function(A) field``, of shape ``(n_dofs,)``."""
    transfer = _UserTransfer(function, basis)
    trace = np.zeros(len(system_of(basis.space).constrained))
    values = held_projection(basis.space, field, trace, "field")
    expansion = basis.expand(values[None], basis.scale_of(transfer))
    expansion.expect_narrow_features()
    answer = expansion.resolve(transfer)
    warn(answer.warnings)
    return np.asarray(answer.fields()[0])


class _UserTransfer:
    """A caller's function as a ``(mode, 1, 1)`` transfer function, with its values checked.

    A Krylov basis also samples below the spectrum, where a function such as 1/λ need not exist.
    """

    def __init__(self, function: Callable[[Floats], Any], basis: Basis) -> None:
        if not callable(function):
            raise FracinvError(
                f"apply takes a function of the eigenvalues and then a field, not {function!r:.60}."
            )
        self._function = function
        self._basis = basis

    @cached_property
    def _lowest(self) -> float:
        return float(self._basis.lowest(1)[0][0])

    def _values(self, eigenvalues: Floats) -> Floats:
        return entrywise(self._function, eigenvalues, "The function", "an array of eigenvalues")

    def __call__(self, eigenvalues: Floats) -> Floats:
        values = self._values(eigenvalues)
        if not np.isfinite(values).all():
            eigenvalues = eigenvalues.clip(self._lowest)
            values = self._values(eigenvalues)
        if (bad := ~np.isfinite(values)).any():
            raise FracinvError(
                f"The function is NaN or infinite at λ = {eigenvalues[bad].min():.6g}; define it "
                f"for every λ from the lowest eigenvalue, {self._lowest:.6g}, upwards."
            )
        return values[:, None, None]


class _ForwardOperator(LinearOperator):
    """``G = C F R``, from ``(unknown, n_dofs)`` fields to ``(time, reading)`` data, both flat.

    R turns a source into its rate, F gives the snapshots, and C observes. Only free entries count.
    """

    def __init__(self, system: System, times: Floats, names: Sequence[str], observe: Any) -> None:
        self._system = system
        self._names = names
        self._is_source = np.array(names) == "source"
        self._observe = _checked_observation(observe, system.n_dofs)
        n_readings, n_dofs = self._observe.shape
        super().__init__(float, (len(times) * n_readings, len(names) * n_dofs))

    @abstractmethod
    def _snapshots(self, fields: Floats) -> Floats:
        """Apply F."""

    @abstractmethod
    def _adjoint_fields(self, loads: Floats) -> Floats:
        """Apply ``M⁻¹ Fᵀ``, with the mass matrix M, in which R is self-adjoint."""

    def _as_rates(self, fields: Floats) -> Floats:
        fields[self._is_source] = self._system.rates_from_sources(fields[self._is_source])
        fields[:, self._system.constrained] = 0
        return fields

    def _matvec(self, x: Any) -> Any:
        if np.iscomplexobj(x):
            return self._matvec(x.real) + 1j * self._matvec(x.imag)
        fields = as_floats(x, "The operator's argument").reshape(-1, self._system.n_dofs)
        return np.asarray(self._observe.matmat(self._snapshots(self._as_rates(fields)).T)).T.ravel()

    def _rmatvec(self, y: Any) -> Any:
        if np.iscomplexobj(y):
            return self._rmatvec(y.real) + 1j * self._rmatvec(y.imag)
        system = self._system
        readings = as_floats(y, "The operator's argument").reshape(-1, self._observe.shape[0])
        loads = np.asarray(self._observe.rmatmat(readings.T)).T
        result = (system.mass @ self._as_rates(self._adjoint_fields(loads)).T).T
        result[:, system.constrained] = 0
        return result.ravel()


class ModalOperator(_ForwardOperator):
    def __init__(
        self, basis: Basis, responses: Responses, names: Sequence[str], observe: Any
    ) -> None:
        super().__init__(system_of(basis.space), responses.times, names, observe)
        self._map = basis.linear_map(responses)
        warn(self._map.warnings)

    def _snapshots(self, fields: Floats) -> Floats:
        return self._map(fields)

    def _adjoint_fields(self, loads: Floats) -> Floats:
        snapshots = np.array([self._system.mass_solver.solve(load) for load in loads])
        return self._map(snapshots, adjoint=True)


class EvolvingOperator(_ForwardOperator):
    def __init__(
        self, evolution: Evolution, course: Course | None, names: Sequence[str], observe: Any
    ) -> None:
        super().__init__(evolution.equation.system, evolution.times, names, observe)
        self._evolution = evolution
        self._courses = [course if name == "source" else None for name in names]

    def _snapshots(self, fields: Floats) -> Floats:
        evolution = self._evolution
        excitations = map(evolution.of_fields, self._names, fields[:, None])
        return np.asarray(sum(map(evolution.summed, excitations, self._courses)))

    def _adjoint_fields(self, loads: Floats) -> Floats:
        each = map(self._evolution.transposed, self._names, self._courses, repeat(loads))
        return np.array([self._system.mass_solver.solve(load) for load in each])


def checked_fields(unknowns: Any, memory: Memory) -> tuple[str, ...]:
    is_list = np.iterable(unknowns) and not isinstance(unknowns, str)
    names = tuple(unknowns) if is_list else (unknowns,)
    if not names or not all(name in _FIELDS for name in names) or len(set(names)) < len(names):
        raise FracinvError(
            f"unknowns must name some of {listing(_FIELDS)}, once each, not {unknowns!r:.60}."
        )
    if "velocity" in names:
        memory.require_velocity()
    return names


def _checked_observation(observe: Any, n_dofs: int) -> LinearOperator:
    if observe is None:
        observe = sp.identity(n_dofs, format="csr")
    elif sp.issparse(observe):
        observe = sp.csr_matrix(observe, copy=True)
        observe.data = as_floats(observe.data, "observe")
    elif not hasattr(observe, "rmatvec"):
        observe = np.atleast_2d(as_floats(observe, "observe"))
    if len(observe.shape) != 2 or observe.shape[1] != n_dofs or not observe.shape[0]:
        raise FracinvError(
            f"observe must be a matrix with a row for each reading and {n_dofs} columns, one for "
            f"each degree of freedom, not of shape {observe.shape}."
        )
    return aslinearoperator(observe)
