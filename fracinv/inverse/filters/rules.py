"""Rules that choose a filter's μ from the data."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fracinv.arrays import Floats, Indices
from fracinv.errors import FracinvError
from fracinv.inverse.filters.factors import Filter
from fracinv.inverse.filters.singular import Spectrum

RULES = {
    "discrepancy": "the discrepancy principle",
    "gcv": "generalised cross-validation",
    "lcurve": "the L-curve",
}

# Whatever the units, a filter acts somewhere among these powers of ten.
_DECADES = np.arange(-120.0, 121.0)
# Singular values below this are out of their reach.
_FAINTEST = 1e-45
# It acts where a decade changes one of so many sampled factors. Towards small μ a tiny change
# counts, since the misfit of precise data is tiny too.
_SAMPLED_TERMS = 64
_FIRST_CHANGE = 1e-11
_LAST_CHANGE = 1e-3
# Below this share of the largest singular value, the data hold only rounding.
_ROUNDING = 1e-14
_POINTS_PER_DECADE = 10
# A boundary is found to this difference in log μ, and an optimum with so many further points.
_PRECISION = 1e-9
_ZOOMED_POINTS = 41
# Cross-validation is the ratio of two vanishing numbers once less of the noise is left than this.
_LEAST_FREEDOM = 0.05
# An optimum must beat the score of no solution at all by this share.
_DISTINCT = 1e-3
# Points of the L-curve that are closer than this, in natural logarithms, count as one.
_SAME_POINT = 1e-3
# A corner bends with at most this radius in those units, and turns by at least this angle.
_WIDEST_CORNER = 2.0
_LEAST_TURN = np.radians(30)


@dataclass(frozen=True)
class Choice:
    """Where a rule finds no answer, `failure` says why, and what was taken instead."""

    mu: float
    failure: str | None = None


@dataclass(frozen=True, eq=False)
class Path:
    """The filtered solutions for all μ, which regularise more as μ grows."""

    spectrum: Spectrum
    method: Filter

    def factors(self, mu: float) -> Floats:
        return self.spectrum.factors(self.method, mu)

    @cached_property
    def mus(self) -> Floats:
        """Ascending values over the whole range in which the filter acts; none if it never does."""
        singular = self.spectrum.singular
        seen = np.flatnonzero(singular >= _ROUNDING * singular.max())
        ranks = np.linspace(0, len(seen) - 1, _SAMPLED_TERMS).astype(int)
        sample = seen[np.argsort(singular[seen])[ranks]]
        factors = np.array([self._sampled(sample, 10**power) for power in _DECADES])
        changes = np.abs(np.diff(factors, axis=0)).max(axis=1)
        if not (changes > _LAST_CHANGE).any():
            return np.zeros(0)
        low = _DECADES[:-1][changes > _FIRST_CHANGE][0]
        high = _DECADES[1:][changes > _LAST_CHANGE][-1]
        return np.logspace(low, high, int(high - low) * _POINTS_PER_DECADE + 1)

    def _sampled(self, terms: Indices, mu: float) -> Floats:
        """Return some factors, or NaN at a μ so extreme that a caller's filter fails."""
        try:
            return self.method(self.spectrum.singular[terms], self.spectrum.eigenvalues[terms], mu)
        except FracinvError:
            return np.full(len(terms), np.nan)

    def require_range(self) -> None:
        if self.spectrum.singular.max() < _FAINTEST:
            raise FracinvError(
                "The unknown fields leave no trace in the solution at these times, so no rule can "
                "choose mu; measure earlier (see suggest_times), or check the units of the times."
            )
        if not len(self.mus):
            self.factors(1.0)  # A filter that fails everywhere says why.
        if not len(self.mus) or self.factors(self.mus[0]).sum() < self.factors(self.mus[-1]).sum():
            raise FracinvError(
                "A rule needs a filter whose factors fall as mu grows; write it so, for instance "
                "with 1 / mu for a number of steps, or give mu as the parameter."
            )

    def points(self, mus: Floats) -> Floats:
        """Return the ``(2, mu)`` norms of the misfit and of the solution."""
        spectrum = self.spectrum
        pairs = [(spectrum.misfit(each), spectrum.norm(each)) for each in map(self.factors, mus)]
        return np.reshape(pairs, (-1, 2)).T

    def noise_in_solution(self, mu: float) -> float:
        """Estimate its norm from the data alone.

        A misfit is noise and bias, so the μ with the least bias gives the least level of noise.
        """
        spectrum = self.spectrum
        levels = [
            spectrum.misfit(factors) / spectrum.noise_in_misfit(factors)
            for factors in map(self.factors, self.mus)
            if spectrum.freedom(factors) >= _LEAST_FREEDOM
        ]
        return min(levels, default=0.0) * spectrum.noise_in_solution(self.factors(mu))

    def centred(self, mu: float) -> float:
        """Move μ to the middle of the range that gives the same factors.

        At the edge of a truncation's range, rounding would decide whether a mode is kept.
        """
        factors = self.factors(mu)

        def is_same(other: float) -> bool:
            return np.array_equal(self.factors(other), factors)

        ends = [_last(is_same, mu, end) for end in self.mus[[0, -1]]]
        return float(np.sqrt(ends).prod())


