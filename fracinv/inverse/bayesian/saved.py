"""The spread of a loaded result, made from its record on first use and without any search."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from fracinv.arrays import Floats, Mask, consecutive
from fracinv.errors import FracinvError, collected_warnings
from fracinv.forward.model import ForwardModel
from fracinv.inverse.bayesian.bands import Bands
from fracinv.inverse.linear.algorithms import linear_model
from fracinv.inverse.linear.fit import Fit
from fracinv.inverse.linear.hyperparameters import Hyperparameters
from fracinv.inverse.linear.model import LinearModel
from fracinv.inverse.nonlinear.ensemble import Ensemble
from fracinv.inverse.prior import SPECTRUM, Held, Prior
from fracinv.inverse.problem import Problem
from fracinv.inverse.run import Run
from fracinv.inverse.sharp.sampler import sampler_in
from fracinv.inverse.spread import Spread
from fracinv.inverse.unknowns.choice import unknowns_of
from fracinv.inverse.unknowns.protocol import MESH_ERROR
from fracinv.io.archive import Record, damaged, faults_as_damage
from fracinv.measurements.data import LinearData, Measurements
from fracinv.measurements.experiment import Experiment
from fracinv.measurements.joined import Joined, as_one, sets_by_experiment
from fracinv.results.display import sets_of
from fracinv.results.names import FIELDS
from fracinv.results.reconstruction import Solved
from fracinv.results.saved.absent import UnsavedModel, refuse
from fracinv.results.saved.data import noise_of
from fracinv.results.saved.experiments import Posed, experiments_in
from fracinv.results.saved.functions import wells_in
from fracinv.series import Series


def problem_in(record: Record, solved: Solved, model: ForwardModel) -> Problem:
    """Pose what was solved under a model, with the known fields of a record."""
    sets = [_fixed(each) for each in sets_of(solved.data)]
    further = record.parts("further_runs") if "further_runs" in record else []
    with faults_as_damage():
        experiments = experiments_in(record, model, len(sets), {})
    if isinstance(model, UnsavedModel):
        refuse(model.missing)
    if any(isinstance(each.model, UnsavedModel) for each in experiments):
        raise FracinvError(
            "This needs the conditions of every experiment, but a saved result holds no code; "
            "solve again, and give them as numbers or arrays, with a Series as the profile."
        )
    grouped = [sets[place] for place in consecutive(each.n_sets for each in experiments)]
    data = as_one(list(map(Experiment, grouped)) if isinstance(solved.data, tuple) else sets[0])
    noise = (
        record.floats("insisted_noise", data.times.shape) if "insisted_noise" in record else None
    )
    # The result holds the warnings of its first making.
    with faults_as_damage(), collected_warnings():
        each_own = zip(experiments, sets_by_experiment(data), [record, *further], strict=True)
        runs = [_run_of(*own, solved.unknowns) for own in each_own]
        return Problem(runs, data, solved.unknowns, noise=noise)


def _run_of(
    posed: Posed, sets: Sequence[Measurements], record: Record, unknowns: tuple[str, ...]
) -> Run:
    known = {name: posed.inputs[name] for name in FIELDS if name not in unknowns}
    projection = None
    if "initial_projection" in record:
        projection = record.floats("initial_projection", (posed.model.space.n_dofs,))
    wells = posed.inputs.get("forcing", ())
    run = Run(posed.model, sets, unknowns, known, initial_projection=projection, wells=wells)
    if "points" in record:
        points = record.part("points")
        run.exact = {name: list(wells_in(points.part(name))) for name in known if name in points}
    return run


def _fixed(data: Measurements) -> Measurements:
    """Saved rows cannot follow a calibration's other models, whose forecasts do not need them."""
    if not isinstance(data, LinearData):
        return data
    return LinearData(data.times, data.operator, data.values, data.noise, fixed=True)


