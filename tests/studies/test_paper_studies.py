import json
import re
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.sparse.linalg import splu
from scipy.special import gamma

import fracinv as fi
from benchmarks.rough_data import CASES, exact_solution
from tests.support import double_sine, quietly, sine

LINES = [fi.Mesh.interval(n) for n in (17, 33, 65)]
NORMS = ("L2", "H1", "max")


def backward(model, delta):
    return fi.FilterSolver(model, "qbv", delta**0.5, "initial")


def noise_study(solver, **options):
    given = {"initial": sine, "source": 0, "times": 1, "alpha": 0.5, "seeds": 2} | options
    deltas = given.pop("deltas", [1e-4, 1e-5])
    return fi.noise_study(
        fi.GalerkinP1, lambda h: fi.Mesh.interval(round(1 / h)), deltas, solver=solver, **given
    )


class Shifted:
    """The quasi-boundary value method, as a user would write it."""

    unknowns = ("initial",)

    def __init__(self, model, delta):
        self.model, self.mu = model, delta**0.5

    def solve(self, data):
        def inverse(eigenvalues):
            return 1 / (fi.mittag_leffler(-eigenvalues * data.times[0] ** 0.5, 0.5) + self.mu)

        return SimpleNamespace(initial=self.model.apply(inverse, data.values[0]))


def test_a_noise_study_takes_any_solver():
    built_in, own = noise_study(backward), noise_study(Shifted)
    assert own.errors["initial"] == pytest.approx(built_in.errors["initial"])
    assert own.rates == pytest.approx({"initial": 0.5}, abs=0.05)
    assert built_in.mu == pytest.approx(built_in.deltas**0.5)
    assert "mu" not in str(own)
    assert "theory" not in str(own)


def test_the_other_fields_are_known_to_the_solver():
    plain = noise_study(backward, alpha=1.3)
    driven = noise_study(backward, alpha=1.3, source=sine, velocity=sine, source_profile=np.cos)
    assert driven.errors["initial"] == pytest.approx(plain.errors["initial"], rel=0.02)
    solver = partial(fi.BayesianSolver, unknowns="source")
    bayesian = quietly(noise_study, solver, source=double_sine, deltas=[1e-3, 1e-4], seeds=1)
    assert 1e-4 < bayesian.errors["source"].min() < 0.02


def test_a_cache_tells_solvers_and_norms_apart(tmp_path):
    def errors(options, norm="L2"):
        def solver(model):
            return fi.FilterSolver(model, unknowns="initial", **options)

        return quietly(noise_study, solver, norm=norm, cache=tmp_path).errors["initial"].sum()

    first = errors({"parameter": 1e-4})
    assert errors({"parameter": 1e-4}) == first
    assert len(list(tmp_path.iterdir())) == 2
    assert errors({"parameter": 1e-3}) > 2 * first
    assert errors({"parameter": 1e-4}, "H1") > first


@pytest.mark.parametrize(
    ("solver", "options", "cause"),
    [
        ("tikhonov", {}, "function from a model"),
        (lambda: None, {}, "must take a model"),
        (lambda model: model.space, {}, "method solve"),
        (fi.FilterSolver, {}, "name fewer unknowns"),
        (Shifted, {"source": 1}, r"solve\(data, known\)"),
        (backward, {"p": 0.5}, "lambda model, delta"),
        (backward, {"initial": fi.Delta(0.5)}, "no finite L2 norm"),
        (partial(fi.BayesianSolver, unknowns="source_profile"), {}, "other unknowns"),
        (lambda model: SimpleNamespace(solve=id, unknowns="initial"), {}, "no attribute"),
    ],
)
def test_a_bad_solver_is_refused(solver, options, cause):
    with pytest.raises(fi.FracinvError, match=cause):
        noise_study(solver, **options)


@pytest.mark.parametrize(("norm", "order"), [("L2", 2), ("H1", 1), ("max", 2)])
def test_a_convergence_study_takes_a_solver_and_a_norm(norm, order):
    solver = partial(fi.FilterSolver, parameter=1e-2, unknowns="source")
    study = fi.convergence_study(fi.GalerkinP1, LINES, 0.7, [0.5], solver=solver, norm=norm)
    assert list(study.orders) == ["eigenvalue", "forward", "source"]
    assert [study.orders[name][-1] for name in ("forward", "source")] == pytest.approx(
        [order] * 2, abs=0.1
    )
    with pytest.raises(fi.FracinvError, match="its own parameter"):
        fi.convergence_study(fi.GalerkinP1, LINES, solver=solver, mu=1)


@cache
def rough_study(kind, case):
    solution = exact_solution(case, 0.5, 0.1)
    initial = CASES[case].initial
    return fi.forward_study(kind, LINES, 0.5, 0.1, initial=initial, exact=solution, norms=NORMS)


