"""The filters. Each gives the factors f in ``x = Σ f (u · y) / σ v``, for singular triples of G."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import numpy as np

from fracinv.arrays import Floats
from fracinv.errors import FracinvError, listing

FilterFunction: TypeAlias = Callable[[Floats, float], Any]

# Two calls for one singular value agree to this, if its factor depends on no other.
_SAME_FACTOR = 1e-9


@dataclass(frozen=True)
class Filter(ABC):
    """`bound` is the largest singular value that any eigenvalue λ ≥ 0 could have.

    The discrepancy principle measures the data times ``1 - f`` to the `discrepancy_power`. Its
    τ is by default at least `least_tau`, which leaves room for a noise level that is a little off.
    """

    bound: float
    title: ClassVar[str]
    discrepancy_power: ClassVar[int] = 1
    least_tau: ClassVar[float] = 1.02
    may_jump: ClassVar[bool] = False

    @abstractmethod
    def __call__(self, singular: Floats, eigenvalues: Floats, mu: float) -> Floats:
        """Return a factor for each singular value, whose mode has the eigenvalue beside it."""


class Tikhonov(Filter):
    """Minimises ``‖G x - y‖² + μ ‖x‖²``."""

    title = "Tikhonov"

    def __call__(self, singular: Floats, eigenvalues: Floats, mu: float) -> Floats:
        return singular**2 / (singular**2 + mu)


class Truncation(Filter):
    """Keeps what Tikhonov's filter keeps at least half of."""

    title = "truncation"
    may_jump = True

    def __call__(self, singular: Floats, eigenvalues: Floats, mu: float) -> Floats:
        return np.asarray(singular**2 >= mu, float)


class Landweber(Filter):
    """The closed form of ``x ← x + step G* (y - G x)``, from zero."""

    title = "Landweber"

    @property
    def step(self) -> float:
        return self.bound**-2

    @staticmethod
    def iterations(mu: float) -> int:
        return max(round(1 / mu), 1)

    def __call__(self, singular: Floats, eigenvalues: Floats, mu: float) -> Floats:
        with np.errstate(divide="ignore"):
            rates = np.log1p(-(self.step * singular**2).clip(max=1))
        return np.asarray(-np.expm1(float(self.iterations(mu)) * rates))


class QuasiBoundaryValue(Filter):
    """Solves ``G x + μ x = y`` where G is positive. Elsewhere μ takes the sign of G.

    The misfit is ``μ ‖x‖``, so where it equals the noise, x is mostly noise. The discrepancy
    principle converges only if the misfit is filtered once more. With τ = √2 it then balances the
    bias ``μ ‖G⁻¹ x‖`` against the noise ``δ / μ``.
    """

    title = "quasi-boundary value"
    discrepancy_power = 2
    least_tau = 2**0.5

    def __call__(self, singular: Floats, eigenvalues: Floats, mu: float) -> Floats:
        return singular / (singular + mu)


class ModifiedQuasiBoundaryValue(Filter):
    """Solves ``G x + μ A x = y``, likewise."""

    title = "modified quasi-boundary value"

    def __call__(self, singular: Floats, eigenvalues: Floats, mu: float) -> Floats:
        return singular / (singular + mu * eigenvalues)


@dataclass(frozen=True)
class OwnFilter(Filter):
    """A caller's function, with its factors checked."""

    function: FilterFunction
    title = "own filter"
    may_jump = True

    def __call__(self, singular: Floats, eigenvalues: Floats, mu: float) -> Floats:
        cure = "it must take an array of singular values and mu, and return a real factor for each"
        try:
            with np.errstate(all="ignore"):
                factors = np.asarray(self.function(singular.copy(), np.float64(mu)))
        except (TypeError, ValueError, OverflowError) as error:
            raise FracinvError(f"The filter failed ({error}); {cure}.") from error
        if factors.dtype.kind not in "biuf" or factors.shape != singular.shape:
            raise FracinvError(
                f"The filter returned {factors.dtype} of shape {factors.shape} for "
                f"{len(singular)} singular values; {cure}."
            )
        if (bad := ~np.isfinite(factors)).any():
            raise FracinvError(
                f"The filter is NaN or infinite at the singular value {singular[bad][0]:.3g} with "
                f"mu = {mu:.3g}; define it for all positive values of both."
            )
        return factors.astype(float)

    def require_pointwise(self, singular: Floats, mu: float) -> None:
        """Refuse a function such as one of ``s / s.max()``, whose answer depends on the basis."""
        ordered = np.sort(singular)
        whole = self(ordered, ordered, mu)
        parts = [self(part, part, mu) for part in np.array_split(ordered, 2) if len(part)]
        if np.abs(np.concatenate(parts) - whole).max() > _SAME_FACTOR:
            raise FracinvError(
                "The filter's factor for one singular value depends on the others, but it is "
                "called with any selection of them; put a number in place of s.max() or the like. "
                f"The largest singular value here is {ordered[-1]:.6g}."
            )


FILTERS: dict[str, type[Filter]] = {
    "tikhonov": Tikhonov,
    "truncation": Truncation,
    "landweber": Landweber,
    "qbv": QuasiBoundaryValue,
    "modified-qbv": ModifiedQuasiBoundaryValue,
}


def checked_method(method: Any) -> str | FilterFunction:
    if not callable(method) and not (isinstance(method, str) and method in FILTERS):
        raise FracinvError(
            f"method must be one of {listing(FILTERS)}, or a function of the singular values and "
            f"mu, not {method!r:.60}."
        )
    return method


def filter_of(method: str | FilterFunction, bound: float) -> Filter:
    return FILTERS[method](bound) if isinstance(method, str) else OwnFilter(bound, method)
