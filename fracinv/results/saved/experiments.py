"""The record of several experiments, each as the forward model takes it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from fracinv.arrays import Floats
from fracinv.forward.model import ForwardModel
from fracinv.io.archive import Record, damaged
from fracinv.results.names import FIELDS
from fracinv.results.saved.absent import UnsavedModel
from fracinv.results.saved.functions import inputs_record, own_parts, wells_in
from fracinv.results.saved.models import as_saved, model_of, model_record


class Posed(NamedTuple):
    """An experiment's `model`, the `inputs` of its ``solve``, and its number of data sets."""

    model: ForwardModel
    inputs: Mapping[str, Any]
    n_sets: int


def experiments_record(experiments: Sequence[Posed]) -> dict[str, Any]:
    """The first one's model is left out, and so is that of any other which shares it."""
    first, *others = experiments
    further = []
    for model, inputs, n_sets in others:
        own = None if model is first.model else model_record(model, first.model.space.mesh)
        further.append({"model": own, "known": inputs_record(inputs), "sets": n_sets})
    return {"known": inputs_record(first.inputs), "further_experiments": further}


def experiments_in(
    record: Record, first: ForwardModel, n_sets: int, fields: Mapping[str, Floats]
) -> list[Posed]:
    """Return the first and all further ones. The `fields` stand in for any that are left out."""

    def inputs_in(known: Record) -> dict[str, Any]:
        given = {
            name: known.floats(name, (first.space.n_dofs,)) for name in FIELDS if name in known
        }
        return {**fields, **given, **({"forcing": wells} if (wells := wells_in(known)) else {})}

    further = []
    for part in record.parts("further_experiments") if "further_experiments" in record else ():
        model = _model_in(part.part("model"), first) if "model" in part else first
        further.append(Posed(model, inputs_in(part.part("known")), part.count("sets")))
    counts = [each.n_sets for each in further]
    if min([n_sets - sum(counts), *counts]) < 1:
        raise damaged("its experiments do not match its data")
    return [Posed(first, inputs_in(record.part("known")), n_sets - sum(counts)), *further]


def _model_in(record: Record, first: ForwardModel) -> ForwardModel:
    """It differs from the first in its conditions alone."""
    if isinstance(first, UnsavedModel) or own_parts(record.part("space").tree["conditions"]):
        return model_of(record, first.space.mesh)
    return as_saved(first, record, ["conditions"])


def changed_by_solving(record: Record) -> list[str]:
    """Name what a caller's model lacks of the first experiment's, beside any coefficients."""
    return (
        ["conditions"]
        if "further_experiments" in record and record.parts("further_experiments")
        else []
    )
