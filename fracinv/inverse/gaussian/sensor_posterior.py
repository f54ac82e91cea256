"""The posterior of point readings. They couple the modes, so the lowest are solved for densely."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import scipy.linalg

from fracinv.arrays import Floats
from fracinv.discretization.base import system_of
from fracinv.discretization.fields import Field
from fracinv.errors import FracinvError
from fracinv.forward.model import ForwardModel
from fracinv.forward.responses import Responses
from fracinv.inverse.gaussian.evidence import Evidence, fitted, guessed_priors, mesh_error_of
from fracinv.inverse.gaussian.posterior import Posterior
from fracinv.inverse.gaussian.prior import Fixed, Units
from fracinv.inverse.observation import FIELDS, sensor_probes
from fracinv.machine import one_blas_thread, require_memory
from fracinv.measurements.data import SensorData
from fracinv.progress import report

_WITH_MESH_ERROR = 40  # modes; higher ones are too faint at the sensors for their error to count
_OWN_NOISE_FROM = 30  # readings per time from which each time gets a noise level of its own


class SensorModes:
    """The lowest modes, and their values at the sensors."""

    def __init__(self, model: ForwardModel, data: SensorData, count: int | None) -> None:
        self.probes = sensor_probes(data, model.space)
        count = count or int(np.clip(2 * len(data.points), 100 * model.space.mesh.dim, 600))
        self.eigenvalues, self.vectors = model.basis.lowest(count)
        self.at_sensors = self.probes @ self.vectors.T


class SensorEvidence(Evidence):
    """Readings, less the response to what is known. `pattern` is each time's relative noise."""

    def __init__(
        self,
        model: ForwardModel,
        data: SensorData,
        modes: SensorModes,
        unknowns: tuple[str, ...],
        known: Mapping[str, Field],
        noise: Floats | None,
    ) -> None:
        self.eigenvalues = modes.eigenvalues
        self.present = ~np.isnan(data.values)
        times, sensors = np.nonzero(self.present)
        if len(times) < 3 * len(unknowns) + 2:
            raise FracinvError(f"{len(times)} readings are too few to learn a prior; add more.")
        given = {name: known.get(name, 0) for name in FIELDS if name not in unknowns}
        given.setdefault("initial", system_of(model.space).steady_state)
        expected = modes.probes @ model.solve(data.times, **given).T  # type: ignore[arg-type]
        self.values = (data.values - expected.T)[self.present]

        self._size = float(np.nanmax(np.abs(data.values))) or 1.0
        kernels = Responses(model.memory, data.times, unknowns, model.source_profile)
        design = kernels(self.eigenvalues)
        columns = np.dstack([design, mesh_error_of(kernels, self.eigenvalues, model.space)])
        self.used = np.ones(columns.shape[::-2], bool)
        self.used[len(unknowns) :, _WITH_MESH_ERROR:] = False
        kind, mode = np.nonzero(self.used)
        require_memory(32.0 * len(times) * len(mode), "This many readings", "average some of them")
        self.matrix = columns[mode, :, kind].T[times] * modes.at_sensors[sensors][:, mode]

        own = self.present.sum(axis=1).min() >= _OWN_NOISE_FROM and len(times) <= 2 * len(mode)
        self.group_of_time = np.arange(len(data.times)) * own
        self.pattern = np.ones(len(data.times))
        self.stated_noise = noise
        if noise is not None and not own:
            self.stated_noise = noise.max(keepdims=True)
            self.pattern = (noise / noise.max()).clip(1e-4) if noise.any() else self.pattern
        groups = self.group_of_time[times]
        weights = 1 / self.pattern[times]
        rows = np.column_stack([self.matrix, self.values]) * weights[:, None]
        counts = np.bincount(groups)
        signal = np.sqrt(np.bincount(groups, rows[:, -1] ** 2) / counts)
        signal = np.maximum(signal, 1e-6 * (signal.max() or 1.0))
        if not own and len(rows) > rows.shape[1]:  # Only the triangular factor matters.
            groups = groups[: rows.shape[1]]
            rows = np.asarray(np.linalg.qr(rows, mode="r"))
        self._rows = rows
        self._groups = groups
        energy = float((signal**2).mean()) * len(data.times) * model.space.mesh.measure
        low, levels = guessed_priors(self.eigenvalues, design, energy)
        self.units = Units(model.space.mesh.dim, low, levels, 0.01 * signal, signal, counts, 1e-5)

    @one_blas_thread
    def factored(self, deviations: Floats, noise: Floats) -> tuple[Floats, Floats, Floats]:
        """With whitened W, y and ``L Lᵀ = I + W Wᵀ``, return ``L⁻¹``, ``L⁻¹ W`` and ``L⁻¹ y``."""
        rows = self._rows * np.append(deviations[self.used], 1) / noise[self._groups, None]
        covariance = rows[:, :-1] @ rows[:, :-1].T
        covariance[np.diag_indices(len(rows))] += 1 + 1e-14 * covariance.trace()
        inverse = scipy.linalg.lapack.dtrtri(np.linalg.cholesky(covariance), lower=True)[0]
        solved = inverse @ rows
        return inverse, solved[:, :-1], solved[:, -1]

    def misfit(self, deviations: Floats, noise: Floats) -> tuple[float, Floats, Floats]:
        inverse, columns, values = self.factored(deviations, noise)
        counts = self.units.counts
        value = counts @ np.log(noise / self._size) - np.log(np.diag(inverse)).sum()
        by_variance = np.zeros(deviations.shape)
        by_variance[self.used] = ((columns**2).sum(axis=0) - (values @ columns) ** 2) / 2
        taken = 1 - (inverse**2).sum(axis=0) + (values @ inverse) ** 2
        return value + values @ values / 2, by_variance, counts - np.bincount(self._groups, taken)


