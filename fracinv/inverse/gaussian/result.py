"""What the Bayesian solver returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fracinv.arrays import Floats, as_count, as_generator, frozen
from fracinv.discretization.functionals import integral_weights
from fracinv.errors import FracinvError, listing
from fracinv.forward.inputs import checked_times
from fracinv.inverse.display import sets_of
from fracinv.inverse.gaussian.forecast import forecast
from fracinv.inverse.gaussian.posterior import Posterior
from fracinv.inverse.gaussian.prior import Prior, settings_of
from fracinv.inverse.noise.doubts import Findings
from fracinv.inverse.result import Reconstruction, numbers
from fracinv.measurements.joined import Joined
from fracinv.progress import report
from fracinv.series import Series

# Where no formula gives a spread, it comes from so many samples: of a sum to 4%, of a forecast to
# 9%.
_SAMPLES = 300
_FORECASTS = 64


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BayesianReconstruction(Reconstruction):
    """The result of `BayesianSolver`. The fields are posterior means.

    Attributes
    ----------
    noise : ndarray, shape (len(times),)
        The standard deviation of a typical value that was used: stated, or learned. With several
        data sets, this and `outliers` are tuples.
    noise_model : str
        ``"white"``, or in words what else the data have shown.
    outliers : ndarray of bool, like the data's `values`
        The readings that were set aside.
    priors : mapping
        The most probable `Prior` of each unknown.
    mesh_error : float
        The most probable size of the discretization error; see `BayesianSolver`.
    """

    noise: Any
    noise_model: str = "white"
    outliers: Any = None
    priors: Mapping[str, Prior]
    mesh_error: float
    _posterior: Posterior
    _spreads: dict[str, Floats] = field(default_factory=dict)

    @property
    def expected_error(self) -> tuple[float, ...]:
        """The estimated relative L2 error of each of `unknowns`, the mesh's own included.

        The initial value is measured from the steady state of the boundary values, and on an
        insulated domain from its mean. A history's error is that over time. A boundary value is
        measured from the level that suits the initial value.
        """
        errors = self._posterior.stated_errors()
        return tuple(float(errors[self._index(name)]) for name in self.unknowns)

    @property
    def profiles(self) -> Mapping[str, Series]:
        """Each recovered history by its name in `unknowns`, as a `Series` with its `std`."""
        return {
            name: Series(self._posterior.problem.knots.times, means, std=self.std(name))
            for name, means in self._histories.items()
        }

    @property
    def _histories(self) -> Mapping[str, Floats]:
        return self._posterior.estimate.histories if self.unknowns else {}

    def _solution(self, times: ArrayLike, fields: Mapping[str, Floats]) -> Floats:
        if not self._histories:
            return super()._solution(times, fields)
        return forecast(self._posterior.problem, {**fields, **self._histories}, times)

    def _index(self, name: str) -> int:
        if name not in self.unknowns:
            raise FracinvError(f"{name!r} was not recovered; ask for {listing(self.unknowns)}.")
        return self._posterior.problem.unknowns.index(name)

    def std(self, name: str) -> Floats:
        """Return the posterior standard deviation of an unknown at each degree of freedom.

        It is wider where the field has detail, includes the doubt about the prior, and is computed
        on first use. That of a history is given at the times of its `Series`.
        """
        if name not in self._spreads:
            lower, upper = self._posterior.limits(self._index(name))
            self._spreads[name] = frozen(np.sqrt(self._variance(name)).clip(max=upper - lower))
        return self._spreads[name]

    def _variance(self, name: str) -> Floats:
        index = self._index(name)
        variance = np.multiply(*self._posterior.band(index))
        capacity = self._posterior.problem.system.nodal_capacity if name == "source" else 1.0
        return np.asarray(capacity**2 * variance)

    def sample(self, name: str, n: int, seed: int | None = None) -> Floats:
        """Draw ``(n, n_dofs)`` fields from the posterior. The same seed draws all names jointly.

        A history is drawn at the times of its `Series`.
        """
        deviations = self._deviations(name, as_count(n, "n"), as_generator(seed))
        mean = self._histories[name] if name in self._histories else getattr(self, name)
        return np.asarray((mean + deviations).clip(*self._posterior.limits(self._index(name))))

    def _deviations(self, name: str, count: int, rng: np.random.Generator) -> Floats:
        rows = self._posterior.local_deviations(self._index(name), count, rng)
        return self._posterior.problem.in_own_units(name, rows)

    def integral(self, name: str, region: Any = None) -> tuple[float, float]:
        """Return the mean and the standard deviation of an unknown's integral.

        A field is integrated over a named region of the mesh, by default over all of it, with the
        weight of any symmetry. A history is integrated over the time of the data.
        """
        self._index(name)
        problem = self._posterior.problem
        if name in problem.histories:
            if region is not None:
                raise FracinvError(f"{name!r} is integrated over time; leave the region out.")
            knots = problem.knots
            weights = knots.times[-1] * knots.mean_over_time(np.eye(len(knots.times)))
            mean = self._histories[name]
        else:
            weights = integral_weights(problem.system.dofs, region)
            mean = getattr(self, name)
        variance = self._variance_of_sum(name, weights, is_whole=region is None)
        if variance is None:
            variance = float(np.mean(((self.sample(name, _SAMPLES, seed=0) - mean) @ weights) ** 2))
        return float(weights @ mean), float(np.sqrt(variance))

    def _variance_of_sum(self, name: str, weights: Floats, *, is_whole: bool) -> float | None:
        """A region's spread follows the local band, which over the whole domain evens out."""
        index = self._index(name)
        capacity = self._posterior.problem.system.nodal_capacity if name == "source" else 1.0
        variance = self._posterior.variance_of_sum(index, capacity * weights)
        if variance is None or is_whole:
            return variance
        variances, factors = self._posterior.band(index)
        shares = np.abs(weights) * variances
        return variance * float(shares @ factors / shares.sum()) if shares.any() else variance

    def predict_std(self, times: ArrayLike) -> Floats:
        """Return the standard deviation of `predict`, in its shape.

        It is that of the solution, without the noise of a new reading. A recovered history stays
        at its last value beyond the data.
        """
        given = checked_times(times)
        deviations = np.sqrt(self._forecast_variance(np.atleast_1d(given)))
        return np.asarray(deviations if given.ndim else deviations[0])

    def _forecast_variance(self, times: Floats) -> Floats:
        variances = self._posterior.forecast_variance(times)
        if variances is not None:
            return variances
        problem = self._posterior.problem
        means = {
            name: self._histories.get(name, getattr(self, name, None)) for name in self.unknowns
        }
        moves = {
            name: BayesianReconstruction._deviations(
                self, name, _FORECASTS, np.random.default_rng(0)
            )
            for name in self.unknowns
        }
        centre = self.predict(times)
        total = np.zeros(centre.shape)
        for number in range(_FORECASTS):
            report("forecasting", number, _FORECASTS)
            drawn = {name: means[name] + moves[name][number] for name in self.unknowns}
            total += (forecast(problem, drawn, times) - centre) ** 2
        return total / _FORECASTS

    def _spread(self, name: str) -> Floats:
        return self.std(name)

    def _summary(self) -> dict[str, Any]:
        profiles = {
            name: {"times": series.times, "values": series.values, "std": series.std}
            for name, series in self.profiles.items()
        }
        return super()._summary() | {
            **({"profiles": profiles} if profiles else {}),
            "noise": self.noise,
            "noise_model": self.noise_model,
            "outliers": self._of_each_set([np.argwhere(mask) for mask in sets_of(self.outliers)]),
            "priors": {name: settings_of(prior) for name, prior in self.priors.items()},
            "mesh_error": self.mesh_error,
            "expected_error": self.expected_error,
        }

    def _details(self) -> dict[str, str]:
        smoothness = [self.priors[name].smoothness or 0.0 for name in self.unknowns]
        errors = " and ".join(f"{error:.1%}" for error in self.expected_error)
        of_priors = self._posterior.details() if self.unknowns else {}
        places = "node or time" if self._histories else "node"
        return {
            "method": "Bayesian, with a Gaussian prior learned from the data",
            **(of_priors or {"smoothness": numbers(np.round(smoothness, 2))}),
            "noise used": "; ".join(map(numbers, sets_of(self.noise))),
            "noise model": self.noise_model,
            "error": f"about {errors}, estimated; std(name) gives it at each {places}",
        }


def posterior_in(result: BayesianReconstruction) -> Posterior:
    return result._posterior


def noise_attributes(findings: Findings) -> dict[str, Any]:
    """Return what a result tells of the noise, in the shapes of the user's data."""
    data = findings.problem.data
    noise = findings.noise
    levels = findings.levels
    aside = findings.aside
    if not isinstance(data, Joined):
        typical = frozen(noise.deviations(levels))
        return {"noise": typical, "noise_model": str(noise), "outliers": frozen(aside)}
    each = data.parted(np.broadcast_to(noise.of_readings(levels), aside.shape))
    return {
        "noise": tuple(frozen(np.sqrt((part**2).mean(axis=1))) for part in each),
        "noise_model": str(noise),
        "outliers": tuple(map(frozen, data.parted(aside))),
    }
