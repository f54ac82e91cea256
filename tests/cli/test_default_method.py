import json
from pathlib import Path

import numpy as np
import pytest

import fracinv as fi

INVERT = "invert m.msh --alpha 1 --snapshot 0.005=early.csv 0.3=late.csv --out out"


def initial(x):
    return np.sin(np.pi * x[0]) * np.exp(-20 * (x[0] - 0.6) ** 2)


def source(x):
    return 10 * np.exp(-60 * (x[0] - 0.4) ** 2)


def write_snapshots(noise, spike=0.0):
    space = fi.GalerkinP1(fi.Mesh.interval(100))
    space.mesh.write("m.msh")
    fine = fi.GalerkinP1(fi.Mesh.interval(400))
    solution = fi.ForwardModel(fine, 1).solve([0.005, 0.3], initial, source)
    values = fine.evaluate(solution, space.dof_points)
    values += noise * np.random.default_rng(0).standard_normal(values.shape)
    values[1, 45] += spike
    np.savetxt("early.csv", values[0])
    np.savetxt("late.csv", values[1])
    return space


@pytest.mark.parametrize(("noise", "spike"), [(0.01, 0), (0.001, 0.3)], ids=["noise", "hot pixel"])
def test_the_default_method_recovers_both_fields(run, noise, spike):
    space = write_snapshots(noise, spike)
    run(INVERT)
    for name, truth, allowed in [("initial", initial, 0.06), ("source", source, 0.3)]:
        found = fi.read_field("out/result.csv", space, name)
        assert space.error(found, truth, relative=True) < allowed


@pytest.mark.parametrize(
    ("flags", "method"),
    [("", "bayes"), ("--mu 1e-3", "qbv"), ("--mu auto", "qbv"), ("--method qbv", "qbv")],
)
def test_the_flags_select_the_method(run, flags, method):
    write_snapshots(0.001)
    printed = run(f"{INVERT} {flags}")
    assert ("alternating" in printed) == (method == "qbv")
    assert json.loads(Path("out/summary.json").read_text())["settings"]["method"] == method
