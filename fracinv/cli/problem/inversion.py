"""Solves a described inverse problem, and writes its files."""

import argparse
from typing import Any

import numpy as np

import fracinv as fi
from fracinv.cli.output import Output
from fracinv.cli.problem.calls import Call
from fracinv.cli.problem.description import Description
from fracinv.cli.problem.measurements import data_sets
from fracinv.cli.problem.reader import Slot
from fracinv.cli.problem.types import SOLVERS
from fracinv.cli.provenance import provenance
from fracinv.cli.results import result_files, write_result
from fracinv.io.files import write_text
from fracinv.measurements.data import at_times
from fracinv.results.display import Display
from fracinv.results.names import BOTH, is_history
from fracinv.studies.tabular import json_document

_LCURVE = "lcurve.png"
_PROBLEM = "problem.toml"
# The table "output" has the other keywords of a result's pictures.
_PICTURES = Slot(given={"self": None, "path": None})


class _Inversion:
    """The calls of a problem. None is made before all its tables are checked."""

    def __init__(self, description: Description) -> None:
        self.root = root = description.root
        reader = description.reader
        self.estimates_order = root["model"].table.get("alpha") == "auto"
        self.model = description.model(alpha=1.0) if self.estimates_order else description.model()
        self.known = description.known()
        if ("data" in root.table) == ("experiments" in root.table):
            raise root.refusal("Give one of the tables 'data', 'experiments' and 'simulate'.")
        tests = root["experiments"].listed() if "experiments" in root.table else []
        self.experiments = [description.experiment(entry) for entry in tests]
        self.data = None if tests else data_sets(reader, root["data"], description.first_space)
        self.kind = reader.kind(root["solver"], SOLVERS)
        arguments = reader.arguments(root["solver"], self.kind, Slot(given={"model": None}), "type")
        del arguments["model"]
        self.options = Call(root["solver"], dict, **arguments)
        arguments = reader.arguments(
            root["output"], fi.Reconstruction.plot_fit, _PICTURES, "folder"
        )
        self.pictures = Call(root["output"], dict, **{k: v for k, v in arguments.items() if v})
        self.unknowns = [str(each.value) for each in root["solver"]["unknowns"].listed()]
        if "unknowns" not in root["solver"].table:
            self.unknowns = list(BOTH)
        self.parameters = reader.parameters
        self.guesses = description.guesses
        self._check_parameters()

    def _check_parameters(self) -> None:
        calls = [self.model, self.known, *(each["known"] for each in self.experiments)]
        for name in self.parameters.keys() - {name for call in calls for name in call.names}:
            raise self.root["parameters"][name].refusal(
                f'It is not used; write {{ parameter = "{name}" }} in place of a number.'
            )
        if self.parameters and self.kind is not fi.BayesianSolver:
            raise self.root["solver"]["type"].refusal("Fitting a number needs the BayesianSolver.")
        is_known = "unknowns" not in self.root["solver"].table and {*BOTH} <= {
            *self.root["known"].table
        }
        if self.root.file and not self.parameters and (is_known or not self.unknowns):
            raise self.root.refusal(
                "No field is left to find; write { guess = 1 } in place of a number to fit, such "
                "as alpha, or name what is sought in solver.unknowns."
            )
        is_plain = self.model.function is fi.ForwardModel and not self.parameters
        if self.estimates_order and not is_plain:
            raise self.root["model"]["alpha"].refusal(
                "'auto' is for a ForwardModel with nothing else to fit; write { guess = 1 }."
            )

    def fields(self, known: Call) -> Any:
        """Return known fields, or their function if they hold parameters."""
        first = known(**self.guesses)
        return known if known.names else first

    def measurements(self) -> Any:
        if self.data is not None:
            return self.data()
        boundaries = [each.get("boundary") for each in self.experiments]
        return [
            fi.Experiment(each["data"](), self.fields(each["known"]), boundary and boundary())
            for each, boundary in zip(self.experiments, boundaries, strict=True)
        ]

    def solved(self, data: Any) -> tuple[fi.Reconstruction, dict[str, float]]:
        """Return the result, and the deviation of the order if that was estimated."""
        known = self.fields(self.known)
        options = self.options()
        if self.parameters:
            self.model(**self.guesses)  # In the search its files' warnings would be lost.
            result = fi.calibrate(self.model, data, self.parameters, known=known, **options)
            spreads = result.parameter_std
            return result, {"alpha_std": spreads["alpha"]} if "alpha" in spreads else {}
        if not self.estimates_order:
            return self._solver(self.model()).solve(data, known=known), {}
        arguments = self.model.evaluated({})
        del arguments["alpha"]
        sought = {"unknowns": options["unknowns"]} if "unknowns" in options else {}
        estimate = fi.estimate_order(data=data, known=known, **sought, **arguments)
        print(estimate)
        if self.kind is fi.AlternatingQBVSolver:
            data = at_times(data, np.array([0, len(data.times) - 1]))
        solver = self._solver(fi.ForwardModel(alpha=estimate.alpha, **arguments))
        return solver.solve(data, known=known), {"alpha_std": estimate.std}

    def _solver(self, model: Any) -> Any:
        return Call(self.root["solver"], self.kind, model=model, **self.options())()


def invert(description: Description, options: argparse.Namespace) -> None:
    inversion = _Inversion(description)
    if basis := inversion.model.arguments.get("basis"):
        basis(**inversion.guesses)  # Ranks share the assembly only if this comes first.
    space = description.first_space()
    profiles = list(filter(is_history, inversion.unknowns))
    is_filter = inversion.kind is fi.FilterSolver
    written = [*result_files(profiles), *[_LCURVE] * is_filter, "summary.json", _PROBLEM]
    alike = [_LCURVE, "source_profile.csv", "boundary_*.csv"]
    output = Output(options, written, description.files, alike)
    data = inversion.measurements()
    pictures = inversion.pictures()
    sets = data if isinstance(data, list) else [data]
    sets = [each for own in sets for each in getattr(own, "sets", [own])]
    sought = [name for name in inversion.unknowns if name not in inversion.root["known"].table]
    with description.root["output"].blamed():  # No solve is to be lost to a picture's options.
        Display(space, tuple(sets), sought, **pictures).selections()
    with description.root.blamed():
        result, spread = inversion.solved(data)
    print(result)

    with output.staged() as stage:
        write_result(stage, result, written, pictures)
        if isinstance(result, fi.FilterReconstruction):
            result.plot_lcurve(stage / _LCURVE)
        summary = provenance(options, output) | {"result": result.summary() | spread}
        write_text(stage / "summary.json", json_document("summary", summary))
        description.write(stage / _PROBLEM, output.folder)
