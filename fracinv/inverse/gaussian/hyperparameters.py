"""The hyperparameters θ, without units, with their bounds and a weak prior of their own."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fracinv.arrays import Floats, Mask
from fracinv.inverse.gaussian.prior import Held, Prior
from fracinv.inverse.problem import InverseProblem

# The variance is parametrised at this multiple of the low eigenvalue, where it is best determined.
_PIVOT = 3.0
# The smoothness of a first guess at the variances.
_GUESSED_SMOOTHNESS = 2.5
# A rough first guess is less smooth than the usual one by this much.
_ROUGHER = 1.2
# In a lopsided first guess, the log variances of the fields differ by this much.
_LOPSIDED = 20.0
# On an insulated domain, an eigenvalue below this share of the first positive one is a zero that
# a Krylov space has not yet settled.
_NULL_SHARE = 0.03
# A prior this many times as wide as the data says nothing.
_FLAT = 30.0
# The change in a field's hyperparameter, or in the mesh error, that the data about notice.
_NOTICEABLE = 0.3
# The median of the mesh error, as a multiple of that of linear elements, and its log's deviation.
MESH_ERROR_MEDIAN = 0.3
MESH_ERROR_SPREAD = 0.7


class _Belief(NamedTuple):
    """The centre and the deviation of a normal prior, and the bounds of the search."""

    centre: float
    spread: float
    lower: float
    upper: float

    def unless_held(self, value: float | None) -> "_Belief":
        return self if value is None else _Belief(value, self.spread, value, value)


# These are logs of the ratio to a first guess, but for the smoothness, which counts from dim / 2,
# where a field begins to have a finite variance. A jump has 1/2. Below the bound, error bars would
# grow with every refinement of the mesh.
_VARIANCE = _Belief(0.0, 10.0, -45.0, 25.0)
_SMOOTHNESS = _Belief(1.5, 2.0, 0.25, 10.0)
_SHIFT = _Belief(0.0, 2.0, -14.0, 8.0)
_NOISE = _Belief(0.0, 10.0, -np.inf, 25.0)
_MESH_ERROR = _Belief(np.log(MESH_ERROR_MEDIAN), MESH_ERROR_SPREAD, -7.0, np.log(3.0))


@dataclass(frozen=True)
class Guesses:
    """Sizes taken from the problem, which make a fit independent of its units.

    Attributes
    ----------
    eigenvalue, log_variances
        A low eigenvalue, and each unknown's log variance at the pivot.
    null_below
        The eigenvalues below this are those of the constants on insulated parts.
    noise, least_noise, counts
        For each group of times: a level, the level of rounding, and the number of readings.
    history_sizes
        For each unknown history, the constant whose readings are as large as the data.
    """

    eigenvalue: float
    log_variances: Floats
    null_below: float
    noise: Floats
    least_noise: Floats
    counts: Floats
    history_sizes: tuple[float, ...] = ()


def _lowest_positive(problem: InverseProblem, eigenvalues: Floats) -> Floats:
    beyond_null = eigenvalues[problem.n_insulated :]
    positive = beyond_null[beyond_null > 0]
    return positive[:2] if len(positive) else np.array([problem.system.cell_eigenvalue])


def low_eigenvalue(problem: InverseProblem, eigenvalues: Floats) -> float:
    """Return the unit of the prior's shift: the second positive one of ascending eigenvalues."""
    return float(_lowest_positive(problem, eigenvalues)[-1])


def guessed_variances(eigenvalues: Floats, low: float) -> Floats:
    """Return the variances of a first guess, relative to that at the pivot."""
    return np.asarray(((eigenvalues + low) / ((_PIVOT + 1) * low)) ** -_GUESSED_SMOOTHNESS)


def guessed_priors(
    problem: InverseProblem, eigenvalues: Floats, design: Floats, energy: float
) -> tuple[float, Floats, float]:
    """Return the first three `Guesses`, such that each field alone could explain the `energy`.

    `design` holds the ``(mode, time, unknown)`` responses at the ascending `eigenvalues`.
    """
    positive = _lowest_positive(problem, eigenvalues)
    low = low_eigenvalue(problem, eigenvalues)
    reach = guessed_variances(eigenvalues, low) @ (design**2).sum(axis=1)
    null_below = _NULL_SHARE * float(positive[0]) if problem.n_insulated else 0.0
    return low, np.log(energy) - np.log(reach.clip(1e-300)), null_below


