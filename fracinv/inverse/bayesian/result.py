"""What the Bayesian solver returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fracinv.arrays import Floats, as_count, as_generator, frozen
from fracinv.discretization.base import Discretization
from fracinv.discretization.factors import integral_parts, on_vertices
from fracinv.discretization.functionals import integral_weights
from fracinv.errors import FracinvError, listing
from fracinv.forward.steady import solution_times
from fracinv.inverse.bayesian.saved import SavedSpread
from fracinv.inverse.linear.fit import Fit
from fracinv.inverse.noise.outliers import outliers_of
from fracinv.inverse.prior import SPECTRUM, Prior, settings_of
from fracinv.inverse.run import forecast
from fracinv.inverse.spread import Spread
from fracinv.io.archive import Record
from fracinv.measurements.joined import Joined
from fracinv.results.display import sets_of
from fracinv.results.names import COEFFICIENTS, is_history
from fracinv.results.reconstruction import BAND, Reconstruction, Solved, numbers
from fracinv.results.saved.functions import series_of, series_record
from fracinv.results.saved.meshes import named
from fracinv.series import Series

_TINY = 1e-300
NOISE_READERS: Mapping[str, Any] = {"noise_model": Record.text, "mesh_error": Record.number}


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
    coefficients : mapping
        Each recovered coefficient, by vertex. The `model` holds it too.
    """

    noise: Any
    noise_model: str
    outliers: Any
    priors: Mapping[str, Prior]
    mesh_error: float
    coefficients: Mapping[str, Floats] = field(default_factory=dict)
    _histories: Mapping[str, Series]
    _uncertainty: Spread
    _rows_of_priors: Mapping[str, str]
    # What is computed on first use, or read from a file.
    _deviations: dict[str, Floats] = field(default_factory=dict)
    _errors: dict[str, float] = field(default_factory=dict)

    _kind = "bayesian"
    _readers = NOISE_READERS

    @property
    def expected_error(self) -> tuple[float, ...]:
        """The estimated relative L2 error of each of `unknowns`, the mesh's own included.

        The initial value is measured from the steady state of the boundary values, and on an
        insulated domain from its mean. A history's error is that over time. A boundary value is
        measured from the level that suits the initial value. A coefficient's error is the root
        mean square one of its logarithm.
        """
        for name in set(self.unknowns) - set(self._errors):
            self._errors[name] = self._relative_error(name)
        return tuple(self._errors[name] for name in self.unknowns)

    def _relative_error(self, name: str) -> float:
        return self._uncertainty.relative_error(name)

    @property
    def profiles(self) -> Mapping[str, Series]:
        """Each recovered history by its name in `unknowns`, as a `Series` with its `std`."""
        pairs = self._histories.items()
        return {name: Series(own.times, own.values, std=self.std(name)) for name, own in pairs}

    def predict(self, times: ArrayLike, *, experiment: int = 0) -> Floats:
        if not self._histories:
            return super().predict(times, experiment=experiment)
        run = self._uncertainty.problem.runs[self._number_of(experiment)]
        return forecast(run, {**self._inputs, **self._histories}, times)

    def _values(self, name: str) -> Floats:
        if name not in self.unknowns:
            raise FracinvError(f"{name!r} was not recovered; ask for {listing(self.unknowns)}.")
        if name in self.coefficients:
            return self.coefficients[name]
        return self._histories[name].values if is_history(name) else getattr(self, name)

    def _space_of(self, name: str) -> Discretization:
        space = self.model.space
        return on_vertices(space) if name in self.coefficients else space

    def std(self, name: str) -> Floats:
        """Return the posterior standard deviation of an unknown at each degree of freedom.

        It is wider where the field has detail, includes the doubt about the prior, and is computed
        on first use. That of a history is given at the times of its `Series`. That of a coefficient
        is given by vertex, as its value times the deviation of its logarithm.
        """
        if name not in self._deviations:
            self._values(name)
            lower, upper = self._uncertainty.limits(name)
            deviations = np.sqrt(self._variance(name)).clip(max=upper - lower)
            self._deviations[name] = frozen(deviations * self.coefficients.get(name, 1))
        return self._deviations[name]

    def interval(self, name: str) -> tuple[Floats, Floats]:
        """Return the lower and the upper edge of an unknown's 95% band, like `std` in shape."""
        values = self._values(name)
        if name in self.coefficients:
            factors = np.exp(BAND * self._std_of_logs(name))
            return values / factors, values * factors
        reach = BAND * self.std(name)
        if self.priors[name].is_gaussian:
            return values - reach, values + reach
        lower, upper = self._uncertainty.limits(name)
        return np.maximum(values - reach, lower), np.minimum(values + reach, upper)

    def _std_of_logs(self, name: str) -> Floats:
        """Off its support a reaction may be zero."""
        return self.std(name) / self.coefficients[name].clip(_TINY)

    def _logarithms(self) -> dict[str, tuple[Floats, Floats]]:
        points = self.model.space.dof_points
        both = {}
        for name, values in self.coefficients.items():
            at_vertices = np.array([np.log(values.clip(_TINY)), self._std_of_logs(name)])
            logs, spread = self._space_of(name).evaluate(at_vertices, points, extrapolate=True)
            both[name] = logs, spread
        return both

    def _variance(self, name: str) -> Floats:
        return self._uncertainty.variance(name)

    def sample(self, name: str, n: int, seed: int | None = None) -> Floats:
        """Draw ``(n, n_dofs)`` fields from the posterior. The same seed draws all names jointly.

        A history is drawn at the times of its `Series`.
        """
        values = self._values(name)
        moves = self._moves(name, as_count(n, "n"), as_generator(seed))
        drawn = values * np.exp(moves) if name in self.coefficients else values + moves
        return np.asarray(drawn.clip(*self._uncertainty.limits(name)))

    def _moves(self, name: str, count: int, rng: np.random.Generator) -> Floats:
        return self._uncertainty.deviations(count, rng)[name]

    def integral(self, name: str, region: Any = None) -> tuple[float, float]:
        """Return the mean and the standard deviation of an unknown's integral.

        A field is integrated over a named region of the mesh, by default over all of it, with the
        weight of any symmetry. A history is integrated over the time of the data.
        """
        values = self._values(name)
        if name in self.coefficients:
            parts = integral_parts(self._uncertainty.problem.model.space, name, region)
            variance = self._variance_of_sum(name, parts, is_whole=region is None)
            return float(parts.sum()), float(np.sqrt(variance))
        if not is_history(name):
            weights = integral_weights(self._uncertainty.problem.system.dofs, region)
        elif region is None:
            weights = np.convolve(np.diff(self._histories[name].times), [1 / 2, 1 / 2])
        else:
            raise FracinvError(f"{name!r} is integrated over time; leave the region out.")
        variance = self._variance_of_sum(name, weights, is_whole=region is None)
        return float(weights @ values), float(np.sqrt(variance))

    def _variance_of_sum(self, name: str, weights: Floats, *, is_whole: bool) -> float:
        return self._uncertainty.variance_of_sum(name, weights, is_whole=is_whole)

    def predict_std(self, times: ArrayLike, *, experiment: int = 0) -> Floats:
        """Return the standard deviation of `predict`, in its shape.

        It is that of the solution, without the noise of a new reading. Under Gaussian priors of a
        linear problem it includes the mesh's error. Beyond the data a history keeps its last value.
        """
        given = solution_times(times)
        number = self._number_of(experiment)
        deviations = np.sqrt(self._forecast_variance(np.atleast_1d(given), number))
        return np.asarray(deviations if given.ndim else deviations[0])

    def _forecast_variance(self, times: Floats, experiment: int) -> Floats:
        return self._uncertainty.forecast_variance(times, experiment)

    def _spread(self, name: str) -> Floats:
        return self.std(name)

    def summary(self) -> dict[str, Any]:
        profiles = {
            name: {"times": series.times, "values": series.values, "std": series.std}
            for name, series in self.profiles.items()
        }
        return super().summary() | {
            **({"profiles": profiles} if profiles else {}),
            "noise": self.noise,
            "outliers": self._of_each_set([np.argwhere(mask) for mask in sets_of(self.outliers)]),
            "priors": {name: settings_of(prior) for name, prior in self.priors.items()},
            "expected_error": self.expected_error,
        }

    def _details(self) -> dict[str, str]:
        smoothness = [self.priors[name].smoothness or 0.0 for name in self.unknowns]
        errors = " and ".join(f"{error:.1%}" for error in self.expected_error)
        places = "node or time" if self._histories else "node"
        noise = [np.concatenate(self.noise)] if self._further else sets_of(self.noise)
        return {
            "method": "Bayesian, with a Gaussian prior learned from the data",
            **(self._rows_of_priors or {"smoothness": numbers(np.round(smoothness, 2))}),
            "noise used": "; ".join(map(numbers, noise)),
            "noise model": self.noise_model,
            "error": f"about {errors}, estimated; std(name) gives it at each {places}",
        }

    def record(self) -> dict[str, Any]:
        profiles = self.profiles
        estimates = [
            {
                "prior": _prior_record(self.priors[name], self._space_of(name)),
                "expected_error": error,
                "std": self.std(name),
                "coefficient": self.coefficients.get(name),
                "profile": series_record(profiles[name]) if name in profiles else None,
            }
            for name, error in zip(self.unknowns, self.expected_error, strict=True)
        ]
        pairs = zip(sets_of(self.noise), sets_of(self.outliers), strict=True)
        return super().record() | {
            "estimates": estimates,
            "noise": [{"std": noise, "outliers": outliers} for noise, outliers in pairs],
            "details": named(self._rows_of_priors),
            **(self._uncertainty.record() if self.unknowns else {}),
        }

    @classmethod
    def attributes_in(cls, record: Record, solved: Solved) -> dict[str, Any]:
        unknowns = solved.unknowns
        estimates = dict(zip(unknowns, record.parts("estimates", len(unknowns)), strict=True))
        profiles = {
            n: series_of(estimates[n].part("profile")) for n in filter(is_history, unknowns)
        }
        space = solved.model.space
        sizes = {n: len(space.mesh.points) if n in COEFFICIENTS else space.n_dofs for n in unknowns}
        sizes |= {n: len(each.times) for n, each in profiles.items()}
        coefficients = {
            n: estimates[n].floats("coefficient", (sizes[n],))
            for n in unknowns
            if n in COEFFICIENTS
        }
        sets = sets_of(solved.data)
        pairs = list(zip(record.parts("noise", len(sets)), sets, strict=True))
        noise = [part.floats("std", data.times.shape, finite=False) for part, data in pairs]
        outliers = [part.mask("outliers", data.values.shape) for part, data in pairs]
        is_list = isinstance(solved.data, tuple)
        rows = record.parts("details") if unknowns else []
        return super().attributes_in(record, solved) | {
            "noise": tuple(noise) if is_list else noise[0],
            "outliers": tuple(outliers) if is_list else outliers[0],
            "priors": {name: _prior_in(part.part("prior")) for name, part in estimates.items()},
            "coefficients": coefficients,
            "_histories": profiles,
            "_uncertainty": SavedSpread(record, solved, outliers, profiles, sizes),
            "_rows_of_priors": {row.text("name"): row.text("value") for row in rows},
            "_deviations": {
                name: part.floats("std", (sizes[name],), finite=False)
                for name, part in estimates.items()
            },
            "_errors": {name: part.number("expected_error") for name, part in estimates.items()},
        }


