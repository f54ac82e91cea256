"""Repeat a run from its summary, and say which inputs have changed."""

import argparse
import json
import os
import sys
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fracinv.cli.classes import add_allow_import, importing
from fracinv.cli.output import add_output, digest
from fracinv.errors import FracinvError, listing, warn
from fracinv.io.files import read_bytes

EXAMPLE = "fracinv rerun result/summary.json --out again"
# The command that writes each format, and the name of its record.
_COMMANDS = {"fracinv-summary": "invert", "fracinv-simulation": "simulate"}
_RECORDS = {"invert": "summary.json", "simulate": "simulation.json"}
_FORMAT_VERSION = 1
# Numbers that differ by less than this share are the same result.
_SAME = 1e-6


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "summary", metavar="SUMMARY", help="summary.json or simulation.json, or its folder"
    )
    add_output(parser, help="(default: rerun, beside the summary)")
    parser.add_argument(
        "--inputs", metavar="DIR", help="the folder in which the run was started, if it has moved"
    )
    add_allow_import(parser)


@dataclass(frozen=True)
class _Run:
    """What a summary records. `inputs` maps each path to its checksum."""

    path: Path
    arguments: list[str]
    inputs: dict[str, str]
    record: dict[str, Any]

    @classmethod
    def read(cls, path: Path) -> "_Run":
        if path.is_dir():
            files = [path / name for name in _RECORDS.values()]
            path = next(filter(os.path.isfile, files), files[0])
        content = read_bytes(path)
        try:
            record = json.loads(content)
            arguments = list(record["arguments"])
            inputs = {each["path"]: each["sha256"] for each in record["inputs"]}
            is_valid = arguments[0] in (_COMMANDS[record["format"]], "run")
            if arguments[0] == "invert":
                # The run may have left its method to a default that is no longer the same.
                arguments.insert(1, f"--method={record['settings']['method']}")
            is_valid &= "\0" not in "".join([*arguments, *inputs, record.get("started_in", "")])
            is_newer = record["format_version"] > _FORMAT_VERSION
        except (ValueError, LookupError, TypeError, RecursionError):
            is_valid = False
        if not is_valid:
            raise FracinvError(
                f"{path} is damaged, or no record of a run; name the summary.json of invert, or "
                "the simulation.json of simulate."
            )
        if is_newer:
            raise FracinvError(f"{path} was written by a later fracinv; upgrade this one.")
        return cls(path, arguments, inputs, record)

    def folder(self) -> Path:
        """Return the likeliest folder to have started in. The first release did not record it."""
        own = self.path.resolve().parent
        recorded = [own / self.record["started_in"]] if "started_in" in self.record else []
        folders = filter(os.path.isdir, [*recorded, own, *own.parents, Path.cwd()])
        return max(
            folders, key=lambda folder: sum(os.path.isfile(folder / each) for each in self.inputs)
        )


@contextmanager
def _working_in(folder: Path) -> Iterator[None]:
    """Go there without letting Python find modules there, as it would after ``python -c``."""
    sys.path[:] = map(os.path.abspath, sys.path)
    with chdir(folder):
        yield


def _check_inputs(earlier: _Run, folder: Path) -> None:
    if not os.path.isdir(folder):
        raise FracinvError(f"--inputs {folder} is no folder; check the path.")
    # A class is found by its name, wherever its file now lies.
    missing = [path for path in earlier.inputs if not os.path.isfile(folder / path)]
    if data := [path for path in missing if not path.endswith(".py")]:
        raise FracinvError(
            f"The run's input {listing(data)} is missing from {folder}; put it back, or name the "
            "folder in which the run was started with --inputs."
        )
    changed = [
        path
        for path, checksum in earlier.inputs.items()
        if path in missing or digest(folder / path) != checksum
    ]
    warn(f"The input {path} has changed since the recorded run." for path in changed)
    count = len(earlier.inputs)
    print(
        f"Changed inputs: {', '.join(changed)}" if changed else f"All {count} inputs are unchanged"
    )


def _differs(old: Any, new: Any) -> bool:
    """Compare what both records hold, since a later release records more."""
    if isinstance(old, dict) and isinstance(new, dict):
        return any(_differs(old[key], new[key]) for key in old.keys() & new.keys())
    if isinstance(old, list) and isinstance(new, list):
        return len(old) != len(new) or any(map(_differs, old, new))
    if isinstance(old, float) and isinstance(new, float):
        return not np.isclose(old, new, rtol=_SAME, atol=0)
    return bool(old != new)


def _compare(earlier: _Run, later: _Run) -> None:
    for key, title in (("versions", "Other versions"), ("result", "The result differs in")):
        old, new = (each.record.get(key) for each in (earlier, later))
        if not (isinstance(old, dict) and isinstance(new, dict)):
            continue
        names = [name for name in old if name in new and _differs(old[name], new[name])]
        if names:
            print(f"{title}: {', '.join(_change(name, old[name], new[name]) for name in names)}")
        elif key == "result":
            print("The result's numbers are as recorded")


def _change(name: str, old: Any, new: Any) -> str:
    if isinstance(old, float) and isinstance(new, float):
        return f"{name} ({old:.7g}, now {new:.7g})"
    return f"{name} ({old}, now {new})" if isinstance(old, str) else name


def run(options: argparse.Namespace) -> None:
    earlier = _Run.read(Path(options.summary))
    folder = Path(options.inputs) if options.inputs else earlier.folder()
    out = Path(options.out or earlier.path.parent / "rerun").resolve()
    if out == earlier.path.resolve().parent:
        raise FracinvError("The rerun would overwrite the run itself; choose another --out.")
    _check_inputs(earlier, folder)
    # The last --out counts, so a summary never decides where files are written, nor over what.
    words = earlier.arguments
    end = words.index("--") if "--" in words else len(words)
    again = options.parse([*words[:end], f"--out={out}", *words[end:]])
    again.warnings = options.warnings
    again.overwrite = options.overwrite
    again.allow_import = options.allow_import
    with _working_in(folder), importing(allowed=options.allow_import):
        again.run(again)
    _compare(earlier, _Run.read(out / _RECORDS[_COMMANDS[earlier.record["format"]]]))
