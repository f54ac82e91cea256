"""What the mesh may change of the readings, as further noise with the shape of that change."""

import numpy as np

from fracinv.arrays import Floats
from fracinv.inverse.evolved import Evolved
from fracinv.inverse.prior import Held
from fracinv.inverse.problem import Problem
from fracinv.inverse.refined import RICHARDSON
from fracinv.inverse.unknowns.columns import Products
from fracinv.inverse.unknowns.field import Field
from fracinv.inverse.unknowns.laws import Belief, Size
from fracinv.inverse.unknowns.protocol import MESH_ERROR, InEachMode, Scales, Synthesis, Unknown
from fracinv.inverse.variant import ModeResponses
from fracinv.inverse.visible_modes import VisibleModes

# The median of the mesh's error, as a multiple of that of linear elements, and its log's deviation.
MESH_ERROR_MEDIAN = 0.3
MESH_ERROR_SPREAD = 0.7
_BELIEF = Belief(0.0, 2 * MESH_ERROR_SPREAD, -11.6, 4.6)
# In a dense model, modes beyond this many are too faint in the readings for their error to count.
WITH_MESH_ERROR = 40
# Beyond this many sensors, their errors between the nodes are left to the noise.
_MOST_SENSORS = 400
# Without modes, so many columns of a field are compared with those on a finer mesh.
_WITH_REFINEMENT = 150


def mesh_error_law(held: Held) -> Size:
    log_guess = 2 * np.log(MESH_ERROR_MEDIAN)
    given = None if held.mesh_error is None else 2 * np.log(max(held.mesh_error, 1e-100))
    return Size(log_guess, _BELIEF.unless_held(None if given is None else given - log_guess))


class ModeError(InEachMode):
    """The change of one input's response if each eigenvalue is off, or else each coefficient.

    That of an unknown `field` has the size of its prior. It would simply take up an error of its
    coefficients, so only known inputs have those.
    """

    def __init__(
        self, index: int, count: int | None, *, of_eigenvalue: bool, field: Field | None = None
    ) -> None:
        self.name = f"error of the {'eigenvalues' if of_eigenvalue else 'coefficients'} {index}"
        self.laws = (MESH_ERROR,) if field is None else (MESH_ERROR, field.name)
        self._index = index
        self._count = count
        self._of_eigenvalue = of_eigenvalue
        self._field = field

    def eigenvalues(self, scales: Scales) -> Floats:
        return scales.eigenvalues[: self._count]

    def course(self, responses: ModeResponses) -> Floats:
        sizes = responses.sizes[:, self._index, None]
        if self._of_eigenvalue:
            return np.asarray(sizes * responses.changes[:, :, self._index])
        return np.asarray(sizes * responses.errors[:, None] * responses.values[:, :, self._index])

    def columns(self, responses: ModeResponses, modes: VisibleModes) -> list[Products]:
        courses = self.course(responses).T
        count = len(modes.prior.eigenvalues[: self._count])
        mixing = None if self._field is None else self._field.mixing(modes)
        if mixing is None:
            return [Products(modes.readings, courses[:, :count])]
        return [Products(modes.readings, courses, mixing[:, :count])]


class SensorError(Unknown):
    """A sensor's error between the nodes follows the curvature there, once for each dimension.

    The solution is that of some ``(input, n_dofs)`` fields.
    """

    name = "error between the nodes"
    laws = (MESH_ERROR,)

    def __init__(self, problem: Problem, fields: Floats) -> None:
        self._dim = problem.system.dim
        self._fields = fields
        self._patterns = np.eye(problem.values.shape[1])

    def eigenvalues(self, scales: Scales) -> Floats:
        return np.zeros(len(self._patterns))

    def columns(self, responses: ModeResponses, modes: VisibleModes) -> list[Products]:
        weights = modes.analyze(self._fields) * responses.errors
        in_modes = np.einsum("mti,im->mt", responses.values[:, :, -len(weights) :], weights)
        return [Products(self._patterns, self._dim * (modes.readings @ in_modes).T)]


class RefinementError(Unknown):
    """Without modes: what a finer mesh changes of a field's first columns, under its prior."""

    def __init__(self, field: Field) -> None:
        self.name = f"error of {field.name}"
        self.laws = (MESH_ERROR, field.name)
        self._field = field

    def eigenvalues(self, scales: Scales) -> Floats:
        return scales.eigenvalues[:_WITH_REFINEMENT]

    def evolved(self, evolved: Evolved, coefficients: Floats, modes: Synthesis) -> Floats | None:
        return refinement_of(self._field, evolved, coefficients, len(modes.eigenvalues), modes)


def refinement_of(
    unknown: Unknown, evolved: Evolved, coefficients: Floats, count: int, modes: Synthesis
) -> Floats | None:
    """Return the error of the responses to the first of an unknown's `count` coefficients."""
    if evolved.is_forecast:
        return None
    rows = np.pad(coefficients, [(0, 0), (0, count - coefficients.shape[1])])
    fine, coarse = (
        unknown.evolved(each, rows, modes) for each in (evolved.refined or evolved, evolved)
    )
    assert fine is not None and coarse is not None
    return RICHARDSON * (fine - coarse) / MESH_ERROR_MEDIAN


class ReadingError(Unknown):
    """Without modes: what a finer mesh changes of the readings, with the unknowns as they are."""

    name = "error of the readings"
    laws = (MESH_ERROR,)

    def __init__(self, coarse: Evolved, fine: Evolved) -> None:
        self._error = RICHARDSON * (fine.readings - coarse.readings) / MESH_ERROR_MEDIAN

    def eigenvalues(self, scales: Scales) -> Floats:
        return np.zeros(1)

    def evolved(self, evolved: Evolved, coefficients: Floats, modes: Synthesis) -> Floats | None:
        return None if evolved.is_forecast else self._error[:, :, None] * coefficients[:, 0]


def refinement_errors(evolved: Evolved, fields: list[Field]) -> list[Unknown]:
    """The error of the readings holds that of all unknowns but the `fields`."""
    if evolved.refined is None:
        return []
    return [ReadingError(evolved, evolved.refined), *map(RefinementError, fields)]


def mesh_errors(
    problem: Problem, fields: list[Field], count: int | None, estimate: Floats | None = None
) -> list[Unknown]:
    """Return the errors of the lowest `count` modes, or of all, and those at the sensors.

    The latter follow what is known, and any ``(field, n_dofs)`` `estimate` of the unknown fields.
    """
    if not problem.has_modes:
        return []
    errors: list[Unknown] = [
        ModeError(field.index, count, of_eigenvalue=True, field=field) for field in fields
    ]
    for index in len(fields) + np.arange(len(problem.inputs)):
        errors += [ModeError(int(index), count, of_eigenvalue=each) for each in (True, False)]
    known = [*([] if estimate is None else estimate), *problem.inputs.values()]
    has_sensors = not problem.observation.is_identity
    if known and has_sensors and problem.values.shape[1] <= _MOST_SENSORS:
        errors.append(SensorError(problem, np.array(known)))
    return errors
