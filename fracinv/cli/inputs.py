"""Fields and profiles in flags, each a formula or ``FILE[:NAME]``, as a problem's values."""

import argparse
import os
import re
from typing import Any

from fracinv.cli.points import has_points, points_of
from fracinv.errors import FracinvError
from fracinv.formulas.formula import field_of, is_formula, names_in, refusal
from fracinv.formulas.tensors import is_tensor, tensor_rows
from fracinv.io.files import existing_file
from fracinv.io.tables.stamps import ORDERS
from fracinv.io.tables.units import SECONDS
from fracinv.measurements.files.logs import is_log
from fracinv.mesh.mesh import Mesh

STEPS = "steps:"
# What ends in a suffix, perhaps before a column's name, was meant as a file.
_FILE_NAME = re.compile(r"([^()]*\.[A-Za-z]\w{1,4})(:.*)?")
_IN_TIME = "a coefficient in t needs a problem file's TimeStepper, and one in u is not supported"

File = tuple[str, str | None]


def add_file_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("how files are read")
    group.add_argument("--interpolate", action="store_true", help="accept fields on another grid")
    group.add_argument(
        "--scale", type=float, default=1.0, help="takes the data's coordinates to the mesh's units"
    )
    group.add_argument(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="the decimal mark, where a table leaves it open",
    )
    group.add_argument(
        "--missing", action="append", metavar="MARK", help="a mark of a missing reading; repeatable"
    )
    group.add_argument("--sheet", metavar="NAME", help="the sheet, where a workbook has several")
    group.add_argument(
        "--start", metavar="MOMENT", help="t = 0 in the logs, such as '2025-03-04 09:00:00'"
    )
    group.add_argument(
        "--time-unit",
        choices=list(SECONDS),
        help="the equation's, for stamps and logs that state theirs (default: s, or as they stand)",
    )
    group.add_argument("--date-order", choices=ORDERS, help="where the dates leave it open")


def table_options(options: argparse.Namespace) -> dict[str, Any]:
    """Return the flags that every reader of tables takes."""
    return stated({name: getattr(options, name) for name in ("decimal", "missing", "sheet")})


def log_options(options: argparse.Namespace) -> dict[str, Any]:
    """Return those and the flags for a column of times."""
    clock = {name: getattr(options, name) for name in ("start", "time_unit", "date_order")}
    return table_options(options) | stated(clock)


def assignment(text: str, flag: str, form: str) -> tuple[str, str]:
    left, _, right = text.partition("=")
    if not right:
        raise FracinvError(f"{flag} takes {form}, not {text!r}.")
    return left, right


def flag_number(text: str, flag: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise FracinvError(
            f"{flag} needs a number, not {text!r}; see 'fracinv invert --help'."
        ) from None


def file_and_name(text: str) -> File:
    """Split FILE:NAME at the colon before which a file exists, since both may hold colons."""
    for place in [len(text), *(k for k in reversed(range(len(text))) if text[k] == ":")]:
        if os.path.isfile(text[:place]):
            return text[:place], text[place + 1 :] or None
    return text, None


def names_a_file(text: str) -> bool:
    """Tell whether a text is FILE[:NAME]. A formula is one, even where a file has its name."""
    return not is_formula(text) and os.path.isfile(file_and_name(text)[0])


def looks_like_a_file(text: str) -> bool:
    return names_a_file(text) or (not is_formula(text) and bool(_FILE_NAME.fullmatch(text)))


def _file_in(text: str) -> File | None:
    """Return the file that a text names, or ``None`` for a formula."""
    if not looks_like_a_file(text):
        return None
    if not names_a_file(text) and (match := _FILE_NAME.fullmatch(text)):
        existing_file(match[1])
    return file_and_name(text)


def stated(table: dict[str, Any]) -> dict[str, Any]:
    """Leave out what was not given, since TOML has no word for it."""
    return {key: value for key, value in table.items() if value is not None}


class Inputs:
    """Turns the texts of flags into the values of a problem's tables. It reads the first mesh."""

    def __init__(self, options: argparse.Namespace) -> None:
        path = options.mesh[0] if isinstance(options.mesh, list) else options.mesh
        self.mesh_table = {"path": path, "touching": options.touching}
        self.mesh = Mesh.read(**self.mesh_table)
        self._options = options

    def file(self, file: File) -> dict[str, Any]:
        """Return the arguments of `read_field`."""
        path, name = file
        options = self._options
        # The mesh's own point data are in its units, whatever those of the other files.
        is_mesh = existing_file(path).samefile(self.mesh_table["path"])
        scale = None if is_mesh or options.scale == 1 else options.scale
        own = {"path": path, "name": name, "interpolate": options.interpolate or None}
        return stated(own | {"scale": scale}) | table_options(options)

    def is_log(self, text: str) -> bool | None:
        """Tell whether a text names a log, or return ``None`` if its file may be a field too."""
        if text.startswith(STEPS):
            return True
        file = _file_in(text)
        return file is not None and is_log(*file, **table_options(self._options))

    def in_space(self, text: str) -> Any:
        """Return a number, a formula in the position, or the table of a file."""
        if file := _file_in(text):
            return self.file(file)
        field = field_of(text, self.mesh.frame)
        return text if callable(field) else field

    def coefficient(self, text: str, name: str) -> Any:
        """Return what `in_space` does, or a tensor."""
        if is_tensor(text) and not names_a_file(text):
            if name != "diffusivity":
                raise FracinvError(f"The {name} cannot be a tensor; give one value at each place.")
            return [[self._scalar(entry, name) for entry in row] for row in tensor_rows(text)]
        return self._scalar(text, name)

    def _scalar(self, text: str, name: str) -> Any:
        if self.is_log(text) or (not _file_in(text) and names_in(text) & {"t", "u"}):
            raise FracinvError(
                f"The {name} {text!r:.60} cannot be used: {_IN_TIME}. Give a number, a formula in "
                "x, y, z or a field; only the source and the boundary's values follow a profile."
            )
        return self.in_space(text)

    def field(self, text: str) -> Any:
        """Return an initial value, a source or a velocity."""
        if file := _file_in(text):
            if self.is_log(text):
                raise FracinvError(
                    f"{file[0]} is a log in time, not a field; pass the source's factor in time as "
                    "--source-profile."
                )
            return self.file(file)
        if has_points(text):
            return points_of(text)
        if "u" in names_in(text):
            raise refusal(
                text, "depends on the solution u, which is not supported; a loss c*u is --reaction"
            )
        if "t" in names_in(text):
            raise refusal(
                text,
                "uses t, but a field depends on x, y, z alone; pass the source's factor in time "
                "as --source-profile",
            )
        return self.in_space(text)

    def profile(self, text: str) -> Any:
        bare = text.removeprefix(STEPS)
        if file := _file_in(bare):
            own = {"path": file[0], "name": file[1], "steps": bare != text or None}
            return stated(own) | log_options(self._options)
        if bare != text:
            raise FracinvError(
                f"{STEPS} takes the file of a log, and {bare!r:.60} is none; name one."
            )
        if names_in(text) & set("xyzu"):
            raise refusal(
                text,
                "is a profile, which depends on t alone; move x, y, z into the field beside it",
            )
        return text
