"""The flags that say what is sought and by which solver, checked against each other."""

import argparse
import os
from typing import Any

from fracinv.cli.inputs import Inputs, assignment, file_and_name, flag_number
from fracinv.cli.memory import alpha_of
from fracinv.cli.points import added
from fracinv.cli.priors import has_priors
from fracinv.discretization.base import Discretization
from fracinv.errors import FracinvError
from fracinv.inverse.filters.alternating import checked_mu
from fracinv.inverse.unknowns import BOTH, BOUNDARY, FIELDS, SOURCE_PROFILE


class _Unstated(str):
    """Marks a flag's default, which another flag may overrule."""


def add_method(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the method")
    group.add_argument(
        "--method",
        choices=("qbv", "bayes"),
        default=_Unstated("qbv"),
        help="default: qbv, or bayes with --fit, a prior or an unknown profile",
    )
    group.add_argument(
        "--mu", nargs="+", default=["auto"], help="for qbv: one value, a pair, or auto (default)"
    )
    group.add_argument(
        "--unknowns",
        nargs="+",
        type=_unknown,
        metavar="NAME",
        help="for bayes: initial, source, velocity, source_profile or boundary:NAME (default: "
        "those of initial and source that are not known)",
    )
    group.add_argument(
        "--known",
        action="extend",
        nargs="+",
        default=[],
        metavar="FIELD=VALUE",
        help="for bayes: a formula, FILE[:NAME], or points such as 5*delta(0.3,0.4)",
    )
    group.add_argument(
        "--noise-model", choices=("white",), help="white: independent from reading to reading"
    )


def _unknown(name: str) -> str:
    if name in (*FIELDS, SOURCE_PROFILE) or (name.startswith(BOUNDARY) and name != BOUNDARY):
        return name
    raise argparse.ArgumentTypeError(
        f"invalid choice: {name!r} (choose from {', '.join(FIELDS)}, {SOURCE_PROFILE}, "
        f"{BOUNDARY}NAME; a number such as alpha goes to --fit)"
    )


class Method:
    """What is sought and how. `alpha` is ``None`` where it is to be estimated."""

    def __init__(self, options: argparse.Namespace, n_snapshots: int) -> None:
        self._known: dict[str, str] = {}
        for text in options.known:
            name, value = assignment(text, "--known", "FIELD=VALUE")
            self._known[name] = added(self._known.get(name), value)
        self.unknowns = options.unknowns or [name for name in BOTH if name not in self._known]
        self.profiles = [name for name in self.unknowns if name not in FIELDS]
        self.alpha = None if options.alpha == "auto" else alpha_of(options.alpha)
        self.mu: Any = (
            "auto"
            if options.mu == ["auto"]
            else checked_mu([flag_number(mu, "--mu") for mu in options.mu])
        )
        self.solver_options = {"noise_model": options.noise_model} if options.noise_model else {}
        # With every field known there is no solver to run, so a fit of the order is the result.
        frees_order = self.alpha is None and (options.fit or not self.unknowns)
        self.fitted = list(dict.fromkeys(["alpha", *options.fit] if frees_order else options.fit))
        is_bayesian = options.fit or self.profiles or has_priors(options)
        implied = isinstance(options.method, _Unstated) and is_bayesian
        self.name = "bayes" if implied else str(options.method)
        if self.name == "qbv":
            self._check_qbv(options, n_snapshots)
        elif self.mu != "auto":
            raise FracinvError(
                "--mu belongs to --method qbv; the Bayesian solver"
                f"{', which --fit uses,' * bool(options.fit)} has nothing to tune."
            )
        if not self.unknowns and not self.fitted:
            raise FracinvError(
                "Every field is known, so nothing is left to find; leave one out of --known, or "
                "name numbers with --fit."
            )

    def _check_qbv(self, options: argparse.Namespace, n_snapshots: int) -> None:
        if options.fit:
            raise FracinvError("--fit needs the Bayesian solver; leave out --method qbv.")
        # A third snapshot helps to find the order, after which the outer two are inverted.
        spare = self.alpha is None and n_snapshots > 2
        if (
            self._known
            or options.unknowns
            or has_priors(options)
            or not (n_snapshots == 2 or spare)
        ):
            raise FracinvError(
                "--method qbv recovers the initial value and the source from exactly two "
                "snapshots; for anything else pass --method bayes."
            )

    def known_fields(self, space: Discretization, inputs: Inputs) -> dict[str, Any]:
        fields = {}
        for name, text in self._known.items():
            file = file_and_name(text)
            is_file = os.path.isfile(file[0])
            fields[name] = inputs.read(file, space) if is_file else inputs.field(text, space)
        return fields
