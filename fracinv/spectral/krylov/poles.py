"""Where a transfer function has poles near the spectrum, and what taking them in would cost.

A plain Krylov space must tell apart all the eigenvalues around such a pole, and there can be many
thousands. A resolvent at the pole deals with them at once, for the price of a factorisation.

A rational fit also imitates kinks, the knots of a spline and noise by strings of poles, which no
resolvent removes. Those move when the samples change, and true poles do not.
"""

from dataclasses import dataclass

import numpy as np

from fracinv.arrays import Floats, Mask
from fracinv.linalg.pencil import Pencil
from fracinv.linalg.resolvents import Resolvents
from fracinv.machine import one_blas_thread
from fracinv.spectral.krylov.rational import rational_poles
from fracinv.spectral.protocol import SpectralFunction

# Two fits use these numbers of samples, and share none but the ends.
_SAMPLES = (1500, 1402)
_FIT_TOLERANCE = 1e-10
# A fit with more terms is slow and ill conditioned, so its slice of the spectrum is halved.
_MOST_TERMS = 100
_MOST_SLICES = 14
# Slices overlap by this share of their logarithmic width, since a fit is poor at its ends.
_OVERLAP = 0.05
# The fit reaches this factor beyond the largest diagonal quotient, and spans at least an octave.
_HEADROOM = 4.0
_LEAST_SPAN = 2.0
# Entries are scaled by this percentile of their sizes, which the peaks at poles do not reach.
_PERCENTILE = 98
# Plain steps soon resolve a pole whose imaginary part exceeds this share of its real part, and
# must separate the modes around one below the second share.
_NEAR = 0.5
_SHARP = 0.02
# Below this share of the shift the spectrum is so crowded that they resolve no pole soon.
_CROWDED = 0.02
# At half a sharp pole's width apart, differences of this order are about as high as its peak.
_DIFFERENCES = 6
# A peak of this relative height surely slows plain steps.
_CLEAR_PEAK = 1e-2
# Two functions are the same if they agree to this share at so many eigenvalues.
_SAME = 1e-12
_COMPARED = 64
# Both fits place a true pole alike, to this share of its distance from the next pole.
_AGREEMENT = 1e-3
# Fewer sharp poles than this are no band of oscillating modes. Orders up to 1.3 stay below it.
_BAND = 4
# Each mode below the last sharp pole takes two or three vectors.
_VECTORS_PER_MODE = 2.5
# Restoring the recurrence takes a quarter more blocks than the poles, and a few besides.
_RESTORING_SHARE = 0.25
_RESTORING_BLOCKS = 8
# The prediction of the plain size can be off by this factor.
_PREDICTION_ERROR = 2
# Measured costs, in solves with a block. A space of n vectors takes n² / (12 fill) to make
# orthogonal and n³ / (30 fill unknowns) to check. A block of poles takes 12 + fill² / 8300.
_ORTHOGONALIZING = 1 / 12
_CHECKING = 1 / 30
_FACTORING = 12
_FACTORING_PER_FILL = 1 / 8300


@dataclass(frozen=True)
class Poles:
    """`places` holds one pole of each conjugate pair, and none unless a true one is sharp.

    `plain_size` predicts how many vectors the sharp poles cost a space without resolvents. `band`
    tells whether they are as many as oscillating modes cause.
    """

    pencil: Pencil
    places: tuple[complex, ...]
    plain_size: float
    band: bool

    @classmethod
    def of(
        cls,
        transfer: SpectralFunction,
        pencil: Pencil,
        low: float,
        tolerance: float,
        shift: float = 0.0,
    ) -> "Poles":
        """Fit the function from the eigenvalue `low` up, ignoring peaks below the tolerance.

        `shift` is that of the plain steps.
        """
        span = _span_above(pencil, low)

        def function(x: Floats) -> Floats:
            return transfer(low * x)

        if not _last_peak(function, span, tolerance):
            return cls(pencil, (), 0.0, band=False)
        poles, true, complete = _fitted_poles(function, span, tolerance)
        poles = low * poles
        sharp = poles[true & _is_sharp(poles)]
        band = len(sharp) >= _BAND
        if not len(sharp):
            return cls(pencil, (), 0.0, band)
        if not complete:
            return cls(pencil, (), pencil.size if band else 0.0, band)
        edge = sharp.real.max()
        is_crowded = band & (np.abs(poles) < _CROWDED * shift)
        near = (poles.imag >= 0) & ((poles.imag < _NEAR * poles.real) | is_crowded)
        # In a band, the fit's other poles stand for the oscillation itself, so all are taken.
        chosen = np.sort(poles[near & (true | band)])
        size = min(_VECTORS_PER_MODE * pencil.modes_below(edge), pencil.size)
        return cls(pencil, tuple(map(complex, chosen)), size, band)

    @property
    def blocks(self) -> int:
        """The number of blocks that they add to a space, with those that restore it."""
        own = sum(1 + bool(pole.imag) for pole in self.places)
        return own + int(_RESTORING_SHARE * own) + _RESTORING_BLOCKS

    def beyond(self, budget: int) -> bool:
        """Tell whether plain steps have no chance within a budget of vectors."""
        return self.plain_size > _PREDICTION_ERROR * budget

    def cheaper_than_steps(self, size: float, goal: float, width: int) -> bool:
        """Compare with growing from `size` to `goal` vectors. Work is counted in solves."""
        fill = self.pencil.fill
        unknowns = self.pencil.size

        def growth(end: float) -> float:
            orthogonalizing = _ORTHOGONALIZING * (end**2 - size**2)
            checking = _CHECKING * end**3 / unknowns
            return (end - size) / width + (orthogonalizing + checking) / fill

        factoring = self.blocks * (_FACTORING + _FACTORING_PER_FILL * fill**2)
        return factoring + growth(size + self.blocks * width) < growth(goal)


