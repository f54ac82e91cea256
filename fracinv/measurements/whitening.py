"""Makes any noise white, in blocks that are a product of a matrix in time and one in space."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Indices, Mask, Sparse
from fracinv.measurements.correlation import InSpace, InTime, Offsets
from fracinv.measurements.decorrelation import Across, Along, AlongTime, Innovations, in_space
from fracinv.measurements.noise import Noise

# Up to this many times, each may be a block of its own.
_FEW_TIMES = 24
# Courses of the noise that agree to so many decimals are the same.
_DECIMALS = 9


@dataclass(frozen=True, eq=False)
class Block:
    """The readings Y of some `sensors` at some `times` become ``along_time(Y / scales) @ Bᵀ``.

    `scales` has one entry per time, and the matrices `along_time` act in turn. B is `in_space`,
    which includes each sensor's own scale. `log_determinant` is that of the inverse of all this.
    """

    times: Indices
    sensors: Indices
    scales: Floats
    in_space: Sparse
    log_determinant: float
    along_time: tuple[AlongTime, ...] = ()

    def in_time(self, values: Floats) -> Floats:
        """Whiten the ``(own time, k)`` values in time alone."""
        values = values / self.scales[:, None]
        for matrix in self.along_time:
            values = matrix(values)
        return values

    def whitened(self, values: Floats) -> Floats:
        """Take all ``(time, reading)`` values to this block's ``(row, sensor)`` ones."""
        own = values[np.ix_(self.times, self.sensors)]
        return np.asarray(self.in_space @ self.in_time(own).T).T

    def transposed(self, rows: Floats) -> Floats:
        """Take ``(row, sensor)`` values to ``(own time, sensor)`` ones."""
        values = np.asarray(self.in_space.T @ rows.T).T
        for matrix in reversed(self.along_time):
            values = matrix.transposed(values)
        return values / self.scales[:, None]

    def inverse_transposed(self, weights: Floats) -> Floats:
        """Take weights on all ``(time, reading)`` values to those on the whitened ones."""
        from scipy.sparse.linalg import splu

        own = weights[np.ix_(self.times, self.sensors)] * self.scales[:, None]
        for matrix in self.along_time:
            own = matrix.inverse_transposed(own)
        return np.asarray(splu(self.in_space.T.tocsc()).solve(own.T).T)


