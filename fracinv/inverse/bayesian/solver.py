"""The Bayesian solver, which has nothing to tune."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fracinv.arrays import frozen
from fracinv.discretization.factors import vertex_logs
from fracinv.discretization.fields import Field
from fracinv.errors import collected_warnings, warn
from fracinv.forward.stepped import Model, model_for, require_model
from fracinv.immutable import Immutable
from fracinv.inverse.bayesian.bands import Bands
from fracinv.inverse.bayesian.checks import doubts_about
from fracinv.inverse.bayesian.inference import AUTO, WHITE, first_fit, infer
from fracinv.inverse.bayesian.options import SolverOptions
from fracinv.inverse.bayesian.result import BayesianReconstruction, noise_attributes
from fracinv.inverse.bayesian.rivals import doubts_from_rivals
from fracinv.inverse.linear.algorithms import linear_model
from fracinv.inverse.linear.fit import Fit
from fracinv.inverse.nonlinear.blocks import in_blocks
from fracinv.inverse.nonlinear.ensemble import Ensemble
from fracinv.inverse.nonlinear.gauss_newton import GaussNewton
from fracinv.inverse.prior import SPECTRUM, Held, Prior
from fracinv.inverse.problem import Problem
from fracinv.inverse.request import DEFAULT_UNKNOWNS, checked_unknowns, known_in_each, still_unknown
from fracinv.inverse.sharp.solver import UNSETTLED, require_attainable, rows_of, sharpened
from fracinv.inverse.unknowns.choice import unknowns_of
from fracinv.inverse.unstated import require_zero_boundary
from fracinv.measurements.joined import Data, as_one
from fracinv.spectral.protocol import Basis


class BayesianSolver(Immutable):
    """Recovers fields, profiles in time and coefficients, from snapshots or from sensors.

    Each unknown has a Gaussian `Prior`. Its hyperparameters, and the noise where none is stated,
    maximise the marginal likelihood. A stated noise level that the data refute gives way to the
    learned one, with a warning if that is more than 1.3 times as large.

    Parameters
    ----------
    model : ForwardModel or TimeStepper
        The equation.
    unknowns : sequence of str
        Any of ``"initial"``, ``"source"`` and ``"velocity"``. The others are known, by default
        as zero. ``"source_profile"`` is the history of a known source, and ``"boundary:NAME"`` that
        of the condition on that boundary; see the result's `profiles`. ``"diffusivity"``,
        ``"reaction"`` and ``"capacity"`` start from the model's own; see its `coefficients`.
    priors : mapping, optional
        A `Prior` for any unknown, to give its kind, bounds or support, or to fix hyperparameters.
    noise : float or array_like, optional
        Fixes the noise, whatever the data state or show: one standard deviation, or one for each
        time, in the order in which the times were given to the data.
    mesh_error : float, optional
        Fixes the size of the eigenvalues' discretization error, which the solver allows for: 1 is
        about that of linear elements, and 0 takes the discrete model as exact. Left free, the
        share of that error which is common to all modes is also learned, and corrected.
    sensor_modes : int, optional
        How many of the lowest modes describe the fields, unless the data are whole snapshots. By
        default their number follows what the readings resolve.
    noise_model : {"auto", "white"}
        White noise is independent from reading to reading. ``"auto"`` keeps it unless the data show
        uneven or correlated noise, and sets outliers aside. `noise` implies ``"white"``.
    """

    _read_only = ("model", "unknowns")

    def __init__(
        self,
        model: Model,
        unknowns: Sequence[str] = DEFAULT_UNKNOWNS,
        *,
        priors: Mapping[str, Prior] | None = None,
        noise: ArrayLike | None = None,
        mesh_error: float | None = None,
        sensor_modes: int | None = None,
        noise_model: str = "auto",
    ) -> None:
        require_model(model)
        self.model = model
        self.unknowns = checked_unknowns(unknowns, model.memory)
        options: dict[str, Any] = {"priors": priors, "noise": noise, "mesh_error": mesh_error}
        options |= {"sensor_modes": sensor_modes, "noise_model": noise_model}
        self._options = SolverOptions.of(self.unknowns, options)

    def solve(self, data: Data, known: Mapping[str, Field] | None = None) -> BayesianReconstruction:
        """Return the posterior from data sets or experiments, given `known` fields by name."""
        known = {} if known is None else known
        joined = as_one(data)
        unknowns = still_unknown(self.unknowns, *known_in_each(joined, known))
        with collected_warnings() as doubts:
            noise = self._options.noise_for(joined)
            model = model_for(self.model, joined.times)
            problem = Problem.of(model, joined, unknowns, known, noise=noise)
            fit = fitted(problem, self._options.held)
            attributes = attributes_of(fit)
            warn(doubts_from_rivals(fit))
        warn(doubts)
        return BayesianReconstruction(**attributes, warnings=tuple(doubts))


def fitted(problem: Problem, held: Held) -> Fit:
    """Return the fit under Gaussian priors."""
    require_attainable(problem, held.priors)
    require_zero_boundary(problem)
    if not problem.is_linear:
        return GaussNewton(problem, held).fitted(improved)

    def in_modes_of(basis: Basis) -> Fit:
        unknowns = unknowns_of(problem, held, basis)
        model = linear_model(problem, unknowns, problem.noise, n_modes=held.n_modes)
        return first_fit(model, held)

    fit = in_modes_of(problem.prior_basis)
    # Whole snapshots may resolve more than a dense model holds. The equation's own modes hold all.
    if problem.has_whole_snapshots and fit.posterior.is_truncated:
        own = in_modes_of(problem.model.basis)
        fit = own if own.gain_over(fit) > 0 else fit
    return improved(fit)


def improved(fit: Fit) -> Fit:
    return infer(fit, WHITE if fit.held.is_white else AUTO)


def attributes_of(fit: Fit) -> dict[str, Any]:
    """Issue every doubt, go on under any other priors, and return all else that a result holds."""
    posterior = fit.posterior
    converged, doubts = posterior.verdict
    warn([*doubts, *doubts_about(fit)])
    numbers = fit.layout.numbers(fit.theta)
    priors = {
        name: replace(fit.held.prior(name), **dict(zip(SPECTRUM, numbers[name], strict=True)))
        for name in fit.problem.unknowns
    }
    final = fit
    rows = {}
    if blocky := [name for name in fit.problem.coefficients if priors[name].kind == "blocky"]:
        final, families = in_blocks(fit, blocky)
        rows = rows_of(families)
        warn([UNSETTLED] * (not final.settled))
    attributes = {
        **_estimates_of(final),
        **noise_attributes(fit),
        "converged": converged and fit.converged and fit.settled and final.settled,
        "priors": priors,
        "mesh_error": fit.layout.mesh_error(fit.theta),
        "_rows_of_priors": rows,
    }
    if all(priors[name].is_gaussian for name in fit.problem.fields):
        return attributes
    sharp = sharpened(fit, priors)
    return attributes | sharp | {"converged": attributes["converged"] and sharp["converged"]}


def _estimates_of(fit: Fit) -> dict[str, Any]:
    """The recovered coefficients go into the problem, and so into the result's model."""
    posterior = fit.posterior
    found = posterior.found(posterior.most_probable[0])
    problem = fit.problem.with_factors({name: found.pop(name) for name in fit.problem.coefficients})
    space = problem.model.space
    return {
        **problem.attributes(posterior.inputs, posterior.misfits, posterior.means),
        "coefficients": {n: frozen(np.exp(vertex_logs(space, n))) for n in problem.coefficients},
        "_histories": {name: found[name] for name in problem.histories},
        "_uncertainty": Bands(fit) if problem.is_linear else Ensemble.of(fit, problem, found),
    }
