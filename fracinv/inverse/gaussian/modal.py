"""The likelihood of snapshots, which is a small system for each mode."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from fracinv.arrays import Floats, Indices, Mask
from fracinv.discretization.base import system_of
from fracinv.forward.memory import as_memory
from fracinv.inverse.gaussian.evidence import Evidence, guessed_priors, mesh_error_of
from fracinv.inverse.gaussian.prior import Units
from fracinv.inverse.observation import Observation
from fracinv.spectral.protocol import Modes, SpectralFunction

_FEWEST_KEPT = 150
_MOST_KEPT = 1500
_BIN_WIDTH = 0.08


def orthonormalized(columns: Floats, *, twice: bool = False) -> tuple[Floats, Floats]:
    """Factor ``[W; I] = QR`` for each mode, where W is ``(column, time, mode)``.

    Returns Q, whose lower block is the inverse of R, and the log determinant of R. This square
    root form stays accurate where the covariance matrix is singular to rounding. A product with
    Q as a whole needs each column orthogonalised `twice`, or data without noise lose every digit.
    """
    n_columns, n_times, n_modes = columns.shape
    basis = np.zeros((n_columns, n_times + n_columns, n_modes))
    log_determinant = np.zeros(n_modes)
    basis[:, :n_times] = columns
    for j, column in enumerate(basis):
        column[n_times + j] = 1
        if twice:
            column -= np.einsum("cm,crm->rm", np.einsum("crm,rm->cm", basis[:j], column), basis[:j])
        norm = np.sqrt(np.einsum("rm,rm->m", column, column))
        column /= norm
        log_determinant += np.log(norm)
        later = basis[j + 1 :]
        later -= np.einsum("crm,rm->cm", later, column)[:, None] * column
    return basis, log_determinant


def _on_log_axes(spline: Any, offset: float, eigenvalues: Floats) -> Floats:
    return np.asarray(np.exp(spline(np.log(eigenvalues + offset).clip(spline.x[0], spline.x[-1]))))


@dataclass(frozen=True)
class Summary:
    """The modes that stand for all in a likelihood, with ``(input, mode)`` coefficients."""

    eigenvalues: Floats
    coefficients: Floats
    noise_variance: Floats
    multiplicity: Floats
    exact: Mask

    @classmethod
    def of(cls, modes: Modes, edge: float) -> "Summary":
        """Keep the modes below `edge`. Above it kernels are smooth, so narrow bins are enough."""
        eigenvalues = modes.eigenvalues
        variance = modes.noise_variance
        whole = cls(eigenvalues, modes.coefficients, variance, modes.multiplicity, modes.exact)
        kept = int(np.clip(np.searchsorted(eigenvalues, edge), _FEWEST_KEPT, _MOST_KEPT))
        if len(eigenvalues) < 2 * kept or eigenvalues[kept] == 0:
            return whole
        width = _BIN_WIDTH if eigenvalues[kept] >= edge else _BIN_WIDTH / 20
        starts = kept + np.unique(np.log(eigenvalues[kept:]) // width, return_index=True)[1]
        sizes = np.diff(starts, append=len(eigenvalues))
        n_inputs = len(modes.coefficients)
        if kept + n_inputs * len(starts) >= len(eigenvalues):
            return whole

        def mean(values: Floats) -> Floats:
            return np.asarray(np.add.reduceat(values, starts, axis=-1) / sizes)

        # Any square root of a bin's scatter matrix has the same likelihood as its members.
        whitened = modes.coefficients / np.sqrt(variance)
        roots = np.zeros((len(starts), n_inputs, n_inputs))
        for root, members in zip(roots, np.split(whitened, starts, axis=1)[1:], strict=True):
            root[: members.shape[1]] = np.linalg.qr(members.T, mode="r")
        gains = mean(variance).repeat(n_inputs)
        binned = cls(
            mean(eigenvalues).repeat(n_inputs),
            roots.reshape(-1, n_inputs).T * np.sqrt(gains),
            gains,
            (mean(modes.multiplicity) * sizes / n_inputs).repeat(n_inputs),
            np.zeros(len(gains), bool),
        )
        pairs = zip(vars(whole).values(), vars(binned).values(), strict=True)
        return cls(*(np.concatenate([low[..., :kept], high], axis=-1) for low, high in pairs))

    def _smoothed(self, average: SpectralFunction) -> SpectralFunction:
        """Make a function of λ, which any basis can apply, from the log of a local average.

        `average` takes the squared ``(knot, mode)`` distances in log λ.
        """
        from scipy.interpolate import CubicSpline

        offset = self.eigenvalues[min(3, len(self.eigenvalues) - 1)] or 1.0
        places = np.log(self.eigenvalues + offset)
        knots = np.linspace(places[0] - 1, places[-1] + 1, 100)
        spline = CubicSpline(knots, average((knots[:, None] - places) ** 2))
        return partial(_on_log_axes, spline, offset)

    @cached_property
    def smooth_noise_variance(self) -> SpectralFunction:
        def average(distances: Floats) -> Floats:
            weights = 1 / (1 + 16 * distances) ** 3
            return np.asarray(weights @ np.log(self.noise_variance) / weights.sum(axis=1))

        return self._smoothed(average)

    def envelope(self, inputs: slice) -> SpectralFunction:
        """Return the ``(mode, input)`` size that the coefficients of some inputs have near λ."""

        def average(distances: Floats) -> Floats:
            weights = 1 / (1 + 4 * distances) ** 8
            squares = weights @ self.coefficients[inputs].T ** 2
            return np.asarray(np.log(squares.T / (weights @ self.multiplicity) + 1e-300).T / 2)

        return self._smoothed(average)


class ModalEvidence(Evidence):
    """Snapshots with white noise at the nodes, taken as independent from mode to mode.

    `bias` is the share of the mesh's error by which all eigenvalues are too large. Other `kernels`,
    or another `order` of the times, give the evidence for a rival model.
    """

    def __init__(
        self,
        observation: Observation,
        summary: Summary,
        kernels: SpectralFunction | None = None,
        *,
        bias: float = 0.0,
        order: Indices | None = None,
    ) -> None:
        self.observation = observation
        self.summary = summary
        self.eigenvalues = summary.eigenvalues
        self._plain = kernels or observation.kernels
        self.bias = bias
        self.design, reduction = self.split(self.eigenvalues)
        self._known_sizes = summary.envelope(observation.known_inputs)
        gain = np.sqrt(summary.noise_variance)
        self._columns = np.ascontiguousarray(self.columns(self.eigenvalues, self.design) / gain)
        if order is not None:
            self._columns = self._columns[:, order]
            reduction[:, :, len(order) :] = reduction[:, order, len(order) :]
        self.values = np.einsum("mti,im->tm", reduction, summary.coefficients)
        self._values = self.values / gain

    @classmethod
    def of(cls, observation: Observation, modes: Modes, alpha: float) -> "ModalEvidence":
        """Summarise the modes finely enough for orders up to `alpha`."""
        edge = as_memory(alpha).oscillation_edge(observation.data.times[0], 12.0)
        return cls(observation, Summary.of(modes, edge))

    def biased(self, bias: float) -> "ModalEvidence":
        return ModalEvidence(self.observation, self.summary, self._plain, bias=bias)

    def _kernels(self, eigenvalues: Floats) -> Floats:
        error = system_of(self.observation.model.space).eigenvalue_error(eigenvalues)
        return self._plain(eigenvalues * (1 - self.bias * error))

    def split(self, eigenvalues: Floats) -> tuple[Floats, Floats]:
        return self.observation.split(eigenvalues, self._kernels)

    def columns(self, eigenvalues: Floats, design: Floats) -> Floats:
        """Return the ``(column, time, mode)`` design, then the mesh error of every field."""
        errors = mesh_error_of(self._kernels, eigenvalues, self.observation.model.space)
        errors[:, :, design.shape[2] :] *= self._known_sizes(eigenvalues)[:, None]
        return np.dstack([design, errors]).T

    @cached_property
    def units(self) -> Units:  # type: ignore[override]
        counts = self.summary.multiplicity
        squares = self._values**2
        rough = np.cumsum(counts) >= 0.6 * counts.sum()
        signal = np.sqrt(squares.sum(axis=1) / counts.sum())
        signal = np.maximum(signal, 1e-6 * (signal.max() or 1.0))
        energy = float(signal @ signal * (counts @ self.summary.noise_variance))
        low, levels = guessed_priors(self.eigenvalues, self.design, energy)
        noise = np.sqrt(squares[:, rough].sum(axis=1) / counts[rough].sum())
        dim = self.observation.model.space.mesh.dim
        readings = np.full(len(signal), counts.sum())
        n_known = len(self._columns) - 2 * len(levels)
        return Units(dim, low, levels, noise, signal, readings, 1e-8, n_known)

    def whitened(self, deviations: Floats, noise: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the residual and the leverage of each row of ``[W; I]``, and log det R."""
        basis, log_determinant = orthonormalized(
            self._columns * deviations[:, None] / noise[:, None]
        )
        residual = np.zeros(basis.shape[1:])
        residual[: len(noise)] = self._values / noise[:, None]
        for column in basis:
            residual -= np.einsum("rm,rm->m", residual, column) * column
        return residual, np.einsum("crm,crm->rm", basis, basis), log_determinant

    def misfit(self, deviations: Floats, noise: Floats) -> tuple[float, Floats, Floats]:
        residual, leverage, log_determinant = self.whitened(deviations, noise)
        counts = self.summary.multiplicity
        squares = residual**2
        value = (
            counts @ log_determinant + counts.sum() * np.log(noise / self.observation.size).sum()
        )
        slopes = counts * (1 - leverage) - squares
        return value + squares.sum() / 2, slopes[len(noise) :] / 2, slopes[: len(noise)].sum(axis=1)
