"""The records of the alternating solver's results, and of the filters'."""

from typing import Any

from fracinv.inverse.filters.alternating import AlternatingReconstruction, checked_mu
from fracinv.inverse.filters.result import FilterReconstruction
from fracinv.inverse.filters.rules import RULES
from fracinv.io.archive import Record


def alternating_record(result: AlternatingReconstruction) -> dict[str, Any]:
    names = ("mu", "iterations", "history", "contraction", "noise_gain", "expected_error")
    return {name: getattr(result, name) for name in names}


def alternating_attributes(record: Record) -> dict[str, Any]:
    errors = None
    if "expected_error" in record:
        of_initial, of_source = record.each("expected_error", int, float)
        errors = (of_initial, of_source)
    return {
        "mu": checked_mu(record.each("mu", int, float)),
        "iterations": record.count("iterations"),
        "history": record.floats("history", (None,), finite=False),
        "contraction": record.number_or_none("contraction"),
        "noise_gain": record.number_or_none("noise_gain"),
        "expected_error": errors,
    }


def filter_record(result: FilterReconstruction) -> dict[str, Any]:
    names = ("method", "mu", "rule", "misfit", "norm", "delta", "lcurve", "iterations", "step")
    return {name: getattr(result, name) for name in names}


def filter_attributes(record: Record) -> dict[str, Any]:
    curve = record.part("lcurve")
    shape = curve.floats("mu", (None,), finite=False).shape
    has_steps = "iterations" in record
    return {
        "method": record.text("method"),
        "rule": record.choice("rule", RULES) if "rule" in record else None,
        **{name: record.number(name) for name in ("mu", "misfit", "norm")},
        "delta": record.number_or_none("delta"),
        "lcurve": {
            name: curve.floats(name, shape, finite=False) for name in ("mu", "misfit", "norm")
        },
        "iterations": record.count("iterations") if has_steps else None,
        "step": record.number("step") if has_steps else record.number_or_none("step"),
    }
