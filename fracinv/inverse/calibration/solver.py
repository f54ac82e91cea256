"""Finds the parameters of a model together with its fields."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from fracinv.arrays import frozen
from fracinv.errors import FracinvError, collected_warnings, warn
from fracinv.forward.model import ForwardModel
from fracinv.inverse.calibration.family import Family, Known
from fracinv.inverse.calibration.known_fields import predicted
from fracinv.inverse.calibration.least_squares import with_known_fields
from fracinv.inverse.calibration.nodes import nodes_of, sensitivity_of
from fracinv.inverse.calibration.outcome import Outcome
from fracinv.inverse.calibration.parameter import Parameter
from fracinv.inverse.calibration.result import Calibration
from fracinv.inverse.calibration.stages import Options, once_more, with_unknown_fields
from fracinv.inverse.gaussian.inference import Inference
from fracinv.inverse.gaussian.options import SolverOptions
from fracinv.inverse.gaussian.result import BayesianReconstruction, noise_attributes
from fracinv.inverse.gaussian.solver import reconstruction_of
from fracinv.inverse.noise.doubts import Findings
from fracinv.inverse.result import shared_attributes
from fracinv.inverse.sharp.solver import require_attainable, sharpened
from fracinv.inverse.unknowns import DEFAULT_UNKNOWNS
from fracinv.measurements.data import Measurements
from fracinv.measurements.joined import as_given, as_one
from fracinv.parallel import checked_executor


def calibrate(
    build: Callable[..., ForwardModel],
    data: Measurements | Sequence[Measurements],
    parameters: Mapping[str, Parameter],
    unknowns: Sequence[str] = DEFAULT_UNKNOWNS,
    known: Known | None = None,
    executor: Any = None,
    **options: Any,
) -> Calibration:
    """Find scalar parameters, and any unknown fields, by the marginal likelihood.

    Parameters
    ----------
    build : callable
        ``build(**values)`` returns the `ForwardModel` of some values of the parameters. Values
        for which it raises a `ValueError`, such as a `FracinvError`, are passed over. Leave the
        basis open, so that it can be reused.
    data : Snapshots, SensorData or LinearData
        The measurements, or a list of them.
    parameters : mapping
        A `Parameter` for each name.
    unknowns : sequence of str
        As in `BayesianSolver`, but there may be none. By default the initial value and the
        source, unless they are known.
    known : mapping or callable, optional
        The known fields by name, or a function ``known(**values)`` that returns them. Each of the
        two functions is given the parameters that it takes.
    executor : concurrent.futures.Executor or dask Client, optional
        Tries several values at once.
    **options
        Those of `BayesianSolver`.
    """
    if not callable(build):
        raise FracinvError(
            f"build must be a function that returns a ForwardModel, not {build!r:.60}."
        )
    joined = as_one(data)
    _require_parameters(parameters)
    with collected_warnings() as doubts:
        with collected_warnings():  # The best model's own warnings come later.
            family = Family(build, joined, parameters, unknowns, {} if known is None else known)
            given = SolverOptions.of(family.unknowns, options)
            stated = given.stated(family.problem(family.guesses))
            require_attainable(family.problem(family.guesses), given.held.priors)
        stages = Options(
            given.held,
            stated,
            given.insists,
            given.n_modes,
            checked_executor(executor),
            given.is_auto,
        )
        if family.unknowns:
            outcome, attributes = _with_fields(family, given, stages)
        else:
            outcome, _, findings = with_known_fields(family, stages)
            attributes = without_fields(outcome, findings)
            attributes |= {"data": as_given(joined), "_nodes": nodes_of(family, outcome)}
        warn(outcome.doubts())
    warn(doubts)
    attributes |= {"warnings": tuple(doubts)}
    attributes["converged"] &= outcome.peak.arrived
    return Calibration(
        **attributes,
        parameters=outcome.values,
        parameter_std=outcome.deviations,
        correlation=frozen(outcome.correlation),
        undetermined=outcome.undetermined,
    )


def _require_parameters(parameters: Any) -> None:
    if not (
        isinstance(parameters, Mapping)
        and parameters
        and all(isinstance(n, str) and isinstance(p, Parameter) for n, p in parameters.items())
    ):
        raise FracinvError(
            "parameters must map one or more names to a Parameter, as in "
            f"{{'alpha': Parameter(0.9)}}, not {parameters!r:.60}."
        )


def without_fields(outcome: Outcome, findings: Findings) -> dict[str, Any]:
    """Check the residual of a least squares fit, and return the attributes of its result."""
    problem = findings.problem
    readings = predicted(problem)
    residuals = outcome.peak.point.state.values
    warn(readings.warnings)
    warn(findings.doubts_without_fields(residuals))
    return {
        **shared_attributes(problem, np.empty((0, problem.system.n_dofs)), residuals),
        **noise_attributes(findings),
        "converged": readings.converged,
        "priors": {},
        "mesh_error": 0.0,
        "log_evidence": outcome.log_evidence(problem.counts.sum()),
        "_posterior": None,
        "_sensitivities": {},
    }


def _with_fields(
    family: Family, options: SolverOptions, stages: Options
) -> tuple[Outcome, dict[str, Any]]:
    """Find the parameters under white noise, and again if the fields' solve shows another."""

    def solved(outcome: Outcome) -> tuple[BayesianReconstruction, Inference, list[str]]:
        # The search has tried the rivals that are its own parameters.
        with collected_warnings() as doubts:
            found = reconstruction_of(family.problem(outcome.values), options, rivals=False)
        return *found, doubts

    with collected_warnings():
        law = family.factor_law()
    with family.sharing(law), collected_warnings():
        outcome = with_unknown_fields(family, stages, law)[0]
        result, inference, doubts = solved(outcome)
        findings = inference.findings
        cleaned = family
        if findings.aside.any() or findings.problem.filled.any():
            measured = family.problem(outcome.values)
            cleaned = family.with_data(measured.data_with(findings.problem.values))
            outcome = with_unknown_fields(cleaned, stages, law)[0]
            result, inference, doubts = solved(outcome)
        if not inference.findings.noise.is_as_given:
            found = replace(stages, found=inference.findings.noise)
            outcome = once_more(cleaned, found, law, outcome)
            result, inference, doubts = solved(outcome)
        nodes = nodes_of(cleaned, outcome)
    warn(doubts)
    result, posterior = sharpened(result, inference.posterior, options.held.priors)
    problem = inference.findings.problem
    sizes = dict(zip(problem.unknowns, posterior.squared_sizes(), strict=True))
    moves = {name: sensitivity_of(name, nodes) for name in problem.unknowns}
    sensitivities = {
        name: replace(move, share=problem.squared_norms(name, move.terms()).sum() / sizes[name])
        for name, move in moves.items()
    }
    return outcome, {member.name: getattr(result, member.name) for member in fields(result)} | {
        "log_evidence": outcome.log_evidence(problem.counts.sum()),
        "_sensitivities": sensitivities,
        "_nodes": nodes,
    }
