"""The one place that chooses an algorithm: mode by mode, or one dense system."""

from collections.abc import Sequence

import numpy as np

from fracinv.arrays import Floats
from fracinv.inverse.evolved import Evolved
from fracinv.inverse.known_response import KnownResponse
from fracinv.inverse.linear.dense import DenseModel
from fracinv.inverse.linear.dense_posterior import DensePosterior
from fracinv.inverse.linear.hyperparameters import Hyperparameters
from fracinv.inverse.linear.modal import FIT_TOLERANCE, ModalModel, drivers_of, filled
from fracinv.inverse.linear.modal_posterior import ModalPosterior
from fracinv.inverse.linear.model import LinearModel
from fracinv.inverse.linear.posterior import Posterior
from fracinv.inverse.problem import Problem
from fracinv.inverse.snapshot_modes import SnapshotModes
from fracinv.inverse.time_basis import TimeBasis
from fracinv.inverse.unknowns.choice import LARGE
from fracinv.inverse.unknowns.field import Field
from fracinv.inverse.unknowns.mesh_error import (
    WITH_MESH_ERROR,
    ModeError,
    SensorError,
    mesh_errors,
    refinement_errors,
)
from fracinv.inverse.unknowns.protocol import InEachMode, Unknown
from fracinv.inverse.unknowns.shapes import Shapes
from fracinv.inverse.variant import Variant
from fracinv.inverse.visible_modes import ALL_UP_TO, VisibleModes
from fracinv.linalg.pencil import typical_quotient
from fracinv.measurements.noise import Noise

# The relative error to which a Krylov basis resolves a final mean, far below any error bar.
MEAN_TOLERANCE = 1e-4
# On a large mesh it follows the error bars, and is mostly above this.
_EXPECTED_WHEN_LARGE = 1.5e-3
# Probes count the modes. More of them count better, and each costs as much as a snapshot.
_PROBES = 4
_PROBES_WHEN_LARGE = 2
# About so many modes rise above usual noise, by dimension. A Krylov space whose shift lies far
# below their eigenvalues needs several times the vectors.
_USUALLY_RESOLVED = {1: 12, 2: 220, 3: 400}
# Cells of half the typical size are no grading.
_UNEVEN_CELLS = 4.0
# Where the nodes' masses span this ratio, their even noise is far from even in the modes.
_GRADED = 1e5


def _is_modal(problem: Problem, unknowns: Sequence[Unknown]) -> bool:
    """Each mode stands alone in whole snapshots, if the prior has the model's own modes."""
    fields = [unknown for unknown in unknowns if isinstance(unknown, Field)]
    masses = problem.system.mass.diagonal()[problem.system.free]
    is_graded = len(masses) <= ALL_UP_TO and masses.max() > _GRADED * masses.min()
    return (
        bool(fields)
        and not is_graded
        and all(field.basis is problem.basis for field in fields)
        and all(isinstance(unknown, InEachMode | Shapes) for unknown in unknowns)
        and problem.has_whole_snapshots
    )


def linear_model(
    problem: Problem,
    unknowns: Sequence[Unknown],
    noise: Noise,
    *,
    basis: TimeBasis | None = None,
    tolerance: float = FIT_TOLERANCE,
    n_modes: int | None = None,
    grow: bool = True,
    stand_ins: Floats | None = None,
    evolved: Evolved | None = None,
) -> LinearModel:
    """Return the model of some unknowns, and of the mesh's error beside any field or history.

    `tolerance` is that of the first modes of whole snapshots, and `stand_ins` fill their gaps.
    `n_modes` and `grow` choose the `VisibleModes` of other readings. A nonlinear problem is linear
    about the runs that were `evolved`.
    """
    system = problem.system
    basis = basis or TimeBasis.of(problem, [problem.model.memory])
    fields = [unknown for unknown in unknowns if isinstance(unknown, Field)]
    if _is_modal(problem, unknowns):
        is_large = len(system.free) >= LARGE
        snapshots = SnapshotModes(
            filled(problem, stand_ins),
            basis,
            noise,
            probes=_PROBES_WHEN_LARGE if is_large else _PROBES,
            extra=list(drivers_of(unknowns).values()),
            least_scale=system.eigenvalue_of_mode(_USUALLY_RESOLVED[system.dim]),
            tolerance=_EXPECTED_WHEN_LARGE if is_large else MEAN_TOLERANCE,
        )
        return modal_model(problem, unknowns, snapshots, tolerance)
    if fields:
        modes = VisibleModes.of(problem, fields[0].basis, n_modes, grow=grow)
    else:  # The modes then serve the mesh's error and the levels alone.
        has_shapes = any(isinstance(unknown, Shapes) for unknown in unknowns)
        has_shapes &= problem.has_modes
        count = None if has_shapes else WITH_MESH_ERROR * bool(problem.histories)
        modes = VisibleModes.of(problem, problem.basis, count, grow=has_shapes)
    errors = mesh_errors(problem, fields, WITH_MESH_ERROR) if problem.unknowns else []
    variant = Variant(problem.responses(basis.times), system, fineness=_fineness(problem))
    known = KnownResponse(problem, variant.responses, evolved)
    if grow and problem.unknowns and problem.is_linear and known.evolved:
        errors = refinement_errors(known.evolved, fields)
    return DenseModel(problem, [*unknowns, *errors], modes, basis, noise, variant, known)


def modal_model(
    problem: Problem,
    unknowns: Sequence[Unknown],
    snapshots: SnapshotModes,
    tolerance: float = FIT_TOLERANCE,
) -> ModalModel:
    fields = [unknown for unknown in unknowns if isinstance(unknown, Field)]
    errors = mesh_errors(problem, fields, None)
    variant = Variant(snapshots.responses, problem.system)
    modes = snapshots.pilot_modes(variant, tolerance)
    return ModalModel.on(problem, [*unknowns, *errors], snapshots, variant, modes)


def with_problem(model: LinearModel, problem: Problem, n_modes: int | None) -> LinearModel:
    """Return the model of other values, whose gaps may be too large to keep the modes apart."""
    if isinstance(model, DenseModel) or problem.has_whole_snapshots:
        return model.with_problem(problem)
    unknowns = [each for each in model.unknowns if not isinstance(each, ModeError | SensorError)]
    return linear_model(problem, unknowns, model.noise, n_modes=n_modes)


def posterior_of(layout: Hyperparameters, theta: Floats, tolerance: float) -> Posterior:
    if isinstance(layout.model, ModalModel):
        return ModalPosterior(layout.model, layout, theta, tolerance)
    assert isinstance(layout.model, DenseModel)
    return DensePosterior(layout.model, layout, theta)


def _fineness(problem: Problem) -> float:
    """Cells that grow far from the sensors spoil the eigenvalues, but not the readings.

    Allowing for those errors mode by mode would excuse any wrong model.
    """
    system = problem.system
    read = problem.observation.matrix[problem.present.any(axis=0)].indices
    seen = np.intersect1d(read, system.free)
    if not len(seen):
        return 1.0
    quotients = system.stiffness.diagonal()[seen] / system.mass.diagonal()[seen]
    typical = typical_quotient(quotients, system.dim)
    return max(typical / system.cell_eigenvalue / _UNEVEN_CELLS, 1.0)
