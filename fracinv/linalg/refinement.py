"""Solves that stay accurate where rounding has spoilt a factorisation.

A factorisation of ``A = K + σM`` is exact for a matrix whose diagonal is off by about εD, where D
holds the sizes of K's rows. That changes the energy of a vector v by the share ``ε vᵀDv / vᵀAv``,
which is large if v is nearly constant on a stiff region that only soft ones hold in place. Such
vectors are few, so the factors remain a good preconditioner for products that do not cancel.
"""

from collections.abc import Callable

import numpy as np

from fracinv.arrays import Floats, Mask
from fracinv.errors import FracinvError
from fracinv.linalg.factorization import Solver

EPSILON = float(np.finfo(float).eps)
# The relative error that a refined solve aims at.
REFINED_ERROR = 1e-14
# Each stiff inclusion costs a few iterations at most, and similar ones share them.
_MOST_ITERATIONS = 500
# With a stiffer preconditioner the updated residual drifts from the true one, so it is renewed.
_MILD_EXCESS = 2.0

CONTRAST_CURE = (
    "Lower the contrast (a region 1e6 times stiffer than its surroundings is already uniform to "
    "six digits), set a negligible reaction or Robin coefficient to zero, or use fewer and less "
    "extreme cells."
)


def beyond_precision(symptom: str) -> FracinvError:
    return FracinvError(
        "The contrast of the coefficients, or the grading of the mesh, is beyond double "
        f"precision: {symptom}. {CONTRAST_CURE} For a subclass, run check_discretization(space)."
    )


def _dots(first: Floats, second: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->i", first, second))


def _is_small(change: Floats, solutions: Floats, weights: Floats, share: float) -> Mask:
    """Compare each row both at the nodes and with weights, since cells differ greatly in size."""
    change = np.abs(change)
    solutions = np.abs(solutions)
    at_nodes = change.max(axis=1) <= share * solutions.max(axis=1)
    return np.asarray(at_nodes & (change @ weights <= share * (solutions @ weights)))


def refined_solve(
    product: Callable[[Floats], Floats], rough: Solver, masses: Floats, excess: float, loads: Floats
) -> Floats:
    """Solve ``A x = b`` for each row b of the ``(load, node)`` array, preconditioned by `rough`.

    `rough` inverts a matrix up to `excess` times stiffer than A, and so understates an error by
    that factor.
    """
    solutions = _conjugate_gradients(product, rough, masses, excess, loads)
    if excess > _MILD_EXCESS:
        residuals = loads - product(solutions)
        solutions += _conjugate_gradients(product, rough, masses, excess, residuals)
    return solutions


def _conjugate_gradients(
    product: Callable[[Floats], Floats], rough: Solver, masses: Floats, excess: float, loads: Floats
) -> Floats:
    answers = np.zeros(loads.shape)
    directions = rough(loads)
    scales = np.abs(directions).max(axis=1, keepdims=True)
    active = np.flatnonzero(scales)
    directions = directions[active] / scales[active]
    residuals = loads[active] / scales[active]
    solutions = np.zeros_like(residuals)
    squares = _dots(residuals, directions)
    for _ in range(_MOST_ITERATIONS):
        if not len(active):
            return answers
        images = product(directions)
        curvatures = _dots(directions, images)
        if not (curvatures > 0).all():
            raise beyond_precision("the stiffness matrix does not act as a positive one")
        steps = (squares / curvatures)[:, None]
        solutions += steps * directions
        residuals -= steps * images
        corrections = rough(residuals)
        done = _is_small(corrections, solutions, masses, REFINED_ERROR / excess)
        answers[active[done]] = scales[active[done]] * solutions[done]
        previous = squares
        squares = _dots(residuals, corrections)
        directions = corrections + (squares / previous)[:, None] * directions
        if done.any():
            active = active[~done]
            directions = directions[~done]
            residuals = residuals[~done]
            solutions = solutions[~done]
            squares = squares[~done]
    raise beyond_precision(f"a linear solve did not converge in {_MOST_ITERATIONS} iterations")