@dataclass(frozen=True)
class Theta:
    """θ by name, or a slope by each of its entries. The first three have one entry per unknown."""

    log_variance: Floats
    smoothness: Floats
    log_shift: Floats
    log_mesh_error: Floats
    log_noise: Floats

    def vector(self) -> Floats:
        return np.concatenate(list(vars(self).values()))


class Hyperparameters:
    """Turns a vector θ into the deviations of the prior and of the noise, and slopes back.

    The log variance of an unknown is ``level - smoothness * log((λ + shift) / anchor)``. Its
    mesh error is a further field with `mesh_error` times its deviation, and so are the two
    errors of each known input, whose size the evidence supplies. What is held has equal bounds.

    A history's mesh error keeps the deviations of the first guess. Its learned ones may be far
    larger than the history itself, since its cosines can cancel.
    """

    def __init__(self, problem: InverseProblem, guesses: Guesses, held: Held) -> None:
        self.guesses = guesses
        self.held = held
        self.unknowns = problem.unknowns
        self._n_known_errors = 2 * len(problem.inputs)
        self._is_history = np.arange(len(self.unknowns)) >= len(problem.fields)
        sizes = np.full(
            len(problem.fields), problem.field_size * np.sqrt(problem.system.total_mass)
        )
        self._flat = _FLAT * np.append(sizes, guesses.history_sizes)[:, None]
        self._priors = [held.priors.get(name, Prior()) for name in self.unknowns]
        self._learns_scale = np.array([prior.scale is None for prior in self._priors])
        self._noise_unit = np.maximum(guesses.noise, guesses.least_noise)
        beliefs = [*self._about_fields(problem.system.dim), *self._about_errors()]
        self.start, self._spread, self.lower, self.upper = np.array(beliefs).T
        self.free = self.lower < self.upper
        # Every reading informs the noise, so its curvature dwarfs that of the others.
        usual = self.named(np.full(len(beliefs), _NOTICEABLE))
        self.step = replace(usual, log_noise=(2 * guesses.counts + 1) ** -0.5).vector()

    def _about_fields(self, dim: int) -> list[_Belief]:
        centre, spread, lower, upper = _SMOOTHNESS
        halves = np.where(self._is_history, 1, dim) / 2
        smoothness = [_Belief(half + centre, spread, half + lower, half + upper) for half in halves]
        unit = self.guesses.eigenvalue
        shifts = [None if p.shift is None else np.log(p.shift / unit) for p in self._priors]
        return [
            *(_VARIANCE.unless_held(None if learns else 0.0) for learns in self._learns_scale),
            *(b.unless_held(p.smoothness) for b, p in zip(smoothness, self._priors, strict=True)),
            *(_SHIFT.unless_held(shift) for shift in shifts),
        ]

    def _about_errors(self) -> list[_Belief]:
        error = self.held.mesh_error
        beliefs = [_MESH_ERROR.unless_held(None if error is None else np.log(max(error, 1e-100)))]
        for group, unit in enumerate(self._noise_unit):
            least = self.guesses.least_noise[group]
            belief = _NOISE._replace(lower=np.log(least / unit))
            if self.held.noise is not None:
                belief = belief.unless_held(np.log(max(self.held.noise[group], least) / unit))
            beliefs.append(belief)
        return beliefs

    def named(self, theta: Floats) -> Theta:
        count = len(self.unknowns)
        of_fields = theta[: 3 * count].reshape(3, count)
        errors = theta[3 * count :]
        return Theta(of_fields[0], of_fields[1], of_fields[2], errors[:1], errors[1:])

    def starts(self) -> list[Floats]:
        """Return a smooth and a rough first guess."""
        smooth = self.named(self.start)
        rough = replace(smooth, smoothness=smooth.smoothness - _ROUGHER)
        return [self.start, rough.vector()]

    def lopsided_starts(self) -> list[Floats]:
        """Return a first guess for each unknown in which it is far larger than the others."""
        usual = self.named(self.start)
        shifts = _LOPSIDED * (np.eye(len(self.unknowns)) - 1 / 2)
        return [replace(usual, log_variance=usual.log_variance + s).vector() for s in shifts]

    def is_boundless(self, theta: Floats) -> Mask:
        """Mark the unknowns whose size has grown until it met its bound."""
        return self._learns_scale & (self.named(theta).log_variance > _VARIANCE.upper - 1)

    def noise(self, theta: Floats) -> Floats:
        """Return the level of each group."""
        return np.asarray(self._noise_unit * np.exp(self.named(theta).log_noise))

    def with_noise(self, theta: Floats, levels: Floats) -> Floats:
        """Return θ with other levels of the noise, within the bounds."""
        moved = replace(self.named(theta), log_noise=np.log(levels / self._noise_unit))
        return moved.vector().clip(self.lower, self.upper)

    def taken_from(self, other: "Hyperparameters", theta: Floats, levels: Floats) -> Floats:
        """Return the θ that gives the priors of another evidence's, with some levels of noise."""
        named = other.named(theta)
        shift = other.guesses.log_variances - self.guesses.log_variances
        moved = replace(
            named,
            log_variance=named.log_variance + shift,
            log_noise=np.log(levels / self._noise_unit),
        )
        return moved.vector().clip(self.lower, self.upper)

    def mesh_error(self, theta: Floats) -> float:
        return float(np.exp(self.named(theta).log_mesh_error[0]))

    def _power_laws(self, theta: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the level, the smoothness, the shift and the anchor of each unknown."""
        named = self.named(theta)
        shift = self.guesses.eigenvalue * np.exp(named.log_shift)
        given = np.log([prior.scale or 1.0 for prior in self._priors])
        level = np.where(self._learns_scale, named.log_variance + self.guesses.log_variances, given)
        anchor = np.where(self._learns_scale, _PIVOT * self.guesses.eigenvalue + shift, 1.0)
        return level, named.smoothness, shift, anchor

    def priors(self, theta: Floats) -> dict[str, Prior]:
        level, smoothness, shift, anchor = self._power_laws(theta)
        scales = np.exp((level + smoothness * np.log(anchor)).clip(-700, 700))
        return {
            name: Prior(scale=scales[k], smoothness=smoothness[k], shift=shift[k])
            for k, name in enumerate(self.unknowns)
        }

    def is_flat(self, eigenvalues: Floats) -> Mask:
        """Mark, as ``(unknown, mode)``, the constants of the initial value and of the histories."""
        is_initial = np.array(self.unknowns) == "initial"
        of_initial = np.outer(is_initial, eigenvalues < self.guesses.null_below)
        return of_initial | np.outer(self._is_history, eigenvalues == 0)

    def deviations(self, theta: Floats, eigenvalues: Floats) -> Floats:
        """Return ``(column, mode)`` deviations: the unknowns, then all the mesh's errors."""
        level, smoothness, shift, anchor = (each[:, None] for each in self._power_laws(theta))
        fields = np.exp((level - smoothness * np.log((eigenvalues + shift) / anchor)) / 2)
        guessed = guessed_variances(eigenvalues, self.guesses.eigenvalue)
        as_guessed = np.sqrt(np.outer(np.exp(self.guesses.log_variances), guessed))
        erring = np.where(self._is_history[:, None], as_guessed, fields)
        errors = np.vstack([erring, np.ones((self._n_known_errors, len(eigenvalues)))])
        fields = np.where(self.is_flat(eigenvalues), self._flat, fields)
        return np.vstack([fields, self.mesh_error(theta) * errors])

    def gradient(
        self, theta: Floats, eigenvalues: Floats, by_variance: Floats, by_noise: Floats
    ) -> Floats:
        """Turn slopes by the log variances of `deviations`, and by the log levels, into θ's."""
        _, smoothness, shift, anchor = self._power_laws(theta)
        count = len(self.unknowns)
        by_errors = by_variance[count:]
        by_fields = np.where(self.is_flat(eigenvalues), 0, by_variance[:count])
        by_fields += np.where(self._is_history[:, None], 0, by_errors[:count])
        shifted = eigenvalues + shift[:, None]
        by_level = by_fields.sum(axis=1)
        by_shift = (by_fields / shifted).sum(axis=1) - self._learns_scale * by_level / anchor
        return Theta(
            log_variance=self._learns_scale * by_level,
            smoothness=-(by_fields * np.log(shifted / anchor[:, None])).sum(axis=1),
            log_shift=-smoothness * shift * by_shift,
            log_mesh_error=np.array([2 * by_errors.sum()]),
            log_noise=by_noise,
        ).vector()

    def penalty(self, theta: Floats) -> tuple[float, Floats]:
        """Return the negative log of the weak prior, and its gradient."""
        scores = (theta - self.start) / self._spread
        return float(scores @ scores / 2), scores / self._spread
