"""Finds pieces on which polynomials resolve a function of time.

Halving alone never finds a pulse that falls between the first nodes. So the function is first
scanned on a fine grid, and each piece's polynomial must also meet the scan. Halving leaves a
cascade of pieces around every jump or kink, which are then joined again.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from fracinv.arrays import Floats, Indices, Mask
from fracinv.errors import FracinvError, warn
from fracinv.forward.origin import first_mean
from fracinv.forward.piecewise import SAME_TIME, TO_LEGENDRE, legendre_at, nodes_of

# From (time,) to (time, function).
History = Callable[[Floats], Floats]

# No pulse that lasts this share of the span is missed. The scan has a point well inside each.
_SHORTEST_PULSE = "1e-4"
SCAN_POINTS = 12_288
# The scan is shifted by an irrational part of its spacing, to avoid breaks at round times.
_SCAN_SHIFT = (5**0.5 - 1) / 2
# Early output times get a geometric scan, with this share of the points for each factor of e. It
# starts at the next share of the earliest time.
_EARLY_POINTS = 1 / 48
_EARLY_START = 1e-2
# The fit starts from this many equal pieces.
_FIRST_PIECES = 8
# Up to this share of the earliest time, a source acts through its integral alone.
_FIRST_INSTANT = 1e-12
# The error that one piece may cause, relative to the response.
_TOLERANCE = 1e-10
# Values in single precision are this noisy. It is allowed on pieces below the next share of the
# time, where nothing smooth is left to resolve.
_NOISE = 3e-7
_NOISY_WIDTH = 1e-3
# Numbers below this have lost digits to underflow.
_UNDERFLOW = 1e-290
# On a piece below this share of its time, rounding would make nodes coincide.
_NARROWEST = SAME_TIME / 3
# Such a piece is doubted if its error exceeds this share of the function's integral.
_DOUBTFUL = 1e-5
# Every break keeps one piece unresolved, while noise doubles their number without end.
_MOST_UNRESOLVED = 12_000
# Joining pays once halving has added this many pieces.
_JOIN_FROM = 16


@dataclass(frozen=True)
class _Pieces:
    """Intervals, their ``(piece, node, function)`` samples, and the errors of the polynomials."""

    lows: Floats
    highs: Floats
    samples: Floats
    errors: Floats

    def __getitem__(self, chosen: Indices | Mask) -> "_Pieces":
        return _Pieces(*(array[chosen] for array in vars(self).values()))

    def united(self, other: "_Pieces") -> "_Pieces":
        """Return both sets of pieces, in the order of time."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        both = _Pieces(*map(np.concatenate, pairs))
        return both[np.argsort(both.lows, kind="stable")]

    def misfits(self, pieces: Indices, times: Floats, values: Floats) -> Floats:
        """Return how far the polynomials miss ``(piece, k, function)`` values at their times."""
        polynomials = legendre_at(times, self.lows[pieces], self.highs[pieces])
        fitted = polynomials @ (TO_LEGENDRE @ self.samples)[pieces]
        return np.asarray(np.abs(fitted - values).max(axis=(1, 2)))


def samples_on(function: History, lows: Floats, highs: Floats) -> Floats:
    """Return the ``(piece, node, function)`` values at the nodes."""
    nodes = nodes_of(lows, highs)
    return function(nodes.ravel()).reshape(*nodes.shape, -1)


def _sampled(function: History, lows: Floats, highs: Floats) -> _Pieces:
    """Sample some pieces. The last two coefficients, one even and one odd, estimate the error."""
    samples = samples_on(function, lows, highs)
    errors = np.abs(TO_LEGENDRE[-2:] @ samples).max(axis=(1, 2))
    return _Pieces(lows, highs, samples, errors)


class _Scan:
    """A function's values on a fine grid, and just before each output time."""

    def __init__(self, function: History, times: Floats, count: int) -> None:
        span = times[-1]
        even = span * (np.arange(count) + _SCAN_SHIFT) / count
        # From here on, the even grid is the finer one.
        crossover = span * _EARLY_POINTS
        logs = np.arange(
            np.log(_EARLY_START * times[0]), np.log(crossover), 1 / (_EARLY_POINTS * count)
        )
        present = times * (1 - 2 * SAME_TIME)
        self._function = function
        self._times = np.concatenate([even, np.exp(logs), present])
        self._values = function(self._times)

    def pieces(self, lows: Floats, highs: Floats) -> _Pieces:
        """Sample sorted pieces, and count their misfits to the scan as errors."""
        pieces = _sampled(self._function, lows, highs)
        owners = np.searchsorted(lows, self._times) - 1
        inside = (owners >= 0) & (self._times < highs[owners])
        owners = owners[inside]
        misfits = pieces.misfits(owners, self._times[inside, None], self._values[inside, None])
        np.maximum.at(pieces.errors, owners, misfits)
        return pieces


