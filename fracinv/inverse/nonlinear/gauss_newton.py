"""Fits the model that is linear about a point, and moves that point to the posterior's mean.

With the readings F and their slopes G at the point x, the data of that model are ``d - F + G x``.
Far from the data it errs, and the evidence would excuse that with a wild coefficient. So a
coefficient's prior keeps its first guess, and the mesh is taken as exact, until a step is short.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from fracinv.arrays import Floats
from fracinv.errors import collected_warnings
from fracinv.inverse.bayesian.extensions import extended
from fracinv.inverse.bayesian.inference import first_fit
from fracinv.inverse.bayesian.levels import DECISIVE, refuse_levels, with_levels
from fracinv.inverse.evolved import Evolved
from fracinv.inverse.linear.algorithms import linear_model
from fracinv.inverse.linear.dense import DenseModel
from fracinv.inverse.linear.fit import ROUGH, Fit
from fracinv.inverse.prior import Held
from fracinv.inverse.problem import Problem
from fracinv.inverse.run import INITIAL_LEVEL, Run, completed
from fracinv.inverse.unknowns.choice import unknowns_of
from fracinv.inverse.unknowns.coefficient import Coefficient
from fracinv.inverse.unknowns.mesh_error import ReadingError, refinement_errors
from fracinv.inverse.unknowns.protocol import Unknown
from fracinv.progress import report

# The coefficients of each unknown that `moves`, by its name.
Point = Mapping[str, Floats]

_MOST_STEPS = 30
# The numbers of a prior's entries that may keep their first guess.
_WHOLE_PRIOR = 3
_VARIANCE_ALONE = 1
# No step changes a logarithm by more than the first of these, and a short one by the second.
_LONGEST = 2.0
_SHORT = 1.0
# A step is halved, at most so often, while it loses this share of the gain that it promises.
_MOST_HALVINGS = 8
_LOST = 0.7
# The point has arrived once a step would gain less than this in the log likelihood, and move each
# unknown by less than this share of its band.
_SMALL_GAIN = 0.5
_OF_THE_BAND = 0.15
# So has a point whose step must be cut, though it would gain less than this.
_STALLED = 2.0


class GaussNewton:
    def __init__(self, problem: Problem, held: Held) -> None:
        self._problem = problem
        self._held = held
        self._point: Point = {}
        self._n_steps = 0
        self._has_stalled = False

    def fitted(self, improved: Callable[[Fit], Fit]) -> Fit:
        """Converge, let the fit be `improved` in its noise, and converge again."""
        held = replace(self._held, guessed=dict.fromkeys(self._problem.unknowns, _WHOLE_PRIOR))
        first = first_fit(self._first_model(), held)
        fit = self._converged(first)
        if "initial" in self._problem.unstated:
            self._require_zero_start(first, fit)
        if not fit.settled or fit.held.guessed:
            with_levels(first)  # It refuses, if the cause is a boundary that was left unstated.
        return self._until(improved(fit), _is_slight).refit() if fit.settled else fit

    def _converged(self, first: Fit) -> Fit:
        fit = self._until(first, lambda each, step: self._length(each, step) < _SHORT)
        fit = self._until(_released(self._stepped(fit) or fit), _is_slight)
        return _tamed(_released(fit)) if fit.settled else fit

    def _require_zero_start(self, first: Fit, fit: Fit) -> None:
        """A linear model can only hint at a level. An iteration with it must confirm that."""
        hinted, later = (
            extended(each, [INITIAL_LEVEL], may_dominate=True) for each in (first, fit)
        )
        if max(hinted.gain_over(first), later.gain_over(fit)) < DECISIVE:
            return
        other = copy.copy(self)
        other._point = {}
        other._n_steps = _MOST_STEPS // 2
        rival = other._converged(
            first.refit(held=replace(first.held, chosen=frozenset([INITIAL_LEVEL])))
        )
        if rival.settled and (not fit.settled or rival.log_evidence > fit.log_evidence + DECISIVE):
            refuse_levels(rival)

    def _first_model(self) -> DenseModel:
        problem = self._problem
        coefficients = [Coefficient.of(problem, name, self._held) for name in problem.coefficients]
        found = problem.centres() | {each.name: each.centre for each in coefficients}
        evolved = Evolved(problem, completed(problem.runs, found), problem.data.times)
        unknowns = unknowns_of(problem, self._held, problem.basis)
        unknowns += [each.by_visibility(evolved) for each in coefficients]
        unknowns = self._linearised(unknowns, {}, found, evolved)
        n_modes = self._held.n_modes
        model = linear_model(problem, unknowns, problem.noise, n_modes=n_modes, evolved=evolved)
        assert isinstance(model, DenseModel)
        return model

    # A calibration has its parameters in the point too, and changes the next four.

    def _runs(self, point: Point) -> Sequence[Run]:
        return self._problem.runs

    def _linearised(
        self, unknowns: list[Unknown], point: Point, found: Mapping[str, Any], evolved: Evolved
    ) -> list[Unknown]:
        return unknowns

    def _target(self, fit: Fit) -> Floats:
        return fit.posterior.most_probable[0]

    def _length(self, fit: Fit, step: Point) -> float:
        """Return the largest change of a logarithm."""
        row = row_of(fit, step)[None]
        each = [fit.posterior.summed(name, row) for name in self._problem.coefficients]
        return float(np.abs(each).max(initial=0))

    def _start_and_step(self, fit: Fit) -> tuple[Point, Point]:
        """Modes that were added start from zero."""
        target = point_of(fit, self._target(fit))
        old = {name: self._point.get(name, np.zeros(0)) for name in target}
        start = {name: np.pad(own, (0, len(target[name]) - len(own))) for name, own in old.items()}
        return start, {name: target[name] - start[name] for name in target}

    def _until(self, fit: Fit, has_arrived: Callable[[Fit, Point], bool]) -> Fit:
        while not has_arrived(fit := _tamed(fit), self._start_and_step(fit)[1]):
            if (further := self._stepped(fit)) is None:
                return replace(fit, settled=False)
            fit = further
            if self._has_stalled:
                break
        return fit

    def _stepped(self, fit: Fit) -> Fit | None:
        """The share t of a step that changes the readings by c promises ``t (2 - t) ‖c‖²``."""
        if self._n_steps == _MOST_STEPS:
            return None
        self._n_steps += 1
        report("linearising", self._n_steps)
        problem = fit.problem
        model = dense(fit)
        start, step = self._start_and_step(fit)
        change = _change(fit, step)
        residuals = problem.values - model.predicted(self._target(fit))
        at_rest = problem.at_rest()
        share = _LONGEST / max(self._length(fit, step), _LONGEST)
        for _ in range(_MOST_HALVINGS):
            point = {name: start[name] + share * step[name] for name in start}
            row = row_of(fit, point)
            found = fit.posterior.found(row)
            with suppress(ValueError, ArithmeticError), collected_warnings():
                evolved = Evolved(problem, completed(self._runs(point), found), problem.data.times)
                error = evolved.readings - at_rest - model.predicted(row)
                promised = residuals + (1 - share) * change
                lost = fit.squared_scores(promised - error) - fit.squared_scores(promised)
                gain = share * (2 - share) * fit.squared_scores(change)
                if lost < _LOST * gain + 2 * _SMALL_GAIN:
                    break
            share /= 2
        else:
            return None
        self._point = point
        self._has_stalled = share < 1 and fit.squared_scores(change) < 2 * _STALLED
        unknowns = self._linearised(list(model.unknowns), point, found, evolved)
        return fit.refit(model.linearised(unknowns, evolved, point), precision=ROUGH).enriched()


def dense(fit: Fit) -> DenseModel:
    assert isinstance(fit.model, DenseModel)
    return fit.model


def point_of(fit: Fit, row: Floats) -> Point:
    return {each.name: row[place] for each, place in fit.posterior.places.items() if each.moves}


def row_of(fit: Fit, point: Point) -> Floats:
    return dense(fit).flat({each: point[each.name] for each in fit.layout.unknowns if each.moves})


def _released(fit: Fit) -> Fit:
    """Learn every prior, and allow for the mesh's error at the present point."""
    model = dense(fit)
    assert model.known.evolved is not None
    others = [each for each in model.unknowns if not isinstance(each, ReadingError)]
    model = model.with_columns([*others, *refinement_errors(model.known.evolved, [])])
    return fit.refit(model, held=replace(fit.held, guessed={})).enriched()


def _tamed(fit: Fit) -> Fit:
    """A coefficient that asks for all the variance allowed makes up for a fault of the model."""
    layout = fit.layout
    is_wild = layout.free & (fit.theta > layout.upper - 1e-6)
    wild = {
        name: _VARIANCE_ALONE
        for name in fit.problem.coefficients
        if is_wild[layout.places[name].start]
    }
    return fit.refit(held=replace(fit.held, guessed={**fit.held.guessed, **wild})) if wild else fit


def _change(fit: Fit, step: Point) -> Floats:
    return dense(fit).predicted(row_of(fit, step)) - dense(fit).by_known


def _is_slight(fit: Fit, step: Point) -> bool:
    posterior = fit.posterior
    row = row_of(fit, step)[None]
    return fit.squared_scores(_change(fit, step)) < 2 * _SMALL_GAIN and all(
        own.squared_norms(posterior.summed(name, row))[0]
        <= _OF_THE_BAND**2 * posterior.total_variances[name]
        for name, own in posterior.recovered.items()
    )
