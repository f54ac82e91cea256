import hashlib
import json
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import fracinv as fi
from fracinv.cli.main import main
from tests.support import CONTROL, DATA, ROOT, TIMES, bump, distance, finer_data, heater, quietly

FIELDS = "--initial 'exp(-20*((x-0.6)^2+(y-0.4)^2))' --source '10*exp(-25*((x-0.4)^2+(y-0.6)^2))'"
PAIR = "--snapshot 0.2=data/snapshot_0.2.csv --snapshot 0.6=data/simulation.vtu:u"


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def test_invert_gives_the_answer_of_the_python_call(run):
    mesh = fi.Mesh.read(CONTROL)
    space, data = fi.GalerkinP1(mesh), finer_data(fi.GalerkinP1, mesh, 1.5).with_noise(1e-3, seed=0)
    for name, values in zip(("early one.csv", "late one.csv"), data.values, strict=True):
        rows = np.column_stack([mesh.points, values])[::-1]
        np.savetxt(name, rows, delimiter=",", header="x,y,u", comments="")
    files = "--snapshot '0.6=late one.csv' --snapshot '0.2=early one.csv'"
    run(f"invert m.msh --alpha 1.5 {files} --method qbv --out 'my result'")
    solver = fi.AlternatingQBVSolver(fi.ForwardModel(space, 1.5))
    expected, stored = quietly(solver.solve, fi.Snapshots(TIMES, data.values)), summary("my result")
    for name in ("result.vtu", "result.csv"):
        assert fi.read_field(f"my result/{name}", space, "source") == pytest.approx(expected.source)
    assert (stored["format_version"], stored["result"]["mu"]) == (1, pytest.approx(expected.mu))
    assert stored["inputs"][0]["sha256"] == hashlib.sha256(CONTROL.read_bytes()).hexdigest()
    run(shlex.join(stored["arguments"]))
    assert summary("my result") == stored


def test_flags_reach_the_physics(run):
    shutil.copy(DATA / "meshes" / "same_tag_two_dims_22.msh", "m.msh")
    shutil.copy(ROOT / "examples" / "blended_mass.py", "mine.py")
    physics = "--discretization mine:BlendedMassP1 --diffusivity clay=1 sand=0.5 --reaction sand=2"
    physics += " --boundary inlet=dirichlet:y wall=robin:3:1 --source-profile 1+t --alpha 1.2"
    run(f"simulate m.msh {physics} --times 0.2 0.6 {FIELDS} --out data")
    space = sys.modules.pop("mine").BlendedMassP1(
        fi.Mesh.read("m.msh"),
        diffusivity={"clay": 1, "sand": 0.5},
        reaction={"sand": 2},
        boundary={"inlet": fi.Dirichlet(lambda x: x[1]), "wall": fi.Robin(3, 1)},
    )
    model = fi.ForwardModel(space, 1.2, source_profile=lambda t: 1 + t)
    written = fi.read_field("data/snapshot_0.6.csv", space)
    assert written == pytest.approx(model.solve(0.6, bump, heater))


def test_what_simulate_writes_invert_reads(run):
    fi.Mesh.rectangle(26, 26).write("m.msh")
    options = "--times 0.05 0.2 0.6 --noise 1e-3 --refine 1"
    run(f"simulate m.msh --alpha 1.4 {FIELDS} {options} --out data")
    third = "--snapshot 0.05=data/snapshot_0.05.csv"
    run(f"invert m.msh --alpha auto --method bayes {PAIR} {third} --noise 1e-3 --out out")
    assert summary("out")["result"]["alpha"] == pytest.approx(1.4, abs=0.01)
    truth, found = (fi.Mesh.read(path).fields for path in ("data/simulation.vtu", "out/result.vtu"))
    assert distance(found["source"], truth["source"]) < 0.1
    assert found["source_std"].max() > 0


def test_sensors_and_a_known_field(run):
    space, times, x = (
        fi.GalerkinP1(fi.Mesh.interval(60)),
        np.linspace(0.1, 1, 10),
        np.arange(1, 9) / 9,
    )
    space.mesh.write("m.vtu")
    values = space.evaluate(fi.TimeStepper(space, 0.8, 400).solve(times, 0, heater), x)
    values = fi.SensorData(times, x, values).with_noise(1e-3, seed=0).values
    rows = np.column_stack([times.repeat(8), np.tile(x, 10), values.ravel()])
    np.savetxt("s.csv", rows, delimiter=";", header="time;x;u", comments="")
    run("invert m.vtu --alpha 0.8 --method bayes --sensors s.csv --known initial=0 --out out")
    assert (
        space.error(fi.read_field("out/result.csv", space, "source"), heater, relative=True) < 0.05
    )


