"""Plans a measurement: which times determine the fields, and which do it best."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fracinv.arrays import Floats, as_count, as_floats, as_positive
from fracinv.errors import FracinvError, warn
from fracinv.forward.model import ForwardModel, require_model, shared_profile
from fracinv.forward.responses import Responses
from fracinv.inverse.filters.alternating import checked_mu
from fracinv.inverse.filters.qbv import ShiftedEquations, shift_signs
from fracinv.inverse.gaussian.modal_evidence import orthonormalized
from fracinv.inverse.gaussian.summary import Summary
from fracinv.inverse.result import numbers
from fracinv.inverse.unknowns import BOTH
from fracinv.measurements.data import measurement_times
from fracinv.spectral.protocol import Expansion

# A mode whose two responses are parallel to within this sine does not separate the fields.
_PARALLEL = 1e-9


@dataclass(frozen=True, kw_only=True)
class TimesCheck:
    """The result of `check_times`. Print it.

    Attributes
    ----------
    times : tuple of float
        In ascending order.
    unique : bool or None
        Whether exact data determine both fields; ``None`` if undecided.
    separation : float or None
        The sine of the least angle between a mode's responses to the two fields. It is 1 at best,
        and noise is amplified by its inverse.
    contraction : float or None
        The largest factor by which a sweep between the first and the last time multiplies a
        mode's error; ``None`` where it could not be established.
    """

    times: tuple[float, ...]
    unique: bool | None
    separation: float | None
    contraction: float | None

    def __str__(self) -> str:
        verdict = {
            True: "determine both fields uniquely",
            False: "do not determine both fields: a mode answers alike to either; move a time",
            None: "may or may not determine both fields: too many modes still oscillate to decide",
        }[self.unique]
        lines = [f"The times {numbers(self.times)} {verdict}."]
        if self.unique and self.separation is not None:
            weak = " That is weak, so noise will blur the two." * (self.separation < 0.02)
            lines.append(
                f"The worst mode separates them by {self.separation:.3g}, of at most 1.{weak}"
            )
        if self.contraction is None:
            lines.append("Whether the alternating iteration contracts is not established.")
        elif self.contraction < 1:
            lines.append(f"The alternating iteration contracts, by {self.contraction:.3g} a sweep.")
        else:
            lines.append(
                f"The alternating iteration does not contract (factor {self.contraction:.3g}), so "
                "solve() finds its limit directly. Later times make it contract."
            )
        return "\n".join(lines)


def _spectrum(model: ForwardModel, kernels: Responses, probes: int) -> Expansion:
    """Expand noise, which holds every mode."""
    noise = np.random.default_rng(0).standard_normal((1, model.space.n_dofs))
    return model.basis.expand(noise, kernels.scale, probes)


def check_times(
    model: ForwardModel, times: ArrayLike, *, mu: ArrayLike | None = None
) -> TimesCheck:
    """Tell whether snapshots at these times determine both fields, and if the iteration contracts.

    Parameters
    ----------
    model : ForwardModel
        The equation.
    times : array_like
        The times of the snapshots.
    mu : float or pair of floats, optional
        The regularisation for which to give the contraction; by default none.
    """
    require_model(model)
    moments = np.sort(measurement_times(times))
    spelled = tuple(moments.tolist())
    if len(moments) < 2:
        return TimesCheck(times=spelled, unique=False, separation=0.0, contraction=None)
    shifts = np.zeros(2) if mu is None else shift_signs(model, moments) * checked_mu(mu)
    kernels = Responses(model.memory, moments, BOTH, shared_profile(model))

    def closeness(eigenvalues: Floats) -> Floats:
        design = kernels(eigenvalues)
        design = design / np.abs(design).max(axis=1, keepdims=True).clip(1e-300)
        initial, source = (design / np.linalg.norm(design, axis=1, keepdims=True).clip(1e-300)).T
        return 1 / np.linalg.norm(initial - (initial * source).sum(axis=0) * source, axis=0).clip(
            1e-16
        )

    def factor(eigenvalues: Floats) -> Floats:
        return np.abs(ShiftedEquations.of(kernels(eigenvalues)[:, [0, -1]], shifts).factor)

    spectrum = _spectrum(model, kernels, 0)
    # Resolving the inverse makes the basis find the eigenvalues that lie near a singular one.
    answer = (
        spectrum.resolve(lambda v: np.minimum(closeness(v), 1 / _PARALLEL)[:, None, None], 1e-5)
        if model.memory.oscillates
        else None
    )
    worst = spectrum.maximum(closeness)
    unique: bool | None = True
    if model.memory.oscillates or model.source_profile is not None:  # Otherwise S falls strictly.
        if worst.lower >= 1 / _PARALLEL:
            unique = False
        elif worst.value is None and not (answer and answer.converged):
            unique = None
    separation = None if worst.value is None else 1 / worst.value
    contraction = spectrum.maximum(factor).value
    return TimesCheck(times=spelled, unique=unique, separation=separation, contraction=contraction)


def suggest_times(
    model: ForwardModel, n: int, window: tuple[float, float], noise: float = 1e-3
) -> Floats:
    """Return the `n` times that leave the least expected error in both fields.

    The expectation is over continuous fields, for several balances between the two.

    Parameters
    ----------
    model : ForwardModel
        The equation.
    n : int
        The number of snapshots, at least 2.
    window : pair of floats
        The earliest and the latest time that can be measured.
    noise : float
        The noise relative to the largest value of each snapshot, as in `Snapshots.with_noise`.
    """
    require_model(model)
    count = as_count(n, "n", 2)
    level = as_positive(noise, "noise")
    limits = as_floats(window, "window")
    if limits.shape != (2,) or not 0 < limits[0] < limits[1]:
        raise FracinvError(
            f"window must be (earliest, latest) with 0 < earliest < latest, not {window}."
        )
    candidates = np.geomspace(limits[0], limits[1], max(48, 2 * count))
    kernels = Responses(model.memory, candidates, BOTH, shared_profile(model))
    ends = Responses(model.memory, limits, BOTH, shared_profile(model))
    answer = _spectrum(model, ends, 3).resolve(lambda v: ends(v).reshape(len(v), -1, 1), 1e-3)
    warn(answer.warnings)
    modes = Summary.of(answer.modes, model.memory.oscillation_edge(limits[0], 8.0))
    risk = _Risk(
        modes, kernels(modes.eigenvalues), level, model.space.mesh.dim, model.space.mesh.measure
    )

    # Exchange one time after another, from a few starts, until nothing improves.
    results = []
    for low, high in ((0, 1), (0, 0.4), (0.5, 1)):
        chosen = np.linspace(low, high, count) * (len(candidates) - 1)
        best = (np.inf, tuple(chosen.round().astype(int)))
        previous = None
        while best != previous:
            previous = best
            for slot in range(count):
                others = best[1][:slot] + best[1][slot + 1 :]
                trials = [
                    (*others[:slot], k, *others[slot:])
                    for k in range(len(candidates))
                    if k not in others
                ]
                best = min(best, *((risk(trial), trial) for trial in trials))
        results.append(best)
    return np.sort(candidates[list(min(results)[1])])


class _Risk:
    """The summed relative posterior deviations, for any choice among the candidate times."""

    def __init__(
        self, modes: Summary, design: Floats, level: float, dim: int, measure: float
    ) -> None:
        eigenvalues = modes.eigenvalues
        self._counts = modes.multiplicity
        low = eigenvalues[eigenvalues > 0][0] if eigenvalues.any() else 1.0
        self._shape = (1 + eigenvalues / low) ** -(dim / 2 + 2)
        self._shape /= self._counts @ self._shape
        # Balanced fields have the same effect: the source is about λ times the initial value.
        reach = np.sqrt(((self._counts * self._shape) @ (design**2).transpose(1, 0, 2)).max(axis=0))
        scenarios = []
        for balance in (0.03, 0.3, 3.0):
            columns = (design * np.array([1, balance]) / reach.clip(1e-300)).T * np.sqrt(
                self._shape
            )
            # The largest value of a smooth field is about twice its root mean square.
            largest = 2 * np.sqrt((columns**2).sum(axis=0) @ self._counts / measure).clip(1e-300)
            scenarios.append(columns / np.outer(level * largest, np.sqrt(modes.noise_variance)))
        self._columns = np.concatenate(scenarios, axis=2)

    def __call__(self, chosen: tuple[int, ...]) -> float:
        basis = orthonormalized(self._columns[:, sorted(chosen)])[0]
        kept = (basis[:, len(chosen) :] ** 2).sum(axis=0).reshape(2, -1, len(self._shape))
        return float(np.log(np.sqrt(kept @ (self._counts * self._shape)).sum(axis=0)).sum())
