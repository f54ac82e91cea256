"""The equation's coefficients, from the forms that callers give to one that assembly takes."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, NoReturn, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fracinv.arrays import Floats, Mask, as_floats, frozen
from fracinv.discretization.fields import Function, InTime, at_time, checked_samples, returned
from fracinv.errors import FracinvError, listing
from fracinv.mesh.geometry import spelled
from fracinv.mesh.mesh import Mesh, group_named

Coefficient: TypeAlias = ArrayLike | Function | InTime | Mapping[Any, ArrayLike]
# A function that checks what it returns, or values of shape (cell, 1) or (cell, corner), with two
# more axes for a tensor. The corners stand in the order of their vertices' numbers.
Checked: TypeAlias = Floats | Callable[[Floats], Floats]

NO_ADVECTION = "a flow goes to advection="
# A tensor that was rotated in single precision is symmetric to this share of its largest entry.
_ASYMMETRY = 1e-6
# A tensor's eigenvalue below this share of its largest is a zero that was rounded.
_SINGULAR = 1e-15


@dataclass(frozen=True)
class Term:
    """What a coefficient is called, and which values it may take."""

    name: str
    sign: Literal["positive", "zero or positive", "any"]
    may_be_tensor: bool = False
    is_vector: bool = False

    def shapes(self, dim: int) -> list[tuple[int, ...]]:
        """Return the shapes that the value at one place may have."""
        if self.is_vector:
            return [(dim,)]
        return [(), (dim, dim)] if self.may_be_tensor else [()]

    def checked(self, values: Floats, place: Callable[[int], str]) -> Floats:
        """Check ``(k,)`` or ``(k, dim, dim)`` values, of which `place` says where each stands."""
        if values.ndim > 2:
            return self._checked_tensors(values, place)
        wrong = values <= 0 if self.sign == "positive" else values < 0
        if self.sign != "any" and wrong.any():
            first = int(wrong.argmax())
            raise FracinvError(
                f"The {self.name} is {values[first]:g}{place(first)}; it must be {self.sign} "
                "everywhere."
            )
        return values

    def _checked_tensors(self, tensors: Floats, place: Callable[[int], str]) -> Floats:
        def refuse(wrong: Mask, fault: str) -> None:
            if wrong.any():
                first = int(wrong.argmax())
                rows = ", ".join(map(spelled, tensors[first]))
                raise FracinvError(f"The {self.name} ({rows}){place(first)} is not {fault}.")

        symmetric = (tensors + tensors.swapaxes(1, 2)) / 2
        asymmetry = np.abs(tensors - symmetric).max(axis=(1, 2))
        refuse(
            asymmetry > _ASYMMETRY * np.abs(tensors).max(axis=(1, 2)),
            f"symmetric; give a symmetric tensor. A skew part is a flow, and {NO_ADVECTION}",
        )
        eigenvalues = np.linalg.eigvalsh(symmetric)
        refuse(
            eigenvalues[:, 0] <= _SINGULAR * eigenvalues[:, -1],
            "positive definite; give a tensor whose eigenvalues are all positive",
        )
        return symmetric


# The coefficients of the volume, by their keywords.
TERMS = {
    "diffusivity": Term("diffusivity", "positive", may_be_tensor=True),
    "reaction": Term("reaction", "zero or positive"),
    "capacity": Term("capacity", "positive"),
    "ambient": Term("ambient value", "any"),
    "advection": Term("advection", "any", is_vector=True),
}
ROBIN_COEFFICIENT = Term("Robin coefficient", "zero or positive")


@dataclass(frozen=True)
class CheckedFunction:
    """A coefficient's function that checks what it returns. Unlike a closure, it pickles."""

    function: Function
    term: Term

    def __call__(self, x: Floats) -> Floats:
        """Return the values at ``(dim, ...)`` points, with a tensor's two axes last."""
        values = self._values(x)
        points = x.reshape(len(x), -1)
        flat = values.reshape(-1, *values.shape[x.ndim - 1 :])
        flat = self.term.checked(flat, lambda k: f" at {spelled(points[:, k])}")
        return flat.reshape(values.shape)

    def _returned(self, x: Floats) -> Any:
        try:
            return returned(self.function, x, self.term.name)
        except ValueError as error:
            # NumPy has no type of its own for an array whose entries differ in shape.
            if self.term.shapes(2) == [()] or "inhomogeneous" not in str(error):
                raise
            raise FracinvError(
                f"The function for {self.term.name} mixes numbers and arrays in np.array; return "
                "the tensor as a nested list, such as [[1 + x[0], 0], [0, 1]]."
            ) from error

    def _values(self, x: Floats) -> Floats:
        name = self.term.name
        values = self._returned(x)
        if self.term.is_vector:
            entries = [values] if len(x) == 1 and _is_scalar_field(values, x) else values
            if not _is_tensor_row(entries, x):
                raise FracinvError(
                    f"The function for {name} must return a list of {len(x)} components, each a "
                    "number or one value per point, as in [-x[1], x[0]]."
                )
            return np.stack([checked_samples(entry, x, name) for entry in entries], axis=-1)
        if not self.term.may_be_tensor or _is_scalar_field(values, x):
            return checked_samples(values, x, name)
        dim = len(x)
        if len(values) != dim or not all(_is_tensor_row(row, x) for row in values):
            raise FracinvError(
                f"The function for {name} must return one value per point, as x[0] does, or a "
                f"tensor [[kxx, ...], ...] of shape ({dim}, {dim}, ...) with such entries. A "
                f"vector is no {name}, and {NO_ADVECTION}."
            )
        entries = [[checked_samples(entry, x, name) for entry in row] for row in values]
        return np.moveaxis(np.array(entries), (0, 1), (-2, -1))


