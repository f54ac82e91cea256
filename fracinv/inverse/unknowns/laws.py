"""How the prior variance of a coefficient follows from a few hyperparameters θ without units."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from fracinv.arrays import Floats
from fracinv.inverse.prior import Prior

# A power law's variance is parametrised at this multiple of the low eigenvalue, where it is best
# determined.
_PIVOT = 3.0
# The smoothness of a first guess at the variances.
GUESSED_SMOOTHNESS = 2.5
# The first guess at the deviation of a coefficient's logarithm.
_USUAL_DEVIATION = 0.7
# No logarithm of a scale is larger than this, so that the scale is still a number.
_LARGEST_LOG = 700


class Belief(NamedTuple):
    """The centre and the deviation of a normal prior on an entry of θ, and its bounds."""

    centre: float
    spread: float
    lower: float
    upper: float

    def unless_held(self, value: float | None) -> "Belief":
        return self if value is None else Belief(value, self.spread, value, value)


# These are logs of the ratio to a first guess, but for the smoothness, which counts from dim / 2,
# where a field begins to have a finite variance. A jump has 1/2. Below the bound, error bars would
# grow with every refinement of the mesh.
VARIANCE = Belief(0.0, 10.0, -45.0, 25.0)
_SMOOTHNESS = Belief(1.5, 2.0, 0.25, 10.0)
_SHIFT = Belief(0.0, 2.0, -14.0, 8.0)


class Law(ABC):
    """A factor on some variances. The first entry of θ is its logarithm, less `log_guess`."""

    beliefs: list[Belief]
    log_guess: float

    @abstractmethod
    def logs(self, theta: Floats, eigenvalues: Floats) -> Floats:
        """Return the log of the factor for the coefficients of some modes."""

    @abstractmethod
    def gradient(self, theta: Floats, eigenvalues: Floats, slopes: Floats) -> Floats:
        """Turn slopes by those logs into slopes by θ."""

    @abstractmethod
    def numbers(self, theta: Floats) -> Floats:
        """Return what θ means, in the user's units."""

    @abstractmethod
    def theta_of(self, numbers: Floats) -> Floats:
        """Undo `numbers`."""


class Size(Law):
    """One factor for all coefficients. Its number is the factor on their deviations."""

    def __init__(self, log_guess: float, belief: Belief = VARIANCE) -> None:
        self.log_guess = log_guess
        self.beliefs = [belief]

    def logs(self, theta: Floats, eigenvalues: Floats) -> Floats:
        return np.full(len(eigenvalues), self.log_guess + theta[0])

    def gradient(self, theta: Floats, eigenvalues: Floats, slopes: Floats) -> Floats:
        return np.array([slopes.sum()])

    def numbers(self, theta: Floats) -> Floats:
        return np.asarray(np.exp((self.log_guess + theta) / 2))

    def theta_of(self, numbers: Floats) -> Floats:
        return np.asarray(2 * np.log(numbers) - self.log_guess)


class Flat(NamedTuple):
    """The modes `below` an eigenvalue are constants, whose `deviation` says nothing."""

    below: float
    deviation: float


def log_variance_guess(eigenvalues: Floats, shares: Floats, low: float) -> float:
    """Return the log variance at the pivot with which some columns alone explain the data.

    `shares` are their squared norms over that of the data.
    """
    variances = ((eigenvalues + low) / ((_PIVOT + 1) * low)) ** -GUESSED_SMOOTHNESS
    return float(-np.log((variances @ shares).clip(1e-300)))


