"""The posterior of readings that couple the modes."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from fracinv.arrays import Floats, Indices, chunks
from fracinv.inverse.linear.dense import DenseModel
from fracinv.inverse.linear.draws import FULL_WALK, SHORT_WALK, Walk
from fracinv.inverse.linear.hyperparameters import Hyperparameters
from fracinv.inverse.linear.local_bands import Detail, resolution_of
from fracinv.inverse.linear.posterior import Posterior
from fracinv.inverse.linear.readings import ENTRIES_AT_ONCE
from fracinv.inverse.unknowns.coefficient import Coefficient
from fracinv.inverse.unknowns.field import Field
from fracinv.inverse.unknowns.protocol import MESH_ERROR, Unknown
from fracinv.inverse.variant import Variant
from fracinv.inverse.visible_modes import VisibleModes
from fracinv.machine import one_blas_thread
from fracinv.measurements.correlation import Offsets
from fracinv.measurements.whitening import Whitening

# The points of the quadrature over the modes of the rest.
_REST_POINTS = 200
# Leverages are exact up to this many operations, and else come from so many random combinations.
_MOST_OPERATIONS = 2e9
_SKETCHES = 48
# More modes are needed while the readings remove this share of the prior's variance from this
# share of the highest ones.
_STILL_SEEN = 0.1
_HIGHEST = 0.15
# A coefficient needs more once they remove this share from all its modes, or if the others hold
# the next share of its prior's variance.
_USED_UP = 0.4
_LEFT_OUT = 0.2
# A rest with less than this share of a variance moves no error bar by more than a percent.
_SLIGHT_REST = 0.1
_NODES_AT_ONCE = 4096
# The walk is shortened, as far as it may be, so that its draws and its steps each take no more.
_WALK_OPERATIONS = 1e10


class DensePosterior(Posterior):
    """The visible modes are solved for. The rest is unseen, and keeps its prior."""

    has_vague_priors = True

    def __init__(self, model: DenseModel, layout: Hyperparameters, theta: Floats) -> None:
        super().__init__(layout, theta)
        self._model = model
        self._prior = model.flat(layout.deviations(theta))

    @property
    def walk(self) -> Walk:
        """A draw takes ``columns³`` operations, and a step ``columns × min(rows, columns)²``."""
        shape = self._model.system.rows.shape
        count = np.clip(_WALK_OPERATIONS // shape[1] ** 3, SHORT_WALK.n_draws, FULL_WALK.n_draws)
        steps = _WALK_OPERATIONS // (count * shape[1] * min(shape) ** 2)
        return Walk(int(count), int(np.clip(steps, SHORT_WALK.thinning, FULL_WALK.thinning)))

    @property
    def modes(self) -> VisibleModes:
        return self._model.modes.prior

    @property
    def places(self) -> Mapping[Unknown, slice]:
        return {unknown: self._model.places[unknown] for unknown in self.layout.unknowns}

    @one_blas_thread
    def conditioned(self, theta: Floats) -> tuple[Floats, Floats]:
        deviations = self._model.flat(self.layout.deviations(theta))
        mean, root = self._model.system.conditioned(deviations, self.layout.noise(theta))
        return mean, root.T[deviations > 0]

    @cached_property
    def predicted(self) -> Floats:
        return self._model.predicted(self.most_probable[0])

    def effect_of(self, unknown: Unknown) -> float:
        model = self._model
        added = model.predicted(model.flat({unknown: self.mean_of(unknown)}))
        added -= model.basis.at_all_times(model.by_known)
        return float(np.abs(added / self.problem.observation.gains)[self.problem.present].max())

    @cached_property
    def offsets(self) -> Floats | float:
        """With the scales s and the precision Π, they are ``ratio² s sᵀ Π r`` of residuals r."""
        noise = self._model.noise
        if not isinstance(noise.correlation, Offsets):
            return 0.0
        scales = 1.0 if noise.scales is None else noise.scales
        residuals = self.problem.values - self.predicted
        weighted = Whitening(noise, self.problem.present).precision(residuals)
        return np.asarray(noise.correlation.ratio**2 * scales * (scales * weighted).sum(axis=0))

    @property
    def misfits(self) -> Floats:
        model = self._model
        own = {each: self.mean_of(each) for each in self.places if MESH_ERROR not in each.laws}
        as_given = model.varied(replace(model.variant, drift=0.0))
        return np.asarray(model.values - as_given.predicted(model.flat(own)))

    @cached_property
    def leverages(self) -> Floats:
        model = self._model
        root = self.most_probable[1].T
        n_kept = len(model.basis.times)
        if model.patterns.size * n_kept * root.shape[1] > _MOST_OPERATIONS:
            signs = np.random.default_rng(0).choice([-1, 1], (root.shape[1], _SKETCHES))
            root = root @ signs / np.sqrt(_SKETCHES)
        in_patterns = model.in_patterns(root)
        interpolation = model.basis.interpolation
        if isinstance(model.noise.correlation, Offsets):  # They take up each sensor's mean.
            shares = (
                np.full(n_kept, 1 / n_kept) if interpolation is None else interpolation.mean(axis=0)
            )
            in_patterns -= (shares @ in_patterns)[:, None]
        n_times, n_sensors = model.values.shape
        variances = np.empty((n_sensors, n_times))
        entries = n_kept * max(root.shape[1], n_times)
        for part in chunks(n_sensors, max(ENTRIES_AT_ONCE // entries, 1)):
            spread = np.tensordot(model.patterns[part], in_patterns, 1)
            if interpolation is None:
                variances[part] = np.einsum("stc,stc->st", spread, spread)
            else:
                covariances = spread @ spread.transpose(0, 2, 1)
                variances[part] = ((interpolation @ covariances) * interpolation).sum(axis=2)
        scatter = model.noise.of_readings(self.layout.noise(self.theta), with_offsets=False)
        return np.asarray(variances.T / scatter**2)

    @cached_property
    def is_truncated(self) -> bool:  # type: ignore[override]
        modes = self.modes
        if not modes.may_double or modes.is_complete or not self.fields:
            return False
        seen = np.sum([self._removed[self.places[field]] for field in self.fields], axis=0)
        return bool(seen[-round(_HIGHEST * modes.n_lowest) :].mean() > _STILL_SEEN)

    @cached_property
    def _removed(self) -> Floats:
        """The share of each column's variance that the readings remove."""
        variances = np.einsum("kc,kc->c", self.most_probable[1], self.most_probable[1])
        return np.asarray(1 - variances / (self._prior**2).clip(1e-300))

    def _with_ample_modes(self, unknown: Unknown) -> Unknown:
        if not isinstance(unknown, Coefficient) or self.layout.held.n_modes:
            return unknown
        variances = self.layout.deviations_at(self.theta, unknown, unknown.spectrum) ** 2
        parts = variances * unknown.squares * (unknown.spectrum > 0)
        is_short = parts[unknown.count :].sum() > _LEFT_OUT * parts.sum()
        is_short |= self._removed[self.places[unknown]].sum() > _USED_UP * unknown.count
        return unknown.doubled() if is_short and unknown.count < len(unknown.spectrum) else unknown

    def in_more_modes(self) -> DenseModel | None:
        model = self._model
        modes = model.modes.doubled(self.problem) if self.is_truncated else None
        unknowns = list(map(self._with_ample_modes, model.unknowns))
        is_same = modes is None and unknowns == list(model.unknowns)
        return None if is_same else model.with_columns(unknowns, modes)

    @property
    def verdict(self) -> tuple[bool, tuple[str, ...]]:
        doubts = self._model.warnings
        if self.is_truncated:
            doubts += (
                f"The readings hold finer detail than the {self.modes.n_lowest} modes that were "
                "solved for, so the fields are blurred and their error bars too narrow; raise "
                "sensor_modes.",
            )
        return self._model.converged, doubts

    @property
    def scale(self) -> float:
        """The eigenvalue at which the rest begins, which is never that of a constant."""
        last = self.modes.eigenvalues[self.modes.n_lowest - 1]
        return float(max(last, self._model.low_eigenvalue))

    def _prior_variances(self, theta: Floats, eigenvalues: Floats) -> Floats:
        """Return them as ``(mode, field)``."""
        each = [self.layout.deviations_at(theta, field, eigenvalues) for field in self.fields]
        return np.transpose(each) ** 2

    def rest_totals(self, theta: Floats) -> Floats:
        """The modes above the lowest are counted by Weyl's law."""
        modes = self.modes
        if modes.is_complete or not self.fields:
            return np.zeros(len(self.fields))
        ranks = np.geomspace(modes.n_lowest, modes.n_total, _REST_POINTS)
        eigenvalues = self.scale * (ranks / modes.n_lowest) ** (2 / modes.system.dim)
        above = np.trapezoid(self._prior_variances(theta, eigenvalues), ranks, axis=0)
        in_grown = self._prior_variances(theta, modes.eigenvalues[modes.n_lowest :]).sum(axis=0)
        return np.asarray((above - in_grown).clip(0))

    def rest_variances(self, eigenvalues: Floats) -> Floats:
        """They fade out below the rest, whose modes alone count."""
        levelled = np.maximum(eigenvalues, self.scale)
        variances = np.mean([self._prior_variances(t, levelled) for t in self.draws], axis=0)
        return np.asarray(variances * (eigenvalues / levelled)[:, None] ** 2)

    @cached_property
    def _rest(self) -> Floats:
        """The variances in all modes, less those in the visible ones.

        A rest that hardly counts is merely spread as the highest of the lowest modes are.
        """
        modes = self.modes
        totals = np.mean([self.rest_totals(theta) for theta in self.draws], axis=0)
        if (totals <= [_SLIGHT_REST * self.total_variances[f.name] for f in self.fields]).all():
            highest = modes.vectors[modes.n_lowest // 2 : modes.n_lowest]
            return np.outer(totals, np.einsum("mn,mn->n", highest, highest) / max(len(highest), 1))
        whole = modes.basis.variance(self.rest_variances, self.scale)
        weights = self.rest_variances(modes.eigenvalues)
        parts = chunks(whole.shape[1], _NODES_AT_ONCE)
        visible = np.hstack([weights.T @ modes.vectors[:, part] ** 2 for part in parts])
        return np.asarray((whole - visible).clip(0))

    def rest_at_nodes(self, forecast: Variant | None = None) -> Floats:
        """No mode of the rest answers more strongly than the highest of the lowest."""
        if forecast is None:
            return self._rest
        modes = self._model.modes
        if not self.fields:
            return np.zeros((len(forecast.responses.times), modes.system.n_dofs))
        highest = modes.eigenvalues[modes.n_lowest - 1 : modes.n_lowest]
        return np.asarray(forecast(highest)[0, :, : len(self.fields)] ** 2 @ self._rest)

    def unsolved(self, fields: Floats) -> Floats:
        return np.asarray(fields - self.modes.synthesize(self.modes.analyze(fields)))

    def rest_samples(self, chosen: Indices, rng: np.random.Generator) -> Floats:
        shape = len(self.fields), len(chosen), self.modes.system.n_dofs
        if self.modes.is_complete or not self.fields:
            return np.zeros(shape)
        columns = np.arange(len(self.fields)).repeat(len(chosen))
        drawn = self.modes.basis.sample(
            lambda eigenvalues: np.sqrt(self.rest_variances(eigenvalues)), columns, self.scale, rng
        )
        return self.unsolved(drawn).reshape(shape)

    def solution(self, forecast: Variant, experiment: int, rows: Floats) -> Floats:
        modes = self._model.modes
        if (evolved := self._model.known.evolved) is not None:
            runs = [evolved.runs[experiment]]
            later = replace(evolved, runs=runs, times=forecast.responses.times, is_forecast=True)
            parts = (
                each.evolved(later, rows[:, place], modes) for each, place in self.places.items()
            )
            return np.sum([part[0].T for part in parts if part is not None], axis=0)
        responses = self._model.responses(forecast)
        in_modes = np.zeros((len(rows), len(modes.eigenvalues)))
        at_nodes: Floats | float = 0.0
        for unknown, place in self.places.items():
            in_modes += unknown.in_modes(rows[:, place], responses, modes)
            at_nodes += unknown.at_nodes(rows[:, place], responses)
        return np.asarray(modes.synthesize(in_modes) + at_nodes)

    def _scores(self, rows: Floats) -> Floats:
        """Return some rows over the prior's deviations D."""
        return np.divide(rows, self._prior, out=np.zeros(rows.shape), where=self._prior > 0)

    @cached_property
    def _whitened_root(self) -> Floats:
        return self._scores(self.most_probable[1])

    def _missed(self, rows: Floats) -> Floats:
        """Apply ``I - R = C D⁻²`` to some rows, where C is the covariance."""
        return np.asarray(self._scores(rows) @ self._whitened_root.T @ self.most_probable[1])

    def detail(self, field: Field) -> Detail:
        place = self.places[field]
        mean, root = self.most_probable
        finest = self._missed(mean[None])[0, place]
        rest = self.rest_totals(self.theta)[field.index]
        of_priors = ((self._whitened_root.T @ root[:, place]) ** 2).sum() + rest
        share = of_priors / max(
            (root[:, place] ** 2).sum() + rest, self.total_variances[field.name]
        )
        whole, fine = self.modes.synthesize(np.array([mean[place], finest]))
        return Detail(whole, fine, resolution_of(self.modes.eigenvalues, finest), share)

    def unresolved(self, fields: Floats) -> Floats:
        rows = np.zeros((fields.shape[1], self._model.n_columns))
        for field, values in zip(self.fields, fields, strict=True):
            rows[:, self.places[field]] = self.modes.analyze(values)
        found = rows - self._missed(rows)
        each = [self.modes.synthesize(found[:, self.places[field]]) for field in self.fields]
        return np.asarray(fields - each)