@pytest.mark.parametrize("case", CASES)
def test_rough_data_give_the_orders_of_the_theory(case):
    study = rough_study(fi.GalerkinP1, case)
    assert [study.orders[norm][-1] for norm in NORMS[:2]] == pytest.approx(
        CASES[case].orders, abs=0.1
    )


def test_a_forward_study_in_parallel_and_from_its_cache(tmp_path):
    def errors(**options):
        study = fi.forward_study(fi.GalerkinP1, LINES, 1.2, cache=tmp_path, source=1, **options)
        return study.errors["L2"].tolist()

    with ThreadPoolExecutor(2) as pool:
        assert errors(time=0.3, executor=pool) == errors(time=0.3) != errors(time=0.4)
    assert len(list(tmp_path.iterdir())) == 6


def test_an_order_that_means_nothing_is_announced():
    squares = [fi.Mesh.rectangle(n, n) for n in (6, 10)]
    study = quietly(fi.forward_study, fi.GalerkinP1, squares, 0.5, 1, source=fi.Delta([0.5, 0.5]))
    assert re.search(
        "H1 are uncertain.*not resolve.*not settled for H1.*rough", str(study.warnings)
    )
    with pytest.warns(fi.FracinvWarning, match="L2 error is down to rounding"):
        fi.forward_study(fi.GalerkinP1, LINES, 0.5, 1, norms="L2")


class L1Scheme:
    def __init__(self, space, alpha, steps):
        self.space, self.alpha, self.steps = space, alpha, steps

    def solve(self, time, initial):
        free = self.space.free_dofs
        mass, stiffness = (m[free][:, free] for m in (self.space.mass, self.space.stiffness))
        weights = np.diff(np.arange(self.steps + 1) ** (1 - self.alpha))
        weights /= gamma(2 - self.alpha) * (time / self.steps) ** self.alpha
        solve = splu((weights[0] * mass + stiffness).tocsc()).solve
        u = self.space.project(initial)
        changes = np.zeros((self.steps, len(free)))
        for n in range(self.steps):
            changes[n] = -solve(stiffness @ u[free] + mass @ (weights[n:0:-1] @ changes[:n]))
            u[free] += changes[n]
        return u


@pytest.mark.parametrize(("stepper", "order"), [(fi.TimeStepper, 2), (L1Scheme, 1)])
def test_the_order_in_the_time_step(stepper, order):
    space = fi.GalerkinP1(LINES[0])
    study = fi.time_step_study(space, [80, 20, 40], 0.5, 2, initial=sine, stepper=stepper)
    assert study.orders["L2"] == pytest.approx([order] * 2, abs=0.1)
    assert study.sizes == pytest.approx([0.1, 0.05, 0.025])
    assert not study.uncertainty["L2"].any()
    assert str(study).startswith(f"{stepper.__name__}, alpha = 0.5, t = 2\nsteps")
    with pytest.raises(fi.FracinvError, match="at least two"):
        fi.time_step_study(space, [20, 20], 0.5, 2, initial=sine)


def test_latex_has_the_columns_that_were_picked():
    study = rough_study(fi.GalerkinP1, "a = 1")
    lines = study.latex(["h", "H1", "H1_order", "L2_order"]).splitlines()
    assert lines[2] == r"$h$ & $H^1$ & order & $L^2$ order \\"
    mantissa = f"{study.errors['H1'][0]:.2e}"[:4]
    assert lines[4] == rf"0.05882 & ${mantissa} \times 10^{{-2}}$ & -- & -- \\"
    assert r"$N$ & $\|e\|$ \\" in study.latex({"unknowns": "$N$", "L2": r"$\|e\|$"})
    with pytest.raises(fi.FracinvError, match="'L2_order'.*not 'L3'"):
        study.latex(["L3"])


def test_studies_side_by_side(tmp_path):
    first, second = (rough_study(kind, "a = 1") for kind in (fi.GalerkinP1, fi.LumpedMassP1))
    table = fi.compare({"$P_1$": first, "lumped_P1": second})
    lines = table.latex(["L2", "L2_order", "h"]).splitlines()
    spans = r"\multicolumn{1}{c}{} & \multicolumn{2}{c}{$P_1$} & \multicolumn{2}{c}{lumped\_P1} \\"
    assert lines[2:4] == [spans, r"$h$ & $L^2$ & order & $L^2$ & order \\"]
    header = str(table).splitlines()[1]
    assert header.split() == [
        "h",
        *["L2", "order", "H1", "order", "max", "order"] * 2,
    ]
    table.write(tmp_path / "t.csv", columns=["h", "max"])
    assert (tmp_path / "t.csv").read_text().startswith("h,$P_1$: max,lumped_P1: max")
    stored = np.loadtxt(tmp_path / "t.csv", delimiter=",", skiprows=1).T
    assert np.array_equal(stored, [first.h, first.errors["max"], second.errors["max"]])
    table.write(tmp_path / "t.json")
    assert list(json.loads((tmp_path / "t.json").read_text())["studies"]) == ["$P_1$", "lumped_P1"]
    with pytest.raises(fi.FracinvError, match="Only .csv and .tex"):
        table.write(tmp_path / "t.json", columns=["h"])
    with pytest.raises(fi.FracinvError, match="cannot share a table"):
        fi.compare({"h": first, "noise": noise_study(backward)})
    with pytest.raises(fi.FracinvError, match="mapping from labels"):
        fi.compare([first, second])


