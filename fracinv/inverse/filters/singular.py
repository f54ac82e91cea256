"""The singular value decomposition of the map G from the unknown fields to the snapshots.

G takes each mode to itself, by a small ``(time, unknown)`` matrix of responses. So its singular
values, in the norm of the mass matrix, are those of all these matrices.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fracinv.arrays import Floats
from fracinv.inverse.filters.factors import Filter
from fracinv.inverse.problem import Problem
from fracinv.inverse.snapshot_modes import SnapshotModes
from fracinv.inverse.time_basis import TimeBasis
from fracinv.measurements.noise import Noise
from fracinv.spectral.protocol import Answer, Modes

# Smaller singular values are raised to this one, whose square is still a number.
_LEAST_SINGULAR = 1e-140
# The responses peak within these multiples of the eigenvalue near which they vary most, or at zero.
_PEAK_SEARCH = np.append(0, np.geomspace(1e-8, 1e2, 1000))
# More terms than this are merged where both log λ and log σ agree to the second number.
_MOST_TERMS = 20_000
_BIN = 0.004
# No time is trusted more than one with this share of the largest noise.
_LEAST_NOISE = 1e-6
# The accuracy of the modes on which a rule first looks for μ.
_PILOT_TOLERANCE = 1e-2


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The data in the left singular vectors u, with one entry for each term.

    `squares` holds ``(u · y)²``, and `noise` what noise of the assumed size would add to that on
    average. `outside` and `outside_noise` are the same for all that no field can explain.
    """

    singular: Floats
    eigenvalues: Floats
    squares: Floats
    noise: Floats
    outside: float
    outside_noise: float

    def factors(self, method: Filter, mu: float) -> Floats:
        return method(self.singular, self.eigenvalues, mu)

    def misfit(self, factors: Floats, power: int = 1) -> float:
        """Return ``‖G x - y‖``; a higher `power` filters it further."""
        return float(np.sqrt(self.squares @ (1 - factors) ** (2 * power) + self.outside))

    def norm(self, factors: Floats) -> float:
        """Return ``‖x‖``."""
        return float(np.sqrt(self.squares @ (factors / self.singular) ** 2))

    def freedom(self, factors: Floats) -> float:
        """Return ``trace((I - G R) C) / trace(C)``, for the filtered inverse R and the noise C."""
        left = self.noise @ (1 - factors) + self.outside_noise
        return float(left / (self.noise.sum() + self.outside_noise))

    def noise_in_misfit(self, factors: Floats) -> float:
        return float(np.sqrt(self.noise @ (1 - factors) ** 2 + self.outside_noise))

    def noise_in_solution(self, factors: Floats) -> float:
        return float(np.sqrt(self.noise @ (factors / self.singular) ** 2))

    def merged(self) -> "Spectrum":
        """Return few enough terms that a rule can try many values of μ."""
        if len(self.singular) <= _MOST_TERMS:
            return self
        rows = np.log(self.eigenvalues.clip(np.finfo(float).tiny)) // _BIN
        columns = np.log(self.singular) // _BIN
        bins = np.unique(rows * (np.ptp(columns) + 1) + columns, return_inverse=True)[1]
        counts = np.bincount(bins)
        return replace(
            self,
            singular=np.bincount(bins, self.singular) / counts,
            eigenvalues=np.bincount(bins, self.eigenvalues) / counts,
            squares=np.asarray(np.bincount(bins, self.squares), float),
            noise=np.asarray(np.bincount(bins, self.noise), float),
        )


def natural_scales(problem: Problem) -> Floats:
    """Return the size at which each unknown field moves the solution by about 1, in any units."""
    lowest = problem.system.eigenvalue_of_mode(1)
    responses = problem.responses(problem.data.times)(lowest * np.geomspace(1, 100, 20))
    largest = np.abs(responses).max(axis=(0, 1))[: len(problem.fields)]
    # The initial value has the data's own unit, however far it has decayed.
    return np.where((np.array(problem.fields) == "initial") | (largest == 0), 1, 1 / largest)