def _prior_record(prior: Prior, space: Discretization) -> dict[str, Any]:
    """A function is kept as its values at the degrees of freedom, which is all that was used."""
    record = dict(vars(prior))
    for name in ("lower", "upper"):
        if callable(record[name]):
            record[name] = space.interpolate(record[name])
    if callable(prior.support):
        record["support"] = space.interpolate(lambda x: np.asarray(prior.support(x), float)) > 0
    return record


def _prior_in(record: Record) -> Prior:
    limits = {name: record.tree.get(name) for name in ("lower", "upper", "support")}
    spectrum = {name: record.number(name) for name in SPECTRUM}
    return Prior(kind=record.text("kind"), **limits, **spectrum)


def noise_attributes(fit: Fit) -> dict[str, Any]:
    """Return what a result tells of the noise, in the shapes of the user's data."""
    data = fit.problem.data
    aside = outliers_of(fit)
    if not isinstance(data, Joined):
        typical = frozen(fit.typical_noise)
        return {"noise": typical, "noise_model": str(fit.noise), "outliers": frozen(aside)}
    each = data.parted(np.broadcast_to(fit.deviations, aside.shape))
    return {
        "noise": tuple(frozen(np.sqrt((part**2).mean(axis=1))) for part in each),
        "noise_model": str(fit.noise),
        "outliers": tuple(map(frozen, data.parted(aside))),
    }