@pytest.mark.parametrize(
    ("name", "spelled"),
    [
        ("50% of {x}^2 ~ #1 & $3", r"50\% of \{x\}\^{}2 \~{} \#1 \& \$3"),
        (r"_a\b $\|u_h\|_β$", r"\_a\textbackslash{}b $\|u_h\|_\beta $"),
        ("Müller, Δt ≤ h², 中", r"M\"{u}ller, $\Delta$t $\le$ h${}^{2}$, [U+4E2D]"),
        ("${$ and $5%$", r"\$\{\$ and \$5\%\$"),
    ],
)
def test_a_name_stays_text_in_latex_and_in_the_picture(name, spelled, tmp_path):
    table = fi.compare({name: rough_study(fi.GalerkinP1, "a = 1")})
    assert f"{{c}}{{{spelled}}}" in table.latex()
    if "中" not in name:  # The picture's font lacks it.
        legend = table.plot(tmp_path / "t.png").axes[0].get_legend()
        assert legend.get_texts()[0].get_text().replace(r"\$", "$").startswith(name)


def test_a_noise_study_measures_against_the_field_itself():
    def step(x):
        return 1.0 * (x[0] < 0.4321)

    def perfect(model):
        result = SimpleNamespace(initial=model.space.project(step))
        return SimpleNamespace(unknowns="initial", solve=lambda data: result)

    study = noise_study(perfect, initial=step, deltas=[1e-2, 1e-4], seeds=1)
    x = (np.arange(100_000) + 0.5) / 100_000
    projection = fi.GalerkinP1(fi.Mesh.interval(10)).project(step)
    gaps = np.interp(x, np.linspace(0, 1, 11), projection) - step([x])
    assert study.errors["initial"][0] == pytest.approx(np.sqrt(np.mean(gaps**2) / 0.4321), 0.01)


def test_graded_and_uniform_meshes_share_a_table():
    graded = [fi.Mesh(mesh.points**2, mesh.cells) for mesh in LINES]
    first, second, fewer = (
        fi.forward_study(fi.GalerkinP1, meshes, 0.5, 0.1, initial=1, norms="L2")
        for meshes in (LINES, graded, graded[:2])
    )
    header, row = str(fi.compare({"uniform": first, "graded": second})).splitlines()[1:3]
    assert header.split() == ["unknowns", "L2", "order", "L2", "order"]
    assert row.split()[:2] == ["16", f"{first.errors['L2'][0]:.2e}"]
    with pytest.raises(fi.FracinvError, match="cannot share a table"):
        fi.compare({"uniform": first, "graded": fewer})


def test_an_error_against_zero_is_called_absolute():
    with pytest.warns(fi.FracinvWarning, match="true source is zero, so its error is absolute"):
        study = noise_study(None, times=[0.9, 3], deltas=[1e-3, 1e-4])
    assert not any("initial" in text for text in study.warnings)


def test_a_stalled_error_casts_doubt_on_the_reference():
    def of_another_order(x, t):
        return sine(x) * fi.mittag_leffler(-(np.pi**2) * t**0.5, 0.5)

    def of_half_the_order(space, alpha, steps):
        return fi.TimeStepper(space, alpha / 2, steps)

    with pytest.warns(fi.FracinvWarning, match="check that exact belongs to this equation"):
        fi.forward_study(fi.GalerkinP1, LINES, 0.6, 0.1, exact=of_another_order)
    with pytest.warns(fi.FracinvWarning, match="in initial hardly falls .* differ by the bias"):
        fi.convergence_study(fi.GalerkinP1, LINES, 0.5, initial=sine, exact={"initial": sine})
    space = fi.GalerkinP1(LINES[0])
    with pytest.warns(fi.FracinvWarning, match="check that the stepper solves this equation"):
        fi.time_step_study(space, [10, 20], 0.6, 1, initial=1, stepper=of_half_the_order)
    with pytest.warns(fi.FracinvWarning, match="no longer falls with the noise.*check that exact"):
        noise_study(
            lambda model: fi.FilterSolver(model, unknowns="initial"),
            alpha=0.6,
            exact=of_another_order,
        )