class SavedSpread:
    """Passes on to the `Spread` of a result's record whatever that does not hold."""

    def __init__(
        self,
        record: Record,
        solved: Solved,
        outliers: list[Mask],
        profiles: Mapping[str, Series],
        sizes: Mapping[str, int],
    ) -> None:
        self._record = record
        self._solved = solved
        self._outliers = outliers
        self._profiles = profiles
        self._sizes = sizes

    def record(self) -> dict[str, Any]:
        keys = ("initial_projection", "points", "further_runs", "insisted_noise", "posterior")
        return {key: self._record.tree.get(key) for key in keys}

    @cached_property
    def problem(self) -> Problem:
        return problem_in(self._record, self._solved, self._solved.model)

    @cached_property
    def _made(self) -> Spread:
        part = self._record.part("posterior")
        data = self.problem.data
        aside = (
            data.gathered(self._outliers) == 1 if isinstance(data, Joined) else self._outliers[0]
        )
        with faults_as_damage(), collected_warnings():
            kind = part.choice("kind", ("gaussian", "linear", "sharp", "ensemble"))
            if kind == "sharp":
                return sampler_in(part, self.problem)
            if kind == "ensemble":
                known = self._record.part("known")
                fields = {n: known.floats(n, (self._sizes[n],)) for n in self.problem.fields}
                return Ensemble.read(part, self.problem, {**fields, **self._profiles}, self._sizes)
            pieces = max((len(each.times) - 1 for each in self._profiles.values()), default=None)
            return Bands(_fit_in(part, self.problem.without(aside), pieces))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # Copying and pickling look for such names.
            raise AttributeError(name)
        return getattr(self._made, name)


def _fit_in(record: Record, problem: Problem, pieces: int | None) -> Fit:
    parts = record.parts("held", len(problem.unknowns))
    priors = [Prior(**{name: part.number_or_none(name) for name in SPECTRUM}) for part in parts]  # type: ignore[arg-type]
    chosen = record.parts("chosen") if "chosen" in record else []
    held = Held(
        dict(zip(problem.unknowns, priors, strict=True)),
        record.number_or_none("held_mesh_error"),
        chosen=frozenset(part.text("name") for part in chosen),
    )
    model = _model_in(record, problem, held, pieces)
    if record.text("kind") == "gaussian" and model.has_plain_modes:
        # This kind's numbers belong to a prior in the model's own modes.
        return Fit.best(Hyperparameters(model, held)).enriched()
    errors = record.floats("mesh_error", (None,))
    spectra = np.dstack([record.floats(name, (len(errors), len(priors))) for name in SPECTRUM])
    tables = dict(zip(problem.unknowns, spectra.transpose(1, 0, 2), strict=True))
    tables[MESH_ERROR] = errors[:, None]
    tables |= {part.text("name"): part.floats("value", errors.shape)[:, None] for part in chosen}
    levels = record.floats("levels", (len(errors), len(model.guesses.counts)))
    fit = _fit_on(model, held, tables, levels)
    # A Krylov space grows until it holds the mean. Its budget ends the loop.
    while model.is_adapted and (richer := fit.posterior.in_more_modes()) is not None:
        fit = _fit_on(richer, held, tables, levels)
    return fit


def _model_in(record: Record, problem: Problem, held: Held, pieces: int | None) -> LinearModel:
    count = record.count_or_none("lowest_modes")
    if count is not None and not 0 < count <= problem.system.n_dofs:
        raise damaged(f"it asks for {count} modes")
    is_plain = "has_plain_modes" not in record or record.flag("has_plain_modes")
    basis = problem.prior_basis if is_plain else problem.basis
    unknowns = unknowns_of(problem, held, basis, pieces)
    noise = noise_of(record.part("noise"), problem.data)
    stand_ins = np.full(problem.values.shape, np.nan)
    if "stand_ins" in record:
        stand_ins[problem.gaps] = record.floats("stand_ins", finite=False)
    grow = count is None or record.count("grown_modes") > 0 or not problem.has_modes
    model = linear_model(problem, unknowns, noise, n_modes=count, grow=grow, stand_ins=stand_ins)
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
