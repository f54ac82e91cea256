"""The options of the Bayesian solver, checked."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from fracinv.arrays import Floats, as_count, as_floats, as_positive
from fracinv.errors import FracinvError, listing
from fracinv.inverse.gaussian.prior import Held, Prior
from fracinv.inverse.noise.choice import require_noise_model
from fracinv.inverse.problem import InverseProblem
from fracinv.measurements.joined import Joined

_NAMES = ("priors", "noise", "mesh_error", "sensor_modes", "noise_model")


@dataclass(frozen=True, eq=False)
class SolverOptions:
    held: Held = field(default_factory=Held)
    noise: Floats | None = None
    n_modes: int | None = None
    noise_model: str = "auto"

    @classmethod
    def of(cls, unknowns: tuple[str, ...], given: Mapping[str, Any]) -> "SolverOptions":
        if strays := [name for name in given if name not in _NAMES]:
            raise FracinvError(f"There is no option {listing(strays)}; known: {listing(_NAMES)}.")
        noise_model = given.get("noise_model", "auto")
        require_noise_model(noise_model)
        priors = dict(given.get("priors") or {})
        for name, prior in priors.items():
            if name not in unknowns or not isinstance(prior, Prior):
                raise FracinvError(f"priors must map some of {listing(unknowns)} to a Prior.")
        error, noise, modes = map(given.get, ("mesh_error", "noise", "sensor_modes"))
        if error is not None:
            error = as_positive(error, "mesh_error", or_zero=True)
        return cls(
            Held(priors, error),
            None if noise is None else as_floats(noise, "noise"),
            None if modes is None else as_count(modes, "sensor_modes"),
            noise_model,
        )

    @property
    def insists(self) -> bool:
        """Whether the noise is kept, whatever the data show."""
        return self.noise is not None

    @property
    def is_auto(self) -> bool:
        """Whether the data may choose the kind of noise."""
        return self.noise_model == "auto" and not self.insists

    def stated(self, problem: InverseProblem) -> Floats | None:
        if self.noise is None:
            return problem.stated
        are_several = isinstance(problem.data, Joined) and len(problem.data.sets) > 1
        if self.noise.ndim > 1 or problem.owners.any() or (are_several and self.noise.size > 1):
            raise FracinvError(
                "The solver's noise= is one deviation, or one for each time of one data set; state "
                "any other noise with the data."
            )
        return problem.data.sorted_noise(self.noise)
