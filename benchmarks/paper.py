"""The paper's Tables 1 to 5 beside ours, its Figures 1 to 5, and each term of its error bound."""

from dataclasses import replace

import numpy as np

import fracinv as fi
from benchmarks import paper_figures
from benchmarks.common import Report, arguments, errors_of, geometric_mean
from benchmarks.paper_examples import ASSUMPTIONS, ENTRIES, Entry

SEEDS = 20


def qbv_errors(entry: Entry, mu: float, seeds: int = SEEDS) -> np.ndarray:
    model = entry.model()
    solver = fi.AlternatingQBVSolver(model, mu)
    return np.array([errors_of(solver.solve(d), *entry.fields) for d in entry.data(model, seeds)])


def spread(values: np.ndarray) -> str:
    return "{:.4f} ({:.4f} to {:.4f})".format(*np.percentile(values, [50, 10, 90]))


def tables(report: Report) -> list[Entry]:
    """Print each table, and return the entries that differ by more than a factor of 2."""
    apart = []
    for number in range(1, 6):
        rows = []
        for entry in (entry for entry in ENTRIES if entry.table == number):
            errors = qbv_errors(entry, entry.mu)
            ratios = np.median(errors, axis=0) / entry.published
            if far := bool(np.abs(np.log2(ratios)).max() > 1):
                apart.append(entry)
            (a, f) = entry.published
            row = [entry.label + " *" * far]
            row += [f"{a:.4f}", spread(errors[:, 0]), f"{f:.4f}", spread(errors[:, 1])]
            if number == 1:
                theory = np.median(qbv_errors(entry, fi.a_priori_mu(entry.delta, 1, 0.2)), axis=0)
                row.append("{:.4f}, {:.4f}".format(*theory))
            rows.append(row)
        header = ["", "a, paper", "a, ours", "f, paper", "f, ours"]
        report.table(f"Table {number}", header + ["mu = 0.2 delta^(1/2)"] * (number == 1), rows)
    return apart


def differences(report: Report, entries: list[Entry]) -> None:
    """Show what moves the starred entries: the bias of μ, a pole, and the unstated T₁."""
    rows = []
    for entry in entries:
        model = entry.model()
        solver = fi.AlternatingQBVSolver(model, entry.mu)
        clean = solver.solve(entry.clean(model))
        row = [f"Table {entry.table}, {entry.label}", "{:.3f}, {:.3f}".format(*entry.published)]
        row += ["{:.3f}, {:.3f}".format(*errors_of(clean, *entry.fields))]
        row += [(clean.noise_gain or np.nan) * entry.mu, clean.contraction]
        for share in (0.1, 0.2, 0.3, 0.4, 0.5):
            other = replace(entry, times=(share * entry.times[1], entry.times[1]))
            row.append("{:.3f}, {:.3f}".format(*np.median(qbv_errors(other, entry.mu, 3), axis=0)))
        rows.append(row)
    header = ["", "paper", "without noise", "gain times mu", "contraction"]
    header += [f"T1 = 0.{k} T2" for k in range(1, 6)]
    report.table("The starred entries, and how they move with T1", header, rows)


def bayesian(report: Report) -> None:
    rows = []
    gains = []
    for entry in ENTRIES:
        model = entry.model()
        results = map(fi.BayesianSolver(model).solve, entry.data(model, 10))
        errors = np.median([errors_of(result, *entry.fields) for result in results], axis=0)
        gains.append(entry.published / errors)
        rows.append([f"Table {entry.table}, {entry.label}", *entry.published, *errors])
    header = ["", "a, paper", "f, paper", "a, Bayesian", "f, Bayesian"]
    report.table("BayesianSolver on the same data, median of 10 seeds", header, rows)
    least = np.min(gains)
    mean = geometric_mean(gains)
    report.target("Below the paper in every entry", f"at least {least:.1f} times", least > 1)
    report.target("4 times below in the geometric mean", f"{mean:.1f} times", mean >= 4)


if __name__ == "__main__":
    options = arguments(__doc__, ["tables", "bayes", "figures"])
    report = Report(options.out / "paper.md")
    report.say(
        f"Ours is the median of {SEEDS} seeds, with the 10% and 90% points.\n\n{ASSUMPTIONS}"
    )
    if "tables" in options.only:
        differences(report, tables(report))
    if "bayes" in options.only:
        bayesian(report)
    if "figures" in options.only:
        paper_figures.draw_all(options.out)
    report.finish()
