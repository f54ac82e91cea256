"""The singular value decomposition of the map G from the unknown fields to the snapshots.

G takes each mode to itself, by a small ``(time, unknown)`` matrix of responses. So its singular
values, in the norm of the mass matrix, are those of all these matrices.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fracinv.arrays import Floats
from fracinv.inverse.filters.factors import Filter
from fracinv.inverse.problem import InverseProblem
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


class SingularSystem:
    """A problem's data in its basis. G acts on the unknown fields divided by their `scales`.

    All times count alike. Only with `probes` does a `Spectrum` know how noise would spread.
    """

    def __init__(self, problem: InverseProblem, scales: Floats, *, probes: int) -> None:
        self.problem = problem
        self._scales = scales
        self._counts_noise = probes > 0
        alike = Noise.shared(np.ones(len(problem.data.times)))
        basis = TimeBasis.of(problem, [problem.model.memory])
        self._snapshots = SnapshotModes(problem, basis, alike, probes=probes)
        # The ``(time, row)`` orthonormal directions in which many snapshots were compressed.
        self._directions = self._snapshots.in_times(np.eye(self._snapshots.n_rows))
        self._values = np.nan_to_num(problem.values)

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
        design = self._responses(self._snapshots.responses.scale * _PEAK_SEARCH)[0]
        return float(self._decomposed(design)[1].max())

    def largest_responses(self, modes: Modes) -> Floats:
        """Return one for each unknown, without its scale."""
        return np.asarray(np.abs(self._responses(modes.eigenvalues)[0]).max(axis=(0, 1)))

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
        return np.asarray(self.problem.values - self._directions @ modes.synthesize(rows))

    def _beyond(self, modes: Modes) -> float:
        """Return the squared norm of what compression and a truncated basis drop of the data."""
        problem = self.problem
        is_whole = problem.n_modes == len(problem.system.free)
        if is_whole and self._snapshots.basis.interpolation is None:
            return 0.0
        held = modes.synthesize(modes.coefficients[: self._snapshots.n_rows])
        rest = self._values - self._directions @ held
        return float(np.vdot(rest.T, problem.system.mass @ rest.T))

    def _variances(self) -> Floats:
        """Return the noise's variance at each time, of which only the proportions matter."""
        stated = self.problem.stated
        if stated is None or not stated.any():
            return np.ones(len(self._values))
        return np.asarray((stated / stated.max()) ** 2)

    def spectrum(self, modes: Modes) -> Spectrum:
        design, known = self._responses(modes.eigenvalues)
        left, singular, _ = self._decomposed(design)
        values = self._snapshots.unexplained(modes.coefficients, known).T
        inside = np.einsum("mrk,mr->mk", left, values)
        is_square = left.shape[1] == left.shape[2]
        rest = np.zeros(0) if is_square else values - np.einsum("mrk,mk->mr", left, inside)

        variances = self._variances()
        covariance = self._directions.T * variances @ self._directions
        by_mode = np.zeros(len(left))
        if self._counts_noise:
            by_mode = modes.noise_variance * modes.multiplicity
        noise = by_mode[:, None] * np.einsum("mrk,mrk->mk", covariance @ left, left)
        system = self.problem.system
        is_whole = self.problem.n_modes == len(system.free)
        in_all_modes = by_mode.sum() if is_whole else system.mass.diagonal()[system.free].sum()
        return Spectrum(
            singular=singular.ravel(),
            eigenvalues=modes.eigenvalues.repeat(singular.shape[1]),
            squares=inside.ravel() ** 2,
            noise=noise.ravel(),
            outside=float(np.vdot(rest, rest)) + self._beyond(modes),
            outside_noise=max(float(in_all_modes * variances.sum() - noise.sum()), 0.0),
        ).merged()
