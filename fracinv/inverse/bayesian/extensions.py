"""Parts of the model that the evidence chooses: optional unknowns, and finer histories."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from fracinv.arrays import Floats
from fracinv.inverse.linear.dense import DenseModel
from fracinv.inverse.linear.fit import Fit
from fracinv.inverse.linear.hyperparameters import Hyperparameters
from fracinv.inverse.noise.outliers import FALSE_ALARMS
from fracinv.inverse.unknowns.choice import histories_in
from fracinv.inverse.unknowns.field import Field
from fracinv.inverse.unknowns.history import History
from fracinv.inverse.unknowns.shapes import Trend

# Where fits are slow, an unknown is first tried with these log variances beside the priors as they
# are. It gets a fit only if one of them gains this much in log evidence.
_TRIED_SIZES = (0.0, -4.0, -8.0, -12.0, -16.0)
_PROMISING = 0.5
# The fields give way to it along a gentle slope, on which a rougher search would stop.
_PRECISION = 0.01
# The gain from which a trend or a finer history is taken.
_WORTHWHILE = 3.0
# A smaller share of a field is no trend. It only mimics the high modes of one like x (1 - x).
_LEAST_TREND = 0.05
_FADED = 0.5
# A history gets a piece for each time, up to this many, if the residuals are correlated at one of
# so many lags.
_MOST_PIECES = 2500
_LAGS = 12


def extended(fit: Fit, names: Sequence[str], *, may_dominate: bool = False) -> Fit:
    """Return the fit with some optional unknowns, or this one if they are not worth a search.

    If they `may_dominate` the data, the fields may have grown wild in their place.
    """
    layout = Hyperparameters(fit.model, replace(fit.held, chosen=fit.held.chosen | {*names}))
    starts = [layout.taken_from(fit.layout, fit.theta, fit.levels)]
    if (fit.model.is_slow or fit.model.is_costly) and not _promises(fit, layout, names, starts[0]):
        return fit
    if may_dominate:
        starts.append(layout.modest())
    found = Fit.best(layout, starts, _PRECISION)
    return replace(fit, layout=layout, theta=found.theta, cost=found.cost)


def simplest(fit: Fit, full: Fit, names: Sequence[str], least_gain: float) -> Fit:
    """Drop in turn each unknown of a `full` fit that gains too little, or go back to `fit`."""
    if full.gain_over(fit) < least_gain:
        return fit
    for name in names:
        held = replace(full.held, chosen=full.held.chosen - {name})
        if held.chosen != fit.held.chosen:
            simpler = full.refit(held=held, precision=_PRECISION)
            full = simpler if full.gain_over(simpler) < least_gain else full
    return full.refit().enriched()


def _promises(fit: Fit, layout: Hyperparameters, names: Sequence[str], start: Floats) -> bool:
    thetas = np.tile(start, (len(_TRIED_SIZES), 1))
    for name in names:
        thetas[:, layout.places[name].start] = _TRIED_SIZES
    least = min(fit.model.value(layout.deviations(theta), fit.levels) for theta in thetas)
    return fit.model.value(fit.layout.deviations(fit.theta), fit.levels) - least > _PROMISING


def with_trends(fit: Fit) -> Fit:
    """Give each field a constant, or slopes too, where it does not fade out at the boundary."""
    for field in fit.model.fields:
        trends = [u for u in fit.model.unknowns if isinstance(u, Trend) and u.field is field]
        if names := [trend.name for trend in trends]:
            found = simplest(fit, extended(fit, names), names[:0:-1], _WORTHWHILE)
            if (
                found is not fit
                and _share(found, trends) > _LEAST_TREND
                and not _fades(found, field)
            ):
                fit = found
    return fit


def _share(fit: Fit, trends: Sequence[Trend]) -> float:
    """Return the size of a field's trend over that of the whole field."""
    posterior = fit.posterior
    field = trends[0].field
    chosen = (trend for trend in trends if trend.name in fit.held.chosen)
    parts = [each.values(field.name, posterior.mean_of(each), posterior.modes) for each in chosen]
    square = field.squared_norms(np.sum(parts, axis=0)[None])[0]
    return float(np.sqrt(square / posterior.squared_size(field.name)))


def _fades(fit: Fit, field: Field) -> bool:
    """On a coarse mesh that mimicry is large, but far below the values beside the boundary."""
    system = field.system
    values = fit.posterior.means[field.name] - field.centre
    beside = np.intersect1d(system.mass[system.constrained].indices, system.free)
    if not len(beside):
        return False
    return bool(np.abs(values[system.constrained]).mean() < _FADED * np.abs(values[beside]).mean())


def with_finer_histories(fit: Fit) -> Fit:
    """Give a history a knot for each time, if what it leaves of the readings is no white noise."""
    problem = fit.problem
    histories = [unknown for unknown in fit.model.unknowns if isinstance(unknown, History)]
    pieces = min(int(np.count_nonzero(problem.data.times)), _MOST_PIECES)
    if not histories or pieces < len(histories[0].knots.times) or fit.is_exact or _is_white(fit):
        return fit
    model = fit.model
    assert isinstance(model, DenseModel)
    anew = {each.name: each for each in histories_in(problem, pieces)}
    model = model.with_columns([anew.get(each.name, each) for each in model.unknowns])
    finer = fit.refit(model, afresh=True).enriched()
    return finer if finer.gain_over(fit) > _WORTHWHILE else fit


def _is_white(fit: Fit) -> bool:
    """The test of Box and Pierce: n times the squared correlations of n scores sum to a χ²."""
    present = fit.problem.present.T
    scores = fit.scores.T[present]
    correlations = [scores[lag:] @ scores[:-lag] / (scores @ scores) for lag in range(1, _LAGS + 1)]
    return bool(chdtrc(_LAGS, len(scores) * np.square(correlations).sum()) > FALSE_ALARMS)
