"""Saves and loads a result of any kind. ``docs/saving.md`` describes the format."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fracinv.arrays import PathLike
from fracinv.errors import FracinvError
from fracinv.forward.model import ForwardModel
from fracinv.inverse.calibration.result import Calibration
from fracinv.inverse.display import sets_of
from fracinv.inverse.filters.alternating import AlternatingReconstruction
from fracinv.inverse.filters.result import FilterReconstruction
from fracinv.inverse.gaussian.result import BayesianReconstruction
from fracinv.inverse.result import Reconstruction, for_comparisons, known_of
from fracinv.inverse.saved import bayesian, filters
from fracinv.inverse.saved.absent import UnsavedModel
from fracinv.inverse.saved.data import data_of, data_record
from fracinv.inverse.saved.deferred import Build, Setting, known_in, numbers_in
from fracinv.inverse.saved.identity import built, check_record, require_same
from fracinv.inverse.saved.models import model_of, model_record
from fracinv.inverse.unknowns import FIELDS, is_history
from fracinv.io.archive import Record, damaged, faults_as_damage, read_archive, write_archive
from fracinv.io.files import naming, read_bytes
from fracinv.version import __version__

_FORMAT = "fracinv-result"
# Raise it only if an older release would misread the file, and keep reading every earlier one.
_FORMAT_VERSION = 1
# A subclass stands before its parent.
_KINDS: dict[str, tuple[type, Callable[[Any], dict[str, Any]]]] = {
    "calibration": (Calibration, bayesian.calibration_record),
    "bayesian": (BayesianReconstruction, bayesian.bayesian_record),
    "filter": (FilterReconstruction, filters.filter_record),
    "alternating": (AlternatingReconstruction, filters.alternating_record),
    "plain": (Reconstruction, lambda result: {}),
}


def save_result(result: Reconstruction, path: PathLike) -> None:
    kind = next(name for name, (base, _) in _KINDS.items() if isinstance(result, base))
    model = result.model
    sets = sets_of(result.data)
    fields = {name: getattr(result, name) for name in FIELDS}
    of_model = model_record(model)
    if not isinstance(model, UnsavedModel):
        times = np.concatenate([data.times for data in sets])
        of_model["check"] = check_record(for_comparisons(result).model, times, fields)
    record = {
        "format": _FORMAT,
        "format_version": _FORMAT_VERSION,
        "fracinv": __version__,
        "kind": kind,
        "unknowns": result.unknowns,
        "residual": result.residual,
        "converged": result.converged,
        "warnings": result.warnings,
        "fields": fields,
        "known": {
            name: values
            for name, values in (fields | dict(known_of(result))).items()
            if name not in result.unknowns
        },
        "model": of_model,
        "data": [data_record(data, model.space) for data in sets],
        "data_is_list": isinstance(result.data, tuple),
    }
    write_archive(path, record | _KINDS[kind][1](result))


def load(path: PathLike, model: ForwardModel | Callable[..., ForwardModel] | None = None) -> Any:
    """Return the result that ``result.save(path)`` kept. Nothing in the file is imported or run.

    Parameters
    ----------
    path : path-like
        The file, of this release or of any earlier one.
    model : ForwardModel or callable, optional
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
        setting = Setting(saved, _data_in(record, n_dofs), _unknowns_in(record))
        parameters = numbers_in(record, "parameters") if "parameters" in record else {}
    build = partial(built, model) if callable(model) else None
    if model is not None:
        given: Any = build(parameters) if build else model
        require_same(given, saved, record.part("model").part("check"), fields)
        setting = replace(setting, model=given)
    with naming(path), faults_as_damage():
        kind, attributes = _own_attributes(record, setting, build)
        return kind(
            **fields,
            unknowns=setting.unknowns,
            residual=record.number("residual"),
            converged=record.flag("converged"),
            warnings=record.each("warnings", str),
            model=setting.model,
            data=setting.data,
            _known=known_in(record, setting.unknowns, n_dofs),
            **attributes,
        )


def _require_format(record: Record) -> None:
    record.choice("format", [_FORMAT])
    if (version := record.count("format_version")) > _FORMAT_VERSION:
        raise FracinvError(
            f"This result has the format {version} of fracinv {record.text('fracinv'):.20}, but "
            f"this release reads up to {_FORMAT_VERSION}; upgrade fracinv."
        )


def _unknowns_in(record: Record) -> tuple[str, ...]:
    names = record.each("unknowns", str)
    if len(set(names)) < len(names) or not all(n in FIELDS or is_history(n) for n in names):
        raise damaged(f"its unknowns are {names!r:.60}")
    return names


def _data_in(record: Record, n_dofs: int) -> Any:
    first, *others = (data_of(part, n_dofs) for part in record.parts("data"))
    return (first, *others) if record.flag("data_is_list") else first


def _own_attributes(
    record: Record, setting: Setting, build: Build | None
) -> tuple[type, dict[str, Any]]:
    kind = record.choice("kind", _KINDS)
    if kind == "calibration":
        return bayesian.LoadedCalibration, bayesian.calibration_attributes(record, setting, build)
    if kind == "bayesian":
        return bayesian.LoadedReconstruction, bayesian.bayesian_attributes(record, setting)
    if kind == "filter":
        return FilterReconstruction, filters.filter_attributes(record)
    if kind == "alternating":
        return AlternatingReconstruction, filters.alternating_attributes(record)
    return Reconstruction, {}
