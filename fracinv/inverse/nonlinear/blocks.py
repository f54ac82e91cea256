"""A coefficient in flat pieces. The search ends in a normal prior, which is fitted again."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import scipy.linalg

from fracinv.arrays import Floats
from fracinv.inverse.evolved import Evolved
from fracinv.inverse.linear.dense import DenseModel
from fracinv.inverse.linear.fit import Fit
from fracinv.inverse.linear.hyperparameters import Hyperparameters
from fracinv.inverse.nonlinear.gauss_newton import dense, point_of
from fracinv.inverse.prior import Prior
from fracinv.inverse.run import completed
from fracinv.inverse.sharp.blocky import Blocky
from fracinv.inverse.sharp.family import Family, Target
from fracinv.inverse.sharp.limits import Limits
from fracinv.inverse.sharp.normal import Normal
from fracinv.inverse.sharp.search import Joint, Part, Search
from fracinv.inverse.unknowns.coefficient import Coefficient

_STANDARD = Prior(scale=1, smoothness=0, shift=1)


def in_blocks(fit: Fit, names: list[str]) -> tuple[Fit, list[Family]]:
    """Return the fit with some coefficients in blocks, and their families."""
    search = _Relinearised(fit, [Blocky.of(_target(fit, name)) for name in names])
    joint = search.joint(search.parts)
    prior = joint.widened_prior()
    # This centre keeps the mean where it is, though the prior has been widened.
    shift = (joint.data * prior).precision @ joint.mean - joint.data.shift
    coefficients = {}
    point = {}
    for name, part, place in zip(names, joint.parts, joint.places, strict=True):
        own = Normal(prior.precision[place, place], shift[place])
        coefficients[name] = _in_shapes(part.family, own.root.T, own.mean)
        point[name] = np.linalg.solve(own.root, part.mean - own.mean)
    layout = Hyperparameters(_linearised(fit, coefficients, point), fit.held)
    theta = layout.taken_from(fit.layout, fit.theta, fit.levels)
    final = replace(fit, layout=layout, theta=theta, settled=search.settled)
    final.posterior.draws = [theta]
    return final, [part.family for part in joint.parts]


def _target(fit: Fit, name: str) -> Target:
    own = fit.model.recovered[name]
    assert isinstance(own, Coefficient)
    sought = own.support.sought
    reach = np.where(sought, np.inf, 0)
    limits = Limits(sought, -reach, reach, np.zeros(len(sought)))
    guess = np.nan_to_num(fit.posterior.means[name])
    row = fit.posterior.most_probable[1][:, fit.posterior.places[own]]
    spread = float(np.linalg.norm(row[:, own.spectrum[: own.count] > 0]))
    prior = fit.held.prior(name)
    return Target(fit.problem, own, prior, limits, own.support.graph, guess, spread, prior)


def _in_shapes(family: Family, vectors: Floats, centre: Floats) -> Coefficient:
    smooth = family.target.field
    assert isinstance(smooth, Coefficient)
    count = len(family)
    logs = smooth.centre + family.field(centre)
    return Coefficient(
        smooth.name, smooth.support, family.shapes, vectors, np.ones(count), count, logs, _STANDARD
    )


def _linearised(
    fit: Fit, coefficients: Mapping[str, Coefficient], point: Mapping[str, Floats]
) -> DenseModel:
    """Return the model with other coefficients at a point. All else stays at its mean."""
    posterior = fit.posterior
    mean = posterior.most_probable[0]
    found = posterior.found(mean)
    for name, own in coefficients.items():
        found[name] = own.centre + own.values(name, point[name], posterior.modes)
    evolved = Evolved(fit.problem, completed(fit.problem.runs, found), fit.problem.data.times)
    unknowns = [coefficients.get(each.name, each) for each in fit.model.unknowns]
    return dense(fit).linearised(unknowns, evolved, {**point_of(fit, mean), **point})


class _Relinearised(Search):
    """The likelihood is that of the model about the anchors, over all its other unknowns."""

    def __init__(self, fit: Fit, families: list[Family]) -> None:
        self._fit = fit
        super().__init__(families, np.zeros((len(families[0].background), 0)))

    def _anchor(self, fields: list[Floats]) -> None:
        self._anchors = fields
        self._joints: dict[bytes, Joint] = {}

    def joint(self, parts: list[Part]) -> Joint:
        key = b"".join(part.family.shapes.indices.tobytes() for part in parts)
        key += b"".join(part.family.background.tobytes() for part in parts)
        if key not in self._joints:
            self._joints[key] = self._joint(parts)
        return replace(self._joints[key], parts=parts)

    def _joint(self, parts: list[Part]) -> Joint:
        """With the others' columns E, the data have the precision ``I - E (I + EᵀE)⁻¹ Eᵀ``."""
        fit = self._fit
        coefficients = {}
        point = {}
        for part, anchor in zip(parts, self._anchors, strict=True):
            family = part.family
            own = _in_shapes(family, np.eye(len(family)), np.zeros(len(family)))
            coefficients[own.name] = own
            sizes = family.shapes.getnnz(axis=1)
            point[own.name] = family.shapes @ (anchor - family.background) / sizes
        model = _linearised(fit, coefficients, point)
        known = fit.layout.deviations(fit.theta)
        others = model.flat({u: each for u, each in known.items() if u.name not in coefficients})
        is_own = model.flat(dict.fromkeys(coefficients.values(), np.ones(1))) > 0
        columns, values = model.system.scaled(others + is_own, fit.levels)
        errors = columns[:, ~is_own]
        both = np.column_stack([columns[:, is_own], values])
        factor = np.linalg.cholesky(np.eye(errors.shape[1]) + errors.T @ errors)
        taken = scipy.linalg.solve_triangular(factor, errors.T @ both, lower=True)
        gram = both.T @ both - taken.T @ taken
        misfit = fit.squared_scores(model.values - model.by_known) - taken[:, -1] @ taken[:, -1]
        return Joint(parts, Normal(gram[:-1, :-1], gram[:-1, -1]), -misfit / 2)
