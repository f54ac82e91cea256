"""A smooth model of a variance, which pools a few samples over all nodes in like surroundings.

Where many modes share a variance, it hardly depends on the domain as a whole. It follows the local
coefficients, and within a wavelength or two of a boundary or an interface it has a profile that
depends on the distance alone. So its logarithm is fitted as a sum of a few such covariates.
"""

from collections.abc import Callable

import numpy as np

from fracinv.arrays import Floats, Indices
from fracinv.discretization.system import System
from fracinv.spectral.protocol import Expansion

# The covariates are smoothed by ``(1 + λ / (p r μ))⁻ᵖ`` with these r and this p, where μ is the
# eigenvalue around which the variance lies, and to this tolerance.
_REACHES = (8.0, 4.0, 2.0, 1.0, 0.5, 0.25)
_POWER = 6
_TOLERANCE = 5e-3
# Below this, a covariate is within its own error of zero, and has no logarithm.
_LEAST_CLOSENESS = 1e-4
# The fit looks at this many nodes, which are far more than a sample has independent values.
_FITTED_NODES = 20_000
# A combination of the covariates that varies by less than this tells no nodes apart.
_LEAST_VARIATION = 1e-3
# Newton's method changes no logarithm by more than the first number in a step, and ends below the
# second. A fit that has not ended shows as a misfit, for which the samples then count more.
_LONGEST_STEP = 1.0
_SETTLED = 1e-3
_MOST_STEPS = 50


def sources_of_covariates(system: System) -> Floats:
    """Return the ``(2, n_dofs)`` fields whose smoothing tells how near an edge is.

    Smoothed, the constant 1 falls towards a Dirichlet boundary. The second field is the flux that a
    unit gradient loses, which is zero but on other boundaries and where the diffusivity changes.
    """
    places = system.dofs.points - system.dofs.points.mean(axis=0)
    fluxes = system.stiffness @ places - system.absorption[:, None] * places
    # The diagonal of the mass matrix is positive for any element, unlike the sum of a row.
    masses = system.mass.diagonal()
    masses = masses * system.total_mass / masses.sum()
    diffusivities = system.mean_diffusivity * system.relative_diffusivities
    losses = np.linalg.norm(fluxes, axis=1) / masses / np.sqrt(diffusivities)
    return np.array([np.ones(system.n_dofs), losses])


class Pool:
    """The covariates at the free nodes, from an `expansion` of their sources.

    `chosen` are the nodes that a fit looks at, and `weights` their shares in it.
    """

    def __init__(self, system: System, expansion: Expansion, eigenvalue: float) -> None:
        free = system.free
        size = len(free)
        self.chosen = np.random.default_rng(0).permutation(size)[:_FITTED_NODES]
        masses = system.mass.diagonal()[free]
        # Tiny cells hold few independent values, but their nodes are looked at like any others.
        self.weights = (masses[self.chosen] / masses[self.chosen].sum() + 1 / len(self.chosen)) / 2
        factors = 1 / (_POWER * eigenvalue * np.array(_REACHES))

        def smoothing(eigenvalues: Floats) -> Floats:
            gains = (1 + np.outer(eigenvalues, factors)) ** -_POWER
            return np.kron(np.eye(2), gains[:, :, None])

        answer = expansion.resolve(smoothing, _TOLERANCE)
        inside, edges = (
            answer.modes.synthesize(c)[:, free] for c in np.split(answer.coefficients, 2)
        )
        covariates = np.vstack(
            [
                np.log(inside[0].clip(_LEAST_CLOSENESS * inside[0].max())),
                inside,
                edges * np.sqrt(_POWER * factors)[:, None],
                np.log(masses),
                np.log(system.stiffness.diagonal()[free]),
                np.log(system.relative_diffusivities[free]),
            ]
        )
        del inside, edges
        self._design = self._orthonormal(covariates)

    def _orthonormal(self, covariates: Floats) -> Floats:
        """Return the constant, and the combinations that vary, orthonormal in the weights."""
        covariates -= (covariates[:, self.chosen] @ self.weights)[:, None]
        seen = covariates[:, self.chosen]
        squares, turn = np.linalg.eigh(self.weights * seen @ seen.T)
        kept = squares > _LEAST_VARIATION**2
        whitening = (turn[:, kept] / np.sqrt(squares[kept])).T
        design = np.ones((1 + len(whitening), covariates.shape[1]))
        np.matmul(whitening, covariates, out=design[1:])
        return design

    def fitted(self, squares: Floats) -> Callable[[slice | Indices], Floats]:
        """Fit the mean squares of samples at the `chosen` nodes; return the model at any nodes.

        With the design X, the model ``m = exp(Xᵀa)`` minimises the weighted sum of
        ``squares / m + log m``, which is the likelihood of normal samples.
        """
        design = self._design[:, self.chosen]
        size = self.weights @ squares
        coefficients = np.zeros(len(design))
        for _ in range(_MOST_STEPS):
            ratios = squares / size * np.exp(-coefficients @ design)
            curvature = design * (self.weights * (ratios + 1) / 2) @ design.T
            step = np.linalg.solve(curvature, design @ (self.weights * (ratios - 1)))
            length = np.abs(step @ design).max()
            coefficients += step * min(1, _LONGEST_STEP / max(length, _SETTLED))
            if length < _SETTLED:
                break
        return lambda nodes: size * np.exp(coefficients @ self._design[:, nodes])
