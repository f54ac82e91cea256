"""Pick the measurement times that leave the least expected error."""

import argparse

from fracinv.cli.physics import add_equation, add_mesh, described
from fracinv.inverse.planning import check_times, suggest_times

EXAMPLE = "fracinv suggest-times meshes/plate.msh --alpha 1.5 --count 2 --window 0.1 2"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_mesh(parser)
    parser.add_argument("--count", "-n", type=int, default=2, help="of snapshots (default: 2)")
    parser.add_argument(
        "--window", type=float, nargs=2, required=True, metavar=("EARLIEST", "LATEST")
    )
    parser.add_argument(
        "--noise", type=float, default=1e-3, metavar="LEVEL", help="relative (default: 1e-3)"
    )
    add_equation(parser)


def run(options: argparse.Namespace) -> None:
    model = described(options).model()()
    times = suggest_times(model, options.count, options.window, options.noise)
    print("Measure at t =", *(f"{time:.4g}" for time in times))
    print(check_times(model, times))
