"""The hyperparameters θ of a linear model, with their bounds and a weak prior of their own."""

from collections.abc import Mapping

import numpy as np

from fracinv.arrays import Floats, consecutive
from fracinv.inverse.linear.model import ByUnknown, LinearModel
from fracinv.inverse.prior import Held
from fracinv.inverse.unknowns.laws import Belief, Law
from fracinv.inverse.unknowns.mesh_error import mesh_error_law
from fracinv.inverse.unknowns.protocol import MESH_ERROR, Unknown

# The belief about the log of a level of the noise, over its first guess.
_NOISE = Belief(0.0, 10.0, -np.inf, 25.0)
# The change in a law's hyperparameter that the data about notice.
_NOTICEABLE = 0.3
# A rough first guess is less smooth than the usual one by this much.
_ROUGHER = 1.2
# A modest first guess has a log variance that is lower by this much.
_MODEST = 12.0


class Hyperparameters:
    """Turns a vector θ into the deviations of the prior and of the noise, and slopes back.

    θ holds the entries of each of the `laws` at its `places`, and last the log of each level of the
    noise. What is held has equal bounds.
    """

    def __init__(self, model: LinearModel, held: Held) -> None:
        self.model = model
        self.held = held
        self.unknowns = [u for u in model.unknowns if not u.is_optional or u.name in held.chosen]
        self._eigenvalues = {unknown: unknown.eigenvalues(model) for unknown in self.unknowns}
        self.laws: dict[str, Law] = {
            unknown.name: law for unknown in self.unknowns if (law := unknown.law(model, held))
        }
        self.laws[MESH_ERROR] = mesh_error_law(held)
        sizes = [len(law.beliefs) for law in self.laws.values()]
        self.places = dict(zip(self.laws, consecutive(sizes), strict=True))
        self._of_noise = slice(sum(sizes), None)
        guesses = model.guesses
        self._noise_unit = np.maximum(guesses.levels, guesses.least)
        beliefs = [
            belief.unless_held(belief.centre if number < held.guessed.get(name, 0) else None)
            for name, law in self.laws.items()
            for number, belief in enumerate(law.beliefs)
        ]
        self.start, self._spread, self.lower, self.upper = np.array(beliefs + self._about_noise()).T
        self.free = self.lower < self.upper
        # Every reading informs the noise, so its curvature dwarfs that of the others.
        self.step = np.append(np.full(len(beliefs), _NOTICEABLE), (2 * guesses.counts + 1) ** -0.5)

    def _about_noise(self) -> list[Belief]:
        beliefs = []
        for group, unit in enumerate(self._noise_unit):
            least = self.model.guesses.least[group]
            belief = _NOISE._replace(lower=np.log(least / unit))
            if self.held.noise is not None:
                belief = belief.unless_held(np.log(max(self.held.noise[group], least) / unit))
            beliefs.append(belief)
        return beliefs

    def starts(self) -> list[Floats]:
        """Return a smooth first guess, and a rough one if there is anything to be rough."""
        rough = self.start.copy()
        for name in self.model.recovered:
            rough[self.places[name]][1] -= _ROUGHER
        return [self.start, rough] if self.model.recovered else [self.start]

    def modest(self) -> Floats:
        """Return a first guess whose fields and histories leave the data to the other unknowns."""
        theta = self.start.copy()
        theta[[self.places[name].start for name in self.model.recovered]] -= _MODEST
        return theta

    def noise(self, theta: Floats) -> Floats:
        """Return the level of each group."""
        return np.asarray(self._noise_unit * np.exp(theta[self._of_noise]))

    def with_noise(self, theta: Floats, levels: Floats) -> Floats:
        """Return θ with other levels of the noise, within the bounds."""
        moved = np.append(theta[: self._of_noise.start], np.log(levels / self._noise_unit))
        return moved.clip(self.lower, self.upper)

    def taken_from(self, other: "Hyperparameters", theta: Floats, levels: Floats) -> Floats:
        """Return the θ that gives the priors of another model's, with some levels of noise."""
        moved = self.start.copy()
        for name in self.laws.keys() & other.laws.keys():
            own = moved[self.places[name]]
            own[:] = theta[other.places[name]]
            own[0] += other.laws[name].log_guess - self.laws[name].log_guess
        return self.with_noise(moved, levels)

    def numbers(self, theta: Floats) -> dict[str, Floats]:
        """Return what θ means for each law, in the user's units."""
        return {name: law.numbers(theta[self.places[name]]) for name, law in self.laws.items()}

    def theta_of(self, numbers: Mapping[str, Floats], levels: Floats) -> Floats:
        """Undo `numbers`. A law that they leave out keeps its first guess."""
        theta = self.start.copy()
        for name in self.laws.keys() & numbers.keys():
            theta[self.places[name]] = self.laws[name].theta_of(numbers[name])
        return self.with_noise(theta, levels)

    def mesh_error(self, theta: Floats) -> float:
        return float(self.laws[MESH_ERROR].numbers(theta[self.places[MESH_ERROR]])[0])

    def deviations_at(self, theta: Floats, unknown: Unknown, eigenvalues: Floats) -> Floats:
        logs = np.zeros(len(eigenvalues))
        for name in unknown.laws:
            logs += self.laws[name].logs(theta[self.places[name]], eigenvalues)
        return np.exp(logs / 2)

    def deviations(self, theta: Floats) -> ByUnknown:
        """Return the prior deviations of the model's own columns."""
        pairs = self._eigenvalues.items()
        return {unknown: self.deviations_at(theta, unknown, own) for unknown, own in pairs}

    def value(self, theta: Floats) -> float:
        """Return the negative log posterior of θ."""
        scores = (theta - self.start) / self._spread
        return self.model.value(self.deviations(theta), self.noise(theta)) + scores @ scores / 2

    def cost(self, theta: Floats) -> tuple[float, Floats]:
        """Return that value, and its gradient."""
        misfit = self.model.misfit(self.deviations(theta), self.noise(theta))
        scores = (theta - self.start) / self._spread
        gradient = scores / self._spread
        gradient[self._of_noise] += misfit.by_noise
        for unknown, eigenvalues in self._eigenvalues.items():
            for name in unknown.laws:
                place = self.places[name]
                slopes = misfit.by_variance[unknown]
                gradient[place] += self.laws[name].gradient(theta[place], eigenvalues, slopes)
        return misfit.value + scores @ scores / 2, gradient
