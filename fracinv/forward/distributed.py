"""An integral over the order, as the sum of powers that its own Gauss rule gives."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.linalg
from numpy.polynomial import legendre

from fracinv.arrays import Floats, as_floats, as_positive
from fracinv.errors import FracinvError, warn
from fracinv.forward.memory import Memory
from fracinv.forward.multi_term import PowerSum

Weight = float | Callable[[Any], Any]

# Over a unit range of orders, a Gauss rule of this many points integrates sᵅ to rounding for
# |log s| up to 70. A narrower range needs fewer, by the square root of its width.
_POINTS = 26
_FEWEST_POINTS = 8
# The weight is first sampled on so many panels, which finds a peak a thousandth as wide as all.
_PANELS = 128
_NODES, _WEIGHTS = legendre.leggauss(15)
# Its integral is sought to this relative error within so many panels, and doubted above the next.
_TOLERANCE = 1e-13
_MOST_PANELS = 1000
_DOUBTFUL = 1e-9
# No panel is halved below this share of its orders, which rounding would blur.
_NARROWEST = 1e-13


class DistributedOrder(PowerSum):
    """The operator ``∫ weight(α) ∂ₜᵅ dα``, which goes wherever `alpha` does.

    An initial velocity belongs to the orders above 1.

    Parameters
    ----------
    weight : float or callable
        A number, or a function of the order, which is not negative. It may have jumps. A peak
        under a thousandth of the range wide may be missed; a single order belongs in `MultiTerm`.
    bounds : pair of floats
        The ends of the integral, with ``0 <= low < high <= 2``.
    """

    _read_only = ("weight", "bounds")

    def __init__(self, weight: Weight = 1, bounds: tuple[float, float] = (0, 1)) -> None:
        ends = as_floats(bounds, "bounds")
        if ends.shape != (2,) or not 0 <= ends[0] < ends[1] <= 2:
            raise FracinvError(
                f"bounds must be the orders (low, high) with 0 <= low < high <= 2, not {bounds}."
            )
        low, high = ends.tolist()
        self.bounds = (low, high)
        self.weight = weight if callable(weight) else as_positive(weight, "weight")
        rules = []
        # The orders on either side of 1 stay apart, since only those above take a velocity.
        for start, stop in pairwise([low, 1.0, high] if low < 1 < high else self.bounds):
            edges, orders, masses = _panels(self.weight, start, stop)
            if masses.any():
                self._highest = float(edges[1:][masses.any(axis=1)][-1])
                count = max(round(_POINTS * np.sqrt(stop - start)) + 2, _FEWEST_POINTS)
                rules.append(_gauss_rule(orders[masses > 0], masses[masses > 0], count))
        if not rules:
            raise FracinvError(
                f"weight is zero at every order that was tried between {low:g} and {high:g}; make "
                "it positive somewhere, or draw the bounds closer around a narrow peak."
            )
        super().__init__(*np.hstack(rules)[:, ::-1])

    def __repr__(self) -> str:
        weight = self.weight
        name = getattr(weight, "text", None) or getattr(weight, "__name__", type(weight).__name__)
        text = name if callable(weight) else f"{weight:g}"
        return f"{type(self).__name__}({text}, ({self.bounds[0]:g}, {self.bounds[1]:g}))"

    @property
    def leading_order(self) -> float:
        return self._highest

    def with_leading_order(self, order: float) -> Memory | None:
        if callable(self.weight) or order <= self.bounds[0]:
            return None
        return DistributedOrder(self.weight, (self.bounds[0], order))


def _values(weight: Weight, orders: Floats) -> Floats:
    """Return the checked weight, also from a function that takes one number at a time."""
    if not callable(weight):
        return np.full(orders.shape, weight)
    flat = orders.flatten()
    with np.errstate(all="ignore"):
        try:
            given = weight(flat)
        except (TypeError, ValueError):
            given = [weight(order) for order in orders.ravel().tolist()]
    values = as_floats(given, "weight(alpha)")
    if values.shape not in ((), flat.shape):
        raise FracinvError(f"weight must return one number for each order, not {given!r:.60}.")
    values = np.broadcast_to(values, flat.shape).reshape(orders.shape)
    if values.min() < 0:
        raise FracinvError(
            f"weight is negative at the order {orders.flat[values.argmin()]:.3g}, which can make "
            "modes grow; give zero or more."
        )
    return values


def _sampled(weight: Weight, lows: Floats, highs: Floats) -> tuple[Floats, Floats]:
    """Return the ``(panel, node)`` orders and masses of a Gauss-Legendre rule on each panel."""
    halves = (highs - lows)[:, None] / 2
    orders = lows[:, None] + halves * (_NODES + 1)
    return orders, halves * _WEIGHTS * _values(weight, orders)


def _panels(weight: Weight, low: float, high: float) -> tuple[Floats, Floats, Floats]:
    """Return edges that resolve the weight, and `_sampled` between them.

    A panel is halved while its polynomial misses the weight just inside either end, where a jump
    could hide from the nodes, or has not converged in its last coefficients.
    """
    edges = np.linspace(low, high, _PANELS + 1)
    to_legendre = np.linalg.inv(legendre.legvander(_NODES, len(_NODES) - 1))
    while True:
        widths = np.diff(edges)
        orders, masses = _sampled(weight, edges[:-1], edges[1:])
        coefficients = to_legendre @ (masses / _WEIGHTS).T
        insets = np.maximum(_NARROWEST * widths, 4 * np.spacing(edges[1:]))
        ends = _values(weight, np.c_[edges[:-1] + insets, edges[1:] - insets]) * widths[:, None] / 2
        misses = np.abs(legendre.legval(np.array([-1, 1]), coefficients) - ends).max(axis=1)
        # The polynomial can be wrong by so much only between an end and its nearest node.
        errors = np.abs(coefficients[-2:]).sum(axis=0) + (1 + _NODES[0]) * misses
        rough = (errors > _TOLERANCE * masses.sum()) & (widths > _NARROWEST * edges[1:])
        if not rough.any() or len(widths) > _MOST_PANELS:
            break
        edges = np.union1d(edges, (edges[:-1] + widths / 2)[rough])
    if errors.sum() > _DOUBTFUL * masses.sum():
        warn(
            [
                f"weight is too rough or singular near the order {edges[errors.argmax()]:.3g}, so "
                f"its integral is uncertain by {errors.sum() / masses.sum():.0e} of itself; smooth "
                "it, or give single orders to MultiTerm."
            ]
        )
    return edges, orders, masses


def _gauss_rule(orders: Floats, masses: Floats, count: int) -> Floats:
    """Return the ascending nodes and the weights of a discrete measure's Gauss rule, as two rows.

    Lanczos' method gives the measure's Jacobi matrix, whose eigenpairs are the rule.
    """
    if len(orders) <= count:
        return np.array([orders, masses])
    centre = orders @ masses / masses.sum()
    shifted = orders - centre
    vectors = np.zeros((count, len(orders)))
    vectors[0] = np.sqrt(masses / masses.sum())
    for row in range(1, count):
        vector = shifted * vectors[row - 1]
        for _ in range(2):
            vector -= vectors[:row].T @ (vectors[:row] @ vector)
        vectors[row] = vector / np.linalg.norm(vector)
    nodes, rotation = scipy.linalg.eigh((vectors * shifted) @ vectors.T)
    return np.array([centre + nodes, masses.sum() * rotation[0] ** 2])
