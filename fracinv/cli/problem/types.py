"""What a table's ``type`` may name, and what the keywords of each take, by its signature."""

import inspect
import re
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, get_args

import fracinv as fi
from fracinv.discretization.conditions import Condition
from fracinv.spectral.protocol import Basis

Types = Mapping[str, Callable[..., Any]]


def _exported(base: type) -> Types:
    classes = dict(inspect.getmembers(fi, inspect.isclass))
    return {n: kind for n, kind in classes.items() if base in kind.__mro__[1:]}


def _named(*functions: Callable[..., Any]) -> Types:
    return {function.__name__: function for function in functions}


def _rows(name: str) -> Callable[..., Any]:
    @wraps(getattr(fi.Discretization, name))
    def rows(self: fi.Discretization, **arguments: Any) -> Any:
        return getattr(self, name)(**arguments)

    return rows


# Where a table has a usual type, it is the first.
MESHES = _named(fi.Mesh.read, fi.Mesh.interval, fi.Mesh.radial, fi.Mesh.rectangle, fi.Mesh.box)
SPACES = _exported(fi.Discretization)
MODELS = _named(fi.ForwardModel, fi.TimeStepper)
DATA = _named(fi.read_sensors, fi.read_frames, fi.Snapshots, fi.SensorData, fi.LinearData)
SOLVERS = _named(fi.BayesianSolver, fi.AlternatingQBVSolver, fi.FilterSolver)
# The tables that may stand for a value, by a word in the annotation of its keyword.
PARTS: dict[str, Types] = {
    "Boundary": _named(*get_args(Condition)),
    "Memory": _exported(fi.Memory),
    "Basis": _exported(Basis),
    "Profile": _named(fi.read_series, fi.Series),
    "Field": _named(fi.read_field, fi.Delta),
    "Coefficient": _named(fi.read_field),
    "Rows": _named(*map(_rows, ("levels", "fluxes", "averages"))),
}
# The annotations of these keywords say too little.
_MEANT = {
    (fi.ForwardModel, "alpha"): "float Memory Mapping",
    (fi.TimeStepper, "alpha"): "float Memory Mapping",
    (fi.Prior, "lower"): "Field",
    (fi.Prior, "upper"): "Field",
    (fi.Prior, "support"): "Field Names",
    (fi.Robin, "coefficient"): "Coefficient",
    (fi.VariableOrder, "function"): "Profile",
    (fi.LinearData, "operator"): "Rows ArrayLike",
    (fi.LinearData, "values"): "Profile ArrayLike",
}


def keywords_of(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """A subclass that passes further keywords on takes those of its base too."""
    keywords: dict[str, inspect.Parameter] = {}
    for owner in getattr(function, "__mro__", [function]):
        own = inspect.signature(owner).parameters.values()
        named = [each for each in own if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)]
        keywords = {each.name: each for each in named} | keywords
        if not any(each.kind is each.VAR_KEYWORD for each in own):
            break
    return keywords


def required_by(function: Callable[..., Any]) -> list[str]:
    own = inspect.signature(function).parameters
    return [
        n for n, each in keywords_of(function).items() if n in own and each.default is each.empty
    ]


def takes_any_keyword(function: Callable[..., Any]) -> bool:
    return inspect.getfullargspec(function).varkw is not None and inspect.isclass(function)


def words_of(function: Callable[..., Any], key: str) -> frozenset[str]:
    """Return the words in a keyword's annotation, which tell what it takes."""
    kind = function if inspect.isclass(function) else object
    if issubclass(kind, fi.Discretization) and key in keywords_of(fi.Discretization):
        function = fi.Discretization
    keyword = keywords_of(function).get(key)
    is_stated = keyword is not None and keyword.annotation is not keyword.empty
    text = inspect.formatannotation(keyword.annotation) if keyword and is_stated else "Any"
    text = re.sub(r"\[Any\b", "[", text)  # The keys of a mapping say nothing of its values.
    if issubclass(kind, fi.Memory) and ("Callable" in text or not is_stated):
        text += " Weight"
    return frozenset(re.findall(r"\w+", _MEANT.get((function, key), text)))  # type: ignore[arg-type]
