"""The numbers of a command line that ``--fit`` may free."""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np

from fracinv.cli.inputs import flag_number, stated
from fracinv.cli.physics import COEFFICIENTS
from fracinv.errors import FracinvError, listing
from fracinv.inverse.calibration.parameter import Parameter
from fracinv.io.files import naming
from fracinv.mesh.geometry import bounds_of
from fracinv.mesh.mesh import Mesh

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


# A number's name, the table or list that holds it, its key there, and its usual bounds.
_Number = tuple[str, Any, Any, tuple[float, float]]


def _of_memory(model: dict[str, Any]) -> Iterator[_Number]:
    memory = model["alpha"]
    if not isinstance(memory, dict):
        yield "alpha", model, "alpha", _ORDERS
    elif memory["type"] == "MultiTerm":
        for index, term in enumerate(memory["terms"]):
            yield f"alpha:{index + 1}" if index else "alpha", term, 0, _ORDERS
            yield f"weight:{index + 1}", term, 1, _POSITIVE
    elif memory["type"] == "DistributedOrder":
        yield "alpha", memory["bounds"], 1, _ORDERS
        yield "alpha:low", memory["bounds"], 0, _ORDERS
        yield "weight", memory, "weight", _POSITIVE
    elif memory["type"] == "Tempered":
        yield "alpha", memory, "alpha", _ORDERS
        yield "rate", memory, "rate", _POSITIVE
    else:
        for name, value in memory.items():
            is_positive = isinstance(value, int | float) and value > 0
            yield f"memory:{name}", memory, name, _POSITIVE if is_positive else _ANY_SIGN


def _of_space(space: dict[str, Any]) -> Iterator[_Number]:
    for term in COEFFICIENTS:
        bounds = _ANY_SIGN if term == "ambient" else _POSITIVE
        yield term, space, term, bounds
        regions = space.get(term)
        if isinstance(regions, dict) and not isinstance(regions.get("path"), str):
            yield from ((f"{term}:{region}", regions, region, bounds) for region in regions)
    whole = space.get("boundary", {})
    conditions = {"robin": whole} | {f"robin:{name}": part for name, part in whole.items()}
    for name, condition in conditions.items():
        if isinstance(condition, dict) and condition.get("type") == "Robin":
            yield name, condition, "coefficient", _POSITIVE


def _of_points(known: dict[str, Any], mesh: Mesh) -> Iterator[_Number]:
    low, high = bounds_of(mesh.file_points)
    # On a slanted mesh, no coordinate of the file can change alone.
    axes = [np.flatnonzero(axis)[0] for axis in mesh.frame.axes if np.count_nonzero(axis) == 1]
    for field, deltas in known.items():
        for index, delta in enumerate(deltas if isinstance(deltas, list) else ()):
            name = field if len(deltas) == 1 else f"{field}:{index + 1}"
            signs = _POSITIVE if delta["strength"] > 0 else _ANY_SIGN
            yield f"{name}:strength", delta, "strength", signs
            for axis in (axis for axis in axes if axis < len(delta["point"])):
                bounds = (float(low[axis]), float(high[axis]))
                yield f"{name}:{'xyz'[axis]}", delta["point"], axis, bounds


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


def free_numbers(
    options: argparse.Namespace, names: list[str], tables: dict[str, Any], mesh: Mesh
) -> None:
    """Move the named numbers of the `tables` to their parameters, with any std and bounds."""
    space = tables["space"]
    space.update({n: usual for n, usual in COEFFICIENTS.items() if n in names and n not in space})
    found = [*_of_memory(tables["model"]), *_of_space(space), *_of_points(tables["known"], mesh)]
    numbers = {
        name: (holder, key, bounds)
        for name, holder, key, bounds in found
        if (holder is space and key not in space) or isinstance(holder[key], int | float)
    }
    for name in (name for name in names if name not in numbers):
        raise FracinvError(
            f"--fit names {name!r}, which is not a number on this command line; those are "
            f"{listing(numbers)}. Formulas, files and tensors cannot be fitted, and a region's "
            "number is given as REGION=VALUE."
        )
    stds = _per_name(options.fit_std, "--fit-std", "NAME=STD", names)
    ranges = _per_name(options.fit_bounds, "--fit-bounds", "NAME=LOW:HIGH", names)
    for name in names:
        holder, key, usual = numbers[name]
        std = flag_number(stds[name], "--fit-std") if name in stds else None
        bounds = list(_bounds(ranges.get(name, ":"), usual))
        parameter = stated({"guess": holder[key], "std": std, "bounds": bounds})
        with naming(f"--fit {name}"):
            Parameter(**parameter)
        tables.setdefault("parameters", {})[name] = parameter
        holder[key] = {"parameter": name}
