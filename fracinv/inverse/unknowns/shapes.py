"""Unknown multiples of a few given shapes: a field's trend, and levels that were left unstated."""

import zlib
from abc import abstractmethod

import numpy as np

from fracinv.arrays import Floats
from fracinv.discretization.base import system_of
from fracinv.inverse.evolved import Evolved
from fracinv.inverse.prior import Held
from fracinv.inverse.problem import Problem
from fracinv.inverse.run import INITIAL_LEVEL
from fracinv.inverse.unknowns.columns import Columns, Products, Sums
from fracinv.inverse.unknowns.field import Field
from fracinv.inverse.unknowns.laws import Size
from fracinv.inverse.unknowns.protocol import Scales, Synthesis, Unknown
from fracinv.inverse.variant import ModeResponses
from fracinv.inverse.visible_modes import VisibleModes

# Far from a boundary its two parts cancel, and less than this share of them is rounding.
_UNFELT = 1e-6


class Shapes(Unknown):
    """Each column is the response to one of the ``(column, n_dofs)`` `drivers`."""

    is_optional = True
    # Whether the drivers are steady states, which the solution also holds at all times.
    is_steady = False
    # The unknown field that they are a part of, if any.
    field: Field | None = None

    def __init__(self, name: str, drivers: Floats) -> None:
        self.name = name
        self.laws = (name,)
        self.drivers = drivers
        # Drivers that are equal but for rounding have the same key, and are expanded only once.
        self.keys = [zlib.crc32(driver.astype(np.float32).tobytes()) for driver in drivers]

    @abstractmethod
    def course(self, responses: ModeResponses) -> Floats:
        """Return the ``(mode, time)`` responses."""

    def eigenvalues(self, scales: Scales) -> Floats:
        return np.zeros(len(self.drivers))

    def law(self, scales: Scales, held: Held) -> Size:
        return Size(float(-np.log(scales.shares(self).max() or 1.0)))

    def columns(self, responses: ModeResponses, modes: VisibleModes) -> list[Columns]:
        return [Products(modes.readings, self.course(responses).T, modes.analyze(self.drivers).T)]

    def evolved(self, evolved: Evolved, coefficients: Floats, modes: Synthesis) -> Floats:
        name = "initial" if self.field is None else self.field.name
        return evolved.to_fields(name, coefficients @ self.drivers)


class Trend(Shapes):
    """Polynomials in a `field`. Its modes vanish on a Dirichlet boundary, and these do not."""

    field: Field
    moves = True

    def __init__(self, name: str, field: Field, shapes: Floats, problem: Problem) -> None:
        solver = problem.field_system.mass_solver
        self.field = field
        self._shapes = field.unit * shapes
        super().__init__(name, np.array([solver.solve(load) for load in field.loads(self._shapes)]))

    def course(self, responses: ModeResponses) -> Floats:
        return self.field.course(responses)

    def adds_to(self, name: str) -> bool:
        return name == self.field.name

    def values(self, name: str, coefficients: Floats, modes: Synthesis) -> Floats:
        return coefficients @ self._shapes

    def inputs(self, name: str, coefficients: Floats, modes: Synthesis) -> Floats:
        return coefficients @ self.drivers

    def in_modes(
        self, coefficients: Floats, responses: ModeResponses, modes: VisibleModes
    ) -> Floats:
        return np.asarray(coefficients @ modes.analyze(self.drivers) * self.course(responses).T)


def trends_of(field: Field, problem: Problem, *, with_slopes: bool) -> list[Trend]:
    """Return a constant, and perhaps slopes. Where nothing holds the field, its modes have both."""
    system = system_of(field.basis.space)
    if not len(system.constrained) and not system.absorption.any():
        return []
    points = system.dofs.points
    slopes = ((points - points.mean(axis=0)) / np.ptp(points, axis=0)).T
    trends = [Trend(f"constant {field.name}", field, np.ones((1, len(points))), problem)]
    if with_slopes:
        trends.append(Trend(f"sloping {field.name}", field, slopes, problem))
    return trends


class InitialLevel(Shapes):
    """A uniform initial value, where none was stated."""

    moves = True

    def __init__(self, problem: Problem) -> None:
        system = problem.system
        uniform = system.mass_solver.solve(system.mass @ np.ones(system.n_dofs))
        super().__init__(INITIAL_LEVEL, uniform[None])

    def course(self, responses: ModeResponses) -> Floats:
        return responses.decays


class BoundaryLevels(Shapes):
    """The values on some `parts` of the boundary that have no stated condition.

    Each adds its steady state w. A known initial value does not move with it, so ``-S(t) w`` is
    added too.
    """

    is_steady = True

    def __init__(self, parts: tuple[object, ...], states: Floats, problem: Problem) -> None:
        super().__init__(f"levels of {parts}", states)
        self.parts = parts
        self._follows = "initial" in problem.fields
        self._patterns = problem.observation(states).T

    def course(self, responses: ModeResponses) -> Floats:
        return (self._follows - 1) * responses.decays

    def evolved(self, evolved: Evolved, coefficients: Floats, modes: Synthesis) -> Floats:
        states = coefficients @ self.drivers
        steady = states.T if evolved.is_forecast else self._patterns @ coefficients.T
        values = steady + (self._follows - 1) * evolved.to_fields("initial", states)
        return np.where(np.abs(values) > _UNFELT * np.abs(steady), values, 0)

    def columns(self, responses: ModeResponses, modes: VisibleModes) -> list[Columns]:
        courses = np.tile(np.eye(len(self.drivers)), (len(responses.variant.responses.times), 1, 1))
        return [*super().columns(responses, modes), Sums(self._patterns, courses)]
