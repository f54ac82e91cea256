"""Is the residual noise? Confident bands around a wrong model would be wrong numbers."""

from functools import partial

import numpy as np

from fracinv.arrays import Floats
from fracinv.discretization.base import Discretization, system_of
from fracinv.inverse.gaussian.evidence import maximize
from fracinv.inverse.gaussian.modal import ModalEvidence
from fracinv.inverse.gaussian.posterior import Posterior
from fracinv.inverse.gaussian.snapshot_posterior import SnapshotPosterior
from fracinv.measurements.data import SensorData, Snapshots
from fracinv.mesh.geometry import spelled

_SUSPECTS = (
    "check alpha, the coefficients, the boundary conditions and the times, or refine the mesh"
)
# The gain in log evidence from which another model is preferred.
_DECISIVE = 10.0
# The mesh error, as a multiple of that of linear elements, from which it hides another fault.
_STRAINED = 2.2
# The relative error, as the posterior estimates it, from which a field is mostly prior.
_UNDETERMINED = 0.5


def doubts_about_fit(
    posterior: Posterior, data: Snapshots | SensorData, space: Discretization
) -> list[str]:
    """Check the size of the residual, its structure, and its largest entry."""
    noise = posterior.noise
    present = ~np.isnan(posterior.residuals)
    units = posterior.fit.evidence.units
    if not data.values[present].any():
        return ["The data are all zero, so they tell nothing about the scale of the fields."]
    doubts = []
    signal = np.sqrt(
        (np.where(present, data.values, 0) ** 2).sum(axis=1) / present.sum(axis=1).clip(1)
    )
    buried = (noise > 0.8 * signal) & (signal > 0)
    if buried.any() if isinstance(data, Snapshots) else buried.mean() > 0.9:
        doubts.append(
            f"The data at t = {data.times[buried][0]:g} cannot be told from noise, so the fields "
            "are mostly a guess; check that measurement, or take another time."
        )
    errors = posterior.relative_errors()
    unknowns = posterior.fit.hyperparameters.unknowns
    if not doubts and errors.max() > _UNDETERMINED:
        doubts.append(
            f"The data hardly determine {unknowns[errors.argmax()]!r}: even its size may be wrong. "
            "Measure at other times (see suggest_times), or give that field as known."
        )
    # Below this, a residual is the rounding of data without noise.
    visible = noise > 1e-5 * units.signal.max()
    if data.noise is not None and (larger := visible & (noise > 1.3 * data.noise)).any():
        row = int(larger.argmax())
        doubts.append(
            f"The misfit at t = {data.times[row]:g} is {noise[row]:.3g} per value, above the "
            f"stated noise of {data.noise[row]:.3g}, and the larger figure was used. Unless the "
            f"noise is understated, {_SUSPECTS}."
        )
    layout = posterior.fit.hyperparameters
    if layout.fixed.mesh_error is None and layout.mesh_error(posterior.fit.theta) > _STRAINED:
        doubts.append(
            "The data fit only if the model errs far more than a mesh of this size should; "
            f"{_SUSPECTS}."
        )
    if posterior.structure() > 1:
        doubts.append(f"The residual is not noise: it has a smooth part; {_SUSPECTS}.")
    scores = np.nan_to_num(np.abs(posterior.residuals)) / noise[:, None] * visible[:, None]
    if (wild := scores > np.sqrt(2 * np.log(present.sum())) + 2.5).any():
        row, column = np.unravel_index(scores.argmax(), scores.shape)
        sensor = isinstance(data, SensorData) and f"sensor {data.names[column]!r}"
        doubts.append(
            f"{wild.sum()} residuals are outliers, the worst {scores.max():.0f} times the noise at "
            f"{sensor or spelled(space.dof_points[column])}, t = {data.times[row]:g}. Mend those "
            f"values; if they are right, {_SUSPECTS}."
        )
    if isinstance(data, Snapshots):
        doubts += _on_the_boundary(data, space, noise, signal)
    return doubts


def _on_the_boundary(
    data: Snapshots, space: Discretization, noise: Floats, signal: Floats
) -> list[str]:
    fixed = system_of(space).constrained
    if not len(fixed):
        return []
    gaps = np.sqrt(
        ((data.values[:, fixed] - system_of(space).boundary.values[fixed]) ** 2).mean(axis=1)
    )
    if not (wrong := gaps > 5 * noise + 0.02 * signal).any():
        return []
    return [
        f"The snapshot at t = {data.times[wrong][0]:g} differs from the Dirichlet values by "
        f"{gaps[wrong][0]:.3g}, far more than its noise. Those entries were ignored; check the "
        "boundary conditions."
    ]


def _rival_gains(posterior: SnapshotPosterior) -> dict[str, float]:
    """Return the gain in log evidence under a few other models."""
    fit = posterior.fit
    evidence = posterior.evidence
    observation = posterior.observation
    times = observation.data.times
    alpha = observation.model.alpha
    rivals = {}
    rival = partial(ModalEvidence, observation, evidence.summary, bias=evidence.bias)

    def scaled(eigenvalues: Floats, factor: float) -> Floats:
        return observation.kernels(factor * eigenvalues)

    for first in range(min(len(times) - 1, 3)):
        order = np.arange(len(times))
        order[first : first + 2] = first + 1, first
        name = f"the snapshots at t = {times[first]:g} and {times[first + 1]:g} swapped"
        rivals[name] = rival(order=order)
    for other in (alpha - 0.15, alpha + 0.15):
        if 0.05 < other < 2:
            rivals[f"alpha = {other:.3g}"] = rival(observation.kernels_at(other))
    for factor in (0.5, 0.75, 1.3, 2.0):
        rivals[f"{factor:g} times the diffusivity"] = rival(partial(scaled, factor=factor))
    costs = {
        name: maximize(each, fit.hyperparameters, [fit.theta], 0.1).cost
        for name, each in {**rivals, "": evidence}.items()
    }
    return {name: costs[""] - costs[name] for name in rivals}


def doubts_about_model(posterior: SnapshotPosterior) -> list[str]:
    """With as many snapshots as unknowns any model fits, but a wrong one needs unlikely fields."""
    name, gain = max(_rival_gains(posterior).items(), key=lambda item: item[1], default=("", 0.0))
    if gain < _DECISIVE:
        return []
    return [
        f"The data fit far better with {name} (by {gain:.0f} in log evidence), so the model may be "
        f"wrong; {_SUSPECTS}."
    ]