def test_info_and_planning(run):
    text = run(f"info {shlex.quote(str(DATA / 'meshes' / 'two_groups_22_duplicates.msh'))}")
    assert all(
        word in text for word in ("203 nodes", "'source'", "'wall'", "quality", "repeated cells")
    )
    assert "determine both fields" in run("check-times m.msh --alpha 1.5 --times 0.2 0.6")
    assert "Measure at t = 0.1 " in run("suggest-times m.msh --alpha 1.2 --window 0.1 2")


def test_a_value_may_start_with_a_minus(run):
    fi.Mesh(np.linspace(-0.02, 0, 9)[:, None], fi.Mesh.interval(8).cells).write("m.msh")
    run("simulate m.msh --alpha 1 --times 1e-4 --source -hypot(x,1) --noise 1e-3 --out data")
    run(
        "invert m.msh --alpha 1 --snapshot 1e-4=data/snapshot_0.0001.csv --known initial=0 "
        "--window -1e-2 0 --out out"
    )
    assert json.loads(Path("out/summary.json").read_text())["settings"]["window"] == [-0.01, 0]
    assert "at -1e-2" in run("predict out --times 1 --at -1e-2")


def test_convergence_on_local_processes(run, monkeypatch):
    monkeypatch.setattr("socket.socket.listen", lambda *_: pytest.fail("It opened a port."))
    fi.Mesh.interval(16).write("m.msh")
    shutil.copy(ROOT / "examples" / "blended_mass.py", "theirs.py")
    run("convergence m.msh --refine 2 --discretization theirs:BlendedMassP1 --jobs 2 --out study")
    orders = json.loads(Path("study/convergence.json").read_text())["orders"]
    assert orders["eigenvalue"] == pytest.approx([4, 4], abs=0.05)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("info missing.msh", "does not exist"),
        ("simulate m.msh --alpha 3 --times 1 --out o", "alpha"),
        ("simulate m.msh --alpha 1 --times 1 --initial 'open(1)' --out o", "not allowed"),
        ("simulate m.msh --alpha 1 --times 1 --boundary lid=neumann --out o", "'wall'"),
        ("simulate m.msh --alpha 1 --times 1 --out m.msh", "is a file"),
        ("invert m.msh --alpha 1 --snapshot 1=m.msh --mu 1 --out o", "exactly two"),
        ("invert m.msh --alpha 1 --snapshot 1=m.msh 2=result.csv --out .", "overwrite an input"),
        ("invert m.msh --out o", "--help"),
        ("convergence m.msh --discretization nowhere:Space", "Cannot import"),
    ],
)
def test_a_refusal_is_one_line_and_leaves_nothing(run, line, cause):
    Path("result.csv").write_text("1")
    (message,) = run(line, 2).splitlines()
    assert cause in message
    assert sorted(path.name for path in Path().iterdir()) == ["m.msh", "result.csv"]


def test_an_interrupt_leaves_the_earlier_result_whole(run, monkeypatch):
    run(f"simulate m.msh --alpha 1.5 --times 0.2 0.6 {FIELDS} --out data")
    run(f"invert m.msh --alpha 1.5 {PAIR} --mu 0.1 --out out")
    before = {path: path.read_bytes() for path in Path("out").iterdir()}

    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", interrupted)
    run(f"invert m.msh --alpha 1.5 {PAIR} --mu 0.2 0.3 --out out", 130)
    assert {path: path.read_bytes() for path in Path("out").iterdir()} == before


def test_progress_shows_on_a_terminal_only(run, monkeypatch, capsys):
    for terminal in (False, True):
        monkeypatch.setattr(sys.stderr, "isatty", lambda terminal=terminal: terminal)
        main(["info", "m.msh"])
        assert ("reading the mesh" in capsys.readouterr().err) == terminal


def test_the_module_is_the_program():
    for flag, text in (("--version", fi.__version__), ("--help", "example:")):
        assert text in subprocess.check_output([sys.executable, "-m", "fracinv", flag], text=True)


def test_the_demo_recovers_both_fields(run):
    last = [line for line in run("demo").splitlines() if "true error" in line][-1]
    assert all(float(word.strip("%,")) < 5 for word in last.split() if "%" in word)
    assert "initial_std" in fi.Mesh.read("fracinv-demo/result.vtu").fields
