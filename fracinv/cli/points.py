"""Point sources, which are written as a sum such as ``50*delta(0.3, 0.4) - delta(0.6, 0.5)``."""

import argparse
import ast
from typing import Any

from fracinv.formulas.formula import DEEPEST, names_in, number_of, parsed, refusal, text_of

_FORM = (
    "is not a sum of numbers times delta(...); write it like 50*delta(0.3, 0.4) - delta(0.6, 0.5), "
    "without any other field, and with a factor in time as --source-profile"
)


def has_points(text: str) -> bool:
    return "delta" in names_in(text)


def added(earlier: str | None, later: str) -> str:
    """Return what holds of a field that is given twice: the sum of points, or else the later."""
    if earlier is None or not (has_points(earlier) or has_points(later)):
        return later
    return f"{earlier} + {later}"


class AddPoints(argparse.Action):
    """Stores a field's text, to which a repeated flag adds its points."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        earlier = getattr(namespace, self.dest)
        setattr(namespace, self.dest, added(None if earlier == self.default else earlier, values))


def points_of(text: str) -> list[dict[str, Any]]:
    """Return the table of each term of a sum, in their order."""
    terms = _terms(parsed(text), text, 0)
    return [{"type": "Delta", "point": point, "strength": strength} for strength, point in terms]


def _terms(node: ast.AST, text: str, depth: int) -> list[tuple[float, list[float]]]:
    if depth > DEEPEST:
        raise refusal(text, f"is nested more than {DEEPEST} deep; simplify it")

    def scaled(child: ast.AST, factor: float) -> list[tuple[float, list[float]]]:
        return [(factor * strength, point) for strength, point in _terms(child, text, depth + 1)]

    def number(child: ast.AST) -> float:
        part = f"({text_of(child, text)})"
        if names_in(part) & {*"xyztu", "delta"}:
            raise refusal(text, _FORM)
        return number_of(part)

    match node:
        case ast.Call(func=ast.Name(id="delta"), args=coordinates, keywords=[]):
            return [(1.0, [number(coordinate) for coordinate in coordinates])]
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return scaled(operand, -1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as sign, right=right):
            return scaled(left, 1) + scaled(right, -1 if isinstance(sign, ast.Sub) else 1)
        case ast.BinOp(left=left, op=ast.Mult(), right=right) if has_points(text_of(right, text)):
            return scaled(right, number(left))
        case ast.BinOp(left=left, op=ast.Mult(), right=right):
            return scaled(left, number(right))
        case ast.BinOp(left=left, op=ast.Div(), right=right) if number(right):
            return scaled(left, 1 / number(right))
    raise refusal(text, _FORM)
