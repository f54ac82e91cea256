"""An unknown profile in time, of the source or of a boundary condition, as a sum of cosines."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from fracinv.arrays import Floats
from fracinv.forward.courses import Course, Hats
from fracinv.inverse.evolved import Evolved
from fracinv.inverse.prior import Held, Prior
from fracinv.inverse.problem import Problem
from fracinv.inverse.unknowns.columns import Span, Sums
from fracinv.inverse.unknowns.field import FLAT
from fracinv.inverse.unknowns.hats import HatResponses
from fracinv.inverse.unknowns.knots import Knots
from fracinv.inverse.unknowns.laws import GUESSED_SMOOTHNESS, Flat, PowerLaw, log_variance_guess
from fracinv.inverse.unknowns.mesh_error import WITH_MESH_ERROR, refinement_of
from fracinv.inverse.unknowns.protocol import MESH_ERROR, Recovered, Scales, Synthesis, Unknown
from fracinv.inverse.variant import ModeResponses, Variant
from fracinv.inverse.visible_modes import VisibleModes


class History(Recovered):
    """Its values are those at the `knots`. Cosine j has the prior of an eigenvalue ``low j²``."""

    def __init__(self, problem: Problem, name: str, knots: Knots) -> None:
        sought = problem.sought[problem.histories.index(name)]
        self.name = name
        self.laws = (name,)
        self.knots = knots
        self.centre = sought.level
        self._direct = sought.drive.direct
        self._problem = problem
        self._sought = sought
        self._span: Span | None = None
        self._last: tuple[Variant, Floats] | None = None

    @cached_property
    def _hats(self) -> HatResponses:
        return HatResponses(self._problem, self._sought, self.knots.times)

    def eigenvalues(self, scales: Scales) -> Floats:
        return scales.low_eigenvalue * np.arange(self.knots.cosines.shape[1]) ** 2

    def law(self, scales: Scales, held: Held) -> PowerLaw:
        """Nothing is assumed of the constant."""
        low = scales.low_eigenvalue
        eigenvalues = self.eigenvalues(scales)
        shares = scales.shares(self)
        if not shares[0]:  # A history that no reading sees has no size of its own.
            shares = np.ones(len(shares))
        flat = Flat(low / 2, FLAT / np.sqrt(shares[0]))
        guess = log_variance_guess(eigenvalues, shares, low)
        return PowerLaw(guess, low, 1, held.prior(self.name), flat, eigenvalues[-1])

    def courses(self, variant: Variant) -> tuple[Floats, Floats, Floats]:
        """Return patterns, their ``(time, pattern, cosine)`` courses, and those of their errors."""
        undrifted = replace(variant, drift=0.0)
        last = self._last
        if last is None or vars(last[0]) != vars(undrifted):
            eigenvalues, weights = self._hats.modes(undrifted, self._problem.observation)
            self._span = self._span or Span(weights[0], self._problem.observation.gains)
            weights = self._span.coordinates(weights)
            shifted = eigenvalues * (1 - variant.eigenvalue_error(eigenvalues))
            both = [self._hats.summed(undrifted, each, weights) for each in (eigenvalues, shifted)]
            last = self._last = undrifted, np.array(both) @ self.knots.cosines
        assert self._span is not None
        values, shifted = last[1]
        return self._span.patterns, values, shifted - values

    def columns(self, responses: ModeResponses, modes: VisibleModes) -> list[Sums]:
        """The drift is a share of the mesh's error. Taken as linear, it needs no new responses."""
        patterns, values, errors = self.courses(responses.variant)
        return [Sums(patterns, values + responses.variant.drift * errors)]

    def evolved(self, evolved: Evolved, coefficients: Floats, modes: Synthesis) -> Floats:
        of_hats = evolved.to_history(
            self.name, Course(Hats(self.knots.times), self._sought.drive.is_flux)
        )
        return np.asarray(of_hats @ (self.knots.cosines @ coefficients.T))

    def adds_to(self, name: str) -> bool:
        """An unknown initial value moves with the first value, so that it meets the condition."""
        return name == self.name or (name == "initial" and bool(self._direct.any()))

    def values(self, name: str, coefficients: Floats, modes: Synthesis) -> Floats:
        at_knots = coefficients @ self.knots.cosines.T
        return at_knots if name == self.name else np.outer(at_knots[:, 0], self._direct)

    def at_nodes(self, coefficients: Floats, responses: ModeResponses) -> Floats:
        eigenvalues, fields = self._hats.modes(responses.variant, lambda fields: fields)
        (solutions,) = self._hats.summed(responses.variant, eigenvalues, fields)
        return np.asarray(coefficients @ self.knots.cosines.T @ solutions.T)

    def squared_norms(self, rows: Floats) -> Floats:
        return self.knots.mean_over_time(rows**2)

    def squared_size(self, change: Floats) -> float:
        """A value that stays at its level is measured against the size of the data."""
        gain = np.abs(self._direct).max()
        least = self._problem.size / gain if gain else 0.0
        return float(max(self.squared_norms(change), least**2))

    def interpolation_error(self, change: Floats) -> Floats:
        return self.knots.error_of_lines(change)


class HistoryError(Unknown):
    """The mesh's error in the response to a history's first cosines.

    They keep the deviations of the first guess. The learned ones may be far larger than the
    history itself, since cosines can cancel.
    """

    def __init__(self, history: History) -> None:
        self.name = f"error of {history.name}"
        self.laws = (MESH_ERROR, self.name)
        self._history = history

    def eigenvalues(self, scales: Scales) -> Floats:
        return self._history.eigenvalues(scales)[:WITH_MESH_ERROR]

    def law(self, scales: Scales, held: Held) -> PowerLaw:
        low = scales.low_eigenvalue
        first = self._history.law(scales, Held())
        scale, smoothness, shift = first.numbers(np.array([0.0, GUESSED_SMOOTHNESS, 0.0]))
        prior = Prior(scale=scale, smoothness=smoothness, shift=shift)
        return PowerLaw(0.0, low, 1, prior, first.flat._replace(below=-np.inf))

    def evolved(self, evolved: Evolved, coefficients: Floats, modes: Synthesis) -> Floats | None:
        count = self._history.knots.cosines.shape[1]
        return refinement_of(self._history, evolved, coefficients, count, modes)

    def columns(self, responses: ModeResponses, modes: VisibleModes) -> list[Sums]:
        patterns, _, errors = self._history.courses(responses.variant)
        return [Sums(patterns, errors[:, :, :WITH_MESH_ERROR])]
