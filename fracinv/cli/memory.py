"""The value of ``--alpha``: an order, or a memory that is written as in Python."""

import ast
import inspect
import re
from contextlib import suppress
from typing import Any

import numpy as np

from fracinv.cli.classes import imported_class
from fracinv.errors import FracinvError
from fracinv.formulas.formula import names_in, number_of, parsed
from fracinv.forward.distributed import DistributedOrder
from fracinv.forward.memory import Memory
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


def number_or_text(text: str) -> float | str:
    """Keep the flag's value in a form that a record can hold."""
    with suppress(ValueError):
        return float(text)
    return text


def alpha_of(flag: float | str) -> float | dict[str, Any]:
    """Return the checked order, or the table of the memory, that ``--alpha`` stands for."""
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
        arguments = _arguments(kind, match["arguments"] or "()")
    except (FracinvError, TypeError) as error:
        raise FracinvError(f"--alpha {value!r:.60} is not valid: {error}") from error
    return {"type": name if ":" in name else kind.__name__, **arguments}


def _arguments(kind: type[Memory], text: str) -> dict[str, Any]:
    """Return the arguments in parentheses by name, with those defaults that --fit may free."""
    call = parsed(f"f{text}")
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
        raise FracinvError("Give the arguments in one pair of parentheses.")
    keywords = {str(keyword.arg): _value(keyword.value) for keyword in call.keywords}
    bound = inspect.signature(kind).bind(*map(_value, call.args), **keywords)
    arguments = {}
    for name, parameter in bound.signature.parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            arguments.update(bound.arguments.get(name, {}))
        elif name in bound.arguments:
            arguments[name] = bound.arguments[name]
        elif isinstance(parameter.default, int | float) or kind is DistributedOrder:
            arguments[name] = np.array(parameter.default).tolist()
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
    return text if "alpha" in names_in(text) else number_of(text)