@dataclass(frozen=True)
class Varying:
    """A coefficient's function of x and t. It refuses whoever asks for it without a time."""

    function: InTime
    term: Term

    def at(self, time: float) -> CheckedFunction:
        named = replace(self.term, name=f"{self.term.name} at t = {time:g}")
        return CheckedFunction(at_time(self.function, time), named)

    def __call__(self, x: Floats) -> NoReturn:
        refuse_varying(self.term.name)


def refuse_varying(name: str) -> NoReturn:
    raise FracinvError(
        f"The {name} depends on the time t, so the space has no one operator, and no modes; solve "
        "with TimeStepper(space, alpha, steps), or give a function of x alone."
    )


def _is_scalar_field(values: Any, x: Floats) -> bool:
    try:
        return np.shape(values) in ((), x.shape[1:], (1, *x.shape[1:]))
    except ValueError:  # The entries of a tensor may mix numbers and arrays.
        return False


def _is_tensor_row(row: Any, x: Floats) -> bool:
    entries = list(row) if np.iterable(row) else []
    return len(entries) == len(x) and all(_is_scalar_field(entry, x) for entry in entries)


def checked_coefficient(coefficient: Coefficient, mesh: Mesh, term: Term) -> Checked:
    if callable(coefficient):
        function = checked_function(coefficient, term)
        # A wrong value is refused now rather than on first use.
        first = function.at(0.0) if isinstance(function, Varying) else function
        first(mesh.points[mesh.cells].mean(axis=1, keepdims=True).transpose(2, 0, 1))
        return function
    if isinstance(coefficient, Mapping):
        return frozen(by_region(coefficient, mesh, term)[:, None])
    values = as_floats(coefficient, term.name)
    if term.is_vector and mesh.dim == 1 and values.shape in ((), (len(mesh.points),)):
        values = values[..., None]
    if term.is_vector and not values.ndim and not values:
        values = np.zeros(mesh.dim)
    if values.shape in term.shapes(mesh.dim):
        value = term.checked(values[None], lambda _: "")
        return np.broadcast_to(value, (len(mesh.cells), *value.shape))
    if values.shape not in [(len(mesh.points), *shape) for shape in term.shapes(mesh.dim)]:
        raise _wrong_shape(values.shape, mesh, term)
    values = term.checked(values, lambda k: f" at vertex {k}, {spelled(mesh.points[k])}")
    return frozen(values[np.sort(mesh.cells, axis=1)])


