"""A problem file means what the same words mean in Python."""

import json
import shutil
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import fracinv as fi
from tests.support import sine

GRID = fi.Mesh.interval(20)
REGIONS = {"sand": np.arange(10), 7: np.arange(10, 20)}
ROD = fi.Mesh(GRID.points, GRID.cells, regions=REGIONS, boundaries=GRID.boundaries)
SIMULATION = {
    "mesh": '{ path = "rod.msh" }',
    "model": "{ alpha = 0.8 }",
    "known": '{ initial = "sin(pi*x)" }',
    "simulate": "{ times = [0.1] }",
}
INVERSION = {
    "mesh": '{ path = "rod.msh" }',
    "model": "{ alpha = 1 }",
    "known": "{ initial = 0 }",
    "data": '{ path = "log.csv" }',
}
TIMES = np.array([1, 2, 4, 8, 12, 20]) / 60
PLACES = [0.25, 0.5, 0.7]


def write(tables, path="case/p.toml", **changes):
    lines = [f"{key} = {text}" for key, text in (tables | changes).items() if text]
    Path(path).write_text("\n".join(lines), encoding="utf-8")


def readings(source=5, **terms):
    model = fi.ForwardModel(fi.GalerkinP1(ROD, **terms), 1)
    values = model.space.evaluate(model.solve(TIMES, source=source), PLACES)
    return fi.SensorData(TIMES, PLACES, values).with_noise(1e-3, seed=0).values


def write_log(path, values):
    header = ",".join(["time", *(f"P ({place})" for place in PLACES)])
    np.savetxt(path, np.column_stack([TIMES, values]), delimiter=",", header=header, comments="")


def result(folder="case/p-result"):
    return json.loads(Path(folder, "summary.json").read_text())["result"]


@pytest.fixture(autouse=True)
def _case(run, monkeypatch):
    monkeypatch.setattr("fracinv.cli.results._FIELD_FILES", ("result.csv", "result.fracinv"))
    Path("case").mkdir()
    ROD.write("case/rod.msh")
    write_log("case/log.csv", readings(diffusivity=0.5))


def stepper(nonlinear=None, alpha=0.8, **terms):
    return fi.TimeStepper(fi.GalerkinP1(ROD, **terms), alpha, 20, nonlinear=nonlinear)


def exact(alpha=0.8, **terms):
    return fi.ForwardModel(fi.GalerkinP1(ROD, **terms), alpha)


@pytest.mark.parametrize(
    ("changes", "model"),
    [
        ({"space": '{ advection = ["1 + x"] }'}, lambda: exact(advection=lambda x: 1 + x)),
        (
            {"space": "{ reaction = { sand = 2, 7 = 3 } }"},
            lambda: exact(reaction={"sand": 2, 7: 3}),
        ),
        (
            {"space": '{ boundary.left = { type = "Reservoir", inflow = 2, profile = "1+t" } }'},
            lambda: exact(boundary={"left": fi.Reservoir(inflow=2, profile=lambda t: 1 + t)}),
        ),
        (
            {"space": '{ boundary = { type = "Dirichlet", value = "x*t" } }'},
            lambda: exact(boundary=fi.Dirichlet(lambda x, t: x[0] * t)),
        ),
        (
            {"model": '{ alpha = { sand = 1, 7 = { type = "DualPorosity", ratio=1, delay=2 } } }'},
            lambda: exact({"sand": 1, 7: fi.DualPorosity(1, 2)}),
        ),
        (
            {
                "model": '{ type = "TimeStepper", alpha = 0.8, steps = 20, nonlinear = "-u^3" }',
                "space": '{ diffusivity = "1 + x*t" }',
            },
            lambda: stepper(lambda u: -(u**3), diffusivity=lambda x, t: 1 + x[0] * t),
        ),
        (
            {
                "model": '{ type = "TimeStepper", steps = 20, '
                'alpha = { type = "VariableOrder", function = "0.5 + t" } }'
            },
            lambda: stepper(alpha=fi.VariableOrder(lambda t: 0.5 + t)),
        ),
    ],
)
def test_the_tables_are_pythons_objects(run, changes, model):
    write(SIMULATION, **changes)
    run("run case/p.toml")
    found = np.loadtxt("case/p-result/snapshot_0.1.csv", delimiter=",", skiprows=1)[:, 1]
    assert found == pytest.approx(model().solve(0.1, sine), abs=1e-9)


