"""The problem files of the examples find what their data were simulated with."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.support import ROOT, distance


@pytest.fixture(autouse=True)
def _examples(run):
    shutil.copytree(ROOT / "examples", "examples", ignore=shutil.ignore_patterns("*-result"))


def table(name):
    return np.genfromtxt(f"examples/{name}-result/result.csv", delimiter=",", names=True)


def test_the_papers_problem(run):
    run("run examples/paper_data.toml")
    assert "alternating" in run("run examples/paper.toml")
    found = table("paper")
    x, y = found["x"], found["y"]
    assert distance(found["initial"], np.sin(np.pi * x) * np.sin(2 * np.pi * y)) < 0.1
    assert distance(found["source"], 100 * x * (1 - x) * y * (1 - y)) < 0.1


@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("pumping_test", {"diffusivity": 120, "capacity": 1e-3, "boundary.inner.resistance": 2e-3}),
        ("tracer_column", {"speed": 30, "diffusivity": 15, "alpha": 0.9}),
    ],
)
def test_the_numbers_are_found(run, name, truth):
    run(f"run examples/{name}.toml")
    record = json.loads(Path(f"examples/{name}-result/summary.json").read_text())
    assert record["result"]["parameters"] == pytest.approx(truth, rel=0.04)
    assert record["warnings"] == []


def test_tomography_finds_the_lens(run):
    run("run examples/tomography.toml")
    found = table("tomography")
    logarithm = 1.5 * np.exp(-((found["x"] - 0.6) ** 2 + (found["y"] - 0.4) ** 2) / 0.05)
    assert np.corrcoef(np.log(found["diffusivity"]), logarithm)[0, 1] > 0.8
    truth = np.exp(logarithm)
    assert (
        np.mean((found["diffusivity_lower"] < truth) & (truth < found["diffusivity_upper"])) > 0.9
    )
