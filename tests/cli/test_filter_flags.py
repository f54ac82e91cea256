import json
from pathlib import Path

import pytest

import fracinv as fi
from tests.support import sine

EARLY = "--snapshot 0.9=data/snapshot_0.9.csv"
PAIR = f"{EARLY} 3=data/snapshot_3.csv"


@pytest.fixture
def invert(run):
    fi.Mesh.interval(40).write("m.msh")
    fields = "--initial 'sin(2*pi*x)' --velocity 'sin(pi*x)'"
    run(f"simulate m.msh --alpha 1.5 --times 0.9 3 {fields} --noise 1e-3 --out data")
    return lambda flags, status=0: run(f"invert m.msh --alpha 1.5 {flags} --out out", status)


def stored(times, noise=None):
    space = fi.GalerkinP1(fi.Mesh.read("m.msh"))
    values = [fi.read_field(f"data/snapshot_{time:g}.csv", space) for time in times]
    return fi.ForwardModel(space, 1.5), fi.Snapshots(times, values, noise)


def test_a_filter_gives_the_answer_of_the_python_call(invert):
    known = "--known source=0 'velocity=sin(pi*x)'"
    invert(f"{EARLY} {known} --method qbv --noise-std 1e-4 --tau 1.5 --typical initial=2")
    model, data = stored([0.9], 1e-4)
    solver = fi.FilterSolver(model, "qbv", unknowns="initial", tau=1.5, scales={"initial": 2})
    expected = solver.solve(data, {"velocity": sine})
    assert fi.read_field("out/result.csv", model.space, "initial") == pytest.approx(
        expected.initial
    )
    summary = json.loads(Path("out/summary.json").read_text())["result"]
    assert (summary["rule"], summary["mu"]) == ("discrepancy", pytest.approx(expected.mu))
    assert Path("out/lcurve.png").exists()


def test_the_alternating_method_takes_a_known_velocity(invert):
    assert "alternating" in invert(f"{PAIR} --known 'velocity=sin(pi*x)' --mu 1e-3")
    model, data = stored([0.9, 3])
    expected = fi.AlternatingQBVSolver(model, 1e-3).solve(data, known={"velocity": sine})
    assert fi.read_field("out/result.csv", model.space, "source") == pytest.approx(expected.source)


def test_flags_that_do_not_fit_a_filter_are_refused(invert):
    for flags, cause in [
        (f"{PAIR} --method tikhonov --mu 1 2", "one --mu"),
        (f"{PAIR} --method landweber --mu discrepancy", "--noise-std"),
        (f"{PAIR} --method tikhonov --mu best", "best"),
        (f"{PAIR} --mu gcv", "--method tikhonov"),
        (f"{PAIR} --tau 2", "belong to a filter"),
        (f"{PAIR} --method truncation --fit alpha", "--method bayes"),
        (f"{PAIR} --method tikhonov --unknowns source_profile", "--method bayes"),
        (f"{EARLY} --method tikhonov", "give a field as known"),
    ]:
        assert cause in invert(flags, 2)


@pytest.mark.parametrize(
    ("flags", "name", "order"),
    [
        ("--method tikhonov --mu 1e-2 --unknowns initial --norm H1 --refine 1", "initial", 1),
        ("--forward --norm L2 max --refine 1", "max", 2),
        ("--steps 20 40", "L2", 2),
    ],
)
def test_the_other_studies(run, monkeypatch, flags, name, order):
    monkeypatch.setattr("fracinv.cli.convergence._FILES", ["convergence.json", "convergence.tex"])
    fi.Mesh.interval(20).write("m.msh")
    command = f"convergence m.msh --alpha 0.6 --initial 1 {flags}"
    run(f"{command} --times 0.5 --columns {name} {name}_order --out out")
    orders = json.loads(Path("out/convergence.json").read_text())["orders"]
    assert orders[name] == pytest.approx([order], abs=0.1)
    assert Path("out/convergence.tex").read_text().startswith(r"\begin{tabular}{rr}")
    if "--method" not in flags:
        assert "one time" in run(command, 2)
