"""The solution that follows from some values of the unknowns."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from fracinv.arrays import Floats
from fracinv.discretization.base import with_physics
from fracinv.forward.model import ForwardModel
from fracinv.inverse.experiment import Experiment
from fracinv.results.names import SOURCE_PROFILE
from fracinv.series import Series
from fracinv.spectral.rescaled import RescaledBasis, Scaling


def completed(
    experiment: Experiment, inputs: Mapping[str, Floats], profiles: Mapping[str, Series]
) -> tuple[ForwardModel, dict[str, Any]]:
    """Return the model with some recovered profiles, on its own basis, and the fields for it."""
    model = experiment.model
    fields = {**inputs, **experiment.arguments}
    if not profiles:
        return model, fields
    conditions = list(experiment.system.conditions)
    for name, sought in zip(experiment.histories, experiment.sought, strict=True):
        if sought.part is not None:
            condition, facets = conditions[sought.part]
            conditions[sought.part] = replace(condition, profile=profiles[name]), facets
            # A known initial value was projected as if the profile were 1.
            fields["initial"] = fields["initial"] - (profiles[name](0) - 1) * sought.layer
    space = with_physics(model.space, conditions=tuple(conditions))
    basis = RescaledBasis(space, model.basis, Scaling()) if model.has_modes else None
    profile = profiles.get(SOURCE_PROFILE, model.source_profile)
    return ForwardModel(space, model.memory, basis, profile), fields


def forecast(
    experiment: Experiment,
    inputs: Mapping[str, Floats],
    profiles: Mapping[str, Series],
    times: ArrayLike,
) -> Floats:
    model, fields = completed(experiment, inputs, profiles)
    return model.solve(times, **fields)
