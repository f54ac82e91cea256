"""Plans a measurement: which times determine the fields, and which do it best."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fracinv.arrays import Floats, as_count, as_floats, as_positive
from fracinv.discretization.base import system_of
from fracinv.errors import FracinvError, warn
from fracinv.forward.model import ForwardModel, shared_profile
from fracinv.forward.responses import Responses
from fracinv.forward.stepped import Model, model_for, require_linear
from fracinv.inverse.filters.alternating import checked_mu
from fracinv.inverse.filters.qbv import ShiftedEquations, shift_signs
from fracinv.inverse.linear.summary import Summary
from fracinv.inverse.solvable import require_steady_source
from fracinv.linalg.stacks import orthonormalized
from fracinv.measurements.data import measurement_times
from fracinv.results.names import BOTH
from fracinv.results.reconstruction import numbers
from fracinv.spectral.protocol import Expansion

# A mode whose two responses are parallel to within this sine does not separate the fields.
_PARALLEL = 1e-9
# Below this sine, noise is amplified fifty times and more.
_WEAK = 0.02
# The tolerances to which a Krylov basis resolves the separation, and the modes of a plan.
_SEPARATION_TOLERANCE = 1e-5
_PLAN_TOLERANCE = 1e-3
# A plan chooses among at least this many times, evenly spaced in their logarithm.
_CANDIDATES = 48
# Its first choices are spread over these shares of the window.
_FIRST_SPREADS = ((0, 1), (0, 0.4), (0.5, 1))
# Its modes are counted by this many random vectors, and kept apart until they have decayed by the
# exponential of the next number.
_PROBES = 3
_DECAYED = 8.0
# Its fields are this much smoother than a finite variance needs, which makes them continuous.
_SMOOTHNESS = 2.0
# The source's effect on the data, as a multiple of the initial value's, in each of its scenarios.
_BALANCES = (0.03, 0.3, 3.0)
# The largest value of a smooth field, as a multiple of its root mean square.
_PEAK_FACTOR = 2.0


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
            weak = " That is weak, so noise will blur the two." * (self.separation < _WEAK)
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


def _spectrum(model: ForwardModel, responses: Responses, probes: int) -> Expansion:
    """Expand noise, which holds every mode."""
    noise = np.random.default_rng(0).standard_normal((1, model.space.n_dofs))
    return model.basis.expand(noise, responses.scale, probes)


def check_times(model: Model, times: ArrayLike, *, mu: ArrayLike | None = None) -> TimesCheck:
    """Tell whether snapshots at these times determine both fields, and if the iteration contracts.

    Parameters
    ----------
    model : ForwardModel or TimeStepper
        The equation.
    times : array_like
        The times of the snapshots.
    mu : float or pair of floats, optional
        The regularisation for which to give the contraction; by default none.
    """
    moments = np.sort(measurement_times(times))
    require_linear(model)
    model = model_for(model, moments)
    if np.isinf(moments[-1]):
        require_steady_source(model)
    spelled = tuple(moments.tolist())
    if len(moments) < 2:
        return TimesCheck(times=spelled, unique=False, separation=0.0, contraction=None)
    shifts = np.zeros(2) if mu is None else shift_signs(model, moments) * checked_mu(mu)
    responses = Responses(model.memory, moments, BOTH, shared_profile(model))

    def closeness(eigenvalues: Floats) -> Floats:
        """Return the inverse sine of the angle between each mode's responses to the two fields."""
        design = responses(eigenvalues)
        design = design / np.abs(design).max(axis=1, keepdims=True).clip(1e-300)
        initial, source = (design / np.linalg.norm(design, axis=1, keepdims=True).clip(1e-300)).T
        across = initial - (initial * source).sum(axis=0) * source
        return np.asarray(1 / np.linalg.norm(across, axis=0).clip(1e-16))

    def capped_closeness(eigenvalues: Floats) -> Floats:
        return np.minimum(closeness(eigenvalues), 1 / _PARALLEL)[:, None, None]

    def factor(eigenvalues: Floats) -> Floats:
        return np.abs(ShiftedEquations.of(responses(eigenvalues)[:, [0, -1]], shifts).factor)

    spectrum = _spectrum(model, responses, 0)
    # Resolving the inverse makes the basis find the eigenvalues that lie near a singular one.
    answer = None
    if not model.memory.relaxes:
        answer = spectrum.resolve(capped_closeness, _SEPARATION_TOLERANCE)
    worst = spectrum.maximum(closeness)
    unique: bool | None = True
    if not model.memory.relaxes or model.source_profile is not None:
        if worst.lower >= 1 / _PARALLEL:
            unique = False
        elif worst.value is None and not (answer and answer.converged):
            unique = None
    separation = None if worst.value is None else 1 / worst.value
    contraction = spectrum.maximum(factor).value
    return TimesCheck(times=spelled, unique=unique, separation=separation, contraction=contraction)


