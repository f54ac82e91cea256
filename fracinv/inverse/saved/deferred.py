"""The parts of a loaded result that take work or need the model, each made on first use."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from fracinv.arrays import Floats
from fracinv.errors import collected_warnings
from fracinv.forward.model import ForwardModel
from fracinv.inverse.gaussian.forecast import forecast
from fracinv.inverse.problem import InverseProblem
from fracinv.inverse.saved.absent import UnsavedModel, refuse
from fracinv.inverse.saved.functions import own_parts
from fracinv.inverse.saved.gaussian import gaussian_of
from fracinv.inverse.saved.models import model_of
from fracinv.inverse.saved.sharp import sharp_of
from fracinv.inverse.unknowns import FIELDS
from fracinv.io.archive import Record, faults_as_damage
from fracinv.measurements.joined import as_one

Build = Callable[[Mapping[str, float]], ForwardModel]


def known_in(record: Record, unknowns: tuple[str, ...], n_dofs: int) -> dict[str, Floats]:
    known = record.part("known")
    return {name: known.floats(name, (n_dofs,)) for name in FIELDS if name not in unknowns}


def numbers_in(record: Record, key: str) -> dict[str, float]:
    return {part.text("name"): part.number("value") for part in record.parts(key)}


@dataclass(frozen=True, eq=False)
class Setting:
    """What was solved."""

    model: ForwardModel
    data: Any
    unknowns: tuple[str, ...]

    def problem(self, model: ForwardModel, record: Record) -> InverseProblem:
        """Pose the problem under a model, with the known fields of a record."""
        if isinstance(model, UnsavedModel):
            refuse(model.missing)
        known = known_in(record, self.unknowns, model.space.n_dofs)
        projection = None
        if "initial_projection" in record:
            projection = record.floats("initial_projection", (model.space.n_dofs,))
        # The result holds the warnings of its first making.
        with faults_as_damage(), collected_warnings():
            data = as_one(self.data)
            return InverseProblem(model, data, self.unknowns, known, initial_projection=projection)


class DeferredPosterior:
    """Passes on to the posterior of a result's `record` whatever the record does not hold."""

    def __init__(self, record: Record, setting: Setting) -> None:
        self.record = record
        self._setting = setting
        self._details = {part.text("name"): part.text("value") for part in record.parts("details")}

    def details(self) -> dict[str, str]:
        return self._details

    @cached_property
    def problem(self) -> InverseProblem:
        return self._setting.problem(self._setting.model, self.record)

    @cached_property
    def _made(self) -> Any:
        part = self.record.part("posterior")
        is_sharp = part.choice("kind", ("gaussian", "sharp")) == "sharp"
        with faults_as_damage(), collected_warnings():
            return (sharp_of if is_sharp else gaussian_of)(part, self.problem)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # Copying and pickling look for such names.
            raise AttributeError(name)
        return getattr(self._made, name)


class DeferredNode:
    """A calibration's `Node`. Where its record lacks the user's code, `build` makes its model."""

    def __init__(
        self, record: Record, setting: Setting, sizes: Mapping[str, int], build: Build | None
    ) -> None:
        self.record = record
        self.score = record.number("score")
        means = record.part("means")
        self.means = {name: means.floats(name, (size,)) for name, size in sizes.items()}
        self._setting = setting
        self._build = build

    @cached_property
    def _problem(self) -> InverseProblem:
        part = self.record.part("model")
        with faults_as_damage():
            missing = own_parts(part.tree)
            parameters = numbers_in(self.record, "parameters")
            model = model_of(part, self._setting.model.space.mesh)
        if missing and self._build is None:
            refuse(missing, "the function build that calibrate was given")
        if missing and self._build is not None:
            model = self._build(parameters)
        return self._setting.problem(model, self.record)

    def forecast(self, times: Floats) -> Floats:
        return forecast(self._problem, self.means, times)
