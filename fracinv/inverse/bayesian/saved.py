"""The spread of a loaded result, made from its record on first use and without any search."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from fracinv.arrays import Floats, Mask
from fracinv.errors import collected_warnings
from fracinv.forward.model import ForwardModel
from fracinv.inverse.bayesian.bands import Bands
from fracinv.inverse.experiment import Experiment
from fracinv.inverse.linear.algorithms import linear_model
from fracinv.inverse.linear.fit import Fit
from fracinv.inverse.linear.hyperparameters import Hyperparameters
from fracinv.inverse.linear.model import LinearModel
from fracinv.inverse.prior import SPECTRUM, Held, Prior
from fracinv.inverse.sharp.sampler import sampler_in
from fracinv.inverse.spread import Spread
from fracinv.inverse.unknowns.choice import unknowns_of
from fracinv.inverse.unknowns.protocol import MESH_ERROR
from fracinv.io.archive import Record, damaged, faults_as_damage
from fracinv.measurements.data import LinearData, Measurements
from fracinv.measurements.joined import Joined, as_one
from fracinv.results.display import sets_of
from fracinv.results.names import FIELDS
from fracinv.results.reconstruction import Solved
from fracinv.results.saved.absent import UnsavedModel, refuse
from fracinv.results.saved.data import noise_of
from fracinv.results.saved.functions import wells_in
from fracinv.series import Series


def experiment_in(record: Record, solved: Solved, model: ForwardModel) -> Experiment:
    """Pose what was solved under a model, with the known fields of a record."""
    if isinstance(model, UnsavedModel):
        refuse(model.missing)
    shape = (model.space.n_dofs,)
    names = (name for name in FIELDS if name not in solved.unknowns)
    known = {name: record.part("known").floats(name, shape) for name in names}
    wells = wells_in(record.part("known"))
    sets = [_fixed(each) for each in sets_of(solved.data)]
    data = as_one(sets if isinstance(solved.data, tuple) else sets[0])
    projection = noise = None
    if "initial_projection" in record:
        projection = record.floats("initial_projection", shape)
    if "insisted_noise" in record:
        noise = record.floats("insisted_noise", data.times.shape)
    # The result holds the warnings of its first making.
    with faults_as_damage(), collected_warnings():
        return Experiment(
            model,
            data,
            solved.unknowns,
            known,
            initial_projection=projection,
            noise=noise,
            wells=wells,
        )


def _fixed(data: Measurements) -> Measurements:
    """Saved rows cannot follow a calibration's other models, whose forecasts do not need them."""
    if not isinstance(data, LinearData):
        return data
    return LinearData(data.times, data.operator, data.values, data.noise, fixed=True)


class SavedSpread:
    """Passes on to the `Spread` of a result's record whatever that does not hold."""

    def __init__(
        self, record: Record, solved: Solved, outliers: list[Mask], profiles: Mapping[str, Series]
    ) -> None:
        self._record = record
        self._solved = solved
        self._outliers = outliers
        self._pieces = max((len(each.times) - 1 for each in profiles.values()), default=None)

    def record(self) -> dict[str, Any]:
        return {
            key: self._record.tree.get(key)
            for key in ("initial_projection", "insisted_noise", "posterior")
        }

    @cached_property
    def experiment(self) -> Experiment:
        return experiment_in(self._record, self._solved, self._solved.model)

    @cached_property
    def _made(self) -> Spread:
        part = self._record.part("posterior")
        data = self.experiment.data
        aside = (
            data.gathered(self._outliers) == 1 if isinstance(data, Joined) else self._outliers[0]
        )
        with faults_as_damage(), collected_warnings():
            if part.choice("kind", ("gaussian", "linear", "sharp")) == "sharp":
                return sampler_in(part, self.experiment)
            return Bands(_fit_in(part, self.experiment.without(aside), self._pieces))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # Copying and pickling look for such names.
            raise AttributeError(name)
        return getattr(self._made, name)


def _fit_in(record: Record, experiment: Experiment, pieces: int | None) -> Fit:
    parts = record.parts("held", len(experiment.unknowns))
    priors = [Prior(**{name: part.number_or_none(name) for name in SPECTRUM}) for part in parts]  # type: ignore[arg-type]
    chosen = record.parts("chosen") if "chosen" in record else []
    held = Held(
        dict(zip(experiment.unknowns, priors, strict=True)),
        record.number_or_none("held_mesh_error"),
        chosen=frozenset(part.text("name") for part in chosen),
    )
    model = _model_in(record, experiment, held, pieces)
    if record.text("kind") == "gaussian" and model.has_plain_modes:
        # This kind's numbers belong to a prior in the model's own modes.
        return Fit.best(Hyperparameters(model, held)).enriched()
    errors = record.floats("mesh_error", (None,))
    spectra = np.dstack([record.floats(name, (len(errors), len(priors))) for name in SPECTRUM])
    tables = dict(zip(experiment.unknowns, spectra.transpose(1, 0, 2), strict=True))
    tables[MESH_ERROR] = errors[:, None]
    tables |= {part.text("name"): part.floats("value", errors.shape)[:, None] for part in chosen}
    levels = record.floats("levels", (len(errors), len(model.guesses.counts)))
    fit = _fit_on(model, held, tables, levels)
    # A Krylov space grows until it holds the mean. Its budget ends the loop.
    while model.is_adapted and (richer := fit.posterior.in_more_modes()) is not None:
        fit = _fit_on(richer, held, tables, levels)
    return fit


def _model_in(
    record: Record, experiment: Experiment, held: Held, pieces: int | None
) -> LinearModel:
    count = record.count_or_none("lowest_modes")
    if count is not None and not 0 < count <= experiment.system.n_dofs:
        raise damaged(f"it asks for {count} modes")
    is_plain = "has_plain_modes" not in record or record.flag("has_plain_modes")
    basis = experiment.prior_basis if is_plain else experiment.basis
    unknowns = unknowns_of(experiment, held, basis, pieces)
    noise = noise_of(record.part("noise"), experiment.data)
    stand_ins = np.full(experiment.values.shape, np.nan)
    if "stand_ins" in record:
        stand_ins[experiment.gaps] = record.floats("stand_ins", finite=False)
    grow = count is None or record.count("grown_modes") > 0 or not experiment.model.has_modes
    model = linear_model(experiment, unknowns, noise, n_modes=count, grow=grow, stand_ins=stand_ins)
    drift = record.number("drift")
    return model.varied(replace(model.variant, drift=drift)) if drift else model


def _fit_on(model: LinearModel, held: Held, tables: Mapping[str, Floats], levels: Floats) -> Fit:
    layout = Hyperparameters(model, held)
    with np.errstate(divide="raise", invalid="raise"):
        best, *draws = (
            layout.theta_of({name: table[row] for name, table in tables.items()}, levels[row])
            for row in range(len(levels))
        )
    if not draws:
        raise damaged("it holds no draw of the prior")
    fit = Fit(layout, best, cost=np.nan)  # Only a search compares costs.
    fit.posterior.draws = draws
    return fit
