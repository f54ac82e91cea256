"""The methods that need no tuning, on sixty fixed cases with data from finer meshes."""

from collections import defaultdict

import numpy as np

import fracinv as fi
from benchmarks.cases import Case, all_cases, spaces
from benchmarks.common import Report, arguments, errors_of, geometric_mean, timed
from benchmarks.dense_posterior import gaps_to_dense
from benchmarks.paper_examples import ENTRIES, Entry
from benchmarks.random_models import judged, random_trial

SEEDS = range(10)
TAUS = (1.01, 1.2)


def coverage(result: fi.BayesianReconstruction, case: Case) -> float:
    space = result.model.space
    shares = []
    for name, field in zip(result.unknowns, case.fields, strict=True):
        inside = np.abs(getattr(result, name) - space.interpolate(field)) <= 1.96 * result.std(name)
        shares.append(inside[space.free_dofs].mean())
    return float(np.mean(shares))


def against_qbv(report: Report) -> None:
    cases = all_cases()
    found = defaultdict(list)
    for case in cases:
        model = case.model()
        clean = case.clean()
        for seed in SEEDS:
            data = clean.with_noise(case.level, seed=seed)
            result = fi.BayesianSolver(model).solve(data)
            found["bayes"].append(errors_of(result, *case.fields))
            found["coverage"].append(coverage(result, case))
            found["warned"].append(bool(result.warnings))
            for name, mu in zip(
                ("single", "pair", "auto"), (*case.best_mu(data), "auto"), strict=True
            ):
                qbv = fi.AlternatingQBVSolver(model, mu).solve(data)
                found[name].append(errors_of(qbv, *case.fields))
    runs = {
        name: np.reshape(values, (len(cases), len(SEEDS), -1)) for name, values in found.items()
    }
    gains = runs["single"] / runs["bayes"]
    covered = runs["coverage"].mean(axis=(1, 2))
    rows = []
    for k, case in enumerate(cases):
        medians = (np.median(runs[name][k], axis=0) for name in ("bayes", "single", "auto"))
        errors = ("{:.3f}, {:.3f}".format(*pair) for pair in medians)
        rows.append([case, *errors, covered[k], runs["warned"][k].mean()])
    header = ["case", "Bayesian", "best single mu", "mu='auto'", "coverage", "warned"]
    report.table("Median errors of the initial value and the source", header, rows)

    flat = np.array(
        [spaces(c.domain)[0].mesh.dim == 2 and c.shape != "discontinuous" for c in cases]
    )
    noisy = np.array([case.level >= 1e-3 for case in cases])
    overall = geometric_mean(gains)
    continuous = geometric_mean(gains[flat])
    report.target("3 times below the best single mu", f"{overall:.2f} times", overall >= 3)
    figure = f"{continuous:.2f} times; {geometric_mean(gains[flat & noisy]):.2f} from 0.1% noise up"
    report.target("6 times below on continuous fields in 2D", figure, continuous >= 6)
    share = np.mean(runs["auto"].sum(axis=2) <= 1.5 * runs["pair"].sum(axis=2))
    report.target("mu='auto' within 1.5 times of the best pair", f"in {share:.1%}", share >= 0.9)
    figure = f"{covered.mean():.1%}; worst {covered.min():.1%} ({cases[covered.argmin()]})"
    report.target("Free nodes inside the 95% band", figure, 0.88 <= covered.mean() <= 0.99)


def against_cgne(report: Report) -> None:
    """Each case takes one seed, its own, since CGNE needs seconds."""
    from benchmarks import cgne

    gains = defaultdict(list)
    speeds = defaultdict(list)
    for seed, case in enumerate(all_cases()):
        model = case.model()
        data = case.clean().with_noise(case.level, seed=seed)
        seconds, result = timed(fi.BayesianSolver(model).solve, data)
        for tau in TAUS:
            theirs, fields = timed(cgne.solve, model, data, tau)
            pairs = zip(fields, case.fields, strict=True)
            errors = [model.space.error(*pair, relative=True) for pair in pairs]
            gains[tau].append(errors / errors_of(result, *case.fields))
            speeds[tau].append(theirs / seconds)
    for tau in TAUS:
        gain = geometric_mean(gains[tau])
        speed = geometric_mean(speeds[tau])
        figure = f"error {gain:.2f} times ours, time {speed:.2f} times ours"
        report.target(f"Ahead of CGNE with tau = {tau}", figure, gain > 1 and speed > 1)