def test_each_file_has_its_own_options(run):
    values = readings(diffusivity=0.5)
    rows = [
        f"04.03.25 09h{60 * t:02.0f};7;{u:.6f}" for t, u in zip(TIMES, values[:, 0], strict=True)
    ]
    lines = ["Logger 12", "time;battery;P (0.25)", *rows, "04.03.25 09h30;7;-99"]
    Path("case/logger.txt").write_text("\n".join(lines))
    logger = (
        '{ path = "logger.txt", header = 2, time_format = "%d.%m.%y %Hh%M", time_unit = "h", '
        'start = 2025-03-04 09:00:00, columns = ["time", "P (0.25)"], missing = [-99] }'
    )
    tables = {"known": "{ initial = 0, source = 5 }", "space": "{ diffusivity.guess = 2 }"}
    write(INVERSION, data=f'[{logger}, {{ path = "log.csv" }}]', **tables)
    run("run case/p.toml")
    assert result()["parameters"] == pytest.approx({"diffusivity": 0.5}, rel=0.01)
    assert result()["times"][0] == pytest.approx([*TIMES, 0.5])


def test_experiments_have_their_own_conditions_and_numbers(run):
    write_log("case/other.csv", readings(2, diffusivity=0.5, boundary={"right": fi.Neumann()}))
    first = '{ data.path = "log.csv", known.source = 5 }'
    second = (
        '{ data.path = "other.csv", boundary.right.type = "Neumann", '
        "known.source = { guess = 1, std = 5, bounds = [0, inf] } }"
    )
    space = "{ diffusivity = 0.5 }"
    write(INVERSION, data="", experiments=f"[{first}, {second}]", space=space)
    run("run case/p.toml")
    truth = {"experiments[2].known.source": 2}
    assert result()["parameters"] == pytest.approx(truth, rel=0.01)


def test_a_scheduled_point_is_simulated(run):
    point = '{ type = "Delta", point = 0.3, strength = 2, profile = "exp(-t)" }'
    write(SIMULATION, known=f"{{ source = {point} }}")
    run("run case/p.toml")
    found = np.loadtxt("case/p-result/snapshot_0.1.csv", delimiter=",", skiprows=1)[:, 1]
    well = fi.Delta(0.3, 2, profile=lambda t: np.exp(-t))
    assert found == pytest.approx(exact().solve(0.1, source=well))


def test_a_steady_state_is_a_snapshot(run):
    x = ROD.points[:, 0]
    np.savetxt("case/steady.csv", 3 * x * (1 - x) + 1e-4 * np.sin(1e3 * x))
    data = '{ type = "Snapshots", times = [inf], values = [{ path = "steady.csv" }] }'
    write(INVERSION, data=data, known="{ initial = 0, source.guess = 1 }")
    run("run case/p.toml")
    assert result()["parameters"] == pytest.approx({"source": 6}, rel=1e-3)


def test_a_stepper_with_a_coefficient_in_time_is_inverted(run):
    model = '{ type = "TimeStepper", alpha = 1, steps = 20 }'
    write(INVERSION, model=model, space='{ diffusivity = "0.5 + t/1e4" }')
    run("run case/p.toml")
    source = np.genfromtxt("case/p-result/result.csv", delimiter=",", names=True)["source"]
    assert source[5:15].mean() == pytest.approx(5, rel=0.05)


def test_a_prior_holds(run):
    solver = '{ priors.source = { lower = 0, upper = "4 + x", support = "sand" } }'
    write_log("case/log.csv", readings({"sand": 3, 7: 0}))
    write(INVERSION, solver=solver)
    run("run case/p.toml")
    x, _, source = np.loadtxt("case/p-result/result.csv", delimiter=",", skiprows=1).T[:3]
    assert not source[x > 0.51].any()
    assert source[3:8].mean() == pytest.approx(3, abs=0.2)


@pytest.mark.parametrize(
    "line",
    [
        "run case/p.toml",
        "invert case/rod.msh --alpha auto --sensors case/log.csv --known initial=0 source=5",
        "invert case/rod.msh --alpha 1 --diffusivity 1/2+x/100 --sensors case/log.csv "
        "--known initial=0 --noise 1e-3 --boundary right=robin:1e3:0.001@t",
    ],
)
def test_the_written_file_repeats_the_run_wherever_the_folder_moves(run, line):
    write(INVERSION, space="{ diffusivity.guess = 2 }", known="{ initial = 0, source = 5 }")
    run(f"{line} --out case/first")
    shutil.move("case", "moved")
    run("run moved/first/problem.toml")
    assert result("moved/first/rerun") == result("moved/first")
    tables = [Path("moved/first", own, "result.csv").read_bytes() for own in ("", "rerun")]
    assert tables[0] == tables[1]


def test_a_users_text_stays_text(run):
    name = "a'\n[solver] # é\\"
    write(INVERSION, output=f"{{ units.value = {json.dumps(name)} }}", space='{ reaction = "0" }')
    run("run case/p.toml")
    written = tomllib.loads(Path("case/p-result/problem.toml").read_text("utf-8"))
    assert written["output"]["units"] == {"value": name}
    assert written["space"] == {"reaction": "0"}
    assert "numbers are as recorded" in run("rerun case/p-result")


def test_no_file_is_lost_to_the_written_one(run):
    write(INVERSION, "case/problem.toml", output='{ folder = "." }')
    assert "overwrite an input" in run("run case/problem.toml --overwrite", 2)
    write(INVERSION)
    assert "'problem.toml' in case" in run("run case/p.toml --out case", 2)


