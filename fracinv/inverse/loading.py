"""Loads a result of any kind. ``docs/saving.md`` describes the format."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fracinv.arrays import PathLike
from fracinv.errors import FracinvError, collected_warnings
from fracinv.forward.stepped import Model, model_for
from fracinv.inverse.bayesian.result import BayesianReconstruction
from fracinv.inverse.calibration.result import Calibration
from fracinv.inverse.filters.alternating import AlternatingReconstruction
from fracinv.inverse.filters.result import FilterReconstruction
from fracinv.io.archive import Record, damaged, faults_as_damage, read_archive
from fracinv.io.files import naming, read_bytes
from fracinv.results.display import sets_of
from fracinv.results.names import COEFFICIENTS, FIELDS, is_history
from fracinv.results.reconstruction import FORMAT, FORMAT_VERSION, Reconstruction, Solved
from fracinv.results.saved.data import data_of
from fracinv.results.saved.experiments import changed_by_solving
from fracinv.results.saved.identity import built, require_same, require_same_mesh
from fracinv.results.saved.meshes import numbers_in
from fracinv.results.saved.models import as_saved, model_of

_KINDS: dict[str, type[Reconstruction]] = {
    "plain": Reconstruction,
    "alternating": AlternatingReconstruction,
    "filter": FilterReconstruction,
    "bayesian": BayesianReconstruction,
    "calibration": Calibration,
}


def load(path: PathLike, model: Model | Callable[..., Model] | None = None) -> Any:
    """Return the result that ``result.save(path)`` kept. Nothing in the file is imported or run.

    Parameters
    ----------
    path : path-like
        The file, of this release or of any earlier one.
    model : ForwardModel, TimeStepper or callable, optional
        Brings back your own functions and classes, which no file holds. Without it all stored
        numbers load, and what needs the model, such as `predict`, asks for it. A model whose
        solution differs from the saved one's is refused. For a calibration, pass its `build`.

    Returns
    -------
    Reconstruction
        Of the kind that was saved.
    """
    content = read_bytes(path)
    with naming(path), faults_as_damage():
        record = read_archive(content)
        _require_format(record)
        saved = model_of(record.part("model"))
        n_dofs = saved.space.n_dofs
        fields = {name: record.part("fields").floats(name, (n_dofs,)) for name in FIELDS}
        solved = Solved(saved, _data_in(record, n_dofs), _unknowns_in(record))
        parameters = numbers_in(record, "parameters") if "parameters" in record else {}
    times = np.concatenate([data.times for data in sets_of(solved.data)])
    build = partial(built, model, times) if callable(model) else None
    if model is not None:
        with collected_warnings():  # The result holds those of its first making.
            given = built(model, times, parameters) if callable(model) else model_for(model, times)
        require_same_mesh(given, saved)
        with naming(path), faults_as_damage():
            changed = [*solved.unknowns, *changed_by_solving(record)]
            given = as_saved(given, record.part("model"), changed)
        require_same(given, record.part("model").part("check"), fields)
        solved = replace(solved, model=given, build=build)
    with naming(path), faults_as_damage():
        kind = _KINDS[record.choice("kind", _KINDS)]
        return kind(**kind.attributes_in(record, solved))


def _require_format(record: Record) -> None:
    record.choice("format", [FORMAT])
    if (version := record.count("format_version")) > FORMAT_VERSION:
        raise FracinvError(
            f"This result has the format {version} of fracinv {record.text('fracinv'):.20}, but "
            f"this release reads up to {FORMAT_VERSION}; upgrade fracinv."
        )


def _unknowns_in(record: Record) -> tuple[str, ...]:
    names = record.each("unknowns", str)
    if len(set(names)) < len(names) or not all(
        n in FIELDS + COEFFICIENTS or is_history(n) for n in names
    ):
        raise damaged(f"its unknowns are {names!r:.60}")
    return names


def _data_in(record: Record, n_dofs: int) -> Any:
    first, *others = (data_of(part, n_dofs) for part in record.parts("data"))
    return (first, *others) if record.flag("data_is_list") else first