def order(report: Report) -> None:
    rows = []
    for domain, shape, alpha in [
        ("interval", "kinked", 0.5),
        ("square", "smooth", 0.8),
        ("disk", "kinked", 1.2),
        ("square", "discontinuous", 1.5),
        ("lshape", "smooth", 1.5),
        ("interval", "smooth", 1.8),
    ]:
        case = Case(domain, shape, alpha, 1e-3)
        clean = case.clean((0.1, 0.3, 0.8))
        space = spaces(domain)[0]
        found = [fi.estimate_order(space, clean.with_noise(1e-3, seed=seed)) for seed in SEEDS]
        misses = [abs(estimate.alpha - alpha) for estimate in found]
        verdict = report.verdict(f"alpha for {case}", max(misses) <= 0.01)
        stated = np.array([estimate.std for estimate in found])
        worst = (misses / stated).max()
        rows.append([case, np.median(misses), max(misses), np.median(stated), worst, verdict])
    header = ["case", "median error", "largest error", "std", "largest error/std", "within 0.01"]
    report.table("The order, from snapshots at t = 0.1, 0.3 and 0.8", header, rows)


def sensors(report: Report) -> None:
    rows = []
    times = (0.05, 0.2, 0.6)
    for shape in ("smooth", "kinked"):
        case = Case("square", shape, 1.5, 1e-3)
        fine = spaces("square")[1]
        errors = []
        values = fi.ForwardModel(fine, 1.5).solve(times, *case.fields)
        model = case.model()
        for seed in SEEDS:
            points = np.random.default_rng(seed).uniform(0.02, 0.98, (200, 2))
            data = fi.SensorData(times, points, fine.evaluate(values, points))
            result = fi.BayesianSolver(model).solve(data.with_noise(1e-3, seed=seed))
            errors.append(errors_of(result, *case.fields))
        verdict = report.verdict(f"sensors on {shape} fields", np.max(errors) < 0.15)
        rows.append([shape, *np.median(errors, axis=0), np.max(errors), verdict])
    header = ["fields", "initial", "source", "worst of either", "below 0.15"]
    report.table(f"Median errors from 200 random sensors at t = {times}", header, rows)


def planning(report: Report) -> None:
    """Judge the times on the paper's own fields, and on two pairs that have many modes."""
    choices = [entry for entry in ENTRIES if entry.table == 5]
    model = choices[0].model()
    times = tuple(fi.suggest_times(model, 2, window=(0.3, 10)).tolist())
    choices.append(Entry(5, "suggested", 3, 1.5, times, 1e-3, (0, 0)))
    cases = [Case("square", shape, 1.5, 1e-3) for shape in ("smooth", "kinked")]

    def summed_error(model: fi.ForwardModel, data: list[fi.Snapshots], fields: tuple) -> float:
        results = map(fi.BayesianSolver(model).solve, data)
        return float(np.median([errors_of(result, *fields).sum() for result in results]))

    rows = []
    for entry in choices:
        row = ["{}: {:.3g}, {:.3g}".format(entry.label, *entry.times)]
        row.append(summed_error(model, entry.data(model, len(SEEDS)), entry.fields))
        for case in cases:
            clean = case.clean(entry.times)
            data = [clean.with_noise(case.level, seed=seed) for seed in SEEDS]
            row.append(summed_error(case.model(), data, case.fields))
        rows.append(row)
    header = ["times", "Example 3", "smooth bumps", "kinked bumps"]
    report.table("The sum of both Bayesian errors", header, rows)
    for column in (1, 2, 3):
        ratio = rows[-1][column] / min(row[column] for row in rows[:-1])
        name = f"suggest_times against the best of Table 5, on {header[column]}"
        report.target(name, f"{ratio:.2f} times", ratio <= 1)