def _last(holds: Callable[[float], bool], inside: float, outside: float) -> float:
    """Bisect in log μ for the last value from `inside` towards `outside` for which a test holds."""
    while abs(np.log(outside / inside)) > _PRECISION:
        middle = float(np.sqrt(inside) * np.sqrt(outside))
        if holds(middle):
            inside = middle
        else:
            outside = middle
    return inside


def by_discrepancy(path: Path, noise: float, tau: float) -> Choice:
    """Take the largest μ whose misfit is at most τ times the norm of the noise."""
    spectrum = path.spectrum

    def misfit(mu: float) -> float:
        return spectrum.misfit(path.factors(mu), path.method.discrepancy_power)

    if spectrum.misfit(np.zeros_like(spectrum.singular)) <= tau * noise:
        return Choice(
            path.mus[-1],
            "the data cannot be told from the stated noise, so the largest mu was taken and "
            "nothing was recovered. Check the noise, or measure at other times",
        )
    misfits = np.array([misfit(mu) for mu in path.mus])
    goal = tau * noise
    failure = None
    if misfits.min() > goal:
        goal = tau * misfits.min()
        failure = (
            f"no mu brings the misfit below {misfits.min() / noise:.3g} times the stated noise, so "
            "that least misfit was taken for the noise. Unless the noise is understated, check "
            "the model and the known fields, or refine the mesh"
        )
    last = np.flatnonzero(misfits <= goal)[-1]
    beyond = path.mus[min(last + 1, len(misfits) - 1)]
    return Choice(_last(lambda mu: misfit(mu) <= goal, path.mus[last], beyond), failure)


def by_cross_validation(path: Path) -> Choice:
    """Minimise ``‖G x - y‖ / freedom``, which needs no level of the noise."""
    spectrum = path.spectrum

    def score(mu: float) -> float:
        factors = path.factors(mu)
        freedom = spectrum.freedom(factors)
        return spectrum.misfit(factors) / freedom if freedom >= _LEAST_FREEDOM else np.inf

    scores = np.array([score(mu) for mu in path.mus])
    usable = np.flatnonzero(np.isfinite(scores))
    best = int(scores.argmin())
    if not len(usable) or scores[best] >= (1 - _PRECISION) * scores[usable[0]]:
        return Choice(
            path.mus[best if len(usable) else -1],
            "its score falls to the smallest mu that it can judge, which was taken. The data may "
            "have no noise, or noise that is correlated; give mu, or state the noise",
        )
    if scores[best] > (1 - _DISTINCT) * scores[-1]:
        return Choice(
            path.mus[-1],
            "its score is least at the largest mu, which was taken. The data may be mere noise; "
            "check them, or give mu",
        )
    zoomed = np.geomspace(path.mus[best - 1], path.mus[best + 1], _ZOOMED_POINTS)
    return Choice(min(zoomed, key=score))


def by_lcurve(path: Path) -> Choice:
    """Take the point of greatest curvature of ``(log ‖G x - y‖, log ‖x‖)``."""
    points = path.points(path.mus)
    drawn = (points > 0).all(axis=0)
    mus, places = _thinned(path.mus[drawn], np.log(points[:, drawn]).T)
    edges = np.diff(places, axis=0)
    # As μ grows, the curve falls and then runs to the right, so its corner is a turn to the left.
    headings = np.arctan2(edges[:, 1], edges[:, 0])
    chords = np.linalg.norm(edges[1:] + edges[:-1], axis=1)
    curvatures = 2 * np.sin(np.diff(headings)) / chords
    steepest_before = np.minimum.accumulate(headings)[:-1]
    flattest_after = np.maximum.accumulate(headings[::-1])[::-1][1:]
    curvatures[flattest_after - steepest_before < _LEAST_TURN] = 0
    if curvatures.max(initial=0) * _WIDEST_CORNER < 1:
        return Choice(
            by_cross_validation(path).mu,
            "it has no corner, so mu was taken from cross-validation. The noise may be too small "
            "to show on this mesh, or hide the signal; look at plot_lcurve(), or give mu",
        )
    return Choice(_peak(mus[1:-1], curvatures))


def _peak(mus: Floats, heights: Floats) -> float:
    """Return where the heights peak. Unless they do so in a spike, a parabola refines that."""
    best = int(heights.argmax())
    around = slice(max(best - 1, 0), best + 2)
    if len(mus[around]) < 3 or 2 * heights[around].min() < heights[best]:
        return float(mus[best])
    second, first, _ = np.polyfit(np.log(mus[around] / mus[best]), heights[around], 2)
    return float(mus[best] * np.exp(-first / (2 * second)))


def _thinned(mus: Floats, places: Floats) -> tuple[Floats, Floats]:
    """Keep the first of ``(point, 2)`` places in each short stretch of the curve."""
    steps = np.linalg.norm(np.diff(places, axis=0, prepend=places[:1]), axis=1)
    kept = np.unique(np.cumsum(steps) // _SAME_POINT, return_index=True)[1]
    return mus[kept], places[kept]