class SingularSystem:
    """A problem's data in its basis. G acts on the unknown fields divided by their `scales`.

    If it `is_weighted`, each time is divided by its stated noise, up to a common factor. `noise` is
    the deviation that is then left at each time. Only with `probes` does a `Spectrum` know how
    noise would spread.
    """

    def __init__(self, problem: Problem, scales: Floats, *, is_weighted: bool, probes: int) -> None:
        self.problem = problem
        self._scales = scales
        self._counts_noise = probes > 0
        count = len(problem.data.times)
        basis = TimeBasis.of(problem, [problem.model.memory])
        self.noise = stated = problem.stated
        pattern = np.ones(count)
        if is_weighted and stated is not None and np.ptp(stated):
            pattern = (stated / stated.max()).clip(_LEAST_NOISE)
            pattern *= np.sqrt(np.mean(pattern**-2))
            self.noise = stated / pattern
            if basis.interpolation is None:  # Only rows that are mixed are whitened.
                basis = TimeBasis(basis.times, np.eye(count))
        weights = replace(Noise.shared(np.ones(count)), pattern=pattern)
        self._snapshots = SnapshotModes(problem, basis, weights, probes=probes)

    def _responses(self, eigenvalues: Floats) -> tuple[Floats, Floats]:
        """Return the ``(mode, row, field)`` responses to the unknown and to the known fields."""
        snapshots = self._snapshots
        return snapshots.split(snapshots.in_rows(snapshots.responses(eigenvalues)))

    def _decomposed(self, design: Floats) -> tuple[Floats, Floats, Floats]:
        """Return ``(mode, row, term)`` U, ``(mode, term)`` σ and ``(mode, term, unknown)`` Vᵀ."""
        left, singular, right = np.linalg.svd(design * self._scales, full_matrices=False)
        return left, singular.clip(_LEAST_SINGULAR), right

    def bound(self) -> float:
        """Return the largest singular value of any λ ≥ 0, which depends on no mesh or basis."""
        # The steady state has no scale of its own.
        scale = self._snapshots.responses.scale or self.problem.system.pencil.bottom
        design = self._responses(scale * _PEAK_SEARCH)[0]
        return float(self._decomposed(design)[1].max())

    def pilot_modes(self) -> Modes:
        return self._snapshots.pilot_modes(self._snapshots.responses, _PILOT_TOLERANCE)

    def _transfer(self, method: Filter, mu: float, eigenvalues: Floats) -> Floats:
        """Return ``V diag(f / σ) Uᵀ`` for each mode, as a function of all the inputs."""
        design, known = self._responses(eigenvalues)
        left, singular, right = self._decomposed(design)
        factors = method(singular.ravel(), eigenvalues.repeat(singular.shape[1]), mu)
        gains = factors.reshape(singular.shape) / singular
        inverses = np.einsum("mku,mk,mrk->mur", right * self._scales, gains, left)
        return self._snapshots.on_inputs(inverses, known)

    def filtered(self, method: Filter, mu: float, tolerance: float | None = None) -> Answer:
        """Return the unknown fields in modes, of which a Krylov basis makes as many as it takes."""
        if method.may_jump:
            self._snapshots.expansion.expect_narrow_features()
        transfer = partial(self._transfer, method, mu)
        return self._snapshots.resolve(transfer, tolerance)

    def rough_modes(self, method: Filter, mu: float) -> Modes:
        """Return modes on which a rule can judge the values down to about this μ."""
        return self.filtered(method, mu, _PILOT_TOLERANCE).modes

    def misfits(self, answer: Answer) -> Floats:
        """Return what an answer leaves of the data, as ``(time, n_dofs)``."""
        modes = answer.modes
        design, known = self._responses(modes.eigenvalues)
        inputs = np.vstack([answer.coefficients, modes.coefficients[self._snapshots.known]])
        rows = np.einsum("mrf,fm->rm", np.concatenate([design, known], axis=2), inputs)
        return np.asarray(self.problem.values - self._snapshots.in_times(modes.synthesize(rows)))

    def _beyond(self, modes: Modes) -> float:
        """Return the squared norm of what compression and a truncated basis drop of the data."""
        problem = self.problem
        is_whole = problem.has_all_modes
        if is_whole and self._snapshots.basis.interpolation is None:
            return 0.0
        held = modes.synthesize(modes.coefficients[: self._snapshots.n_rows])
        dropped = np.nan_to_num(problem.values) - self._snapshots.in_times(held)
        rest = self._snapshots.whitened(dropped)
        return float(np.vdot(rest.T, problem.system.mass @ rest.T))

    def _variances(self) -> Floats:
        """Return the noise's variance at each time, of which only the proportions matter."""
        if self.noise is None or not self.noise.any():
            return np.ones(len(self.problem.values))
        return np.asarray((self.noise / self.noise.max()) ** 2)

    @property
    def delta(self) -> float | None:
        """The root mean square norm of white noise: ``δ² = trace(M) Σ σₜ²``."""
        if self.noise is None:
            return None
        system = self.problem.system
        trace = system.mass.diagonal()[system.free].sum()
        return float(np.sqrt(trace) * np.linalg.norm(self.noise))

    @property
    def scatter_of_delta(self) -> float:
        """The relative deviation of that squared norm, whose variance is ``2 trace(M²) Σ σₜ⁴``."""
        free = self.problem.system.free
        mass = self.problem.system.mass[free][:, free]
        variances = self._variances()
        in_space = np.linalg.norm(mass.data) / mass.diagonal().sum()
        return float(np.sqrt(2) * in_space * np.linalg.norm(variances) / variances.sum())

    def spectrum(self, modes: Modes) -> Spectrum:
        design, known = self._responses(modes.eigenvalues)
        left, singular, _ = self._decomposed(design)
        values = self._snapshots.unexplained(modes.coefficients, known).T
        inside = np.einsum("mrk,mr->mk", left, values)
        is_square = left.shape[1] == left.shape[2]
        rest = np.zeros(0) if is_square else values - np.einsum("mrk,mk->mr", left, inside)

        variances = self._variances()
        snapshots = self._snapshots
        directions = snapshots.whitened(snapshots.in_times(np.eye(snapshots.n_rows)))
        covariance = directions.T * variances @ directions
        by_mode = np.zeros(len(left))
        if self._counts_noise:
            by_mode = modes.noise_variance * modes.multiplicity
        noise = by_mode[:, None] * np.einsum("mrk,mrk->mk", covariance @ left, left)
        system = self.problem.system
        is_whole = self.problem.has_all_modes
        in_all_modes = by_mode.sum() if is_whole else system.mass.diagonal()[system.free].sum()
        return Spectrum(
            singular=singular.ravel(),
            eigenvalues=modes.eigenvalues.repeat(singular.shape[1]),
            squares=inside.ravel() ** 2,
            noise=noise.ravel(),
            outside=float(np.vdot(rest, rest)) + self._beyond(modes),
            outside_noise=max(float(in_all_modes * variances.sum() - noise.sum()), 0.0),
        ).merged()
