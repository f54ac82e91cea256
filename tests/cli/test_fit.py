"""Numbers and profiles that invert finds, from closed forms or from a finer mesh."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.special import exp1

import fracinv as fi

TIMES = (0.02, 0.1, 0.5)
SNAPSHOTS = "--snapshot " + " ".join(f"{time}=d/snapshot_{time}.csv" for time in TIMES)


def write_sensors(times, places, values, noise):
    noisy = values + np.random.default_rng(0).normal(0, noise, values.shape)
    header = ",".join(["time", *(f"S ({place})" for place in places)])
    np.savetxt("s.csv", np.column_stack([times, noisy]), delimiter=",", header=header, comments="")


def record():
    return json.loads(Path("o/summary.json").read_text())


@pytest.fixture
def rod(run):
    """Make m.msh a rod of two materials, and return a function that simulates its snapshots."""
    grid = fi.Mesh.interval(40)
    regions = {"steel": np.arange(20), "brass": np.arange(20, 40)}
    fi.Mesh(grid.points, grid.cells, regions=regions, boundaries=grid.boundaries).write("m.msh")
    times = " ".join(map(str, TIMES))
    return lambda flags: run(
        f"simulate m.msh {flags} --times {times} --noise 1e-3 --refine 1 --out d"
    )


def test_a_pumping_test_gives_its_coefficients(run):
    radii = np.append(0, np.geomspace(0.1, 1e5, 150))
    fi.Mesh(radii[:, None], np.arange(150)[:, None] + [0, 1]).write("m.msh")
    times = np.geomspace(1e-3, 0.5, 15)
    wells = np.array([30, 90])
    heads = -788 / (4 * np.pi * 460) * exp1(wells**2 * 2e-4 / (4 * 460 * times[:, None]))
    write_sensors(times, wells, heads, 2e-3)
    flags = "--alpha 1 --symmetry axial --diffusivity 100 --capacity 1e-3 --noise-model white"
    known = "--known initial=0 'source=-788*delta(0)'"
    text = run(f"invert m.msh {flags} {known} --sensors s.csv --fit diffusivity capacity --out o")
    result = record()["result"]
    assert result["parameters"] == pytest.approx({"diffusivity": 460, "capacity": 2e-4}, rel=0.02)
    assert 0 < result["parameter_std"]["diffusivity"] < 10
    assert result["correlation"][0][1] < -0.5
    assert record()["settings"]["method"] == "bayes"
    assert all(word in text for word in ("diffusivity", "capacity", "correlation"))


def test_the_order_a_region_and_a_robin_coefficient(run, rod):
    rod("--alpha 0.8 --diffusivity steel=0.5 brass=2 --boundary right=robin:3:1 --source 5")
    guesses = "--alpha auto --diffusivity steel=1 brass=2 --boundary right=robin:1:1"
    fit = "--fit diffusivity:steel robin:right --fit-bounds alpha=:1.2 --fit-std robin:right=5"
    run(f"invert m.msh {guesses} {SNAPSHOTS} --known initial=0 source=5 {fit} --out o")
    result = record()["result"]
    truth = {"alpha": 0.8, "diffusivity:steel": 0.5, "robin:right": 3}
    assert result["parameters"] == pytest.approx(truth, rel=0.01)
    assert result["alpha"] == result["parameters"]["alpha"]
    assert result["alpha_std"] == result["parameter_std"]["alpha"]


def test_the_order_alone(run, rod):
    rod("--alpha 0.7 --source 5")
    run(f"invert m.msh --alpha auto --method bayes {SNAPSHOTS} --known initial=0 source=5 --out o")
    assert record()["result"]["alpha"] == pytest.approx(0.7, abs=0.005)


def test_a_point_is_placed(run, rod):
    rod("--alpha 1 --source '2*delta(0.2) - 3*delta(0.7)'")
    known = "--known initial=0 'source=2*delta(0.2)' 'source=-delta(0.6)'"
    run(f"invert m.msh --alpha 1 {SNAPSHOTS} {known} --fit source:2:x source:2:strength --out o")
    truth = {"source:2:x": 0.7, "source:2:strength": -3}
    assert record()["result"]["parameters"] == pytest.approx(truth, rel=0.01)


def test_defaults_are_guesses_and_an_ambient_value_may_change_its_sign(run, rod):
    rod("--alpha 1 --reaction 4 --ambient -2 --initial 1 --boundary neumann")
    flags = "--alpha 1 --ambient 3 --boundary neumann --known initial=1 source=0"
    run(f"invert m.msh {flags} {SNAPSHOTS} --fit reaction ambient --out o")
    truth = {"reaction": 4, "ambient": -2}
    assert record()["result"]["parameters"] == pytest.approx(truth, rel=0.01)


def test_a_field_is_recovered_beside_a_number(run, rod):
    rod("--alpha 1 --capacity 1.3 --source '10*sin(pi*x)'")
    run(f"invert m.msh --alpha 1 {SNAPSHOTS} --known initial=0 --fit capacity --out o")
    assert record()["result"]["parameters"]["capacity"] == pytest.approx(1.3, rel=0.01)
    table = np.genfromtxt("o/result.csv", delimiter=",", names=True)
    assert table["source"] == pytest.approx(10 * np.sin(np.pi * table["x"]), abs=0.3)


@pytest.mark.parametrize(
    ("flags", "file"),
    [
        (
            "--known 'source=delta(0)' --boundary left=neumann --unknowns source_profile",
            "source_profile",
        ),
        ("--boundary left=neumann:1 --unknowns boundary:left", "boundary_left"),
    ],
)
def test_a_recovered_profile_is_a_log(run, flags, file):
    fi.Mesh.interval(30).write("m.msh")
    heating = fi.Neumann(1, profile=lambda t: np.sin(np.pi * t) ** 2)
    fine = fi.GalerkinP1(fi.Mesh.interval(90), boundary={"left": heating})
    times = np.linspace(0.025, 1, 40)
    write_sensors(times, [0.1], fine.evaluate(fi.ForwardModel(fine, 1).solve(times), [0.1]), 1e-3)
    run(f"invert m.msh --alpha 1 --sensors s.csv {flags} --out o")
    log = np.genfromtxt(f"o/{file}.csv", delimiter=",", names=True)
    assert log.dtype.names == ("time", "value", "std")
    assert log["value"] == pytest.approx(heating.profile(log["time"]), abs=0.05)
    assert (log["std"] > 0).all()
    assert Path("o/result.csv").read_text().startswith("x,initial,source\n")
    run(f"simulate m.msh --alpha 1 --times 1 --boundary left=neumann:o/{file}.csv --out again")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--fit alpha --method qbv", "--fit needs the Bayesian solver"),
        ("--fit alpha --mu 0.1", "--mu belongs to --method qbv"),
        ("--fit porosity", "those are 'alpha', 'diffusivity', 'capacity', 'reaction', 'ambient'."),
        ("--fit diffusivity --diffusivity 1+x", "'diffusivity', which is not a number"),
        ("--fit capacity --capacity steel=1 brass=2", "'capacity:steel', 'capacity:brass'"),
        ("--fit source:y --known 'source=delta(0.5)'", "'source:strength', 'source:x'."),
        ("--fit alpha --fit-std capacity=1", "'capacity', which is not fitted"),
        ("--fit alpha --fit-std alpha=0.1 alpha=0.2", "--fit-std names 'alpha' twice"),
        ("--fit alpha --fit-bounds alpha=1", "takes NAME=LOW:HIGH"),
        ("--fit alpha --fit-bounds alpha=1.2:1.5", "outside"),
        ("--method bayes --known initial=0 source=0", "Every field is known"),
        ("--unknowns alpha", "goes to --fit"),
        ("--unknowns source source_profile", "cannot both be unknown"),
    ],
)
def test_refusals_name_their_cause(run, rod, flags, cause):
    write_sensors([1, 2], [0.5], np.ones((2, 1)), 0.1)
    assert cause in run(f"invert m.msh --alpha 1 --sensors s.csv {flags} --out o", 2)
    assert not Path("o").exists()
