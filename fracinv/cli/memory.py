"""The value of ``--alpha``: an order, or a memory that is written as in Python."""

import ast
import inspect
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from fracinv.cli.classes import imported_class
from fracinv.errors import FracinvError
from fracinv.formulas.formula import WeightFormula, names_in, number_of, parsed
from fracinv.forward.distributed import DistributedOrder
from fracinv.forward.memory import Memory, as_memory
from fracinv.forward.mittag_leffler import as_order
from fracinv.forward.multi_term import MultiTerm
from fracinv.forward.tempered import Tempered

MEMORIES = (
    "an order in (0, 2]; terms such as 0.8:1,0.3:2, each ORDER:COEFFICIENT; 'Tempered(ORDER, "
    "RATE)'; 'DistributedOrder(WEIGHT, (LOW, HIGH))', with a formula in alpha; or module:Class"
)
_KINDS = {kind.__name__.lower(): kind for kind in (MultiTerm, Tempered, DistributedOrder)}
_CALL = re.compile(
    r"(?P<name>[A-Za-z_]\w*|(?![\d.]+:)[^(){]+:[A-Za-z_]\w*)\s*(?P<arguments>\(.*\))?"
)
_ORDERS = (0.0, 2.0)
_POSITIVE = (0.0, np.inf)


@dataclass(frozen=True)
class MemoryCall:
    """A class with its arguments by name, among which ``--fit`` may change the numbers."""

    kind: type[Memory]
    arguments: Mapping[str, Any]

    def built(self) -> Memory:
        return self.kind(**self.arguments)

    def numbers(self) -> Iterator[tuple[str, Any, tuple[Any, ...], tuple[float, float]]]:
        """Yield the name of each argument, its value, its path in `arguments`, and its bounds."""
        arguments = self.arguments
        if self.kind is MultiTerm:
            for index, (order, weight) in enumerate(arguments["terms"]):
                name = f"alpha:{index + 1}" if index else "alpha"
                yield name, order, ("terms", index, 0), _ORDERS
                yield f"weight:{index + 1}", weight, ("terms", index, 1), _POSITIVE
        elif self.kind is DistributedOrder:
            yield "alpha", arguments["bounds"][1], ("bounds", 1), _ORDERS
            yield "alpha:low", arguments["bounds"][0], ("bounds", 0), _ORDERS
            yield "weight", arguments["weight"], ("weight",), _POSITIVE
        elif self.kind is Tempered:
            yield "alpha", arguments["alpha"], ("alpha",), _ORDERS
            yield "rate", arguments["rate"], ("rate",), _POSITIVE
        else:
            for name, value in arguments.items():
                is_positive = isinstance(value, int | float) and value > 0
                bounds = _POSITIVE if is_positive else (-np.inf, np.inf)
                yield f"memory:{name}", value, (name,), bounds


def number_or_text(text: str) -> float | str:
    """Keep the flag's value in a form that a record can hold."""
    with suppress(ValueError):
        return float(text)
    return text


def alpha_of(flag: float | str) -> float | MemoryCall:
    """Return the checked order, or the checked call, that ``--alpha`` stands for."""
    value = number_or_text(flag) if isinstance(flag, str) else flag
    if not isinstance(value, str):
        return as_order(value)
    text = value.strip()
    if ":" in text and not _CALL.fullmatch(text):
        text = f"MultiTerm({{{text.strip('{}')}}})"
    match = _CALL.fullmatch(text)
    if match is None or not (":" in match["name"] or match["name"].lower() in _KINDS):
        raise FracinvError(f"--alpha takes {MEMORIES}; not {value!r:.60}.")
    name = match["name"]
    kind = _KINDS.get(name.lower()) or imported_class(name, Memory)  # type: ignore[type-abstract]
    try:
        call = MemoryCall(kind, _arguments(kind, match["arguments"] or "()"))
        as_memory(call.built())
    except (FracinvError, TypeError) as error:
        raise FracinvError(f"--alpha {value!r:.60} is not valid: {error}") from error
    return call


def memory_of(alpha: float | str | MemoryCall) -> float | Memory:
    """Return what `ForwardModel` takes, for the flag's value or for what `alpha_of` made of it."""
    call = alpha if isinstance(alpha, MemoryCall) else alpha_of(alpha)
    return call.built() if isinstance(call, MemoryCall) else call


def own_memory(flag: float | str) -> list[type]:
    """Return the user's class that the flag names, if any."""
    call = None if flag == "auto" else alpha_of(flag)
    return [call.kind] if isinstance(call, MemoryCall) and call.kind not in _KINDS.values() else []


def _arguments(kind: type[Memory], text: str) -> dict[str, Any]:
    """Return the arguments in parentheses by name, with the defaults of the others."""
    call = parsed(f"f{text}")
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
        raise FracinvError("Give the arguments in one pair of parentheses.")
    keywords = {str(keyword.arg): _value(keyword.value) for keyword in call.keywords}
    bound = inspect.signature(kind).bind(*map(_value, call.args), **keywords)
    bound.apply_defaults()
    arguments = {}
    for name, value in bound.arguments.items():
        parameter = bound.signature.parameters[name]
        if parameter.kind is parameter.VAR_KEYWORD:
            arguments.update(value)
        elif parameter.kind is not parameter.VAR_POSITIONAL or value:
            arguments[name] = value
    return arguments


def _value(node: ast.expr | None) -> Any:
    """Return a number, a weight, or a list of them. A dictionary becomes a list of pairs."""
    if node is None:
        raise FracinvError("Write each term as ORDER:COEFFICIENT.")
    if isinstance(node, ast.Dict):
        return [[_value(a), _value(b)] for a, b in zip(node.keys, node.values, strict=True)]
    if isinstance(node, ast.Tuple | ast.List):
        return [_value(item) for item in node.elts]
    text = ast.unparse(node)
    return WeightFormula(text) if "alpha" in names_in(text) else number_of(text)
