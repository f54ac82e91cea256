"""Memories on the command line."""

import json
from pathlib import Path

import numpy as np
import pytest

import fracinv as fi
from tests.support import distance, sine

OWN = """
import fracinv as fi

class Sum(fi.Memory):
    def __init__(self, weight=2, order=0.3):
        self.weight = weight
        self.order = order

    def symbol(self, s):
        return s**0.8 + self.weight * s**self.order
"""
MESH = fi.Mesh.interval(30)
TWO_TERMS = fi.MultiTerm({0.8: 1, 0.3: 2})
TIMES = (0.01, 0.1, 1)
SNAPSHOTS = "--snapshot " + " ".join(f"{time}=d/snapshot_{time}.csv" for time in TIMES)


@pytest.fixture(autouse=True)
def rod(run):
    MESH.write("m.msh")
    Path("own_memory.py").write_text(OWN)


@pytest.mark.parametrize(
    ("text", "memory"),
    [
        ("0.8:1,0.3:2", TWO_TERMS),
        ("{0.8: 1, 0.3: 1, 0.3: 1}", TWO_TERMS),
        (repr(TWO_TERMS), TWO_TERMS),
        ("2:1e-2, 1:1/2", fi.MultiTerm({2: 0.01, 1: 0.5})),
        ("tempered(0.6, rate=2)", fi.Tempered(0.6, 2)),
        ("DistributedOrder", fi.DistributedOrder()),
        ("DistributedOrder(alpha^2, (0.5, 1.5))", fi.DistributedOrder(np.square, (0.5, 1.5))),
        ("own_memory:Sum", TWO_TERMS),
        ("own_memory.py:Sum(3, order=0.5)", fi.MultiTerm({0.8: 1, 0.5: 3})),
    ],
)
def test_each_form_means_its_memory(run, text, memory):
    run(f"simulate m.msh --alpha '{text}' --times 0.5 --initial 'sin(pi*x)' --out d")
    space = fi.GalerkinP1(MESH)
    truth = fi.ForwardModel(space, memory).solve(0.5, sine)
    assert distance(fi.read_field("d/snapshot_0.5.csv", space), truth) < 1e-9
    record = json.loads(Path("d/simulation.json").read_text())
    assert record["settings"]["alpha"] == text
    assert ("own_memory.py" in str(record["inputs"])) == text.startswith("own")


@pytest.mark.parametrize(
    ("guess", "truth"),
    [("0.8:1,0.5:2", {"alpha:2": 0.3}), ("own_memory:Sum(weight=1)", {"memory:weight": 2})],
)
def test_the_numbers_of_a_memory_are_fitted(run, guess, truth):
    flags = "--source 5 --noise 1e-3 --refine 1 --out d"
    run(f"simulate m.msh --alpha 0.8:1,0.3:2 --times 0.01 0.1 1 {flags}")
    flags = f"--known initial=0 source=5 --fit {' '.join(truth)} --out o"
    run(f"invert m.msh --alpha '{guess}' {SNAPSHOTS} {flags}")
    result = json.loads(Path("o/summary.json").read_text())["result"]
    assert result["parameters"] == pytest.approx(truth, rel=0.03)
    assert result["memory"].startswith(("MultiTerm({0.8: 1, 0.", "Sum(weight="))


@pytest.mark.parametrize(
    ("memory", "guess", "truth"),
    [
        ("0.9:1,0.3:3", "0.8:1,0.3:2", {"weight:2": 3, "alpha": 0.9}),
        ("Tempered(0.6, 2)", "Tempered(0.5, 1)", {"alpha": 0.6, "rate": 2}),
        ("DistributedOrder(2, (0, 0.9))", "DistributedOrder", {"alpha": 0.9, "weight": 2}),
        ("DistributedOrder(1, (0.4, 1))", "DistributedOrder(1, (0.2, 1))", {"alpha:low": 0.4}),
    ],
)
def test_each_name_to_fit_moves_its_own_number(run, monkeypatch, memory, guess, truth):
    monkeypatch.setattr("fracinv.cli.results._FIELD_FILES", ())
    run(f"simulate m.msh --alpha '{memory}' --times 0.01 0.1 1 --source 5 --noise 1e-4 --out d")
    flags = f"--known initial=0 source=5 --fit {' '.join(truth)} --out o"
    run(f"invert m.msh --alpha '{guess}' {SNAPSHOTS} {flags}")
    found = json.loads(Path("o/summary.json").read_text())["result"]["parameters"]
    assert found == pytest.approx(truth, rel=0.01)
    assert list(found) == list(truth)


def test_the_other_commands_take_a_memory(run):
    alpha = "--alpha 'Tempered(1.4, 2)'"
    assert "determine both fields" in run(f"check-times m.msh {alpha} --times 0.2 0.6")
    assert "Measure at t = " in run(f"suggest-times m.msh {alpha} --window 0.1 2")
    assert "GalerkinP1, Tempered(1.4, 2), t" in run(f"convergence m.msh {alpha} --refine 1 --out c")
    assert json.loads(Path("c/convergence.json").read_text())["memory"] == "Tempered(1.4, 2)"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("half", "--alpha takes an order"),
        ("auto", "--alpha takes an order"),
        ("0.8,0.3", "--alpha takes an order"),
        ("0.8:1,0.3", "--alpha '0.8:1,0.3' is not valid"),
        ("0.8:-1", "negative"),
        ("3:1", "0 < alpha <= 2"),
        ("0.8:x", "not allowed"),
        ("Tempered(0.5)", "rate"),
        ("Tempered(1, 2)(3)", "one pair of parentheses"),
        ("DistributedOrder(open(1))", "not allowed"),
        ("own_memory:Absent", "Cannot import"),
        ("fracinv:Mesh", "not a subclass of fracinv.Memory"),
        ("own_memory:Sum(1, 3)", "grows like s^3"),
    ],
)
def test_a_bad_memory_is_refused(run, text, cause):
    assert cause in run(f"simulate m.msh --alpha '{text}' --times 1 --out d", 2)