def suggest_times(model: Model, n: int, window: tuple[float, float], noise: float = 1e-3) -> Floats:
    """Return the `n` times that leave the least expected error in both fields.

    The expectation is over continuous fields, for several balances between the two.

    Parameters
    ----------
    model : ForwardModel or TimeStepper
        The equation.
    n : int
        The number of snapshots, at least 2.
    window : pair of floats
        The earliest and the latest time that can be measured.
    noise : float
        The noise relative to the largest value of each snapshot, as in `Snapshots.with_noise`.
    """
    count = as_count(n, "n", 2)
    level = as_positive(noise, "noise")
    limits = as_floats(window, "window")
    if limits.shape != (2,) or not 0 < limits[0] < limits[1]:
        raise FracinvError(
            f"window must be (earliest, latest) with 0 < earliest < latest, not {window}."
        )
    require_linear(model)
    model = model_for(model, limits)
    candidates = np.geomspace(limits[0], limits[1], max(_CANDIDATES, 2 * count))
    responses = Responses(model.memory, candidates, BOTH, shared_profile(model))
    ends = Responses(model.memory, limits, BOTH, shared_profile(model))
    spectrum = _spectrum(model, ends, _PROBES)
    answer = spectrum.resolve(lambda v: ends(v).reshape(len(v), -1, 1), _PLAN_TOLERANCE)
    warn(answer.warnings)
    modes = Summary.of(answer.modes, model.memory.oscillation_edge(limits[0], _DECAYED))
    system = system_of(model.space)
    risk = _Risk(modes, responses(modes.eigenvalues), level, system.dim, system.total_mass)
    starts = (np.linspace(a, b, count) * (len(candidates) - 1) for a, b in _FIRST_SPREADS)
    plans = [_exchanged(risk, tuple(s.round().astype(int)), len(candidates)) for s in starts]
    return np.sort(candidates[list(min(plans)[1])])


def _exchanged(
    risk: _Risk, start: tuple[int, ...], n_candidates: int
) -> tuple[float, tuple[int, ...]]:
    """Exchange one time after another until nothing improves; return the risk and the choice."""
    best = (np.inf, start)
    previous = None
    while best != previous:  # The risk falls in each round, and the choices are finite.
        previous = best
        for slot in range(len(start)):
            before = best[1][:slot]
            after = best[1][slot + 1 :]
            trials = [(*before, k, *after) for k in range(n_candidates) if k not in before + after]
            best = min(best, *((risk(trial), trial) for trial in trials))
    return best


class _Risk:
    """The summed relative posterior deviations, for any choice among the candidate times.

    `design` holds the ``(mode, candidate, field)`` responses, and `level` is the relative noise.
    """

    def __init__(
        self, modes: Summary, design: Floats, level: float, dim: int, measure: float
    ) -> None:
        eigenvalues = modes.eigenvalues
        low = eigenvalues[eigenvalues > 0][0] if eigenvalues.any() else 1.0
        variances = (1 + eigenvalues / low) ** -(dim / 2 + _SMOOTHNESS)
        variances /= modes.multiplicity @ variances
        self._shares = modes.multiplicity * variances
        # Balanced fields have the same effect: the source is about λ times the initial value.
        effects = np.sqrt(np.tensordot(self._shares, design**2, 1).max(axis=0)).clip(1e-300)
        scenarios = []
        for balance in _BALANCES:
            columns = (design * np.array([1, balance]) / effects).T * np.sqrt(variances)
            mean_squares = (columns**2).sum(axis=0) @ modes.multiplicity / measure
            noise = level * _PEAK_FACTOR * np.sqrt(mean_squares).clip(1e-300)
            scenarios.append(columns / np.outer(noise, np.sqrt(modes.noise_variance)))
        self._columns = np.concatenate(scenarios, axis=2)

    def __call__(self, chosen: tuple[int, ...]) -> float:
        """Return the sum over the scenarios of the log of both fields' summed deviations."""
        inverse = orthonormalized(self._columns[:, sorted(chosen)])[0][:, len(chosen) :]
        kept = (inverse**2).sum(axis=0).reshape(2, len(_BALANCES), -1)
        return float(np.log(np.sqrt(kept @ self._shares).sum(axis=0)).sum())
