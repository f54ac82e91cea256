"""The numbers of a command line that ``--fit`` may free, and the model at other values of them."""

import argparse
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fracinv.cli.inputs import flag_number
from fracinv.cli.memory import MemoryCall
from fracinv.cli.physics import COEFFICIENTS, EquationFlags
from fracinv.discretization.base import Discretization
from fracinv.discretization.conditions import Robin
from fracinv.discretization.delta import Delta, deltas_in
from fracinv.errors import FracinvError, listing
from fracinv.forward.model import ForwardModel
from fracinv.inverse.calibration.parameter import Parameter
from fracinv.io.files import naming
from fracinv.mesh.geometry import bounds_of

_ANY_SIGN = (-np.inf, np.inf)
_POSITIVE = (0.0, np.inf)
# These are the orders that the equation takes.
_ORDERS = (0.0, 2.0)


def add_fit(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("fitting numbers")
    repeated: dict[str, Any] = {"action": "extend", "nargs": "+", "default": []}
    text = (
        "numbers to estimate, whose given values are the guesses: alpha; of a memory also alpha:2, "
        "weight:2, alpha:low, weight, rate or memory:ARGUMENT; diffusivity, capacity, "
        "reaction or ambient, each also with :REGION; robin[:NAME]; source:strength or source:x "
        "of a known point, or source:2:x of the second"
    )
    group.add_argument("--fit", metavar="NAME", help=text, **repeated)
    text = "how far a guess may be off (default: it is a mere start)"
    group.add_argument("--fit-std", metavar="NAME=STD", help=text, **repeated)
    text = "where the estimate must lie; either end may be left out"
    group.add_argument("--fit-bounds", metavar="NAME=LOW:HIGH", help=text, **repeated)


@dataclass(frozen=True)
class Number:
    """A guess, the keys that lead to it, and its bounds unless the user gives others."""

    guess: float
    path: tuple[Any, ...]
    bounds: tuple[float, float]


def _replaced(holder: Any, path: tuple[Any, ...], value: float) -> Any:
    """Return a copy of nested mappings, lists, conditions and points with one number changed."""
    if not path:
        return value
    key = path[0]
    if isinstance(holder, Mapping):
        return {**holder, key: _replaced(holder.get(key), path[1:], value)}
    if isinstance(holder, list | tuple):
        return [*holder[:key], _replaced(holder[key], path[1:], value), *holder[key + 1 :]]
    return replace(holder, **{key: _replaced(getattr(holder, key), path[1:], value)})


def _by_name(name: str, term: Any, path: tuple[Any, ...]) -> Iterator[tuple[str, Any, Any]]:
    """Yield the name, the value and the path of a term, or of each of its groups."""
    if not isinstance(term, Mapping):
        yield name, term, path
        return
    for group, value in term.items():
        yield f"{name}:{group}", value, (*path, group)


def _of_memory(alpha: float | MemoryCall) -> Iterator[tuple[str, Number]]:
    if not isinstance(alpha, MemoryCall):
        yield "alpha", Number(alpha, ("alpha",), _ORDERS)
        return
    for name, value, path, bounds in alpha.numbers():
        if isinstance(value, int | float):
            yield name, Number(value, ("alpha", "arguments", *path), bounds)


class Parametrization:
    """The equation and the known fields as functions of the numbers that they hold."""

    def __init__(
        self,
        physics: EquationFlags,
        space: Discretization,
        alpha: float | MemoryCall,
        known: Mapping[str, Any],
    ) -> None:
        self._physics = physics
        self._space = space
        self._given = {"alpha": alpha, "terms": physics.terms, "known": known}
        self.numbers = dict([*_of_memory(alpha), *self._coefficients()])
        for name, field in known.items():
            self.numbers.update(self._points(name, deltas_in(field)))

    def _coefficients(self) -> Iterator[tuple[str, Number]]:
        terms = self._physics.terms
        for term, usual in COEFFICIENTS.items():
            for name, value, path in _by_name(term, terms.get(term, usual), ("terms", term)):
                if isinstance(value, float):
                    yield name, Number(value, path, _ANY_SIGN if term == "ambient" else _POSITIVE)
        for name, condition, path in _by_name(
            "robin", terms.get("boundary"), ("terms", "boundary")
        ):
            if isinstance(condition, Robin) and isinstance(condition.coefficient, float):
                yield name, Number(condition.coefficient, (*path, "coefficient"), _POSITIVE)

    def _points(self, field: str, deltas: tuple[Delta, ...]) -> Iterator[tuple[str, Number]]:
        mesh = self._space.mesh
        low, high = bounds_of(mesh.points)
        for index, delta in enumerate(deltas):
            name = field if len(deltas) == 1 else f"{field}:{index + 1}"
            path = ("known", field, index)
            signs = _POSITIVE if delta.strength > 0 else _ANY_SIGN
            yield f"{name}:strength", Number(delta.strength, (*path, "strength"), signs)
            for axis, direction in enumerate(mesh.frame.axes):
                # On a slanted mesh, no coordinate of the file can change alone.
                if np.count_nonzero(direction) == 1:
                    letter = "xyz"[np.flatnonzero(direction)[0]]
                    bounds = (float(low[axis]), float(high[axis]))
                    place = (*path, "point", axis)
                    yield f"{name}:{letter}", Number(delta.point[axis], place, bounds)

    def _at(self, part: str, values: Mapping[str, float]) -> Any:
        given = self._given
        for name, value in values.items():
            if self.numbers[name].path[0] == part:
                given = _replaced(given, self.numbers[name].path, value)
        return given[part]

    def build(self, /, **values: float) -> ForwardModel:
        terms = self._at("terms", values)
        space = self._space
        if terms is not self._physics.terms:
            space = replace(self._physics, terms=terms)(space.mesh)
        return self._physics.model(space, self._at("alpha", values))

    def known(self, /, **values: float) -> Any:
        return self._at("known", values)


def _per_name(items: list[str], flag: str, form: str, names: list[str]) -> dict[str, str]:
    texts = {}
    for item in items:
        name, _, text = item.rpartition("=")
        if not name:
            raise FracinvError(f"{flag} takes {form}, not {item!r}.")
        if name not in names:
            raise FracinvError(f"{flag} names {name!r}, which is not fitted; add it to --fit.")
        if name in texts:
            raise FracinvError(f"{flag} names {name!r} twice; keep one.")
        texts[name] = text
    return texts


def _bounds(text: str, usual: tuple[float, float]) -> tuple[float, float]:
    low, colon, high = text.partition(":")
    if not colon:
        raise FracinvError(f"--fit-bounds takes NAME=LOW:HIGH, not {text!r} after the name.")
    return (
        flag_number(low, "--fit-bounds") if low else usual[0],
        flag_number(high, "--fit-bounds") if high else usual[1],
    )


def parameters_of(
    options: argparse.Namespace, names: list[str], numbers: Mapping[str, Number]
) -> dict[str, Parameter]:
    """Return the guess of each name, with the std and the bounds that the flags give it."""
    for name in (name for name in names if name not in numbers):
        raise FracinvError(
            f"--fit names {name!r}, which is not a number on this command line; those are "
            f"{listing(numbers)}. Formulas, files and tensors cannot be fitted, and a region's "
            "number is given as REGION=VALUE."
        )
    stds = _per_name(options.fit_std, "--fit-std", "NAME=STD", names)
    ranges = _per_name(options.fit_bounds, "--fit-bounds", "NAME=LOW:HIGH", names)
    parameters = {}
    for name in names:
        number = numbers[name]
        std = flag_number(stds[name], "--fit-std") if name in stds else None
        bounds = _bounds(ranges.get(name, ":"), number.bounds)
        with naming(f"--fit {name}"):
            parameters[name] = Parameter(number.guess, std, bounds)
    return parameters
