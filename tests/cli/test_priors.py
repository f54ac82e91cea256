import json
from pathlib import Path

import numpy as np
import pytest

import fracinv as fi

INVERT = "invert rod.msh --alpha 0.8 --snapshot 0.5=late.csv --out found"


@pytest.fixture
def rod(run):
    grid = fi.Mesh.interval(50)
    regions = {"left": range(10), "core": range(10, 35), "right": range(35, 50)}
    mesh = fi.Mesh(grid.points, grid.cells, regions=regions)
    mesh.write("rod.msh")
    model = fi.ForwardModel(fi.GalerkinP1(mesh.refined()), 0.8)
    u = model.solve([0.5], source=lambda x: 1.0 * (abs(x[0] - 0.44) < 0.13))
    np.savetxt("late.csv", fi.Snapshots([0.5], u[:, :51]).with_noise(1e-3, seed=0).values[0])
    return mesh


@pytest.mark.parametrize(
    ("support", "recorded"), [("source=left,core", ["left", "core"]), ("x<=0.701", "by node")]
)
def test_the_flags_give_a_prior(run, rod, support, recorded):
    flags = f"--prior blocky --lower source=0 --upper 1 --support {support}"
    assert "source: blocky" in run(f"{INVERT} --known initial=0 {flags}")
    source = fi.read_field("found/result.csv", fi.GalerkinP1(rod), "source")
    assert source.min() == 0 and source.max() <= 1 and not source[36:].any()
    assert source[18:27] == pytest.approx(1, abs=0.03)
    prior = json.loads(Path("found/summary.json").read_text())["result"]["priors"]["source"]
    assert (prior["kind"], prior["upper"], prior["support"]) == ("blocky", 1, recorded)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--lower 0", "write FIELD=0"),
        ("--known initial=0 --prior initial=blocky", "not a field that is sought"),
        ("--lower source=0 source=1", "given twice"),
        ("--lower source=2 --upper source=1", "bounds cross"),
        ("--prior source=sharp", "known: 'smooth'"),
        ("--support source=middle", "the mesh's regions: '"),
        ("--known initial=0 --support x>5", "is empty"),
        ("--snapshot 0.1=late.csv --method qbv --prior source=blocky", "pass --method bayes"),
    ],
)
def test_bad_flags_are_refused(run, rod, flags, message):
    assert message in run(f"{INVERT} {flags}", status=2)
