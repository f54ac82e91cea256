"""The choice of the noise: first its outliers and scales, then its correlation."""

from typing import Generic, NamedTuple, TypeVar

from fracinv.arrays import Mask
from fracinv.errors import FracinvError
from fracinv.inverse.noise.correlations import with_best_correlation
from fracinv.inverse.noise.outliers import Sieve
from fracinv.inverse.noise.scales import Scales
from fracinv.inverse.noise.trial import Trial

T = TypeVar("T", bound=Trial)

NOISE_MODELS = ("auto", "white")
# The fits in which the outliers and the scales must settle.
_MOST_ROUNDS = 25


class Choice(NamedTuple, Generic[T]):
    """The fit under the chosen noise, the readings set `aside`, and whether all settled."""

    trial: T
    aside: Mask
    settled: bool


def require_noise_model(name: object) -> None:
    if not isinstance(name, str) or name not in NOISE_MODELS:
        raise FracinvError(f"noise_model must be 'auto' or 'white', not {name!r:.60}.")


def cleaned(first: T, *, is_auto: bool) -> Choice[T]:
    """Fill gaps and weigh the data sets. If `is_auto`, also find outliers and uneven noise."""
    sieve = Sieve(first, may_flag=is_auto)
    scales = Scales(first, is_auto=is_auto)
    trial = first
    for _ in range(_MOST_ROUNDS):
        better = sieve.step(trial) or scales.step(trial, sieve.unused)
        if better is None:
            return Choice(trial, sieve.aside, True)
        trial = better
    return Choice(trial, sieve.aside, False)


def chosen(first: T, *, is_auto: bool) -> Choice[T]:
    choice = cleaned(first, is_auto=is_auto)
    if not is_auto:
        return choice
    return choice._replace(trial=with_best_correlation(choice.trial, first.noise))
