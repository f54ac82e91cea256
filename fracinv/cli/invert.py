"""Recover the initial value and the source from snapshots or sensors."""

import argparse
import os
from pathlib import Path
from typing import Any

import numpy as np

from fracinv.arrays import as_positive
from fracinv.cli.formula import field_of, profile_of
from fracinv.cli.output import Output
from fracinv.cli.physics import add_equation, add_mesh, model_on, read_space, source_files
from fracinv.discretization.base import Discretization
from fracinv.errors import FracinvError
from fracinv.forward.mittag_leffler import as_order
from fracinv.inverse.calibration.order import estimate_order
from fracinv.inverse.filters.alternating import AlternatingQBVSolver, checked_mu
from fracinv.inverse.gaussian.solver import BayesianSolver
from fracinv.inverse.result import Reconstruction, summary_of
from fracinv.inverse.unknowns import BOTH, FIELDS
from fracinv.io.files import write_text
from fracinv.measurements.data import (
    SensorData,
    Snapshots,
    at_times,
    checked_noise,
    measurement_times,
)
from fracinv.measurements.files.reading import read_field
from fracinv.measurements.files.sensors import read_sensors
from fracinv.progress import report
from fracinv.studies.tabular import json_document

EXAMPLE = (
    "fracinv invert meshes/plate.msh --alpha 1.5 --method bayes \\\n"
    "      --snapshot 0.2=early.csv --snapshot 0.6=late.vtu:u --out result"
)
_RESULTS = ("result.vtu", "result.csv", "result.png")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_mesh(parser)
    parser.add_argument("--out", required=True, metavar="DIR")
    data = parser.add_argument_group("the data")
    kind = data.add_mutually_exclusive_group(required=True)
    kind.add_argument(
        "--snapshot",
        action="extend",
        nargs="+",
        metavar="TIME=FILE[:NAME]",
        help="a table, .npy or mesh file, and its column or field",
    )
    kind.add_argument("--sensors", metavar="FILE[:NAME]", help="a long or wide table of readings")
    data.add_argument(
        "--positions", metavar="FILE", help="a table of the sensors' names and positions"
    )
    noise = data.add_mutually_exclusive_group()
    noise.add_argument(
        "--noise",
        type=float,
        metavar="LEVEL",
        help="relative to the largest value at each time, as in simulate (default: learned)",
    )
    noise.add_argument(
        "--noise-std",
        type=float,
        nargs="+",
        metavar="STD",
        help="in the data's unit: one, or one per time in the order given",
    )
    data.add_argument("--interpolate", action="store_true", help="accept snapshots on another grid")
    data.add_argument(
        "--scale", type=float, default=1.0, help="takes the data's coordinates to the mesh's units"
    )
    data.add_argument(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="the decimal mark, where a table leaves it open",
    )
    method = parser.add_argument_group("the method")
    method.add_argument("--method", choices=("qbv", "bayes"), default="qbv", help="default: qbv")
    method.add_argument(
        "--mu", nargs="+", default=["auto"], help="for qbv: one value, a pair, or auto (default)"
    )
    method.add_argument(
        "--unknowns", nargs="+", choices=FIELDS, help="for bayes (default: initial source)"
    )
    method.add_argument(
        "--known",
        action="extend",
        nargs="+",
        default=[],
        metavar="FIELD=VALUE",
        help="for bayes: a formula, or FILE[:NAME]",
    )
    add_equation(parser, type=str, help="the order, in (0, 2], or auto to estimate it")