def required_arguments(function: Any) -> list[str]:
    """Return the names of the arguments without a default, and none for what is no function."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # A compiled function need not tell its arguments.
        return []
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    return [p.name for p in named if p.default is p.empty]


def takes_time(function: Any) -> bool:
    """Tell a function of ``(x, t)``. Only the name can tell it from one of ``(x, y)``."""
    return callable(function) and required_arguments(function)[1:] in (["t"], ["time"])


def checked_function(function: Any, term: Term) -> CheckedFunction | Varying:
    if takes_time(function):
        return Varying(function, term)
    required = required_arguments(function)
    if len(required) > 1 or required in (["t"], ["time"], ["u"]):
        raise FracinvError(
            f"The function for {term.name} takes ({', '.join(required)}), but must take (x), or "
            "for TimeStepper (x, t), where the coordinates are x[0], x[1], ... A coefficient that "
            "depends on the solution u is not supported; a reaction N(u) goes to TimeStepper as "
            "nonlinear=."
        )
    return CheckedFunction(function, term)


def _wrong_shape(shape: tuple[int, ...], mesh: Mesh, term: Term) -> FracinvError:
    if term.is_vector:
        return FracinvError(
            f"The {term.name} has the shape {shape}; give a vector of {mesh.dim} components, a "
            f"function, a mapping from regions, or an array of shape {mesh.points.shape}."
        )
    remark = ""
    if shape[0] == len(mesh.cells):
        remark = " It has one value per cell: group the cells into regions, or give a function."
    elif shape == (mesh.dim,) and term.may_be_tensor:
        remark = f" For a value along each axis use np.diag; {NO_ADVECTION}."
    tensor = f" A value may be a ({mesh.dim}, {mesh.dim}) tensor." * term.may_be_tensor
    return FracinvError(
        f"The {term.name} has the shape {shape}; give a number, a function, a mapping from "
        f"regions, or one value for each of the {len(mesh.points)} vertices.{tensor}{remark}"
    )


def _of_region(given: ArrayLike, region: Any, dim: int, term: Term) -> Floats:
    if callable(given):
        raise FracinvError(
            f"The {term.name} of {region!r} is a function, but a mapping holds constants; give one "
            "function of x for the whole mesh, which may choose by np.where."
        )
    value = as_floats(given, f"The {term.name} of {region!r}")
    if term.is_vector and not value.ndim and (dim == 1 or not value):
        value = np.full(dim, value)
    if value.shape not in term.shapes(dim):
        tensor = f" or a ({dim}, {dim}) tensor; {NO_ADVECTION}" * term.may_be_tensor
        raise FracinvError(
            f"The {term.name} of {region!r} has the shape {value.shape}; give "
            f"{f'{dim} components' if term.is_vector else 'one number'}{tensor}."
        )
    return np.asarray(term.checked(value[None], lambda _: f" in region {region!r}")[0])


def by_region(coefficient: Mapping[Any, ArrayLike], mesh: Mesh, term: Term) -> Floats:
    """Return one number, or one tensor, per cell. Regions that are left out get zero."""
    given = {name: _of_region(value, name, mesh.dim, term) for name, value in coefficient.items()}
    has_tensors = any(value.ndim for value in given.values())
    identity: Floats = np.eye(mesh.dim) if has_tensors else np.ones(())
    if term.is_vector:
        identity = np.ones(mesh.dim)
    values = np.zeros((len(mesh.cells), *identity.shape))
    covered = np.zeros(len(mesh.cells), bool)
    for region, value in given.items():
        cells = group_named(mesh.regions, region, "region")
        full = value if value.ndim else value * identity
        if (values[cells[covered[cells]]] != full).any():
            raise FracinvError(
                f"Region {region!r} overlaps another with a different {term.name}; name regions "
                "that do not overlap, or give a function."
            )
        values[cells] = full
        covered[cells] = True
    if (term.sign == "positive" or term.is_vector) and not covered.all():
        missing = [region for region, cells in mesh.regions.items() if not covered[cells].all()]
        raise FracinvError(
            f"{(~covered).sum()} cells have no {term.name} (regions left out: "
            f"{listing(missing)}); give a value for every part of the mesh."
        )
    return values


def vanishes(coefficient: Checked) -> bool:
    return not callable(coefficient) and not coefficient.any()
