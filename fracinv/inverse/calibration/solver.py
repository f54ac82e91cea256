"""Finds the parameters of a model together with its fields."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fracinv.arrays import frozen
from fracinv.errors import FracinvError, collected_warnings, warn
from fracinv.forward.stepped import Model
from fracinv.inverse.bayesian.result import noise_attributes
from fracinv.inverse.bayesian.solver import attributes_of
from fracinv.inverse.calibration.family import FactorLaw, ModelFamily
from fracinv.inverse.calibration.iterated import with_iterated_unknowns
from fracinv.inverse.calibration.known_fields import with_known_fields
from fracinv.inverse.calibration.least_squares import predicted
from fracinv.inverse.calibration.nodes import nodes_of
from fracinv.inverse.calibration.outcome import Found
from fracinv.inverse.calibration.parameter import Parameter
from fracinv.inverse.calibration.result import Calibration, sensitivity_of
from fracinv.inverse.calibration.stages import with_unknown_fields
from fracinv.inverse.noise.doubts import residual_doubts
from fracinv.inverse.request import DEFAULT_UNKNOWNS
from fracinv.inverse.sharp.solver import require_attainable
from fracinv.inverse.unstated import require_zero_boundary
from fracinv.measurements.experiment import Known
from fracinv.measurements.joined import Data, as_given, as_one
from fracinv.parallel import checked_executor


def calibrate(
    build: Callable[..., Model],
    data: Data,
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
        The measurements, or a list of them or of `Experiment`.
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
    known = {} if known is None else known
    with collected_warnings():  # The best model's own warnings come later.
        family = ModelFamily(
            build, joined, parameters, unknowns, known, options, checked_executor(executor)
        )
        law = family.factor_law() if family.unknowns else None
    with collected_warnings() as doubts, family.sharing(law):
        found = searched(family, law)
        outcome = found.outcome
        nodes = nodes_of(found.family, outcome)
        attributes = attributes_at(found) | {"data": as_given(joined)}
        warn(outcome.doubts())
    warn(doubts)
    posterior = found.fit.posterior
    sensitivities = {name: sensitivity_of(name, nodes) for name in family.unknowns}
    for name, own in sensitivities.items():
        share = posterior.recovered[name].squared_norms(own.terms()).sum() / posterior.squared_size(
            name
        )
        sensitivities[name] = replace(own, share=share)
    attributes["converged"] &= outcome.peak.arrived
    return Calibration(
        **attributes,
        warnings=tuple(doubts),
        parameters=outcome.values,
        parameter_std=outcome.deviations,
        correlation=frozen(outcome.correlation),
        log_evidence=found.log_evidence,
        undetermined=outcome.undetermined,
        _sensitivities=sensitivities,
        _nodes=nodes,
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


def searched(family: ModelFamily, law: FactorLaw | None) -> Found:
    """Refuse what no parameters can mend, and else find the best."""
    with collected_warnings():
        first = family.problem(family.guesses)
        require_attainable(first, family.options.held.priors)
        require_zero_boundary(first)
        if not first.is_linear:
            return with_iterated_unknowns(family)
        if family.unknowns:
            return with_unknown_fields(family, law)
    return with_known_fields(family)


def attributes_at(found: Found) -> dict[str, Any]:
    """Issue every doubt about the fit at the best parameters, and return what a result holds."""
    fit = found.fit
    problem = found.family.problem(found.outcome.values)
    if problem.unknowns:
        return attributes_of(fit)
    readings = predicted(problem)
    warn([*readings.warnings, *residual_doubts(fit)])
    no_fields = np.empty((0, problem.system.n_dofs))
    return {
        **problem.attributes(no_fields, problem.values - readings.values),
        **noise_attributes(fit),
        "converged": readings.converged,
        "priors": {},
        "mesh_error": 0.0,
        "_histories": {},
        "_uncertainty": None,
        "_rows_of_priors": {},
    }
