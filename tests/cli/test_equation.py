"""The equation's flags, against closed forms."""

import hashlib
import json
from pathlib import Path

import numpy as np
import pytest
from scipy.special import erfc, exp1

import fracinv as fi


def table(name, header, *columns):
    np.savetxt(name, np.column_stack(columns), delimiter=",", header=header, comments="")


@pytest.fixture
def simulate(run):
    """Return the columns of the one snapshot that simulate writes, on a rod by default."""
    fi.Mesh.interval(40).write("m.msh")

    def simulate(flags, time):
        run(f"simulate m.msh --alpha 1 --times {time} {flags} --out o")
        return np.loadtxt(f"o/snapshot_{time}.csv", delimiter=",", skiprows=1).T

    return simulate


def test_a_plate_cools_towards_its_ambient_value(simulate):
    flags = "--capacity 4 --reaction 2 --ambient -2e1 --boundary neumann --initial 80"
    assert simulate(flags, 2)[1] == pytest.approx(-20 + 100 / np.e)


def test_a_well_follows_theis(simulate):
    radii = np.append(0, np.geomspace(0.1, 1e5, 200))
    fi.Mesh(radii[:, None], np.arange(200)[:, None] + [0, 1]).write("m.msh")
    flags = "--symmetry axial --diffusivity 460 --capacity 2e-4 --source '-788*delta(0)'"
    r, head = simulate(flags, 0.5)[:, 50:120]
    theis = -788 / (4 * np.pi * 460) * exp1(r**2 * 2e-4 / (4 * 460 * 0.5))
    assert head == pytest.approx(theis, rel=3e-3)


@pytest.mark.parametrize(
    "flags",
    [
        "--source '6*delta(0.25) - delta(1/2)*4/2'",
        "--source '6*delta(0.25)' --source '-2*delta(0.5)'",
        "--source '2*(3*delta(0.25, 0, 0) - delta(0.5))' --refine 1",
    ],
)
def test_points_add_up(simulate, flags):
    x, u = simulate(flags, 9)
    green = [np.minimum(x, point) * (1 - np.maximum(x, point)) for point in (0.25, 0.5)]
    assert u == pytest.approx(6 * green[0] - 2 * green[1], abs=1e-8)


@pytest.mark.parametrize(
    ("tensor", "source"), [("[[3,1],[1,2]]", "-2"), ("[[3+x, 1], [1, 2]]", "-2-y")]
)
def test_a_tensor_keeps_its_cross_term(simulate, tensor, source):
    fi.Mesh.rectangle(8, 8).write("m.msh")
    x, y, u = simulate(f"--diffusivity '{tensor}' --source {source} --boundary dirichlet:x*y", 9)
    assert u == pytest.approx(x * y, abs=1e-3)


def test_tensors_and_points_use_the_axes_of_the_file(simulate):
    line = np.linspace(0, 1, 21)[:, None] * [0.6, 0.8, 0]
    nodes = [f"{k + 1} {x} {y} {z}" for k, (x, y, z) in enumerate(line)]
    cells = [f"{k} 1 2 1 1 {k} {k + 1}" for k in range(1, 21)]
    head = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", "21"]
    rows = [*head, *nodes, "$EndNodes", "$Elements", "20", *cells, "$EndElements\n"]
    Path("m.msh").write_text("\n".join(rows))
    flags = "--diffusivity [[1,0,0],[0,2,0],[0,0,7]] --source 'delta(0.3,0.4,0)'"
    assert simulate(flags, 9)[-1].max() == pytest.approx(0.25 / (0.36 + 2 * 0.64))


@pytest.mark.parametrize(
    "value", ["t", "2@t/2", "log.csv:ramp", "ones.csv@log.csv:ramp", "1-x@bare.txt", "f.vtu:u@1@t"]
)
def test_a_boundary_value_follows_a_ramp(simulate, value):
    table("log.csv", "time,other,ramp", [0, 1], [5, 5], [0, 1])
    table("ones.csv", "x,u", np.linspace(0, 1, 41), np.ones(41))
    np.savetxt("bare.txt", [[0, 0], [1, 1]])
    fi.Mesh.interval(40).write("f.vtu", {"u@0": np.zeros(41), "u@1": np.ones(41)})
    x, u = simulate(f"--boundary left=dirichlet:{value} --refine 1", 0.02)
    z = x / (2 * np.sqrt(0.02))
    exact = 0.02 * ((1 + 2 * z**2) * erfc(z) - 2 * z * np.exp(-(z**2)) / np.sqrt(np.pi))
    assert u == pytest.approx(exact, abs=2e-5)


@pytest.mark.parametrize(
    "flags",
    [
        "--boundary left=neumann:steps:pulse.csv right=neumann",
        "--boundary left=neumann:0.25@steps:pulse.csv:power right=neumann:0.75@steps:pulse.csv",
        "--boundary neumann --source 1 --source-profile steps:pulse.csv",
    ],
)
def test_a_logged_pulse_leaves_its_heat(simulate, flags):
    table("pulse.csv", "time,power", [0, 1, 1.001], [0, 3000, 0])
    assert simulate(flags, 9)[1] == pytest.approx(3)


@pytest.mark.parametrize(
    "condition", ["2:t", "h.csv:t", "h.csv:h:3@t/3", "h.csv:log.csv:air", "h.csv:h:log.csv:air"]
)
def test_an_ambient_value_follows_a_ramp(simulate, condition):
    table("h.csv", "x,h", np.linspace(0, 1, 41), np.full(41, 2))
    table("log.csv", "time,air", [0, 20], [0, 20])
    x, u = simulate(f"--boundary robin:{condition}", 9)
    assert u == pytest.approx(9 - 0.25 - x * (1 - x) / 2, abs=1e-6)


