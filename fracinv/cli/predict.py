"""Forecast the solution from a saved result, with its band."""

import argparse
from pathlib import Path

import numpy as np

from fracinv.arrays import Floats
from fracinv.cli.classes import imported
from fracinv.cli.inputs import flag_number
from fracinv.cli.output import Output, add_output
from fracinv.cli.provenance import provenance
from fracinv.cli.results import SAVED
from fracinv.discretization.base import Discretization
from fracinv.errors import FracinvError, warn
from fracinv.inverse.bayesian.result import BayesianReconstruction
from fracinv.inverse.loading import load
from fracinv.io.files import write_text
from fracinv.measurements.data import measurement_times
from fracinv.measurements.files.writing import write_fields
from fracinv.measurements.observation import at_sensors
from fracinv.studies.tabular import json_document

EXAMPLE = "fracinv predict result --times 1 2 5 --at 0.3,0.4 --out forecast"
_NO_BAND = (
    "This result's method gives no band, so the forecast has none; invert with --method bayes "
    "for one."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "result", metavar="RESULT", help="a saved result, or the folder that invert wrote"
    )
    parser.add_argument("--times", type=float, nargs="+", required=True, metavar="T")
    parser.add_argument(
        "--at", action="append", default=[], metavar="X,Y", help="a point to print; repeatable"
    )
    add_output(parser, default="forecast", help="(default: forecast)")
    parser.add_argument(
        "--model",
        metavar="FILE.py:NAME",
        help="imports the ForwardModel, or a function that returns it, if it held your own code",
    )


def _rows_at(texts: list[str], space: Discretization) -> Floats:
    """Return the ``(point, n_dofs)`` matrix that evaluates a field at the points of ``--at``."""
    points = [[flag_number(each, "--at") for each in text.split(",")] for text in texts]
    if len(set(map(len, points))) > 1 or not np.isfinite(points).all():
        raise FracinvError("--at takes finite coordinates, as many for each point; check them.")
    return at_sensors(space, np.array(points), tuple(texts)).matrix


def _table(labels: list[str], columns: dict[str, list[str]]) -> str:
    cells = [["t", *labels], *([name, *texts] for name, texts in columns.items())]
    padded = [[text.rjust(max(map(len, column))) for text in column] for column in cells]
    return "\n".join("   ".join(row) for row in zip(*padded, strict=True))


def _spelled(values: Floats, spreads: Floats | None) -> list[str]:
    if spreads is None:
        return [f"{value:.5g}" for value in values]
    return [f"{value:.5g} +/- {spread:.2g}" for value, spread in zip(values, spreads, strict=True)]


def run(options: argparse.Namespace) -> None:
    times = np.sort(measurement_times(options.times, or_zero=True))
    path = Path(options.result)
    path = path / SAVED if path.is_dir() else path
    labels = [f"{time:.14g}" for time in times]
    tables = [f"forecast_{label}.csv" for label in labels]
    output = Output(options, [*tables, "forecast.vtu", "forecast.json"], [path], ["forecast_*.csv"])
    result = load(path, imported(options.model) if options.model else None)
    warn(f"Of the saved result: {message}" for message in result.warnings)
    space = result.model.space

    forecast = {"u": result.predict(times)}
    rows = _rows_at(options.at, space) if options.at else np.zeros((0, space.n_dofs))
    if isinstance(result, BayesianReconstruction):
        forecast["u_std"] = result.predict_std(times)
    else:
        warn([_NO_BAND])
    at_points = {name: np.asarray(rows @ values.T) for name, values in forecast.items()}
    ends = {"least": forecast["u"].argmin(axis=1), "largest": forecast["u"].argmax(axis=1)}
    shown = {
        title: {name: values[np.arange(len(times)), nodes] for name, values in forecast.items()}
        for title, nodes in ends.items()
    }
    for number, text in enumerate(options.at):
        shown[f"at {text}"] = {name: values[number] for name, values in at_points.items()}
    columns = {title: _spelled(each["u"], each.get("u_std")) for title, each in shown.items()}
    print(_table(labels, columns))

    with output.staged() as stage:
        steps: dict[str, Floats] = {}
        for number, (label, table) in enumerate(zip(labels, tables, strict=True)):
            fields = {name: values[number] for name, values in forecast.items()}
            write_fields(stage / table, space, fields)
            steps |= {f"{name}@{label}": values for name, values in fields.items()}
        write_fields(stage / "forecast.vtu", space, steps)
        content = {"times": times, "files": tables, "points": options.at, **at_points}
        record = provenance(options, output) | {"forecast": content}
        write_text(stage / "forecast.json", json_document("forecast", record))
