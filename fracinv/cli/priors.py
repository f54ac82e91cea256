"""The flags that give a field's prior: its kind, its bounds and its support."""

import argparse
from typing import Any

from fracinv.cli.inputs import Inputs, looks_like_a_file
from fracinv.errors import FracinvError, listing
from fracinv.formulas.formula import is_formula
from fracinv.results.names import FIELDS

_FLAGS = {
    "prior": ("KIND", "smooth (default), blocky (flat pieces) or compact (a few small places)"),
    "lower": ("BOUND", "a number, a formula or FILE[:NAME]"),
    "upper": ("BOUND", "likewise"),
    "support": ("PLACE", "regions joined by commas, or a formula or FILE[:NAME] that is positive"),
}


def add_priors(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "the priors, for bayes", "FIELD= may be left out where one field is sought."
    )
    for flag, (value, meaning) in _FLAGS.items():
        group.add_argument(
            f"--{flag}", action="extend", nargs="+", metavar=f"FIELD={value}", help=meaning
        )


def has_priors(options: argparse.Namespace) -> bool:
    return any(getattr(options, flag) for flag in _FLAGS)


def prior_options(
    options: argparse.Namespace, unknowns: list[str], inputs: Inputs
) -> dict[str, Any]:
    """Return the solver's option, if any flag is given."""
    known = {item.partition("=")[0] for item in options.known}
    fields = [name for name in unknowns if name in FIELDS and name not in known]
    settings: dict[str, dict[str, Any]] = {}
    for flag in _FLAGS:
        for item in getattr(options, flag) or []:
            name, text = _field_and_text(item, flag, fields)
            key = "kind" if flag == "prior" else flag
            if key in settings.setdefault(name, {}):
                raise FracinvError(f"--{flag} is given twice for {name!r}; keep one.")
            settings[name][key] = _value(flag, text, inputs)
    return {"priors": settings} if settings else {}


def _field_and_text(item: str, flag: str, fields: list[str]) -> tuple[str, str]:
    """A formula may hold ``<=`` too, so only a plain word before ``=`` is a field's name."""
    name, equals, text = item.partition("=")
    if not (equals and name.isidentifier()):
        if len(fields) != 1:
            raise FracinvError(
                f"--{flag} {item} does not say which field it is for; write FIELD={item} with one "
                f"of those that are sought: {listing(fields)}."
            )
        return fields[0], item
    if name not in fields:
        raise FracinvError(
            f"--{flag} names {name!r}, which is not a field that is sought; those are "
            f"{listing(fields)}."
        )
    return name, text


def _value(flag: str, text: str, inputs: Inputs) -> Any:
    if flag == "prior":
        return text
    if flag != "support":
        return inputs.in_space(text)
    regions = list(map(str, inputs.mesh.regions))
    names = [text] if text in regions else text.split(",")
    if all(name in regions for name in names):
        return names
    is_field = is_formula(text) or looks_like_a_file(text)
    if is_field and not isinstance(place := inputs.in_space(text), float):
        return place
    raise FracinvError(
        f"--support takes regions, a formula in x, y, z or a file, not {text!r:.60}; the mesh's "
        f"regions: {listing(regions)}."
    )