class KeptPoles:
    """The poles of the last function that was fitted, and the `resolvents` at them."""

    def __init__(self, pencil: Pencil) -> None:
        self._pencil = pencil
        self._last: tuple[Floats, float, Poles] | None = None
        self.resolvents = Resolvents(pencil)

    def _values(self, transfer: SpectralFunction) -> Floats:
        pencil = self._pencil
        with np.errstate(all="ignore"):
            return transfer(np.geomspace(pencil.bottom, _HEADROOM * pencil.top, _COMPARED))

    def known(self, transfer: SpectralFunction, tolerance: float) -> Poles | None:
        """Return the poles of this function, if it was fitted to this tolerance or better."""
        if self._last is None:
            return None
        values, fitted_to, poles = self._last
        own = self._values(transfer)
        is_same = own.shape == values.shape and np.allclose(own, values, _SAME, 0, equal_nan=True)
        return poles if is_same and fitted_to <= tolerance else None

    def fitted(
        self, transfer: SpectralFunction, low: float, tolerance: float, shift: float
    ) -> Poles:
        poles = Poles.of(transfer, self._pencil, low, tolerance, shift)
        if poles.places:
            self._last = self._values(transfer), tolerance, poles
            self.resolvents = Resolvents(self._pencil)
        return poles


def _mixture(function: SpectralFunction, samples: Floats) -> Floats:
    """Return a random mixture of the function's scaled entries, which has the poles of them all."""
    with np.errstate(all="ignore"):
        entries = function(samples).reshape(len(samples), -1)
        sizes = np.percentile(np.abs(entries), _PERCENTILE, axis=0).clip(np.finfo(float).tiny)
        weights = np.random.default_rng(0).uniform(0.5, 1, len(sizes))
        return np.asarray(entries / sizes @ weights)


def _last_peak(function: SpectralFunction, span: float, height: float) -> float:
    """Return where on ``[1, span]`` the last sharp feature lies, or 0, without a fit."""
    samples = np.geomspace(1, span, int(2 * np.log(span) / _SHARP))
    is_smooth = np.abs(np.diff(_mixture(function, samples), _DIFFERENCES)) < height
    return float(samples[_DIFFERENCES:][~is_smooth].max(initial=0))


def _span_above(pencil: Pencil, low: float) -> float:
    return max(_HEADROOM * pencil.top / low, _LEAST_SPAN)


def rough_plain_size(transfer: SpectralFunction, pencil: Pencil, low: float) -> float:
    """Guess without a fit how many vectors the peaks above the eigenvalue `low` will take."""
    last = _last_peak(lambda x: transfer(low * x), _span_above(pencil, low), _CLEAR_PEAK)
    return _VECTORS_PER_MODE * pencil.modes_below(low * last)


def _is_sharp(poles: Floats) -> Mask:
    """Mark one of each conjugate pair that lies close to the spectrum."""
    return np.asarray((poles.imag >= 0) & (poles.imag < _SHARP * poles.real))


@one_blas_thread
def _fitted_poles(
    function: SpectralFunction, span: float, tolerance: float
) -> tuple[Floats, Mask, bool]:
    """Fit on ``[1, span]``, halved wherever it needs many terms.

    Returns the poles, which of them are true and matter, and whether all slices were fitted.
    """
    places: list[Floats] = []
    marks: list[Mask] = []
    slices = [(1.0, span)]
    count = 1
    complete = True
    while slices:
        low, high = slices.pop(0)
        margin = (high / low) ** _OVERLAP
        ends = (max(low / margin, 1), high * margin)
        poles, heights, fits = _poles_of_slice(function, *ends, _SAMPLES[0])
        if not fits and count < _MOST_SLICES:
            middle = np.sqrt(low * high)
            slices += [(low, middle), (middle, high)]
            count += 1
            continue
        complete &= fits
        others = _poles_of_slice(function, *ends, _SAMPLES[1])[0]
        centres = np.where(poles.imag < _NEAR * poles.real, poles.real, np.abs(poles))
        own = (centres > low) & (centres <= high)
        places.append(poles[own])
        marks.append((_agree(poles, others) & (heights > tolerance))[own])
        if not complete and _is_sharp(np.concatenate(places))[np.concatenate(marks)].sum() >= _BAND:
            break
    return np.concatenate(places), np.concatenate(marks), complete


def _agree(poles: Floats, others: Floats) -> Mask:
    """Mark the poles that a second fit has found in the same place."""
    distances = np.abs(poles[:, None] - poles)
    np.fill_diagonal(distances, np.abs(poles))
    moved = np.abs(poles[:, None] - others).min(axis=1, initial=np.inf)
    return np.asarray(moved < _AGREEMENT * distances.min(axis=1, initial=np.inf))


def _poles_of_slice(
    function: SpectralFunction, low: float, high: float, count: int
) -> tuple[Floats, Floats, bool]:
    """Return a fit's poles, the relative heights of their peaks, and whether it converged."""
    samples = np.geomspace(low, high, count)
    mixture = _mixture(function, samples)
    if not np.isfinite(mixture).all():
        return np.empty(0, complex), np.empty(0), True
    # In this bounded variable both ends of the slice are equally well conditioned.
    centre = np.sqrt(low * high)
    bounded = centre / (samples + centre)
    with np.errstate(all="ignore"):
        try:
            poles, residues, fits = rational_poles(bounded, mixture, _FIT_TOLERANCE, _MOST_TERMS)
        except np.linalg.LinAlgError:
            return np.empty(0, complex), np.empty(0), False
        distances = np.abs(poles[:, None] - bounded).min(axis=1)
        return centre / poles - centre, np.abs(residues) / distances, fits