def test_fields_from_files_are_refined_and_recorded(simulate):
    x = np.linspace(0, 1, 41)
    table("rod.csv", "x,k,f", x[::-1], 1 + x[::-1], 1 + 4 * x[::-1])
    flags = "--diffusivity rod.csv:k --source rod.csv:f"
    errors = [np.abs(simulate(f"{flags} --refine {n}", 9)[1] - x * (1 - x)).max() for n in (0, 1)]
    assert errors[0] < 1e-3
    assert errors[0] / errors[1] == pytest.approx(4, abs=0.1)
    digest = hashlib.sha256(Path("rod.csv").read_bytes()).hexdigest()
    recorded = json.loads(Path("o/simulation.json").read_text())["inputs"]
    assert recorded[1:] == [{"path": "rod.csv", "sha256": digest}]


def test_quadratic_elements_take_fields_from_files(simulate):
    code = "class P2(fracinv.Discretization):\n    element = skfem.ElementLineP2()"
    Path("quadratic.py").write_text(f"import fracinv, skfem\n{code}")
    x = np.linspace(0, 1, 81)
    table("u.csv", "x,u", x, np.sin(np.pi * x))
    table("k.csv", "x,k", x[::2], np.full(41, 2))
    flags = "--discretization quadratic:P2 --diffusivity k.csv --initial u.csv --refine 1"
    x, u = simulate(flags, 0.1)
    assert u == pytest.approx(np.sin(np.pi * x) * np.exp(-0.2 * np.pi**2), abs=1e-6)


def test_a_formula_stays_one_beside_a_file_of_its_name(simulate):
    Path("2").write_text("not a table")
    x, u = simulate("--diffusivity 2 --source 2 --boundary right=dirichlet:2", 9)
    assert u == pytest.approx(x * (1 - x) / 2 + 2 * x)


def test_the_other_commands_take_the_same_flags(run):
    fi.Mesh.interval(8).write("m.msh")
    table("k.csv", "x,k", np.linspace(0, 1, 9), np.full(9, 3))
    flags = "--alpha 1 --symmetry spherical --diffusivity k.csv --capacity 3"
    flags += " --boundary right=dirichlet:t"
    assert "determine both fields" in run(f"check-times m.msh {flags} --times 0.05 0.5")
    assert "Measure at" in run(f"suggest-times m.msh {flags} --window 0.1 2")
    run(f"convergence m.msh {flags} --initial k.csv --refine 2 --eigenvalue {np.pi**2} --out o")
    orders = json.loads(Path("o/convergence.json").read_text())["orders"]
    assert orders["eigenvalue"] == pytest.approx([2, 2], abs=0.1)


def test_the_equation_reaches_other_processes(run):
    fi.Mesh.interval(8).write("m.msh")
    flags = "--source 1 --source-profile 1+t --boundary dirichlet:x@t --forward --times 1"
    run(f"convergence m.msh --alpha 1 {flags} --refine 1 --jobs 2 --out o")
    orders = json.loads(Path("o/convergence.json").read_text())["orders"]
    assert orders["L2"] == pytest.approx([2], abs=0.1)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--diffusivity 1+t", "TimeStepper"),
        ("--capacity 1+u", "TimeStepper"),
        ("--ambient log.csv", "TimeStepper"),
        ("--boundary robin:t:1", "The Robin coefficient 't' cannot be used"),
        ("--boundary dirichlet:x*t", "both the position and the time"),
        ("--boundary neumann:-u^4", "depends on the solution u"),
        ("--boundary dirichlet:t@t", "before @ depends on time"),
        ("--boundary dirichlet:0@t", "profile would have no effect"),
        ("--boundary dirichlet:1:2", "Cannot read the condition"),
        ("--boundary robin:1:2:3", "Cannot read the condition"),
        ("--boundary robin", "Cannot read the condition"),
        ("--boundary dirichlet:bare.txt", "may be a log in time or a field"),
        ("--boundary robin:2:lost.csv:air", "lost.csv does not exist"),
        ("--diffusivity lost.csv:k", "lost.csv does not exist"),
        ("--source x*t", "as --source-profile"),
        ("--source log.csv", "is a log in time, not a field"),
        ("--source-profile x", "depends on t alone"),
        ("--source-profile steps:t", "takes the file of a log"),
        ("--source '1+delta(0.5,0.5)'", "not a sum of numbers times delta"),
        ("--source 'x*delta(0.5,0.5)'", "not a sum of numbers times delta"),
        ("--source 'delta(0.5)'", "it is delta(x, y)"),
        ("--source 'delta(5,5)'", "outside the mesh"),
        ("--source 'delta(0.5,0.5,1)'", "off the line or plane"),
        ("--diffusivity [[1,2],[2,1]]", "positive definite"),
        ("--diffusivity [1,2]", "must have 2 row(s) of 2"),
        ("--capacity [[1,0],[0,1]]", "cannot be a tensor"),
        ("--source-profile snapshot_1.csv", "overwrite an input"),
    ],
)
def test_refusals_name_their_cause(run, flags, cause):
    for name in ("log.csv", "snapshot_1.csv"):
        table(name, "time,value", [0, 1], [1, 2])
    np.savetxt("bare.txt", [[0, 0], [1, 1]])
    assert cause in run(f"simulate m.msh --alpha 1 --times 1 {flags} --out . --overwrite", 2)