class SensorPosterior(Posterior):
    _walk = (12, 8)

    def __init__(
        self,
        model: ForwardModel,
        modes: SensorModes,
        evidence: SensorEvidence,
        unknowns: tuple[str, ...],
        fixed: Fixed,
        *,
        insist: bool,
    ) -> None:
        report("learning the prior")
        self._space = model.space
        self._modes = modes
        self._evidence = evidence
        self.fit = fitted(evidence, unknowns, fixed, insist=insist)
        self.noise = self.fit.noise[evidence.group_of_time] * evidence.pattern
        self._size = len(unknowns) * len(modes.eigenvalues)
        coefficients = self._conditioned(self.fit.theta)[0]
        self.means = self._fields(coefficients)
        self.residuals = np.full(evidence.present.shape, np.nan)
        self.residuals[evidence.present] = evidence.values - evidence.matrix @ coefficients
        self.misfits = self.residuals.copy()
        self.misfits[evidence.present] += (
            evidence.matrix[:, self._size :] @ coefficients[self._size :]
        )

    def relative_errors(self) -> Floats:
        mean, prior, columns = self._conditioned(self.fit.theta)
        parts = [mean[: self._size] ** 2, prior**2 * (1 - (columns**2).sum(axis=0)).clip(0)]
        squares, variances = np.reshape(parts, (2, len(self.means), -1)).sum(axis=2)
        return np.asarray(np.sqrt(variances / (squares + variances).clip(1e-300)))

    def _fields(self, coefficients: Floats) -> Floats:
        vectors = self._modes.vectors
        return coefficients[: self._size].reshape(-1, len(vectors)) @ vectors

    def _conditioned(self, theta: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the mean, the prior deviations D, and X, for the covariance ``D (I - XᵀX) D``."""
        layout = self.fit.hyperparameters
        evidence = self._evidence
        deviations = layout.deviations(theta, evidence.eigenvalues)
        _, columns, values = evidence.factored(deviations, layout.noise(theta))
        prior = deviations[evidence.used]
        return prior * (values @ columns), prior[: self._size], columns[:, : self._size]

    @cached_property
    def _roots(self) -> list[tuple[Floats, Floats]]:
        """For each draw, the shift of the mean and a root of the modal covariance."""
        roots: list[tuple[Floats, Floats]] = []
        for theta in self.draws:
            mean, prior, columns = self._conditioned(theta)
            values, vectors = np.linalg.eigh(np.eye(self._size) - columns.T @ columns)
            root = prior[:, None] * vectors * np.sqrt(values.clip(0))
            roots.append(
                (self._fields(mean) - self.means, root.reshape(len(self.means), -1, self._size))
            )
        return roots

    def _unresolved(self, index: int) -> Floats:
        """Return the prior variance of the modes left out, with eigenvalues by Weyl's law."""
        eigenvalues = self._modes.eigenvalues
        vectors = self._modes.vectors
        count = len(eigenvalues)
        total = len(system_of(self._space).free)
        ranks = np.geomspace(count, total, 200)
        beyond = eigenvalues[-1] * (ranks / count) ** (2 / self._space.mesh.dim)
        layout = self.fit.hyperparameters
        variances = np.mean([layout.deviations(t, beyond)[index] ** 2 for t in self.draws], axis=0)
        return np.asarray(
            np.trapezoid(variances, ranks) * (vectors[count // 2 :] ** 2).mean(axis=0)
        )

    def variance(self, index: int) -> Floats:
        vectors = self._modes.vectors
        covariance = np.mean([root[index] @ root[index].T for _, root in self._roots], axis=0)
        moved = np.mean([shift[index] ** 2 for shift, _ in self._roots], axis=0)
        resolved = np.einsum("mn,mn->n", covariance @ vectors, vectors).clip(0)
        return np.asarray(resolved + moved + self._unresolved(index))

    def deviations(self, index: int, count: int, rng: np.random.Generator) -> Floats:
        chosen = rng.integers(len(self.draws), size=count)
        noise = rng.standard_normal((count, self._size))
        rough = rng.spawn(index + 1)[index].standard_normal((count, self._space.n_dofs))
        total = rough * np.sqrt(self._unresolved(index))
        for number, (shift, root) in enumerate(self._roots):
            own = chosen == number
            total[own] += shift[index] + noise[own] @ root[index].T @ self._modes.vectors
        return total

    def structure(self) -> float:
        """Noise does not repeat from one time to the next at the same sensor."""
        scores = self.residuals / self.noise[:, None]
        products = (scores[1:] * scores[:-1]).ravel()
        products = products[~np.isnan(products)]
        return float(products.sum() / (0.2 * len(products) + 5 * np.sqrt(len(products)) + 10))