class _Accuracy:
    """What the output times ask of a piece, given the function's size up to each of them."""

    def __init__(self, pieces: _Pieces, times: Floats) -> None:
        magnitudes = np.abs(pieces.samples).max(axis=2)
        integrals = np.cumsum((pieces.highs - pieces.lows) * magnitudes.mean(axis=1))
        last = np.searchsorted(pieces.highs, times)
        # The piece around a time may be far larger after it, so only its least value counts.
        partial = (times - pieces.lows[last]) * magnitudes[last].min(axis=1)
        self._times = times
        self._sizes = (np.append(0.0, integrals)[last] + partial) / times

    def _next_outputs(self, pieces: _Pieces) -> Indices:
        return np.searchsorted(self._times[:-1] * (1 - SAME_TIME), pieces.lows, side="right")

    def is_met(self, pieces: _Pieces) -> Mask:
        """Weigh each error by the piece's share of the way to the next output time.

        That bounds its effect for every order and eigenvalue, as stiff modes follow the present.
        """
        outputs = self._next_outputs(pieces)
        times = self._times[outputs]
        widths = pieces.highs - pieces.lows
        shares = widths / np.maximum(times - pieces.lows, widths)
        small = pieces.errors * shares <= _TOLERANCE * self._sizes[outputs] + _UNDERFLOW
        noise = _NOISE * np.abs(pieces.samples).max(axis=(1, 2))
        return np.asarray(small | ((pieces.errors <= noise) & (widths <= _NOISY_WIDTH * times)))

    def is_doubtful(self, pieces: _Pieces) -> Mask:
        """Tell which pieces leave the integral of the function in doubt."""
        integral = self._sizes[-1] * self._times[-1]
        return np.asarray(pieces.errors * (pieces.highs - pieces.lows) > _DOUBTFUL * integral)


def _joined(function: History, pieces: _Pieces, accuracy: _Accuracy) -> _Pieces:
    """Remove each edge across which one polynomial meets the samples of both sides."""
    untried = pieces.lows[1:]
    while len(untried):
        # Every other edge is tried at once, so that no piece is in two pairs.
        rights = np.searchsorted(pieces.lows, untried[::2])
        untried = untried[1::2]
        pairs = _sampled(function, pieces.lows[rights - 1], pieces.highs[rights])
        for side in (pieces[rights - 1], pieces[rights]):
            nodes = nodes_of(side.lows, side.highs)
            misfits = pairs.misfits(np.arange(len(rights)), nodes, side.samples)
            np.maximum(pairs.errors, np.maximum(misfits, side.errors), out=pairs.errors)
        met = accuracy.is_met(pairs)
        kept = np.ones(len(pieces.lows), bool)
        kept[rights[met]] = False
        kept[rights[met] - 1] = False
        pieces = pieces[kept].united(pairs[met])
    return pieces


def resolving_edges(
    scans: Iterable[tuple[History, int]], times: Floats, name: str, *, allow_rough: bool
) -> Floats:
    """Return edges that resolve some functions, each scanned at so many points, one after another.

    The output `times` are sorted and positive. The edges leave out the first instant, which
    `completed` adds. Noise is refused, unless a solver that needs only means allows it.
    """
    edges = np.linspace(0, times[-1], _FIRST_PIECES + 1)
    edges[0] = _FIRST_INSTANT * times[0]
    for function, scan_points in scans:
        edges, is_rough = _refined(function, times, edges, name, scan_points)
        if is_rough:
            doubt = (
                f"{name} is too rough in time: polynomials do not resolve it at more than "
                f"{_MOST_UNRESOLVED} places, as with noise. Smooth it, or interpolate fewer values."
            )
            if not allow_rough:
                raise FracinvError(doubt)
            warn([f"{doubt} Its means over the steps come from samples, and may be inaccurate."])
            break
    return edges


def _refined(
    function: History, times: Floats, edges: Floats, name: str, scan_points: int
) -> tuple[Floats, bool]:
    """Return the edges that halving reaches, and whether it had to give up."""
    scan = _Scan(function, times, scan_points)
    pieces = scan.pieces(edges[:-1], edges[1:])
    while True:
        # All pieces are judged anew, since the function's size is itself still being found.
        accuracy = _Accuracy(pieces, times)
        unmet = ~accuracy.is_met(pieces)
        halve = unmet & (pieces.highs - pieces.lows > _NARROWEST * pieces.highs)
        if not halve.any():
            break
        if halve.sum() > _MOST_UNRESOLVED:
            return np.append(pieces.lows, times[-1]), True
        lows = pieces.lows[halve]
        highs = pieces.highs[halve]
        middles = (lows + highs) / 2
        halves = scan.pieces(np.c_[lows, middles].ravel(), np.c_[middles, highs].ravel())
        pieces = pieces[~halve].united(halves)
    if (doubtful := unmet & accuracy.is_doubtful(pieces)).any():
        warn(
            [
                f"{name} is not resolved near t = {pieces.lows[doubtful][0]:g}, where it seems to "
                "be unbounded, so the solution is inaccurate from there on. Only t = 0 can take a "
                "strong singularity; bound this one."
            ]
        )
    if len(pieces.lows) >= len(edges) + _JOIN_FROM:
        pieces = _joined(function, pieces, accuracy)
    return np.append(pieces.lows, times[-1]), False


def completed(function: History, edges: Floats, name: str) -> Floats:
    """Return the ``(piece, node, function)`` samples on ``[0, *edges]``.

    The first piece holds the function's mean there.
    """
    samples = samples_on(function, edges[:-1], edges[1:])
    # The second piece's size says how much of the first one's error would be noticed.
    later = (edges[1] - edges[0]) * np.abs(samples[0]).max(axis=1).mean()
    mean = first_mean(function, edges[0], later, name)
    if not samples.any() and not mean.any():
        warn(
            [
                f"{name} is zero wherever it was sampled up to t = {edges[-1]:g}, so it has no "
                f"effect. A pulse shorter than {_SHORTEST_PULSE} of that span can be missed; "
                "check its units, widen it, or solve up to an earlier time."
            ]
        )
    return np.concatenate([np.broadcast_to(mean, samples[:1].shape), samples])
