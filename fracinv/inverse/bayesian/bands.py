"""The spread of a Gaussian fit: its posterior, moved to where the field is."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from fracinv.arrays import Floats
from fracinv.errors import collected_warnings
from fracinv.inverse.baseline import levels_of_field
from fracinv.inverse.linear.fit import Fit
from fracinv.inverse.linear.hyperparameters import Hyperparameters
from fracinv.inverse.linear.local_bands import Detail, widening
from fracinv.inverse.prior import SPECTRUM
from fracinv.inverse.refined import reading_errors, solution_error
from fracinv.inverse.run import Run, completed
from fracinv.inverse.spread import Spread
from fracinv.inverse.unknowns.mesh_error import MESH_ERROR_MEDIAN
from fracinv.inverse.unknowns.protocol import MESH_ERROR
from fracinv.results.saved.data import noise_record

# No forecast's band is narrowed beyond this factor on the variance.
_LEAST_FACTOR = 0.15
# A forecast's error is measured on a refined mesh if that has no more than so many values, which
# are counted for at least so many times.
_MOST_REFINED = 6e6
_FEWEST_TIMES = 20
# Otherwise it is that of this drift, which is the usual one of linear elements, to this tolerance.
_USUAL_DRIFT = 0.5
_TOLERANCE = 0.05


def _completed(fit: Fit) -> list[Run]:
    return completed(fit.problem.runs, fit.posterior.found(fit.posterior.most_probable[0]))


class Bands(Spread):
    """A prior whose scale the user has fixed is taken at its word, and keeps its even band."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self.problem = fit.problem
        self._posterior = fit.posterior
        self._fields = {
            field.name: field
            for field in fit.model.fields
            if fit.held.prior(field.name).scale is None
        }
        self._bands: dict[str, tuple[Floats, Floats]] = {}

    @cached_property
    def _details(self) -> dict[str, Detail]:
        details = {name: self._posterior.detail(field) for name, field in self._fields.items()}
        if initial := details.get("initial"):
            parts = self.problem.system.insulated_parts
            level = levels_of_field(parts, self._fields["initial"].system, initial.field) @ parts
            details["initial"] = initial._replace(field=initial.field - level)
        return details

    def _band(self, name: str) -> tuple[Floats, Floats]:
        """Return the posterior's variance, and the factors that move it to where the field is."""
        if name not in self._bands:
            variance = self._posterior.variance(name)
            factors: Floats = np.ones(len(variance))
            if field := self._fields.get(name):
                factors = widening(self._details[name], variance / field.unit**2, field.basis)
            self._bands[name] = variance, factors
        return self._bands[name]

    def variance(self, name: str) -> Floats:
        return np.asarray(np.multiply(*self._band(name)))

    def relative_error(self, name: str) -> float:
        return self._posterior.relative_error(name, over_draws=True)

    def variance_of_sum(self, name: str, weights: Floats, *, is_whole: bool) -> float:
        """A region's spread follows the local band, which over the whole domain evens out."""
        variance = self._posterior.variance_of_sum(name, weights)
        if is_whole:
            return variance
        variances, factors = self._band(name)
        shares = np.abs(weights) * variances
        return variance * float(shares @ factors / shares.sum()) if shares.any() else variance

    def deviations(self, count: int, rng: np.random.Generator) -> dict[str, Floats]:
        """Deviations e become ``e + (I - R) (√factors - 1) e``, so that they still fit the data."""
        drawn = self._posterior.deviations(count, rng)
        fields = self._posterior.fields
        if self._fields:
            stretched = [
                (np.sqrt(self._band(f.name)[1]) - 1) * drawn[f.name] / f.unit for f in fields
            ]
            changes = self._posterior.unresolved(np.array(stretched))
            for field, change in zip(fields, changes, strict=True):
                drawn[field.name] += field.unit * change
        return drawn

    def forecast_variance(self, times: Floats, experiment: int) -> Floats:
        """The band of the initial value shapes a forecast's until its finest detail has decayed."""
        variances = self._posterior.forecast_variance(times, experiment)
        if "initial" in self._fields:
            resolution = np.array([self._details["initial"].resolution])
            alive = self.fit.model.variant.to("initial", times)(resolution)[0] ** 2
            variances *= (1 + alive * (self._band("initial")[1] - 1)).clip(_LEAST_FACTOR)
        # The data may have shown that the mesh errs less than usual.
        shown = np.hypot(self.fit.model.variant.drift, self.fit.layout.mesh_error(self.fit.theta))
        share = min(shown / MESH_ERROR_MEDIAN, 1)
        return variances + (share * self._mesh_error(times, experiment)) ** 2

    def _mesh_error(self, times: Floats, experiment: int) -> Floats:
        """Return by how much a forecast on the user's mesh may miss the true solution."""
        problem = self.problem
        system = problem.system
        count = len(times) + len(problem.data.times)
        if system.n_dofs * 2**system.dim * max(count, _FEWEST_TIMES) <= _MOST_REFINED:
            # A subclass may keep anything that fits one mesh only.
            with suppress(Exception), collected_warnings():
                return self._measured_mesh_error(times, experiment)
        responses = problem.responses(times)
        drifted = replace(self.fit.model.variant.at(responses), drift=_USUAL_DRIFT)
        driving = np.vstack([self._posterior.inputs, *problem.inputs.values()])
        if not len(driving) or not problem.has_modes:
            return np.zeros((len(times), system.n_dofs))
        expansion = problem.model.basis.expand(driving, responses.scale)
        return expansion.resolve(lambda v: drifted(v) - responses(v), _TOLERANCE).fields()

    def _measured_mesh_error(self, times: Floats, experiment: int) -> Floats:
        """The unknowns have taken up the mesh's error in the readings, and so undo some of it."""
        fit = self.fit
        problem = self.problem
        runs = _completed(fit)
        shifted = problem.with_values(problem.values + reading_errors(runs, problem.data.times))
        layout = Hyperparameters(fit.model.with_problem(shifted), fit.held)
        moved = Fit(layout, layout.taken_from(fit.layout, fit.theta, fit.levels), np.nan)
        undone = _completed(moved)[experiment].solve(times) - runs[experiment].solve(times)
        return np.asarray(solution_error(runs[experiment], times) - undone)

    def _numbers(self) -> dict[str, Any]:
        """Row 0 of each table holds the most probable numbers, and the others those drawn."""
        fit = self.fit
        thetas = [fit.theta, *self._posterior.draws]
        numbers = [fit.layout.numbers(theta) for theta in thetas]
        tables = {name: np.array([row[name] for row in numbers]) for name in fit.layout.laws}
        spectra = np.array([tables[name] for name in self.problem.unknowns]).T
        held = map(fit.held.prior, self.problem.unknowns)
        return {
            "kind": "linear",
            **dict(zip(SPECTRUM, spectra, strict=True)),
            "has_plain_modes": fit.model.has_plain_modes,
            "mesh_error": tables[MESH_ERROR][:, 0],
            "chosen": [
                {"name": name, "value": tables[name][:, 0]} for name in sorted(fit.held.chosen)
            ],
            "levels": np.array([fit.layout.noise(theta) for theta in thetas]),
            "held": [{name: getattr(prior, name) for name in SPECTRUM} for prior in held],
            "held_mesh_error": fit.held.mesh_error,
            "drift": fit.model.variant.drift,
            "noise": noise_record(fit.noise),
            "stand_ins": fit.model.values[self.problem.gaps],
            **fit.model.record(),
        }
