"""What the caller may say about the fields, the noise and the mesh."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from fracinv.arrays import Floats, as_positive


@dataclass(frozen=True, kw_only=True)
class Prior:
    """A field whose modal coefficients have the variance ``scale * (λ + shift) ** -smoothness``.

    Whatever is left at ``None`` is learned from the data. Nothing is assumed of the mean of the
    initial value on an insulated domain, since it depends on the zero of the scale. With a
    capacity, the modes are orthonormal with that weight, and a source's prior is that of the
    source divided by the capacity.
    """

    scale: float | None = None
    smoothness: float | None = None
    shift: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                number = as_positive(value, f"The prior's {name}", or_zero=name == "smoothness")
                object.__setattr__(self, name, number)


@dataclass(frozen=True)
class Held:
    """The hyperparameters that are not searched for. `noise` has one level per group of times."""

    priors: Mapping[str, Prior] = field(default_factory=dict)
    mesh_error: float | None = None
    noise: Floats | None = None
