"""Measure the errors, orders and times of a discretization on a sequence of meshes."""

import argparse
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from fracinv.arrays import as_count
from fracinv.cli.inputs import Inputs
from fracinv.cli.memory import MEMORIES, memory_of
from fracinv.cli.output import Output
from fracinv.cli.physics import Physics, add_equation, add_mesh, own_classes, source_files
from fracinv.cli.points import AddPoints
from fracinv.errors import FracinvError
from fracinv.inverse.unknowns import BOTH
from fracinv.mesh.mesh import Mesh
from fracinv.studies.convergence import checked_meshes, convergence_study

EXAMPLE = "fracinv convergence meshes/square.msh --refine 3 --discretization lumped --out study"
_FILES = [f"convergence.{suffix}" for suffix in ("csv", "json", "tex", "png")]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_mesh(parser, "+")
    parser.add_argument(
        "--refine",
        type=int,
        metavar="N",
        help="add N refinements of the finest mesh (default: 3 for one mesh, else 0)",
    )
    parser.add_argument(
        "--times", type=float, nargs="+", metavar="T", help="default: suited to the domain"
    )
    for name in BOTH:
        parser.add_argument(
            f"--{name}",
            action=AddPoints,
            metavar="FIELD",
            help="as in simulate (default: a smooth field)",
        )
    parser.add_argument(
        "--mu", type=float, nargs="+", help="one value or a pair (default: a large one)"
    )
    parser.add_argument(
        "--eigenvalue", type=float, help="the exact lowest eigenvalue, if it is known"
    )
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--jobs", type=int, default=1, metavar="N", help="run on N local processes")
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on an existing dask cluster")
    parser.add_argument(
        "--out", metavar="DIR", help="for the tables, the plot and the finished cases"
    )
    add_equation(parser, required=False, default=1.5, help=f"{MEMORIES} (default: 1.5)")


@contextmanager
def _cluster(options: argparse.Namespace) -> Iterator[Any]:
    if as_count(options.jobs, "--jobs") == 1 and not options.scheduler:
        yield None
        return
    try:
        import cloudpickle
        from dask.distributed import Client
    except ImportError:
        raise FracinvError(
            "--jobs and --scheduler need dask; install the extra fracinv[dask]."
        ) from None
    for kind in own_classes(options):
        if not kind.__module__.startswith("fracinv."):  # Workers need not have the user's file.
            cloudpickle.register_pickle_by_value(sys.modules[kind.__module__])
    local = {
        "n_workers": options.jobs,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "memory_limit": 0,
    }
    quiet = {"dashboard_address": None, "silence_logs": logging.CRITICAL}
    try:
        client = (
            Client(options.scheduler, timeout=10) if options.scheduler else Client(**local, **quiet)
        )
    except (OSError, ValueError) as error:
        raise FracinvError(
            f"Cannot reach the dask scheduler ({error}); check its address."
        ) from error
    with client:
        yield client


def run(options: argparse.Namespace) -> None:
    meshes = [Mesh.read(path, touching=options.touching) for path in options.mesh]
    inputs = Inputs(options, meshes[0])
    physics = Physics.of(options, inputs)
    texts = {name: text for name in BOTH if (text := getattr(options, name)) is not None}
    fields = {name: inputs.field(text) for name, text in texts.items()}
    files = [*options.mesh, *inputs.files, *source_files(options)]
    output = options.out and Output(options.out, _FILES, files)
    refinements = 3 * (len(meshes) == 1) if options.refine is None else options.refine
    for _ in range(as_count(refinements, "--refine", 0)):
        meshes.append(max(meshes, key=lambda mesh: len(mesh.cells)).refined())
    meshes = checked_meshes(meshes)
    with _cluster(options) as executor:
        study = convergence_study(
            physics,
            meshes,
            memory_of(options.alpha),
            options.times,
            mu=options.mu,
            exact=options.eigenvalue,
            executor=executor,
            source_profile=physics.source_profile,
            cache=output.folder / "cases" if output else None,
            **fields,
        )
    print(study)
    if output:
        with output.staged() as stage:
            for name in _FILES:
                study.write(stage / name)