def test_code_runs_only_with_leave(run, monkeypatch):
    code = "import fracinv, pathlib\npathlib.Path('imported').touch()\n"
    init = "def __init__(self, grid, **terms): super().__init__(grid, **terms)"
    Path("case/filed.py").write_text(f"{code}class Own(fracinv.LumpedMassP1):\n    {init}")
    write(SIMULATION, space='{ type = "filed:Own", diffusivity = "1 + x" }')
    assert "--allow-import" in run("run case/p.toml", 2)
    assert not Path("imported").exists()
    run("run case/p.toml --allow-import")
    monkeypatch.delitem(sys.modules, "filed")
    assert "--allow-import" in run("rerun case/p-result", 2)
    run("run case/p-result/simulation.toml --allow-import")
    space = fi.LumpedMassP1(ROD, diffusivity=lambda x: 1 + x[0])
    found = fi.read_field("case/p-result/rerun/snapshot_0.1.csv", space)
    assert found == pytest.approx(fi.ForwardModel(space, 0.8).solve(0.1, sine))


@pytest.mark.parametrize(
    ("key", "text", "place", "cause"),
    [
        ("solvr", "{}", "solvr", "mean 'solver'?"),
        ("space", "{ difusivity = 2 }", "space.difusivity", "mean 'diffusivity'?"),
        ("space", "{ diffusivity.gues = 2 }", "space.diffusivity.gues", "mean 'guess'?"),
        ("space", "{ reaction = { guess = 2, sd = 1 } }", "space.reaction.sd", "mean 'std'?"),
        ("space", "{ reaction = { snad = 2 } }", "space.reaction.snad", "mean 'sand'?"),
        ("space", '{ symmetry = "axal" }', "space.symmetry", "mean 'axial'?"),
        ("space", '{ boundary.type = "Robbin" }', "space.boundary.type", "mean 'Robin'?"),
        ("space", '{ boundary.type = "Robin" }', "space.boundary", "'coefficient' is missing"),
        ("space", '{ boundary.left = "neumann" }', "space.boundary.left", "Dirichlet, Neumann"),
        ("space", '{ boundary.lft.type = "Neumann" }', "space.boundary.lft", "mean 'left'?"),
        ("space", '{ capacity = "open(1)" }', "space.capacity", "not allowed"),
        ("space", "{ capacity = true }", "space.capacity", "Expected a number"),
        ("space", "{ capacity = -1 }", "space.capacity", "positive"),
        ("space", '{ capacity.parameter = "c" }', "space.capacity", "Unknown parameter 'c'"),
        ("parameters", "{ c.guess = 1 }", "parameters.c", "not used"),
        ("model", "{ alpha = 3 }", "model.alpha", "alpha <= 2"),
        ("model", '{ alpha = "1" }', "model.alpha", "Expected a number"),
        ("mesh", '{ type = "interval", n.guess = 3 }', "mesh.n", "can be fitted"),
        ("known", "{ initial = {} }", "known.initial", "Expected a number"),
        ("known", "{ initial.snd = 1 }", "known.initial.snd", "mean 'sand'?"),
        ("model", "{ alpha.guess.guess = 1 }", "model.alpha.guess", "guess must"),
        ("known", "{ intial = 0 }", "known.intial", "mean 'initial'?"),
        ("data", '[{ path = "log.csv" }, { path = "lg.csv" }]', "data[2].path", "does not exist"),
        ("data", '{ path = "log.csv", heder = 1 }', "data.heder", "mean 'header'?"),
        ("data", '{ path = "log.csv", noise.guess = 1 }', "data.noise", "can be fitted"),
        ("solver", '{ unknowns = ["sorce"] }', "solver.unknowns[1]", "mean 'source'?"),
        ("solver", '{ priors.source.kind = "bloky" }', "solver.priors.source.kind", "'blocky'?"),
        ("solver", '{ priors.source.support = "snad" }', "solver.priors.source.support", "'sand'?"),
        ("space", "{ boundary.left.value = 1 }", "space.boundary.left", "'type' is missing"),
        ("output", "{ overwrite = true }", "output.overwrite", "Unknown key"),
    ],
)
def test_a_refusal_names_the_place_and_the_nearest_name(run, key, text, place, cause):
    write(INVERSION, **{key: text})
    (message,) = run("run case/p.toml", 2).splitlines()
    assert f"case/p.toml, at {place}: " in message
    assert cause in message
    assert not Path("case/p-result").exists()


def test_a_problem_with_nothing_to_find_is_told_of_guesses(run):
    write(INVERSION, known="{ initial = 0, source = 1 }", solver="{}")
    assert "write { guess = 1 }" in run("run case/p.toml", 2)


def test_broken_toml_is_refused_with_its_line(run):
    write(INVERSION, space="{ capacity = 1 + x }")
    assert "line 5" in run("run case/p.toml", 2)
