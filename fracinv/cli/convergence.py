"""Measure the errors, orders and times of a discretization on a sequence of meshes."""

import argparse
import multiprocessing
import signal
import sys
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any

from fracinv.arrays import as_count
from fracinv.cli.memory import MEMORIES
from fracinv.cli.output import Output, add_output
from fracinv.cli.physics import add_equation, add_mesh, described
from fracinv.cli.points import AddPoints
from fracinv.cli.problem.description import Discretizer
from fracinv.discretization.norms import NORMS
from fracinv.errors import FracinvError
from fracinv.inverse.filters.factors import FILTERS
from fracinv.inverse.filters.solver import FilterSolver
from fracinv.mesh.mesh import Mesh
from fracinv.results.names import BOTH, FIELDS
from fracinv.studies.convergence import convergence_study
from fracinv.studies.forward import forward_study, time_step_study
from fracinv.studies.rows import checked_meshes
from fracinv.studies.tabular import Study

EXAMPLE = "fracinv convergence meshes/square.msh --refine 3 --discretization lumped --out study"
_FILES = [f"convergence.{suffix}" for suffix in ("csv", "json", "tex", "png")]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_mesh(parser, "+")
    parser.add_argument(
        "--refine",
        type=int,
        metavar="N",
        help="add N refinements of the finest mesh (default: 3 if several are needed, else 0)",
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
    parser.add_argument("--velocity", action=AddPoints, metavar="FIELD", help="default: 0")
    kind = parser.add_mutually_exclusive_group()
    kind.add_argument(
        "--method", choices=tuple(FILTERS), help="a filter, in place of the alternating method"
    )
    kind.add_argument(
        "--forward",
        action="store_true",
        help="study the forward problem alone, at one of --times, from fields that default to 0",
    )
    kind.add_argument(
        "--steps", type=int, nargs="+", metavar="N", help="likewise in the time step, on one mesh"
    )
    parser.add_argument(
        "--unknowns", nargs="+", choices=FIELDS, help="of --method; the other fields are known"
    )
    parser.add_argument(
        "--mu",
        type=float,
        nargs="+",
        help="one value for --method; else one or a pair (default: a large one)",
    )
    parser.add_argument(
        "--norm", nargs="+", choices=NORMS, help="several with --forward or --steps (default: L2)"
    )
    parser.add_argument("--columns", nargs="+", metavar="NAME", help="those of the LaTeX table")
    parser.add_argument(
        "--eigenvalue", type=float, help="the exact lowest eigenvalue, if it is known"
    )
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--jobs", type=int, default=1, metavar="N", help="run on N local processes")
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on an existing dask cluster")
    add_output(parser, help="for the tables, the plot and the finished cases")
    add_equation(parser, required=False, default=1.5, help=f"{MEMORIES} (default: 1.5)")


@contextmanager
def _processes(count: int) -> Iterator[ProcessPoolExecutor]:
    """Yield local workers. Unlike a cluster they listen on no port, and they end with the run."""
    others = set(multiprocessing.active_children())
    context = multiprocessing.get_context("spawn")
    leave_ctrl_c_to_us = (signal.SIGINT, signal.SIG_IGN)
    with ProcessPoolExecutor(count, context, signal.signal, leave_ctrl_c_to_us) as pool:
        try:
            yield pool
        except BaseException:
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()
            raise


def _executor(options: argparse.Namespace, classes: Iterable[type]) -> AbstractContextManager[Any]:
    if not options.scheduler:
        return _processes(options.jobs) if as_count(options.jobs, "--jobs") > 1 else nullcontext()
    try:
        import cloudpickle
        from dask.distributed import Client
    except ImportError:
        raise FracinvError("--scheduler needs dask; install the extra fracinv[dask].") from None
    for kind in classes:
        if not kind.__module__.startswith("fracinv."):  # Workers need not have the user's file.
            cloudpickle.register_pickle_by_value(sys.modules[kind.__module__])
    try:
        return Client(options.scheduler, timeout=10)
    except (OSError, ValueError) as error:
        raise FracinvError(
            f"Cannot reach the dask scheduler ({error}); check its address."
        ) from error


def _check_flags(options: argparse.Namespace) -> None:
    if options.forward or options.steps:
        if len(options.times or ()) != 1:
            raise FracinvError("--forward and --steps measure at one time; give it as --times T.")
        if options.mu or options.eigenvalue:
            raise FracinvError("--forward and --steps take no --mu or --eigenvalue; leave it out.")
        if options.initial is options.source is options.velocity is None and not options.boundary:
            raise FracinvError(
                "The solution would be zero; give --initial, --source or --velocity."
            )
    elif len(options.norm or ()) > 1:
        raise FracinvError("Several norms need --forward or --steps; give one --norm.")
    if options.steps and len(options.mesh) > 1:
        raise FracinvError("--steps keeps the mesh fixed; give one.")
    if options.method and len(options.mu or ()) != 1:
        raise FracinvError("The study's data have no noise, so --method needs one value for --mu.")
    if options.columns and not options.out:
        raise FracinvError("--columns picks those of the LaTeX table, which needs --out DIR.")
    if options.unknowns and not options.method:
        raise FracinvError("--unknowns belongs to a filter; add one, such as --method tikhonov.")


def _study(
    options: argparse.Namespace,
    physics: Discretizer,
    memory: Any,
    meshes: list[Mesh],
    cache: Any,
    **shared: Any,
) -> Study:
    """Run the study that the flags ask for, with the `shared` arguments that all of them take."""
    norms = options.norm or ["L2"]
    if options.steps:
        space = physics(meshes[-1])
        return time_step_study(
            space, options.steps, memory, options.times[0], norms=norms, **shared
        )
    if options.forward:
        return forward_study(
            physics, meshes, memory, options.times[0], norms=norms, cache=cache, **shared
        )
    inverse = {"mu": options.mu}
    if options.method:
        unknowns = options.unknowns or BOTH
        solver = partial(
            FilterSolver, method=options.method, parameter=options.mu[0], unknowns=unknowns
        )
        inverse = {"solver": solver}
    return convergence_study(
        physics,
        meshes,
        memory,
        options.times,
        exact=options.eigenvalue,
        norm=norms[0],
        cache=cache,
        **inverse,
        **shared,
    )


def run(options: argparse.Namespace) -> None:
    _check_flags(options)
    description = described(options)
    others = options.mesh[1:]
    meshes = [description.mesh, *(Mesh.read(path, touching=options.touching) for path in others)]
    model = description.model()
    fields = description.known(on_any_mesh=True)
    files = [*options.mesh, *description.files]
    output = options.out and Output(options, _FILES, files)
    refinements = options.refine
    if refinements is None:
        refinements = 3 * (len(meshes) == 1 and not options.steps)
    for _ in range(as_count(refinements, "--refine", 0)):
        meshes.append(max(meshes, key=lambda mesh: len(mesh.cells)).refined())
    if not options.steps:
        meshes = checked_meshes(meshes)
    with _executor(options, description.reader.classes.values()) as executor:
        cache = output.folder / "cases" if output else None
        terms = model.evaluated({})
        shared = {"executor": executor, "source_profile": terms.get("source_profile"), **fields()}
        study = _study(options, description.discretizer(), terms["alpha"], meshes, cache, **shared)
    print(study)
    if output:
        with output.staged() as stage:
            for name in _FILES:
                study.write(
                    stage / name, columns=options.columns if name.endswith(".tex") else None
                )