def _number(text: str, flag: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise FracinvError(
            f"{flag} needs a number, not {text!r}; see 'fracinv invert --help'."
        ) from None


def _file_and_name(text: str) -> tuple[str, str | None]:
    """Split FILE:NAME at the colon before which a file exists, since both may hold colons."""
    for place in [len(text), *(k for k in reversed(range(len(text))) if text[k] == ":")]:
        if os.path.isfile(text[:place]):
            return text[:place], text[place + 1 :] or None
    return text, None


def _assignment(text: str, flag: str, form: str) -> tuple[str, str]:
    left, _, right = text.partition("=")
    if not right:
        raise FracinvError(f"{flag} takes {form}, not {text!r}.")
    return left, right


class _Request:
    """The flags, checked against each other before any file is parsed."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.options = options
        pairs = [_assignment(text, "--snapshot", "TIME=FILE") for text in options.snapshot or ()]
        self.times = [_number(time, "--snapshot") for time, _ in pairs]
        self.files = [
            _file_and_name(text) for text in [file for _, file in pairs] or [options.sensors]
        ]
        self.known = dict(_assignment(text, "--known", "FIELD=VALUE") for text in options.known)
        self.unknowns = options.unknowns or [name for name in BOTH if name not in self.known]
        self.alpha = (
            None if options.alpha == "auto" else as_order(_number(options.alpha, "--alpha"))
        )
        self.mu: Any = (
            "auto"
            if options.mu == ["auto"]
            else checked_mu([_number(m, "--mu") for m in options.mu])
        )
        if pairs:
            measurement_times(self.times)
        if options.method == "bayes" and self.mu != "auto":
            raise FracinvError(
                "--mu belongs to --method qbv; the Bayesian solver has nothing to tune."
            )
        if options.positions and not options.sensors:
            raise FracinvError("--positions belongs to --sensors; leave it out.")
        # A third snapshot helps to find the order, after which the outer two are inverted.
        spare = self.alpha is None and len(pairs) > 2
        if options.method == "qbv" and (
            self.known or options.unknowns or not (len(pairs) == 2 or spare)
        ):
            raise FracinvError(
                "--method qbv recovers the initial value and the source from exactly two "
                "snapshots; for anything else pass --method bayes."
            )

    def inputs(self) -> list[str | Path]:
        options = self.options
        known = (_file_and_name(text)[0] for text in self.known.values())
        extra = [
            *filter(os.path.isfile, known),
            *filter(None, [options.positions]),
            *source_files(options),
        ]
        return [options.mesh, *(file for file, _ in self.files), *extra]

    def _field(self, space: Discretization, file: str, name: str | None, time: float | None) -> Any:
        flags = {key: getattr(self.options, key) for key in ("interpolate", "scale", "decimal")}
        return read_field(file, space, name, time=time, **flags)

    def known_fields(self, space: Discretization) -> dict[str, Any]:
        fields = {}
        for name, text in self.known.items():
            file, column = _file_and_name(text)
            fields[name] = (
                self._field(space, file, column, None)
                if os.path.isfile(file)
                else field_of(text, space.mesh.frame)
            )
        return fields

    def _noise(self, values: Any) -> Any:
        if self.options.noise is not None:
            level = as_positive(self.options.noise, "--noise", or_zero=True)
            return level * np.abs(np.nan_to_num(values)).max(axis=1)
        return self.options.noise_std and checked_noise(self.options.noise_std, len(values))

    def data(self, space: Discretization) -> Snapshots | SensorData:
        options = self.options
        if options.sensors:
            read = read_sensors(
                *self.files[0],
                positions=options.positions,
                scale=options.scale,
                decimal=options.decimal,
            )
            return SensorData(
                read.times, read.points, read.values, self._noise(read.values), names=read.names
            )
        values = [
            self._field(space, *file, time)
            for file, time in zip(self.files, self.times, strict=True)
        ]
        return Snapshots(self.times, values, self._noise(values))


def run(options: argparse.Namespace) -> None:
    request = _Request(options)
    output = Output(options.out, [*_RESULTS, "summary.json"], request.inputs())
    profile = profile_of(options.source_profile)
    space = read_space(options)
    data = request.data(space)
    known = request.known_fields(space)
    chosen = {}
    alpha = request.alpha
    if alpha is None:
        estimate = estimate_order(
            space, data, unknowns=request.unknowns, known=known, source_profile=profile
        )
        alpha = estimate.alpha
        chosen = {"alpha_std": estimate.std}
        print(estimate)
    model = model_on(space, options, alpha)
    result: Reconstruction
    if options.method == "bayes":
        result = BayesianSolver(model, request.unknowns).solve(data, known)
    else:
        outer = at_times(data, np.array([0, len(data.times) - 1]))
        assert isinstance(outer, Snapshots)
        result = AlternatingQBVSolver(model, request.mu).solve(outer)
    print(result)
    with output.staged() as stage:
        for name in _RESULTS:
            report(f"writing {name}")
            result.write(stage / name)
        summary = output.provenance(options) | {"result": summary_of(result) | chosen}
        write_text(stage / "summary.json", json_document("summary", summary))
