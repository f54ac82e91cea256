"""Tell whether snapshots at some times determine both fields."""

import argparse

from fracinv.cli.physics import add_equation, add_mesh, described
from fracinv.inverse.planning import check_times

EXAMPLE = "fracinv check-times meshes/plate.msh --alpha 1.5 --times 0.2 0.6"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_mesh(parser)
    parser.add_argument("--times", type=float, nargs="+", required=True, metavar="T")
    parser.add_argument("--mu", type=float, nargs="+", help="for the contraction (default: none)")
    add_equation(parser)


def run(options: argparse.Namespace) -> None:
    print(check_times(described(options).model()(), options.times, mu=options.mu))
