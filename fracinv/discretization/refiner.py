"""Refines the pieces on which a function is rough: by a cut along its jump, or else by halving."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from fracinv.arrays import Floats, Indices, Mask
from fracinv.discretization.fields import Function, not_finite, sampled
from fracinv.discretization.jumps import cuts, may_jump
from fracinv.discretization.pieces import Pieces, QuadratureTerms
from fracinv.discretization.rules import ROUNDING, Stencil, children
from fracinv.errors import warn
from fracinv.mesh.geometry import spelled

# A cell of relative size h may be off by this times hᵖ of the function's spread, by dimension.
# Over a surface of such cells that is a small share of hᵖ⁺¹, the order of the element's error. It
# is strict where halving is cheap, and lax where the estimates lie far above the true errors.
_TOLERANCE = {1: 1e-4, 2: 1e-3, 3: 5e-2}
# Errors that differ by less than this share count as equal.
_TIE = 1e-3
# A misfit above this share of the range marks a feature that may reach into the neighbours.
SHARP = 0.05
# Where there is no jump, the first misfit may also be this times hᵖ⁺² of the function's whole
# range. That is how a smooth function with a few waves across the domain looks on a coarse mesh.
_WAVY = 100
# The refinement takes at most so many samples, plus a multiple of those of the first pass.
_SAMPLES = 2_000_000
_SAMPLES_PER_FIRST = 3
# Locating the jumps in a piece's children takes about this many times their own samples.
_CUTTING = 8
# This leaves 3e-5 of the integral of x^(-3/4) in the last piece.
_DEEPEST = 60
# The last piece at a singularity hides the tail of a geometric series: for x^(-0.95), about this
# many times what its samples show.
_HIDDEN = 30
# A warning comes if the estimated error, which errs on the high side, exceeds this share.
_DOUBTFUL = 0.01
# NaN is refused if it fills a piece of this relative size. Less is a singular point, or the sliver
# between a rounded mesh and the edge of the function's domain.
_UNDEFINED = 2.0**-6
# A range that grows by more than this factor upon halving belongs to a singularity, not a jump.
_GROWING = 1.05


@dataclass(frozen=True)
class _Sighting:
    """For each piece, the sample of an ancestor that stood out, and whether its own miss that.

    `points` is barycentric in the piece, of shape ``(corner, piece)``.
    """

    points: Floats
    values: Floats
    lost: Mask


@dataclass(frozen=True)
class Level:
    """Pieces of one generation, with their ``(sample, piece)`` values and the ranges of those.

    `size` is their length over that of a first piece. `errors` estimates the mean error on each,
    and is zero where the function is smooth. `forced` pieces are halved whatever their error.
    """

    pieces: Pieces
    values: Floats
    ranges: Floats
    errors: Floats
    forced: Mask
    size: float
    sighting: _Sighting | None = None


@dataclass(frozen=True)
class _Cuts:
    """The pieces of a level that a cut improves, and the `errors` of all with those cuts.

    Each of the `terms` comes with the index of the piece that each of its columns belongs to.
    """

    made: Mask
    errors: Floats
    terms: list[tuple[Indices, QuadratureTerms]]


class Refiner:
    """One function's refinement, with the work that it has left and the error that it gave up.

    Its means on the first pieces tell its centre, its range and its spread.
    """

    def __init__(
        self,
        stencil: Stencil,
        bounds: tuple[Floats, Floats],
        placed: Callable[[Floats], Floats],
        first_volumes: Floats,
        first_means: Floats,
        function: Function,
        name: str,
        power: int,
    ) -> None:
        self._bounds = bounds
        self._placed = placed
        self._measure = float(first_volumes.sum())
        self._stencil = stencil
        self._function = function
        self._name = name
        self._power = power
        self._budget = _SAMPLES + _SAMPLES_PER_FIRST * len(first_volumes) * stencil.points.shape[1]
        self._centre = 0.0
        self._range = 0.0
        self._spread = 0.0
        self._unresolved = 0.0
        self._worst: tuple[float, Floats] = (0.0, np.zeros(1))
        if (finite := np.isfinite(first_means)).any():
            means = first_means[finite]
            volumes = first_volumes[finite]
            self._centre = float(means @ volumes / volumes.sum())
            self._range = float(np.ptp(means))
            self._widen_spread(means, volumes)

    def _misfits(self, values: Floats, *, first: bool = False) -> tuple[Floats, Floats]:
        """Return the misfits, which are zero where the values are smooth, and the ranges."""
        top = values.max(axis=0)
        bottom = values.min(axis=0)
        misfits = self._stencil.roughness(values)
        misfits[misfits <= self._stencil.smooth_misfit(top, bottom, first=first)] = 0
        return misfits, top - bottom

    def is_rough_at_first(self, values: Floats, corners: Floats, volumes: Floats) -> Mask:
        """Judge first pieces by ``(sample, piece)`` values and ``(axis, corner, piece)`` places."""
        with np.errstate(invalid="ignore"):
            misfits, ranges = self._misfits(values, first=True)
        finite = np.isfinite(ranges)
        rough = finite & (misfits > self.allowed(volumes))
        sizes = (volumes / self._measure) ** (1 / self._stencil.dim)
        wavy = misfits <= _WAVY * self._range * sizes ** (self._stencil.degree + 2)
        unclear = rough & wavy & (misfits > SHARP * ranges)
        rough &= ~wavy
        if unclear.any():
            corner_values = values[self._stencil.corners][:, unclear]
            rough[unclear] = may_jump(self._evaluate, corners[..., unclear], corner_values)
        return np.asarray(rough | ~finite)

    def _widen_spread(self, means: Floats, volumes: Floats) -> None:
        """Keep the largest ``(∫ |f - centre|^power / measure)^(1 / power)`` seen so far."""
        distances = np.abs(means - self._centre)
        if largest := distances.max():
            moment = (distances / largest) ** self._power @ volumes / self._measure
            self._spread = max(self._spread, float(largest * moment ** (1 / self._power)))

    def allowed(self, first_volumes: Floats) -> Floats:
        """Return the mean error that first pieces of these volumes may have."""
        sizes = (first_volumes / self._measure) ** (self._stencil.degree / self._stencil.dim)
        return _TOLERANCE[self._stencil.dim] * self._spread * sizes

    def _evaluate(self, x: Floats) -> Floats:
        # Rounding must not carry a point beyond the table of a function that interpolates.
        low, high = self._bounds
        inside = np.minimum(np.maximum(x, low[:, None, None]), high[:, None, None])
        self._budget -= x[0].size
        return sampled(self._function, self._placed(inside), self._name, finite=False)

    def level(self, pieces: Pieces, size: float = 1.0) -> Level:
        """Sample the pieces. A value that is not finite is replaced, and looked into."""
        x = pieces.at(self._stencil.points)
        values = self._evaluate(x)
        finite = np.isfinite(values)
        forced = np.zeros(len(pieces), bool)
        if not finite.all():
            if size >= _UNDEFINED:
                undefined = ~finite.any(axis=0)
                if undefined.any():
                    raise not_finite(self._name, self._placed(x[:, 0, undefined.argmax()]))
                forced[~finite.all(axis=0)] = True
            values = np.where(finite, values, self._centre)
        misfits, ranges = self._misfits(values)
        return Level(pieces, values, ranges, misfits, forced, size)

    def _amplified(self, errors: Floats, values: Floats) -> Floats:
        """Return errors of f as those of its power, over the spread to one power less."""
        if self._power == 1 or self._spread == 0:
            return errors
        distances = np.abs(values[self._stencil.gauss] - self._centre).mean(axis=0)
        return np.asarray(errors * np.maximum(1, distances / self._spread) ** (self._power - 1))

    def _allowed_in(self, level: Level) -> Floats:
        """A feature that fills a face has size^(1 - dim) pieces, each size^dim of a first one."""
        return self.allowed(level.pieces.volumes / level.size**self._stencil.dim) / level.size

    def samples(self, level: Level) -> Iterator[QuadratureTerms]:
        """Yield the terms of a level's pieces and of their descendants."""
        stencil = self._stencil
        parent_ranges = level.ranges
        first_volumes = level.pieces.volumes
        for depth in range(_DEEPEST + 1):
            pieces = level.pieces
            self._widen_spread(stencil.weights @ level.values[stencil.gauss], pieces.volumes)
            allowed = self._allowed_in(level)
            errors = self._amplified(level.errors, level.values)
            bounded = level.ranges <= _GROWING * parent_ranges
            cut = self._cut(level, np.flatnonzero((errors > allowed) & bounded), errors)
            integral_errors = cut.errors * pieces.volumes
            wanted = cut.errors > allowed
            if integral_errors[wanted].sum() <= self.allowed(first_volumes) @ first_volumes:
                wanted[:] = False
            wanted |= level.forced
            bottom = wanted & (self._at_rounding(pieces) | (depth == _DEEPEST))
            halved = self._affordable(wanted & ~bottom, integral_errors, cut.made)
            if (abandoned := wanted & ~halved).any():
                self._give_up(level, cut, abandoned, bottom)
            for chosen, terms in cut.terms:
                yield terms[~halved[chosen]]
            whole = ~halved & ~cut.made
            yield pieces[whole].samples(stencil, level.values[:, whole])
            if not halved.any():
                break
            parent_ranges = np.tile(level.ranges[halved], 2**stencil.dim)
            level = self._next_level(level, halved)
        self._report()

    def _cut(self, level: Level, candidates: Indices, errors: Floats) -> _Cuts:
        """Try to cut the candidates, and keep the cuts that lower their `errors`."""
        made = np.zeros(len(errors), bool)
        if not len(candidates):
            return _Cuts(made, errors, [])
        errors = errors.copy()
        terms = []
        corner_values = level.values[self._stencil.corners][:, candidates]
        with np.errstate(invalid="ignore"):
            found = list(cuts(self._evaluate, level.pieces[candidates], corner_values))
        for each in found:
            chosen = candidates[each.chosen]
            parts = self.level(each.parts, size=0)
            shape = (-1, len(chosen))
            left = np.reshape(parts.errors * each.parts.volumes, shape).sum(axis=0)
            error = each.total_errors(left / level.pieces.volumes[chosen])
            error = self._amplified(error, level.values[:, chosen])
            better = error < errors[chosen]
            made[chosen[better]] = True
            errors[chosen[better]] = error[better]
            values = each.one_sided(parts.values, parts.errors > 0)
            count = len(each.parts) // len(chosen)
            of_parts = each.parts.samples(self._stencil, values)[np.tile(better, count)]
            terms.append((np.tile(chosen[better], count), of_parts))
            terms.append((chosen[better], each.bulges[better]))
        return _Cuts(made, errors, terms)

    @staticmethod
    def _at_rounding(pieces: Pieces) -> Mask:
        lengths = np.abs(pieces.places - pieces.places[:, :1]).max(axis=1)
        return np.asarray((lengths < ROUNDING * np.abs(pieces.places[:, 0])).all(axis=0))

    def _affordable(self, wanted: Mask, errors: Floats, cut: Mask) -> Mask:
        """Return the worst of the wanted pieces, as many as the work that is left pays for."""
        samples = self._stencil.points.shape[1] << self._stencil.dim
        costs = samples * np.where(cut[wanted], _CUTTING, 1)
        if costs.sum() <= self._budget or not wanted.any():
            return wanted
        count = max(0, int(self._budget / costs.mean()))
        # Equal errors are treated alike, so that the order of the pieces does not matter.
        threshold = np.sort(errors[wanted])[-count - 1]
        return np.asarray(wanted & (errors > threshold * (1 + _TIE)))

    def _next_level(self, level: Level, halved: Mask) -> Level:
        """Return the children. Those that miss what their parent saw within them are forced."""
        stencil = self._stencil
        table = children(level.pieces.dim)
        young = self.level(level.pieces[halved].halved(), level.size / 2)
        values = level.values[:, halved]
        odd = np.abs(stencil.misfit @ values).argmax(axis=0)
        points = stencil.points[:, odd]
        sighted = values[odd, np.arange(len(odd))]
        if level.sighting is not None:
            inherited = level.sighting.lost[halved]
            points = np.where(inherited, level.sighting.points[:, halved], points)
            sighted = np.where(inherited, level.sighting.values[halved], sighted)
        in_children = np.linalg.inv(table).transpose(0, 2, 1) @ points
        # A point on a face between children counts for each, though rounding grows at each level.
        inside = in_children.min(axis=1) >= -ROUNDING / young.size
        shape = inside.shape
        beyond = np.abs(young.values.reshape(-1, *shape) - sighted).min(axis=0)
        margin = self._allowed_in(young)
        missed = beyond > (young.ranges + margin).reshape(shape) + ROUNDING * np.abs(sighted)
        lost = (inside & (missed | ~inside).all(axis=0)).ravel()
        sighting = _Sighting(
            np.concatenate(in_children, axis=1), np.tile(sighted, len(table)), lost
        )
        return replace(young, forced=young.forced | lost, sighting=sighting)

    def _give_up(self, level: Level, cut: _Cuts, abandoned: Mask, bottom: Mask) -> None:
        """Add up the errors. A corner's value overstates them at a singularity, so it is capped."""
        inner = level.values[self._stencil.gauss]
        scatter = np.abs(inner - self._stencil.weights @ inner).mean(axis=0)
        capped = np.minimum(cut.errors, self._amplified(scatter, level.values))
        estimates = np.where(cut.made, cut.errors, capped) * np.where(bottom, _HIDDEN, 1)
        estimates *= level.pieces.volumes * abandoned
        self._unresolved += float(estimates.sum())
        if estimates.max() > self._worst[0]:
            place = level.pieces.places[:, :, estimates.argmax()].mean(axis=1)
            self._worst = (float(estimates.max()), self._placed(place))

    def _report(self) -> None:
        if self._unresolved > self._power * _DOUBTFUL * self._spread * self._measure:
            warn(
                [
                    f"The function for {self._name} is too rough to integrate, most of all near "
                    f"{spelled(self._worst[1])}, so the result may be off by {_DOUBTFUL:.0%} or "
                    "more; check that it is integrable, or refine the mesh there."
                ]
            )
