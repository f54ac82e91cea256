"""The examples and published errors of Zhang, Feng and Yan, "An alternating approach for
reconstructing the initial value and source term in a time-fractional diffusion-wave equation".
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

import fracinv as fi

ASSUMPTIONS = """\
- The paper gives d but not T1. We take T1 = d T2, and d = 0.3 in Example 3.
- Noise is uniform on [-1, 1] times eps max|u(T)|. The printed `2 randn - 1` has the mean -1.
- delta = eps max(|g1|, |g2|) in L2, and the number of cells is 1/h rounded.
- Example 1 has the eigenvalues 4 pi^2 and pi^2, and its data come from that closed form.
- The data of Examples 2 and 3 come from TimeStepper on a finer mesh (2,048 cells; 128 x 128).
- Example 3 gives no h. We take 1/64, with lumped mass as in its eigensystem.
- The printed 0.01093 (Table 1) and 0.01381 (Table 3) are read as 0.1093 and 0.1381.
- Errors are true L2 errors, relative to the exact field, of the iteration's limit."""

Function = Callable[[np.ndarray], np.ndarray]

FIELDS: dict[int, tuple[Function, Function]] = {
    1: (lambda x: np.sin(2 * np.pi * x[0]), lambda x: np.sin(np.pi * x[0])),
    2: (
        lambda x: np.minimum(0.9, 3 * np.minimum(x[0], 1 - x[0])),
        lambda x: np.minimum(x[0], 1 - x[0]),
    ),
    3: (
        lambda x: np.exp(-x[0] - x[1]) * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]) / 2,
        lambda x: x[0] * x[1] * (1 - x[0]) * (1 - x[1]) / 2,
    ),
}


@cache
def solution(example: int, alpha: float, times: tuple[float, ...]) -> tuple[Function, float]:
    """Return the snapshots as a function of (k, dim) points, and the largest of their norms."""
    initial, source = FIELDS[example]
    if example == 1:
        powers = np.array(times) ** alpha
        first = fi.mittag_leffler(-4 * np.pi**2 * powers, alpha)
        second = powers * fi.mittag_leffler(-(np.pi**2) * powers, alpha, alpha + 1)
        norm = np.hypot(first, second).max() / np.sqrt(2)
        return lambda p: np.outer(first, initial(p.T)) + np.outer(second, source(p.T)), norm
    fine = (
        fi.GalerkinP1(fi.Mesh.interval(2048))
        if example == 2
        else fi.LumpedMassP1(fi.Mesh.rectangle(128, 128))
    )
    stepper = fi.TimeStepper(fine, alpha, 2000 if example == 2 else 400)
    values = np.array([stepper.solve(time, initial, source) for time in times])
    return lambda p: fine.evaluate(values, p), max(map(fine.norm, values))


@dataclass(frozen=True)
class Entry:
    """One row or column of the paper's tables, with its published errors."""

    table: int
    label: str
    example: int
    alpha: float
    times: tuple[float, ...]
    level: float
    published: tuple[float, float]

    @property
    def fields(self) -> tuple[Function, Function]:
        return FIELDS[self.example]

    @property
    def delta(self) -> float:
        return self.level * solution(self.example, self.alpha, self.times)[1]

    @property
    def mu(self) -> float:
        p, constant = {1: (0.5, 0.2), 2: (0.5, 3), 3: (1, 1 / 6)}[self.example]
        return fi.a_priori_mu(self.delta, p, constant)

    def model(self) -> fi.ForwardModel:
        if self.example == 3:
            return fi.ForwardModel(fi.LumpedMassP1(fi.Mesh.rectangle(64, 64)), self.alpha)
        mesh = fi.Mesh.interval(round(1 / ((1 if self.example == 1 else 0.8) * self.delta**0.5)))
        return fi.ForwardModel(
            (fi.LumpedMassP1 if self.table == 3 else fi.GalerkinP1)(mesh), self.alpha
        )

    def clean(self, model: fi.ForwardModel) -> fi.Snapshots:
        values = solution(self.example, self.alpha, self.times)[0](model.space.dof_points)
        return fi.Snapshots(self.times, values)

    def data(self, model: fi.ForwardModel, seeds: int) -> list[fi.Snapshots]:
        clean = self.clean(model)
        return [clean.with_noise(self.level, seed=seed, kind="uniform") for seed in range(seeds)]


# fmt: off
_TABLE_1 = {0.0005: (0.0331, 0.0211), 0.001: (0.0488, 0.0290), 0.005: (0.1093, 0.0546),
            0.01: (0.1466, 0.0876)}
_TABLE_2 = {0.001: (0.0955, 0.0753), 0.003: (0.1386, 0.1065), 0.006: (0.2019, 0.1519),
            0.009: (0.2234, 0.1683), 0.01: (0.2394, 0.1753)}
_TABLE_3 = {0.001: (0.0953, 0.0754), 0.003: (0.1381, 0.1071), 0.006: (0.2010, 0.1530),
            0.009: (0.2219, 0.1701), 0.01: (0.2378, 0.1772)}
_TABLE_4 = {1.1: (0.0455, 0.0396), 1.2: (0.0505, 0.0195), 1.3: (0.0758, 0.0307),
            1.4: (0.1030, 0.0642), 1.5: (0.2755, 0.4696)}
_TABLE_5 = {1: (0.2755, 0.4696), 2: (0.7581, 0.3533), 5: (0.0637, 0.0944), 8: (0.0327, 0.0950),
            10: (0.0565, 0.0947)}
# fmt: on
ENTRIES = [
    *(Entry(1, f"eps = {e}", 1, 1.6, (0.6, 1.5), e, pair) for e, pair in _TABLE_1.items()),
    *(Entry(2, f"eps = {e}", 2, 1.5, (0.45, 1.5), e, pair) for e, pair in _TABLE_2.items()),
    *(Entry(3, f"eps = {e}", 2, 1.5, (0.45, 1.5), e, pair) for e, pair in _TABLE_3.items()),
    *(Entry(4, f"alpha = {a}", 3, a, (0.3, 1.0), 1e-3, pair) for a, pair in _TABLE_4.items()),
    *(
        Entry(5, f"T2 = {t}", 3, 1.5, (0.3 * t, 1.0 * t), 1e-3, pair)
        for t, pair in _TABLE_5.items()
    ),
]
