"""Alternates between the normal posterior of the coefficients, and priors that learn from it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from fracinv.arrays import Floats, Mask, consecutive
from fracinv.inverse.sharp.bounds import Bounds, Projection
from fracinv.inverse.sharp.family import Family
from fracinv.inverse.sharp.likelihood import Likelihood
from fracinv.inverse.sharp.normal import Normal, cholesky, dense
from fracinv.progress import report

# The fields have settled once a step moves each by less than this share of its band, and so many
# steps in a row do.
_OF_THE_BAND = 0.05
_CALM_STEPS = 2
# A step of this share of the height in a single shape is too small to count, whatever the band.
_NEGLIGIBLE = 1e-3
# The priors take at least so many steps to forget their start, and are given at most so many.
_FEWEST_STEPS = 8
_MOST_STEPS = 100
# The fixed modes are corrected by the model's own basis at most this often at the end.
_MOST_CORRECTIONS = 8
# After so many of those corrections, nodes at which a field passes its bounds are held too.
_WATCHES = 2


class Part:
    """One field in the search: its family, and the `mean` of its coefficients.

    `modal` holds the shapes' ``(coefficient, mode)`` coefficients, and `masses` their products.
    `has_learned` tells whether the prior settled when it was new.
    """

    def __init__(self, family: Family, vectors: Floats) -> None:
        self.family = family
        loads = family.target.field.loads(family.shapes)
        self.modal = loads @ vectors
        self.masses = dense(loads @ family.shapes.T)
        self.mean: Floats = np.zeros(len(family))
        self.has_learned = False

    @property
    def field(self) -> Floats:
        return self.family.field(self.mean)

    def finished(self, vectors: Floats) -> "Part":
        """A finished family keeps these shapes, and may add others after them."""
        family = self.family.finished(self.mean)
        if family is self.family:
            return self
        part = Part(family, vectors)
        part.mean[: len(self.mean)] = self.mean
        part.has_learned = self.has_learned
        return part

    def is_calm(self, mean: Floats, covariance: Floats) -> bool:
        step = mean - self.mean
        allowed = _OF_THE_BAND**2 * np.vdot(self.masses, covariance)
        allowed += (_NEGLIGIBLE * self.family.target.height) ** 2 * self.masses.diagonal().min()
        return bool(step @ self.masses @ step <= allowed)

    def learn(self, mean: Floats, covariance: Floats, unbounded: Floats) -> Mask:
        """Return which coefficients are kept. `unbounded` is the mean without the bounds."""
        family = self.family
        kept = family.learn(mean if family.learns_within_bounds else unbounded, covariance)
        self.mean = mean[kept]
        if not kept.all():
            self.modal = self.modal[kept]
            self.masses = self.masses[np.ix_(kept, kept)]
        return kept


@dataclass(frozen=True, eq=False)
class Joint:
    """Some `parts`, and the likelihood of their coefficients, which is `data` times e^`level`."""

    parts: list[Part]
    data: Normal
    level: float

    @property
    def places(self) -> list[slice]:
        return consecutive(len(part.family) for part in self.parts)

    @property
    def mean(self) -> Floats:
        return np.concatenate([part.mean for part in self.parts])

    def prior(self) -> Normal:
        families = [part.family for part in self.parts]
        precision = sp.block_diag([family.precision() for family in families]).toarray()
        return Normal(precision, np.concatenate([family.shift() for family in families]))

    def posterior(self) -> Normal:
        return self.data * self.prior()

    def widened_prior(self) -> Normal:
        """With the deviations S of the slack, Q becomes ``Q - Q S (I + S Q S)⁻¹ S Q``."""
        prior = self.prior()
        slack = np.sqrt(np.concatenate([part.family.slack(part.mean) for part in self.parts]))
        if slack.any():
            scaled = slack[:, None] * prior.precision
            factor = cholesky(np.eye(len(slack)) + scaled * slack)
            half = scipy.linalg.solve_triangular(factor, scaled, lower=True)
            prior = Normal(prior.precision - half.T @ half, prior.shift)
        return prior

    def score(self, index: int) -> float:
        """Return how well one part does, up to a term that its rivals share.

        If its prior has a known factor, that is the log evidence, less what it costs to meet the
        bounds. Otherwise it is Akaike's estimate: the log likelihood, less the degrees of freedom
        that the fit uses up.
        """
        posterior = self.posterior()
        covariance = posterior.covariance
        bounds = Bounds.of([part.family for part in self.parts])
        (mean,), _ = Projection(bounds, covariance)(posterior.mean[None])
        if (log_factor := self.parts[index].family.log_factor()) is None:
            used = np.vdot(self.data.precision, covariance)
            return float(self.level + self.data.log_value(mean) - used)
        move = mean - posterior.mean
        of_bounds = move @ posterior.precision @ move / 2
        return float(self.level + posterior.log_integral() + log_factor - of_bounds)


class Search(ABC):
    """Finds the `parts`, and tells whether they have `settled`.

    The likelihood is a quadratic form about some fields, the anchors, which follow the search.
    """

    def __init__(self, families: list[Family], vectors: Floats) -> None:
        self._vectors = vectors
        self._targets = [family.target for family in families]
        self.parts = [Part(family, self._vectors) for family in families]
        self._anchor([target.guess for target in self._targets])
        has_learned = self._settle() is not None
        for part in self.parts:
            part.has_learned = has_learned
        # The fields take turns, since a blunt one would leave its misfit to the others.
        trails = {index: [(part, 0.0)] for index, part in enumerate(self.parts)}
        while trails:
            trails = {index: trail for index, trail in trails.items() if self._refine(index, trail)}
        self.settled = self._correct() and all(part.has_learned for part in self.parts)

    @abstractmethod
    def _anchor(self, fields: list[Floats]) -> None: ...

    @abstractmethod
    def joint(self, parts: list[Part]) -> Joint: ...

    def _settle(self, *, is_final: bool = False) -> int | None:
        """Let the priors learn. Return the number of steps, or ``None`` if they do not settle."""
        joint = self.joint(self.parts)
        families = [part.family for part in self.parts]
        needs_bounds = is_final or any(family.learns_within_bounds for family in families)
        bounds = Bounds.of(families) if needs_bounds else Bounds.none(len(joint.mean))
        forces: Floats = np.zeros((1, len(bounds)))
        calm = 0
        for step in range(1, _MOST_STEPS + 1):
            report("sharpening the fields", step)
            posterior = joint.posterior()
            covariance = posterior.covariance
            project = Projection(bounds, covariance)
            unbounded = posterior.mean
            (mean,), forces = project(unbounded[None], forces)
            pairs = list(zip(self.parts, joint.places, strict=True))
            is_calm = all(part.is_calm(mean[own], covariance[own, own]) for part, own in pairs)
            calm = calm + 1 if is_calm and project.converged else 0
            kept = np.concatenate(
                [part.learn(mean[own], covariance[own, own], unbounded[own]) for part, own in pairs]
            )
            if calm >= _CALM_STEPS and (is_final or step >= _FEWEST_STEPS):
                return step
            joint = replace(joint, data=joint.data.within(kept))
            bounds = bounds if kept.all() else replace(bounds, rows=bounds.rows[:, kept])
        return None

    def _refine(self, index: int, trail: list[tuple[Part, float]]) -> bool:
        """Add a sharper part to the `trail` of one field's parts and scores, or settle on one.

        Returns whether the trail goes on.
        """
        last, score = trail[-1]
        chosen, goes_on = last.family.choice(np.array([score for _, score in trail]))
        family = last.family.refined(last.mean) if goes_on else None
        if family is None:
            self._finish(index, trail[chosen][0])
            return False
        self._anchor([part.field for part in self.parts])
        self.parts[index] = Part(family, self._vectors)
        self.parts[index].has_learned = self._settle() is not None
        rivals = [*self.parts[:index], last, *self.parts[index + 1 :]]
        gain = self.joint(self.parts).score(index) - self.joint(rivals).score(index)
        trail.append((self.parts[index], score + gain))
        return True

    def _finish(self, index: int, best: Part) -> None:
        """Settle on the best part, or on the family's simpler rival if that is more probable."""
        self.parts[index] = best.finished(self._vectors)
        if (simpler := best.family.simplified(best.mean)) is None:
            return
        self._anchor([part.field for part in self.parts])
        parts = list(self.parts)
        while True:
            parts[index] = Part(simpler, self._vectors)
            joint = self.joint(parts)
            if (step := simpler.refined(joint.posterior().mean[joint.places[index]])) is None:
                break
            simpler = step
        parts[index] = Part(best.family.around(simpler), self._vectors)
        parts[index].has_learned = best.has_learned
        if self.joint(parts).score(index) > self.joint(self.parts).score(index):
            self.parts = parts

    def _correct(self) -> bool:
        """Move the anchors to the fields, until that no longer moves the fields."""
        for correction in range(_MOST_CORRECTIONS):
            if 0 < correction <= _WATCHES:
                for part in self.parts:
                    part.family.watch(part.mean)
            self._anchor([part.field for part in self.parts])
            if self._settle(is_final=True) == _CALM_STEPS and correction:
                return True
        return False


