"""RegPy's conjugate gradients on the normal equation, stopped by the discrepancy rule."""

import logging
from collections.abc import Callable

import numpy as np
from regpy.hilbert import GramHilbertSpace
from regpy.operators import Operator
from regpy.solvers import Setting
from regpy.solvers.linear.cgne import CGNE
from regpy.stoprules import CountIterations, Discrepancy
from regpy.vecsps import NumPyVectorSpace
from scipy.sparse.linalg import factorized

import fracinv as fi

Map = Callable[[np.ndarray], np.ndarray]
MOST_STEPS = 300


class Linear(Operator):
    """A linear map of two stacked fields."""

    def __init__(self, size: int, apply: Map, transpose: Map) -> None:
        self._apply = apply
        self._transpose = transpose
        super().__init__(NumPyVectorSpace((2, size)), NumPyVectorSpace((2, size)), linear=True)

    def _eval(self, x: np.ndarray) -> np.ndarray:
        return self._apply(x)

    def _adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._transpose(y)


def solve(model: fi.ForwardModel, data: fi.Snapshots, tau: float) -> np.ndarray:
    """Return both fields. Each is scaled to equal effect, and each snapshot by its noise."""
    logging.disable(logging.WARNING)
    space = model.space
    free = model.space.free_dofs
    mass = space.mass[free][:, free].tocsc()
    solve_mass = factorized(mass)
    weights = 1 / data.noise[:, None]

    def whole(rows: np.ndarray) -> np.ndarray:
        fields = np.zeros((len(rows), space.n_dofs))
        fields[:, free] = rows
        return fields

    def weighted(rows: np.ndarray) -> np.ndarray:
        return (mass @ rows.T).T

    def unweighted(rows: np.ndarray) -> np.ndarray:
        return np.array([solve_mass(row) for row in rows])

    reach = [space.norm(model.solve(data.times[0], **{name: 1})) for name in ("initial", "source")]
    scales = np.array([[1.0], [reach[0] / reach[1]]])

    def apply(x: np.ndarray) -> np.ndarray:
        return weights * model.solve(data.times, *whole(scales * x))[:, free]

    def transpose(y: np.ndarray) -> np.ndarray:
        pairs = list(zip(data.times, whole(unweighted(weights * y)), strict=True))
        initial = sum(model.solve(t, initial=row) for t, row in pairs)
        source = sum(model.solve(t, source=row) for t, row in pairs)
        return scales * weighted(np.array([initial, source])[:, free])

    size = len(free)
    norm = GramHilbertSpace(Linear(size, weighted, weighted), Linear(size, unweighted, unweighted))
    setting = Setting(
        Linear(size, apply, transpose), norm, norm, data=weights * data.values[:, free]
    )
    rule = Discrepancy(np.sqrt(2 * mass.diagonal().sum()), setting=setting, tau=tau)
    return whole(scales * CGNE(setting).run(CountIterations(MOST_STEPS) + rule)[0])
