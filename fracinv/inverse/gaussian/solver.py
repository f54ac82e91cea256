"""The Bayesian solver, which has nothing to tune."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from fracinv.discretization.fields import Field
from fracinv.errors import collected_warnings, warn
from fracinv.forward.model import ForwardModel, require_model
from fracinv.immutable import Immutable
from fracinv.inverse.diagnostics import doubts_about
from fracinv.inverse.gaussian.algorithms import evidence_of
from fracinv.inverse.gaussian.inference import Inference, infer
from fracinv.inverse.gaussian.options import SolverOptions
from fracinv.inverse.gaussian.prior import Prior
from fracinv.inverse.gaussian.result import BayesianReconstruction, noise_attributes
from fracinv.inverse.problem import InverseProblem
from fracinv.inverse.result import shared_attributes
from fracinv.inverse.sharp.solver import require_attainable, sharpened
from fracinv.inverse.unknowns import DEFAULT_UNKNOWNS, checked_unknowns, still_unknown
from fracinv.measurements.data import Measurements
from fracinv.measurements.joined import as_one


class BayesianSolver(Immutable):
    """Recovers any of the three fields, and profiles in time, from snapshots or from sensors.

    Each unknown has a Gaussian `Prior`. Its hyperparameters, and the noise where none is stated,
    maximise the marginal likelihood. A stated noise level that the data refute gives way to the
    learned one, with a warning if that is more than 1.3 times as large.

    Parameters
    ----------
    model : ForwardModel
        The equation.
    unknowns : sequence of str
        Any of ``"initial"``, ``"source"`` and ``"velocity"``. The others are known, by default
        as zero. ``"source_profile"`` is the history of a known source, and ``"boundary:NAME"`` that
        of the condition on that boundary; see the result's `profiles`.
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
        model: ForwardModel,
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

    def solve(
        self, data: Measurements | Sequence[Measurements], known: Mapping[str, Field] | None = None
    ) -> BayesianReconstruction:
        """Return the posterior from a data set or a list of them, given `known` fields by name."""
        known = {} if known is None else known
        with collected_warnings() as doubts:
            problem = InverseProblem(
                self.model, as_one(data), still_unknown(self.unknowns, known), known
            )
            require_attainable(problem, self._options.held.priors)
            result, inference = reconstruction_of(problem, self._options)
            result = sharpened(result, inference.posterior, self._options.held.priors)[0]
        warn(doubts)
        return replace(result, warnings=tuple(doubts))


def reconstruction_of(
    problem: InverseProblem, options: SolverOptions, *, rivals: bool = True
) -> tuple[BayesianReconstruction, Inference]:
    """Infer, and issue every doubt. The caller collects those, and puts them into the result."""
    stated = options.stated(problem)
    evidence = evidence_of(problem, problem.noise_model(stated), n_modes=options.n_modes)
    inference = infer(
        evidence, options.held, stated, insist=options.insists, is_auto=options.is_auto
    )
    posterior = inference.posterior
    estimate = posterior.estimate
    warn([*estimate.warnings, *doubts_about(inference, rivals=rivals)])
    fit = posterior.fit
    result = BayesianReconstruction(
        **shared_attributes(posterior.problem, estimate.means, estimate.misfits),
        converged=estimate.converged and inference.settled,
        warnings=(),
        **noise_attributes(inference.findings),
        priors=fit.hyperparameters.priors(fit.theta),
        mesh_error=fit.hyperparameters.mesh_error(fit.theta),
        _posterior=posterior,
    )
    return result, inference
