"""The flags that say what is sought and by which solver, checked against each other."""

import argparse
import os
from typing import Any

import numpy as np

from fracinv.cli.inputs import Inputs, assignment, file_and_name, flag_number, stated
from fracinv.cli.memory import alpha_of
from fracinv.cli.points import added
from fracinv.cli.priors import has_priors
from fracinv.errors import FracinvError
from fracinv.inverse.bayesian.options import NOISE_MODELS
from fracinv.inverse.filters.alternating import checked_mu
from fracinv.inverse.filters.factors import FILTERS
from fracinv.inverse.filters.rules import RULES
from fracinv.inverse.filters.solver import checked_parameter
from fracinv.results.names import BOTH, BOUNDARY, FIELDS, SOURCE_PROFILE


def add_method(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the method")
    group.add_argument(
        "--method",
        choices=(*FILTERS, "bayes"),
        help="the Bayesian solver or a filter; qbv, for both fields from two snapshots, is the "
        "alternating method (default: bayes, or with --mu the alternating method)",
    )
    group.add_argument(
        "--mu",
        nargs="+",
        help=f"for a filter: a value, {', '.join(RULES)} or auto (default); for the alternating "
        "method a value, a pair or auto",
    )
    group.add_argument(
        "--tau",
        type=float,
        help="the misfit that --mu discrepancy leaves, as a multiple of the noise",
    )
    group.add_argument(
        "--typical",
        action="extend",
        nargs="+",
        default=[],
        metavar="FIELD=SIZE",
        help="for a filter: the typical size of each unknown field (default: 1)",
    )
    group.add_argument(
        "--unknowns",
        nargs="+",
        type=_unknown,
        metavar="NAME",
        help="initial, source, velocity, and for bayes source_profile or boundary:NAME (default: "
        "those of initial and source that are not known)",
    )
    group.add_argument(
        "--known",
        action="extend",
        nargs="+",
        default=[],
        metavar="FIELD=VALUE",
        help="a formula, FILE[:NAME], or points such as 5*delta(0.3,0.4)",
    )
    group.add_argument(
        "--noise-model",
        choices=NOISE_MODELS,
        help="auto (the default) learns the kind of noise, and sets outliers aside",
    )


def _unknown(name: str) -> str:
    if name in (*FIELDS, SOURCE_PROFILE) or (name.startswith(BOUNDARY) and name != BOUNDARY):
        return name
    raise argparse.ArgumentTypeError(
        f"invalid choice: {name!r} (choose from {', '.join(FIELDS)}, {SOURCE_PROFILE}, "
        f"{BOUNDARY}NAME; a number such as alpha goes to --fit)"
    )


def _filter_options(options: argparse.Namespace) -> dict[str, Any]:
    pairs = (assignment(text, "--typical", "FIELD=SIZE") for text in options.typical)
    scales = {name: flag_number(size, "--typical") for name, size in pairs}
    return stated({"tau": options.tau, "scales": scales or None})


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
        self._bayes_options = stated({"noise_model": options.noise_model})
        # With every field known there is no solver to run, so a fit of the order is the result.
        frees_order = self.alpha is None and (options.fit or not self.unknowns)
        self.fitted = list(dict.fromkeys(["alpha", *options.fit] if frees_order else options.fit))
        self.name: str = options.method or self._implied_name(options)
        self.mu_words: list[str] = options.mu or ["auto"]
        self._filter_options = _filter_options(options)
        self._alternates = self.name == "qbv" and self._suits_alternation(n_snapshots)
        self.is_filter = self.name != "bayes" and not self._alternates
        self._check_flags(options, n_snapshots)
        self._mu = self._checked_mu(options)
        if not self.unknowns and not self.fitted:
            raise FracinvError(
                "Every field is known, so nothing is left to find; leave one out of --known, or "
                "name numbers with --fit."
            )

    def _implied_name(self, options: argparse.Namespace) -> str:
        needs_bayes = options.fit or self.profiles or has_priors(options)
        return "qbv" if options.mu and not needs_bayes else "bayes"

    def _suits_alternation(self, n_snapshots: int) -> bool:
        # A third snapshot helps to find the order, after which the outer two are inverted.
        spare = self.alpha is None and n_snapshots > 2
        seeks_both = sorted(self.unknowns) == sorted(BOTH) and set(self._known) <= {"velocity"}
        return seeks_both and (n_snapshots == 2 or spare) and self.mu_words[0] not in RULES

    def _check_flags(self, options: argparse.Namespace, n_snapshots: int) -> None:
        if self._filter_options and not self.is_filter:
            raise FracinvError(
                "--tau and --typical belong to a filter; name one, such as --method tikhonov, or "
                "leave them out."
            )
        if self.name == "bayes":
            if self.mu_words != ["auto"]:
                raise FracinvError(
                    "--mu belongs to --method qbv and the other filters; the Bayesian solver"
                    f"{', which --fit uses,' * bool(options.fit)} has nothing to tune."
                )
        elif has_priors(options):
            raise FracinvError("A prior needs the Bayesian solver; pass --method bayes.")
        elif self.fitted:
            flag = "--fit" if options.fit else "--alpha auto with every field known"
            raise FracinvError(f"{flag} needs the Bayesian solver; pass --method bayes.")
        elif self.is_filter and options.method is None:
            raise FracinvError(
                "--mu alone selects the alternating method, which recovers the initial value and "
                "the source from exactly two snapshots, and takes no rule; for anything else leave "
                "--mu out, or name a filter such as --method tikhonov."
            )
        elif self.profiles or not n_snapshots:
            raise FracinvError(
                f"--method {self.name} recovers fields from snapshots; for sensors or an unknown "
                "profile pass --method bayes."
            )

    def _checked_mu(self, options: argparse.Namespace) -> Any:
        has_noise = bool(options.noise or np.any(options.noise_std))
        if self.mu_words == ["auto"]:
            return ("discrepancy" if has_noise else "gcv") if self.is_filter else "auto"
        if self._alternates:
            return checked_mu([flag_number(mu, "--mu") for mu in self.mu_words])
        if len(self.mu_words) > 1:
            raise FracinvError(
                "A filter takes one --mu; a pair is for the alternating method, which recovers the "
                "initial value and the source from exactly two snapshots."
            )
        (text,) = self.mu_words
        if text == "discrepancy" and not has_noise:
            raise FracinvError("--mu discrepancy needs the noise; give --noise or --noise-std.")
        return checked_parameter(text if text in RULES else flag_number(text, "--mu"))

    def solver_table(self) -> dict[str, Any]:
        if self._alternates:
            return {"type": "AlternatingQBVSolver", "mu": np.array(self._mu).tolist()}
        if self.is_filter:
            own = {"method": self.name, "parameter": self._mu, **self._filter_options}
            return {"type": "FilterSolver", "unknowns": self.unknowns, **own}
        return {"type": "BayesianSolver", "unknowns": self.unknowns, **self._bayes_options}

    def known_table(self, inputs: Inputs) -> dict[str, Any]:
        fields = {}
        for name, text in self._known.items():
            file = file_and_name(text)
            fields[name] = inputs.file(file) if os.path.isfile(file[0]) else inputs.field(text)
        return fields
