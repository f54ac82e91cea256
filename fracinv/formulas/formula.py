"""Formulas from the command line. They are parsed to a tree and walked, never executed."""

import ast
import re
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from fracinv.arrays import Floats
from fracinv.errors import FracinvError
from fracinv.mesh.frame import Frame

LONGEST = 4000
DEEPEST = 200

_OF_ONE = "sin cos tan arcsin arccos arctan sinh cosh tanh exp log log10 sqrt abs sign floor ceil"
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(np, name), 1) for name in _OF_ONE.split()},
    **{f"a{name}": (getattr(np, f"arc{name}"), 1) for name in ("sin", "cos", "tan")},
    "gamma": (special.gamma, 1),
    "erfc": (special.erfc, 1),
    "atan2": (np.arctan2, 2),
    "hypot": (np.hypot, 2),
    "min": (np.minimum, 2),
    "max": (np.maximum, 2),
    "where": (np.where, 3),
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_CONSTANTS = {"pi": np.pi, "e": np.e}
# Python would skip a comment, and warn of an escape in a text or of a keyword right after a number.
_FOREIGN = re.compile(r"""[#'"]|\b\d[\d.eE]*(?=and|else|for|i[fns]|not|or)""")


def refusal(text: str, cause: str) -> FracinvError:
    return FracinvError(f"The formula {text!r:.60} {cause}.")


def _as_python(text: str) -> str:
    return text.strip().replace("^", "**")


def parsed(text: str) -> ast.expr:
    """Return the tree of a formula, whose parts are yet to be checked."""
    if len(text) > LONGEST:
        raise refusal(text, f"is longer than {LONGEST} characters; shorten it")
    try:
        return ast.parse(_FOREIGN.sub("?", _as_python(text)), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise refusal(
            text,
            f"cannot be read, or is nested more than {DEEPEST} deep; write it like 2*sin(pi*x)",
        ) from None


def text_of(node: ast.AST, text: str) -> str:
    """Return the part of a formula that a node of its tree stands for."""
    return ast.get_source_segment(_as_python(text), node) or text


def names_in(text: str) -> set[str]:
    """Return the variables and functions that a text names, which are none if it is no formula."""
    try:
        return {node.id for node in ast.walk(parsed(text)) if isinstance(node, ast.Name)}
    except FracinvError:
        return set()


def is_formula(text: str) -> bool:
    try:
        Formula(text, "xyzt")
    except FracinvError:
        return False
    return True


class Formula:
    """Arithmetic on the given variables. A comparison is 1 where it holds and 0 elsewhere."""

    def __init__(self, text: str, variables: Iterable[str]) -> None:
        self.text = text
        self.used = set[str]()
        self._tree = parsed(text)
        self(dict.fromkeys(variables, 0.5))

    def refusal(self, cause: str) -> FracinvError:
        return refusal(self.text, cause)

    def __call__(self, values: dict[str, Any]) -> Any:
        with np.errstate(all="ignore"):
            return self._value(self._tree, values, 0)

    def _value(self, node: ast.AST, values: dict[str, Any], depth: int) -> Any:
        if depth > DEEPEST:
            raise self.refusal(f"is nested more than {DEEPEST} deep; simplify it")

        def of(child: ast.AST) -> Any:
            return self._value(child, values, depth + 1)

        match node:
            case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
                return np.float64(number) if number < 1e308 else np.inf
            case ast.Name(id=name) if name in values:
                self.used.add(name)
                return values[name]
            case ast.Name(id=name) if name in _CONSTANTS:
                return _CONSTANTS[name]
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](of(operand))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](of(left), of(right))
            case ast.Compare(ops=ops) if all(type(op) in _OPERATORS for op in ops):
                terms = [of(term) for term in (node.left, *node.comparators)]
                tests = (_OPERATORS[type(op)](*terms[k : k + 2]) for k, op in enumerate(ops))
                return reduce(np.multiply, tests, 1.0)
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]) if (
                name in _FUNCTIONS
            ):
                function, count = _FUNCTIONS[name]
                if len(arguments) != count:
                    raise self.refusal(f"must give {name} {count} argument(s)")
                return function(*[of(argument) for argument in arguments])
        part = text_of(node, self.text)
        raise self.refusal(
            f"holds {part!r:.40}, which is not allowed; use numbers, "
            f"{', '.join([*values, *_CONSTANTS])}, + - * / ** < > and {' '.join(_FUNCTIONS)}"
        )


class SpaceFormula(Formula):
    """A function of position, in the coordinates of the mesh's file."""

    def __init__(self, text: str, frame: Frame) -> None:
        super().__init__(text, "xyz")
        self._frame = frame

    def at(self, x: Floats) -> Any:
        return self(dict(zip("xyz", self._frame.to_file(x.T).T, strict=True)))


class TimeFormula:
    """A profile. Unlike a closure it pickles, and it equals another of the same text."""

    def __init__(self, text: str) -> None:
        self.text = text
        self._formula = Formula(text, "t")

    def __call__(self, t: Any) -> Any:
        return self._formula({"t": t})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TimeFormula) and self.text == other.text

    def __hash__(self) -> int:
        return hash(self.text)


class WeightFormula:
    """A weight as a function of the order. Unlike a closure it pickles."""

    def __init__(self, text: str) -> None:
        self.text = text
        self._formula = Formula(text, ["alpha"])

    def __call__(self, alpha: Any) -> Any:
        return self._formula({"alpha": alpha})


def field_of(text: str, frame: Frame) -> Any:
    """Return a number, or a function of position."""
    formula = SpaceFormula(text, frame)
    for name, present in zip("xyz", frame.axes.any(axis=0) | (frame.origin != 0), strict=True):
        if name in formula.used and not present:
            raise formula.refusal(f"uses {name}, which is zero all over this mesh; leave it out")
    return formula.at if formula.used else number_of(text)


def number_of(text: str) -> float:
    formula = Formula(text, "")
    if not np.isfinite(value := float(formula({}))):
        raise formula.refusal("is not a finite number; correct it")
    return value
