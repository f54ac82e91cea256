"""The options of the Bayesian solver, checked."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from fracinv.arrays import Floats, as_count, as_floats, as_positive
from fracinv.errors import FracinvError, listing
from fracinv.inverse.prior import Held, Prior
from fracinv.measurements.data import Measurements
from fracinv.measurements.joined import Joined

NOISE_MODELS = ("auto", "white")
_NAMES = ("priors", "noise", "mesh_error", "sensor_modes", "noise_model")


@dataclass(frozen=True, eq=False)
class SolverOptions:
    held: Held = field(default_factory=Held)
    noise: Floats | None = None

    @classmethod
    def of(cls, unknowns: tuple[str, ...], given: Mapping[str, Any]) -> "SolverOptions":
        if strays := [name for name in given if name not in _NAMES]:
            raise FracinvError(f"There is no option {listing(strays)}; known: {listing(_NAMES)}.")
        noise_model = given.get("noise_model", "auto")
        if not isinstance(noise_model, str) or noise_model not in NOISE_MODELS:
            raise FracinvError(f"noise_model must be 'auto' or 'white', not {noise_model!r:.60}.")
        priors = dict(given.get("priors") or {})
        for name, prior in priors.items():
            if name not in unknowns or not isinstance(prior, Prior):
                raise FracinvError(
                    f"priors must map unknowns ({listing(unknowns)}) to a Prior, not {name!r} to "
                    f"{prior!r:.40}."
                )
        error, noise, modes = map(given.get, ("mesh_error", "noise", "sensor_modes"))
        if error is not None:
            error = as_positive(error, "mesh_error", or_zero=True)
        if modes is not None:
            modes = as_count(modes, "sensor_modes")
        is_white = noise_model == "white" or noise is not None
        held = Held(priors, error, is_white=is_white, n_modes=modes)
        return cls(held, None if noise is None else as_floats(noise, "noise"))

    def noise_for(self, data: Measurements) -> Floats | None:
        """Return the noise that the user insists on, for each of the data's sorted times."""
        if self.noise is None:
            return None
        is_joined = isinstance(data, Joined) and len(data.sets) > 1
        if self.noise.ndim > 1 or (
            is_joined and (vars(data)["owners"].any() or self.noise.size > 1)
        ):
            raise FracinvError(
                "The solver's noise= is one deviation, or one for each time of one data set; state "
                "any other noise with the data."
            )
        return data.sorted_noise(self.noise)
