"""The records of Bayesian results and of calibrations."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fracinv.arrays import Floats
from fracinv.discretization.base import Discretization
from fracinv.inverse.calibration.nodes import sensitivity_of
from fracinv.inverse.calibration.result import Calibration, Node, nodes_in
from fracinv.inverse.display import sets_of
from fracinv.inverse.gaussian.prior import Prior
from fracinv.inverse.gaussian.result import BayesianReconstruction, posterior_in
from fracinv.inverse.saved.deferred import (
    Build,
    DeferredNode,
    DeferredPosterior,
    Setting,
    numbers_in,
)
from fracinv.inverse.saved.functions import series_of, series_record
from fracinv.inverse.saved.gaussian import SPECTRUM, gaussian_record
from fracinv.inverse.saved.meshes import named
from fracinv.inverse.saved.models import model_record
from fracinv.inverse.saved.sharp import sharp_record
from fracinv.inverse.sharp.posterior import SharpPosterior
from fracinv.inverse.unknowns import is_history
from fracinv.io.archive import Record, damaged
from fracinv.mesh.mesh import Mesh
from fracinv.series import Series


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LoadedReconstruction(BayesianReconstruction):
    """Answers from the file what it can, so that this needs neither work nor the model."""

    _errors: tuple[float, ...]
    _profiles: Mapping[str, Series]

    @property
    def expected_error(self) -> tuple[float, ...]:
        return self._errors

    @property
    def profiles(self) -> Mapping[str, Series]:
        return dict(self._profiles)

    @property
    def _histories(self) -> Mapping[str, Floats]:
        return {name: series.values for name, series in self._profiles.items()}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LoadedCalibration(LoadedReconstruction, Calibration):
    """A calibration that does likewise."""


def bayesian_record(result: BayesianReconstruction) -> dict[str, Any]:
    space = result.model.space
    profiles = result.profiles
    estimates = [
        {
            "prior": _prior_record(result.priors[name], space),
            "expected_error": error,
            "std": result.std(name),
            "profile": series_record(profiles[name]) if name in profiles else None,
        }
        for name, error in zip(result.unknowns, result.expected_error, strict=True)
    ]
    pairs = zip(sets_of(result.noise), sets_of(result.outliers), strict=True)
    return {
        "estimates": estimates,
        "noise": [{"std": noise, "outliers": outliers} for noise, outliers in pairs],
        "noise_model": result.noise_model,
        "mesh_error": result.mesh_error,
        **(_posterior_record(posterior_in(result)) if result.unknowns else {}),
    }


def _posterior_record(posterior: Any) -> dict[str, Any]:
    if isinstance(posterior, DeferredPosterior):
        keys = ("initial_projection", "details", "posterior")
        return {key: posterior.record.tree.get(key) for key in keys}
    is_sharp = isinstance(posterior, SharpPosterior)
    return {
        "initial_projection": posterior.problem.initial_projection,
        "details": named(posterior.details()),
        "posterior": sharp_record(posterior.sampler) if is_sharp else gaussian_record(posterior),
    }


def _prior_record(prior: Prior, space: Discretization) -> dict[str, Any]:
    """A function is kept as its values at the degrees of freedom, which is all that was used."""
    record = {
        name: getattr(prior, name) for name in ("kind", "lower", "upper", "support", *SPECTRUM)
    }
    for name in ("lower", "upper"):
        if callable(record[name]):
            record[name] = space.interpolate(record[name])
    if callable(prior.support):
        record["support"] = space.interpolate(lambda x: np.asarray(prior.support(x), float)) > 0
    return record


def _prior_of(record: Record) -> Prior:
    limits = {name: record.tree.get(name) for name in ("lower", "upper", "support")}
    spectrum = {name: record.number(name) for name in SPECTRUM}
    return Prior(kind=record.text("kind"), **limits, **spectrum)


def bayesian_attributes(record: Record, setting: Setting) -> dict[str, Any]:
    unknowns = setting.unknowns
    estimates = dict(zip(unknowns, record.parts("estimates", len(unknowns)), strict=True))
    profiles = {
        name: series_of(estimates[name].part("profile")) for name in filter(is_history, unknowns)
    }
    sizes = _sizes(setting, profiles)
    sets = sets_of(setting.data)
    pairs = list(zip(record.parts("noise", len(sets)), sets, strict=True))
    noise = tuple(part.floats("std", data.times.shape, finite=False) for part, data in pairs)
    outliers = tuple(part.mask("outliers", data.values.shape) for part, data in pairs)
    is_list = isinstance(setting.data, tuple)
    return {
        "noise": noise if is_list else noise[0],
        "outliers": outliers if is_list else outliers[0],
        "noise_model": record.text("noise_model"),
        "mesh_error": record.number("mesh_error"),
        "priors": {name: _prior_of(part.part("prior")) for name, part in estimates.items()},
        "_posterior": DeferredPosterior(record, setting) if unknowns else None,
        "_spreads": {
            name: part.floats("std", (sizes[name],), finite=False)
            for name, part in estimates.items()
        },
        "_errors": tuple(part.number("expected_error") for part in estimates.values()),
        "_profiles": profiles,
    }


def _sizes(setting: Setting, profiles: Mapping[str, Series]) -> dict[str, int]:
    n_dofs = setting.model.space.n_dofs
    return {n: len(profiles[n].times) if n in profiles else n_dofs for n in setting.unknowns}


def calibration_record(result: Calibration) -> dict[str, Any]:
    return bayesian_record(result) | {
        "parameters": named(result.parameters),
        "parameter_std": named(result.parameter_std),
        "correlation": result.correlation,
        "log_evidence": result.log_evidence,
        "undetermined": result.undetermined,
        "nodes": [_node_record(node, result.model.space.mesh) for node in nodes_in(result)],
    }


def _node_record(node: Node | DeferredNode, mesh: Mesh) -> dict[str, Any]:
    if isinstance(node, DeferredNode):
        return node.record.tree
    return {
        "score": node.score,
        "parameters": named(node.parameters),
        "model": model_record(node.problem.model, mesh),
        "known": node.problem.given,
        "initial_projection": node.problem.initial_projection,
        "means": node.means,
    }


def calibration_attributes(record: Record, setting: Setting, build: Build | None) -> dict[str, Any]:
    attributes = bayesian_attributes(record, setting)
    parameters = numbers_in(record, "parameters")
    spreads = numbers_in(record, "parameter_std")
    count = len(parameters)
    sizes = _sizes(setting, attributes["_profiles"])
    parts = record.parts("nodes", 2 * count + 1)
    nodes: Any = tuple(DeferredNode(part, setting, sizes, build) for part in parts)
    if not count or list(spreads) != list(parameters) or not all(node.score for node in nodes[1:]):
        raise damaged("the parameters, their spreads and their nodes do not match")
    return attributes | {
        "parameters": parameters,
        "parameter_std": spreads,
        "correlation": record.floats("correlation", (count, count), finite=False),
        "log_evidence": record.number("log_evidence"),
        "undetermined": tuple(map(tuple, record.each("undetermined", list))),
        "_nodes": nodes,
        "_sensitivities": {name: sensitivity_of(name, nodes) for name in setting.unknowns},
    }