class Whitening:
    """The `blocks` of the readings that are `present`. Only the noise's levels are left out.

    Sensors with the same gaps and the same course of the noise share a block, or else each time is
    one. With more sensors than `crowd` and neither possible, all are given their common course.
    """

    def __init__(self, noise: Noise, present: Mask, crowd: float = np.inf) -> None:
        self._noise = noise
        self._present = present
        scales = np.broadcast_to(1.0 if noise.scales is None else noise.scales, present.shape)
        plain = list(self._by_sensors(scales))
        is_few = len(present) <= _FEW_TIMES and not isinstance(noise.correlation, InTime | Offsets)
        if is_few and len(plain) > 1:
            plain = list(self._by_times(scales))
        elif len(plain) > crowd and noise.scales is not None:
            plain = list(self._by_sensors(_separable(scales, present)))
        self.blocks = [each for block in plain for each in self._correlated(block)]
        self.log_determinant = sum(block.log_determinant for block in self.blocks)

    def _block(self, times: Indices, sensors: Indices, course: Floats, own: Floats) -> Block:
        scales = self._noise.pattern[times] * course
        logs = len(sensors) * np.log(scales).sum() + len(times) * np.log(own).sum()
        return Block(times, sensors, scales, sp.diags(1 / own, format="csr"), float(logs))

    def _by_times(self, scales: Floats) -> Iterator[Block]:
        for time in np.flatnonzero(self._present.any(axis=1)):
            sensors = np.flatnonzero(self._present[time])
            yield self._block(np.array([time]), sensors, np.ones(1), scales[time, sensors])

    def _by_sensors(self, scales: Floats) -> Iterator[Block]:
        used = np.flatnonzero(self._present.any(axis=0))
        courses = np.where(self._present, scales, 0)[:, used].T
        own = np.sqrt((courses**2).sum(axis=1) / np.count_nonzero(courses, axis=1))
        courses = courses / own[:, None]
        keys = np.ascontiguousarray(courses.round(_DECIMALS))
        classes = np.unique(keys.view(f"V{keys[0].nbytes}"), return_inverse=True)[1].ravel()
        order = np.argsort(classes, kind="stable")
        for members in np.split(order, np.cumsum(np.bincount(classes))[:-1]):
            times = np.flatnonzero(courses[members[0]])
            yield self._block(times, used[members], courses[members[0], times], own[members])

    def _correlated(self, block: Block) -> list[Block]:
        """Sensors in different blocks stay independent."""
        correlation = self._noise.correlation
        if isinstance(correlation, InSpace):
            return [_tied_in_space(block, correlation, len(block.times))]
        if isinstance(correlation, InTime):
            return [_tied_in_time(block, correlation)]
        if isinstance(correlation, Offsets):
            return _with_offsets(block, correlation)
        return [block]

    def flat(self, values: Floats) -> Floats:
        """Return one vector of whitened ``(time, reading)`` values, whose squares are theirs."""
        return np.concatenate([block.whitened(values).ravel() for block in self.blocks])

    @cached_property
    def groups(self) -> Indices:
        """The group of each entry of `flat`. Times are mixed only where they share a level."""
        parts = []
        for block in self.blocks:
            n_rows = len(block.in_time(np.zeros((len(block.times), 1))))
            parts.append(self._noise.groups[block.times[:n_rows]].repeat(len(block.sensors)))
        return np.concatenate(parts)

    def flat_weights(self, weights: Floats) -> Floats:
        """Return the weights on `flat` that give the same sum as ``(time, reading)`` weights do."""
        return np.concatenate([block.inverse_transposed(weights).ravel() for block in self.blocks])

    def precision(self, values: Floats, levels: Floats | None = None) -> Floats:
        """Apply the inverse covariance, at some levels or 1. It gives 0 where nothing was read."""
        if levels is not None:
            values = values / levels[self._noise.groups, None] ** 2
        total = np.zeros(values.shape)
        for block in self.blocks:
            total[np.ix_(block.times, block.sensors)] += block.transposed(block.whitened(values))
        return total


def _separable(scales: Floats, present: Mask) -> Floats:
    """Return the product of a factor for each time and one for each sensor that has their rms."""
    squares = np.where(present, scales**2, 0)
    of_times = squares.sum(axis=1) / present.sum(axis=1).clip(1)
    of_sensors = squares.sum(axis=0) / (of_times @ present).clip(1e-300)
    return np.asarray(np.sqrt(np.outer(of_times, of_sensors)))


def _tied_in_space(block: Block, correlation: InSpace, n_rows: int) -> Block:
    matrix, logs = in_space(correlation, block.sensors)
    total = block.log_determinant + n_rows * logs
    return replace(block, in_space=matrix @ block.in_space, log_determinant=total)


def _tied_in_time(block: Block, correlation: InTime) -> Block:
    innovations = Innovations(correlation, block.times)
    logs = block.log_determinant + len(block.sensors) * innovations.log_determinant
    return replace(block, along_time=(innovations,), log_determinant=logs)


def _with_offsets(block: Block, offsets: Offsets) -> list[Block]:
    """With the whitened constant w, offsets add the variance ``ratio² ‖w‖²`` along w alone."""
    if isinstance(offsets.beside, InTime):
        block = _tied_in_time(block, offsets.beside)
    weights = block.in_time(np.ones((len(block.times), 1)))[:, 0]
    direction = weights / np.linalg.norm(weights)
    added = offsets.ratio**2 * float(weights @ weights)
    means = replace(
        block,
        along_time=(*block.along_time, Along(direction)),
        in_space=block.in_space / np.sqrt(1 + added),
        log_determinant=len(block.sensors) * np.log1p(added) / 2,
    )
    if isinstance(offsets.beside, InSpace):
        share = offsets.beside.share * added / (1 + added)
        means = _tied_in_space(means, replace(offsets.beside, share=share), 1)
    return [replace(block, along_time=(*block.along_time, Across(direction))), means]