class ModalSearch(Search):
    """The slope at the anchors comes from the model's own basis, and corrects the fixed modes."""

    def __init__(self, likelihood: Likelihood, families: list[Family]) -> None:
        self.likelihood = likelihood
        super().__init__(families, np.ascontiguousarray(likelihood.modes.vectors.T, float))

    def recovered(self, fields: list[Floats]) -> Floats:
        """Return the ``(field, n_dofs)`` values that a solver finds for some fields."""
        pairs = zip(self._targets, fields, strict=True)
        return np.array([own.as_input(field) for own, field in pairs])

    def _anchor(self, fields: list[Floats]) -> None:
        self._anchors = self.recovered(fields)
        self._slope = self.likelihood.slope(self.likelihood.misfit(self._anchors).values)

    def joint(self, parts: list[Part]) -> Joint:
        """At the distance d from the anchors, the log likelihood is ``slope·d - d·H·d / 2``."""
        hessian = self.likelihood.hessian
        gaps = self._anchors - self.recovered([part.family.background for part in parts])
        in_modes = ((self.likelihood.problem.system.mass @ gaps.T).T @ self._vectors).ravel()
        pulls = np.split(self._slope + hessian @ in_modes, len(parts))
        blocks = [np.hsplit(rows, len(parts)) for rows in np.vsplit(hessian, len(parts))]
        precision = [
            [one.modal @ block @ other.modal.T for other, block in zip(parts, row, strict=True)]
            for one, row in zip(parts, blocks, strict=True)
        ]
        shifts = [part.modal @ pull for part, pull in zip(parts, pulls, strict=True)]
        level = Normal(hessian, self._slope).log_value(-in_modes)
        return Joint(parts, Normal(np.block(precision), np.concatenate(shifts)), level)
