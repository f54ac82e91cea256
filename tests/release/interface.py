"""Describes the public interface as plain data.

At a release, ``python -m tests.release.interface FILE`` records it for the later tests.
"""

import dataclasses
import inspect
import json
import sys
from pathlib import Path

import fracinv as fi
from fracinv.cli.main import build_parser


def parameters_of(function):
    """Return the name, kind and default of each parameter that a caller may pass."""
    described = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.name.startswith("_") or parameter.name == "self":
            continue
        required = parameter.default is parameter.empty
        default = None if required else repr(parameter.default)
        described.append({"name": parameter.name, "kind": parameter.kind.name, "default": default})
    return described


def members_of(kind):
    """Map each public member to its parameters, or to ``None`` if it is not called."""
    names = set(dir(kind)) - set(dir(Exception))
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    members = {}
    for name in sorted(name for name in names if not name.startswith("_")):
        member = getattr(kind, name, None)
        members[name] = parameters_of(member) if callable(member) else None
    return members


def exports():
    described = {}
    for name in fi.__all__:
        value = getattr(fi, name)
        entry = {"parameters": None, "members": {}, "bases": []}
        if inspect.isclass(value):
            entry["members"] = members_of(value)
            bases = {base.__name__ for base in value.__mro__[1:]}
            entry["bases"] = sorted(bases & {*fi.__all__, "ValueError", "UserWarning"})
        if callable(value) and not (inspect.isclass(value) and issubclass(value, Exception)):
            entry["parameters"] = parameters_of(value)
        described[name] = entry
    return described


def commands():
    subparsers = next(action for action in build_parser()._actions if action.dest == "command")
    described = {}
    for command, parser in subparsers.choices.items():
        described[command] = {
            (action.option_strings or [action.dest])[-1]: {
                "nargs": action.nargs,
                "required": action.required,
                "default": repr(action.default),
                "choices": list(action.choices or []),
            }
            for action in parser._actions
        }
    return described


if __name__ == "__main__":
    record = {"exports": exports(), "commands": commands()}
    Path(sys.argv[1]).write_text(json.dumps(record, separators=(",", ":")) + "\n")
