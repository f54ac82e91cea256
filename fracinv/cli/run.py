"""Solve or simulate the problem that a TOML file describes."""

import argparse
import os
from pathlib import Path

from fracinv.cli.classes import add_allow_import, importing
from fracinv.cli.output import add_output
from fracinv.cli.problem.description import Description, read_tables
from fracinv.cli.problem.entries import Entry
from fracinv.cli.problem.inversion import invert
from fracinv.cli.simulate import simulate
from fracinv.ranks import join

EXAMPLE = "fracinv run examples/pumping_test.toml --out result"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", metavar="PROBLEM.toml", help="its tables are Python's objects")
    add_output(parser, help="(default: the file's output.folder, or PROBLEM-result beside it)")
    add_allow_import(parser)


def run(options: argparse.Namespace) -> None:
    path = options.problem
    root = Entry(read_tables(path), file=path)
    folder = root["output"].table.get("folder", f"{Path(path).stem}-result")
    if not isinstance(folder, str) or "\0" in folder:
        raise root["output"]["folder"].refusal(f"Expected a folder's name, not {folder!r:.60}.")
    options.out = options.out or os.path.join(os.path.dirname(path), folder)
    if root["model"]["basis"].table.get("solver") == "petsc":
        join()
    work = simulate if "simulate" in root.table else invert
    with importing(allowed=options.allow_import):
        work(Description(root.table, path), options)
