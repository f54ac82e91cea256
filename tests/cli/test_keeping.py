import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fracinv as fi
from fracinv.cli import results
from tests.support import ROOT

SNAPSHOTS = "--snapshot 0.2=data/snapshot_0.2.csv 0.6=data/snapshot_0.6.csv"
OWN = """
import pathlib
import fracinv as fi

pathlib.Path("imported").touch()

class Own(fi.GalerkinP1):
    pass

model = fi.ForwardModel(Own(fi.Mesh.read("rod.msh")), 1)
"""


@pytest.fixture(autouse=True)
def _without_pictures(monkeypatch):
    """They take most of the time of a small run."""
    monkeypatch.setattr(results, "_FIELD_FILES", ("result.csv", results.SAVED))


@pytest.fixture
def rod(run):
    fi.Mesh.interval(12).write("rod.msh")
    run("simulate rod.msh --alpha 1 --times 0.2 0.6 --source 5 --noise 1e-2 --out data")


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def test_predict_needs_no_code_for_formulas_and_files(run):
    mesh = fi.Mesh.rectangle(3, 3)
    mesh.write("plate.vtu", {"k": 1 + mesh.points[:, 0]})
    flags = (
        "plate.vtu --alpha 'DistributedOrder(1+alpha,(0.3,0.9))' --source-profile 'exp(-t)' "
        "--diffusivity '[[plate.vtu:k,0],[0,max(2,2+y)]]' --reaction x --boundary top=neumann:x@t"
    )
    run(f"simulate {flags} --times 0.2 0.6 --source 5 --noise 1e-2 --out data")
    run(f"invert {flags} {SNAPSHOTS} --method bayes --known initial=0 --out result")
    printed = run("predict result --times 2 --at 0.5,1")
    space = fi.GalerkinP1(
        mesh,
        diffusivity=lambda x: [[1 + x[0], 0], [0, 2 + x[1]]],
        reaction=lambda x: x[0],
        boundary={"top": fi.Neumann(lambda x: x[0], profile=lambda t: t)},
    )
    memory = fi.DistributedOrder(lambda alpha: 1 + alpha, (0.3, 0.9))
    model = fi.ForwardModel(space, memory, source_profile=lambda t: np.exp(-t))
    result = fi.load("result/result.fracinv", model)
    forecast = table("forecast/forecast_2.csv")
    # The source has values on the Dirichlet boundary, which count only in a function.
    solution = model.solve(
        2, source=lambda x: space.evaluate(result.source, x.reshape(2, -1).T).reshape(x.shape[1:])
    )
    assert_allclose(forecast["u"], solution, atol=1e-8)
    assert_allclose(forecast["u_std"], result.predict_std(2), atol=1e-8)
    assert f"{space.evaluate(forecast['u'], [[0.5, 1]])[0]:.5g} +/- " in printed


def test_a_forecast_without_a_band_says_so(run, rod):
    run(f"invert rod.msh --alpha 1 {SNAPSHOTS} --mu 1e-3 --out result")
    run("predict result/result.fracinv --times 0 1")
    assert table("forecast/forecast_1.csv").dtype.names == ("x", "u")
    assert "Removed forecast_0.csv" in run("predict result --times 1")
    assert "gives no band" in Path("forecast/forecast.json").read_text()


def test_rerun_repeats_from_anywhere_and_names_what_changed(run, rod, monkeypatch):
    run(f"invert rod.msh --alpha 1 {SNAPSHOTS} --mu 1e-3 --out runs/first")
    monkeypatch.chdir("data")
    printed = run("rerun ../runs/first/summary.json --out again")
    assert "All 3 inputs are unchanged" in printed
    assert "numbers are as recorded" in printed
    assert Path("again/result.csv").read_bytes() == Path("../runs/first/result.csv").read_bytes()
    run("rerun simulation.json")
    assert Path("rerun/snapshot_0.2.csv").read_bytes() == Path("snapshot_0.2.csv").read_bytes()

    shutil.copy("snapshot_0.2.csv", "snapshot_0.6.csv")
    printed = run("rerun again")
    assert "Changed inputs: data/snapshot_0.6.csv\n" in printed
    assert "The result differs in: residual" in printed
    assert "overwrite the run" in run("rerun again --out again", 2)
    Path("snapshot_0.6.csv").unlink()
    assert "'data/snapshot_0.6.csv' is missing" in run("rerun again", 2)


@pytest.mark.parametrize("method", ["qbv", "bayes"])
def test_rerun_takes_a_summary_of_the_first_release(run, method):
    folder = ROOT / "tests/data/release-0.1.0" / method
    assert "inputs are unchanged" in run(f"rerun '{folder}/summary.json' --out again")
    old = table(folder / "result.csv")["source"]
    assert_allclose(table("again/result.csv")["source"], old, atol=0.02 * old.max())


def test_no_file_imports_code_without_a_flag(run, rod, monkeypatch):
    Path("kept_own.py").write_text(OWN)
    run(f"invert rod.msh --alpha 1 {SNAPSHOTS} --mu 1e-3 --discretization kept_own:Own --out r")
    Path("imported").unlink()
    monkeypatch.delitem(sys.modules, "kept_own")
    assert "--allow-import" in run("rerun r", 2)
    assert "--model" in run("predict r --times 1", 2)
    summary = json.loads(Path("r/summary.json").read_text())
    summary["arguments"] += ["--discretization=galerkin", "--alpha=kept_own.py:Own"]
    Path("other.json").write_text(json.dumps(summary))
    assert "--allow-import" in run("rerun other.json", 2)
    assert not Path("imported").exists()
    assert "as recorded" in run("rerun r --allow-import")
    assert "forecast_1.csv" in run("predict r --times 1 --model kept_own.py:model")


@pytest.mark.parametrize(
    "text",
    [
        "",
        "[1]",
        '{"format": "fracinv-summary", "format_version": 1, "inputs": [], "arguments": ["rerun"]}',
        '{"format": "fracinv-summary", "format_version": 1, "inputs": [], "arguments": [1]}',
    ],
)
def test_rerun_refuses_what_is_no_summary(run, text):
    Path("summary.json").write_text(text)
    assert "no record of a run" in run("rerun summary.json", 2)


def test_rerun_keeps_the_method_that_was_the_default(run):
    release = ROOT / "tests/data/release-0.1.0"
    record = json.loads((release / "qbv/summary.json").read_text())
    record["arguments"] = [word for word in record["arguments"] if word not in ("--mu", "0.01")]
    Path("summary.json").write_text(json.dumps(record))
    assert "alternating" in run(f"rerun summary.json --inputs '{release}' --out again")
    assert "alternating" in run("rerun again")
