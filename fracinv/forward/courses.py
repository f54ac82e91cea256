"""The course in time of a boundary condition, be it given, fitted or a sum of hat functions."""

from dataclasses import dataclass

import numpy as np

from fracinv.arrays import Floats, finite_or_zero
from fracinv.errors import collected_warnings
from fracinv.forward.piecewise import Piecewise, edges_through
from fracinv.forward.profiles import SharedProfile


@dataclass(frozen=True, eq=False)
class Hats:
    """The functions whose sum, weighted by some values, is ``Series(knots, values)``.

    The knots ascend.
    """

    knots: Floats

    @property
    def count(self) -> int:
        """The number of functions."""
        return len(self.knots)

    def fitted(self, times: Floats) -> Piecewise:
        """Return the functions up to the latest time, which is positive."""
        edges = edges_through(self.knots, times.max())
        numbers = np.arange(self.count)
        places = np.interp(edges, self.knots, numbers)
        values = np.maximum(1 - np.abs(places[:, None] - numbers), 0)
        return Piecewise.of_lines(edges, values[:-1], values[1:])


@dataclass(frozen=True, eq=False)
class Fitted:
    """The factors of a separated condition. Beyond their span, where no data lie, they are held."""

    history: Piecewise

    @property
    def count(self) -> int:
        """The number of functions."""
        return self.history.count

    def fitted(self, times: Floats) -> Piecewise:
        """Return the functions up to the latest time, which is positive."""
        edges = self.history.edges
        held = np.zeros_like(self.history.coefficients[:1])
        held[0, 0] = self.history.before(edges[-1:])
        coefficients = np.concatenate([self.history.coefficients, held])
        longer = Piecewise(np.append(edges, edges[-1] + times.max()), coefficients)
        return longer.cut(times.max(keepdims=True))


@dataclass(frozen=True, eq=False)
class Course:
    """An input of `Responses` that follows ``q = profile - start``, and is at rest before t = 0.

    The response to a flux or a source is Q. To a Dirichlet or an ambient value it is ``λ Q - q``.
    """

    profile: SharedProfile | Hats | Fitted
    is_flux: bool
    start: float | Floats = 0.0

    def history(self, times: Floats, *, allow_rough: bool = False) -> Piecewise:
        """Return q up to the latest time, which is finite."""
        if not times.any():
            return Piecewise(np.arange(2.0), np.zeros((1, 1, self.profile.count)))
        if allow_rough and isinstance(self.profile, SharedProfile):
            return self.profile.roughly(times).less(self.start)
        return self.profile.fitted(times).less(self.start)

    @property
    def final(self) -> float:
        """The limit of q at late times."""
        assert isinstance(self.profile, SharedProfile)
        return float(self.profile.final() - self.start)

    def size(self, times: Floats) -> float:
        """Return the order of magnitude of q at the times, or of its mean up to them if larger."""
        if np.isinf(times).any():
            return max(abs(self.final), self.size(finite_or_zero(times)))
        history = self._quietly(times)
        magnitudes = np.abs(history.coefficients).max(axis=(1, 2))
        integrals = np.append(0, np.cumsum(np.diff(history.edges) * magnitudes))
        later = times[times > 0]
        means = np.interp(later, history.edges, integrals) / later
        return float(max(means.max(initial=0), np.abs(history.before(times)).max()))

    def values(self, times: Floats) -> Floats:
        """Return the ``(time, function)`` values of q that `Responses` uses.

        They are those just before each time, so a jump at that very time has no effect yet.
        """
        finite = finite_or_zero(times)
        values = self._quietly(finite).before(finite)
        if np.isinf(times).any():
            values[np.isinf(times)] = self.final
        return values

    def _quietly(self, times: Floats) -> Piecewise:
        """Return the history without the doubts about its fit, which the responses issue."""
        with collected_warnings():
            return self.history(times)