def right_models(report: Report) -> None:
    """No constant was chosen on these seeds."""
    trials = (random_trial(seed) for seed in range(2000, 2200))
    runs = [{"label": trial.label, **judged(trial)} for trial in trials]
    warned = np.array([bool(run["warnings"]) for run in runs])
    limited = np.array([run["mesh over noise"] > 1 for run in runs])
    noise = np.array([run["noise"] for run in runs])
    told = np.isfinite(noise) & ~limited
    misses = np.abs(noise[told] - 1)
    figure = f"{misses.max():.0%} at worst, in {told.sum()} runs"
    report.target("Learned noise within 30%", figure, misses.max() <= 0.3)
    for name in ("error over stated", "error over std"):
        ratios = np.array([run[name] for run in runs])
        figure = f"{ratios[~warned].max():.2f} at worst; median {np.median(ratios):.2f}"
        report.target(f"Without a warning, {name} below 5", figure, ratios[~warned].max() < 5)
    figure = f"{warned.sum()} of {len(runs)}; {(warned & limited).sum()} of them mesh-limited"
    report.target("At most one in twenty warns", figure, warned.mean() <= 0.05)
    report.say(f"Free nodes inside the 95% band: {np.mean([r['coverage'] for r in runs]):.1%}")
    odd = warned | (np.abs(noise - 1) > 0.3)
    rows = [
        [run["label"], run["noise"], run["mesh over noise"], run["error over stated"], texts]
        for run, is_odd in zip(runs, odd, strict=True)
        if is_odd
        for texts in ["; ".join(text[:45] for text in run["warnings"])]
    ]
    header = ["model", "noise over true", "mesh over noise", "error over stated", "warnings"]
    report.table("The runs with a warning or a wrong noise", header, rows)


def rough_models(report: Report) -> None:
    """No constant was chosen on these seeds."""
    runs = []
    refused = 0
    for seed in range(7000, 7200):
        trial = random_trial(seed, most_times=120, is_rough=True)
        try:
            runs.append({"label": trial.label, **judged(trial)})
        except fi.FracinvError:
            refused += 1
    coverage = np.mean([run["coverage"] for run in runs])
    ratios = np.array([run["error over stated"] for run in runs])
    warned = np.array([bool(run["warnings"]) for run in runs])
    report.target("The 95% band covers 90% to 99%", f"{coverage:.1%}", 0.9 <= coverage <= 0.99)
    figure = (
        f"{(ratios > 3).sum()} above; {ratios.max():.1f} at worst; median {np.median(ratios):.2f}"
    )
    report.target("No error above 3 times the stated one", figure, ratios.max() <= 3)
    report.target("At most one in twenty warns", f"{warned.sum()} of 200", warned.mean() <= 0.05)
    report.target("None is refused", f"{refused} of 200", not refused)
    rows = [
        [run["label"], run["error over stated"], "; ".join(text[:45] for text in run["warnings"])]
        for run in runs
        if run["warnings"] or run["error over stated"] > 3
    ]
    header = ["model", "error over stated", "warnings"]
    report.table("The rough runs with a warning or a large error", header, rows)


def dense(report: Report) -> None:
    for basis, allowed in ((fi.EigenBasis, 0.02), (fi.KrylovBasis, 0.15)):
        means, spreads = gaps_to_dense(basis)
        figure = f"means {means:.2%}, spreads {spreads:.2%}"
        met = means <= 0.02 and spreads <= allowed
        report.target(f"{basis.__name__} against the dense posterior", figure, met)
    report.say(
        "On a graded mesh: means {:.0%}, spreads {:.0%}".format(*gaps_to_dense(fi.EigenBasis, 2))
    )


if __name__ == "__main__":
    parts = {"qbv": against_qbv, "cgne": against_cgne, "order": order}
    parts |= {"sensors": sensors, "planning": planning, "dense": dense, "random": right_models}
    parts |= {"rough": rough_models}
    options = arguments(__doc__, parts)
    report = Report(options.out / "bayes.md")
    for name in options.only:
        parts[name](report)
    report.finish()