class PowerLaw(Law):
    """The variances ``scale (λ + shift) ** -smoothness``, whose numbers are these three.

    θ holds the log variance at the pivot, the smoothness, and the log of the shift over the `low`
    eigenvalue. What the `prior` gives is held. The shift may reach the `highest` eigenvalue.
    """

    _BELIEFS = VARIANCE, _SMOOTHNESS

    def __init__(
        self,
        log_guess: float,
        low: float,
        dim: int,
        prior: Prior,
        flat: Flat,
        highest: float = 0.0,
    ) -> None:
        self.flat = flat
        self._low = low
        self._learns_scale = prior.scale is None
        self.log_guess = log_guess if prior.scale is None else float(np.log(prior.scale))
        variance, (centre, spread, lower, upper) = self._BELIEFS
        smoothness = Belief(dim / 2 + centre, spread, dim / 2 + lower, dim / 2 + upper)
        shift = _SHIFT._replace(upper=max(_SHIFT.upper, np.log1p(highest / low)))
        self.beliefs = [
            variance.unless_held(None if self._learns_scale else 0.0),
            smoothness.unless_held(prior.smoothness),
            shift.unless_held(None if prior.shift is None else np.log(prior.shift / low)),
        ]

    def _shift_and_anchor(self, theta: Floats) -> tuple[float, float]:
        shift = self._low * np.exp(theta[2])
        return shift, _PIVOT * self._low + shift if self._learns_scale else 1.0

    def logs(self, theta: Floats, eigenvalues: Floats) -> Floats:
        shift, anchor = self._shift_and_anchor(theta)
        logs = self.log_guess + theta[0] - theta[1] * np.log((eigenvalues + shift) / anchor)
        return np.where(eigenvalues < self.flat.below, 2 * np.log(self.flat.deviation), logs)

    def gradient(self, theta: Floats, eigenvalues: Floats, slopes: Floats) -> Floats:
        shift, anchor = self._shift_and_anchor(theta)
        slopes = slopes * (eigenvalues >= self.flat.below)
        shifted = eigenvalues + shift
        by_shift = slopes @ (1 / shifted - self._learns_scale / anchor)
        by_smoothness = -slopes @ np.log(shifted / anchor)
        return np.array([slopes.sum(), by_smoothness, -theta[1] * shift * by_shift])

    def numbers(self, theta: Floats) -> Floats:
        shift, anchor = self._shift_and_anchor(theta)
        log_scale = self.log_guess + theta[0] + theta[1] * np.log(anchor)
        return np.array([np.exp(np.clip(log_scale, -_LARGEST_LOG, _LARGEST_LOG)), theta[1], shift])

    def theta_of(self, numbers: Floats) -> Floats:
        theta = np.array([0.0, numbers[1], np.log(numbers[2] / self._low)])
        theta[0] = np.log(numbers[0] / self.numbers(theta)[0])
        return theta


class LogLaw(PowerLaw):
    """That of a logarithm, which has no unit. θ starts with the log variance at a typical vertex,
    where the modes of the `spectrum` have some `squares`.

    Beyond the beliefs' bounds, a rougher field would be too wild to linearise about, and a smoother
    one would be carried far from the sensors with too narrow a band.
    """

    _BELIEFS = Belief(0.0, 2.0, -45.0, 2 * np.log(6)), Belief(1.5, 2.0, 0.25, 2.25)

    def __init__(
        self, spectrum: Floats, squares: Floats, dim: int, prior: Prior, of_mean: float
    ) -> None:
        self._spectrum = spectrum[spectrum > 0]
        self._squares = squares[spectrum > 0]
        ordered = np.sort(self._spectrum)
        flat = Flat(ordered[0], of_mean)
        super().__init__(
            2 * np.log(_USUAL_DEVIATION), ordered[:2][-1], dim, prior, flat, ordered[-1]
        )

    def _log_parts(self, theta: Floats) -> Floats:
        """Return each mode's part in that variance, if the one at the pivot is 1."""
        logs = super().logs(np.append(-self.log_guess, theta[1:]), self._spectrum)
        return np.asarray(logs + np.log(self._squares))

    def _at_pivot(self, theta: Floats) -> Floats:
        total = logsumexp(self._log_parts(theta)) if self._learns_scale else 0.0
        return np.append(theta[0] - total, theta[1:])

    def logs(self, theta: Floats, eigenvalues: Floats) -> Floats:
        return super().logs(self._at_pivot(theta), eigenvalues)

    def gradient(self, theta: Floats, eigenvalues: Floats, slopes: Floats) -> Floats:
        gradient = super().gradient(theta, eigenvalues, slopes)
        shares = self._learns_scale * softmax(self._log_parts(theta))
        gradient[1:] -= gradient[0] * super().gradient(theta, self._spectrum, shares)[1:]
        return gradient

    def numbers(self, theta: Floats) -> Floats:
        return super().numbers(self._at_pivot(theta))
