"""What a run does to the files that are already in its folder."""

import json
import os
import shutil
from pathlib import Path

import pytest

import fracinv as fi
from fracinv.cli import results, simulate
from tests.support import DATA

SIMULATE = "simulate rod.msh --alpha 1 --source 5 --out data --times"
INVERT = "invert rod.msh --alpha 1 --snapshot 0.2=data/snapshot_0.2.csv --known initial=0"
MEASURED = "x,u\n0,20.5\n1,21.5\n"


@pytest.fixture(autouse=True)
def _rod(run, monkeypatch):
    monkeypatch.setattr(results, "_FIELD_FILES", ("result.csv",))
    fi.Mesh.interval(8).write("rod.msh")


def contents(folder="data"):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@pytest.mark.parametrize(
    ("line", "name"),
    [
        (f"{SIMULATE} 0.2", "snapshot_0.2.csv"),
        (f"{SIMULATE} 0.2", "simulation.json"),
        ("demo --out data", "result.png"),
        ("convergence rod.msh --out data", "convergence.tex"),
    ],
)
def test_a_file_that_no_run_wrote_is_kept(run, line, name):
    os.mkdir("data")
    Path("data", name).write_text(MEASURED)
    assert f"'{name}' in data" in run(line, 2)
    assert contents() == {name: MEASURED.encode()}


@pytest.mark.parametrize("time", [0.2, 0.7])
def test_a_changed_file_is_given_up_only_on_request(run, time):
    run(f"{SIMULATE} 0.2")
    Path("data/snapshot_0.2.csv").write_text(MEASURED)
    before = contents()
    assert "--overwrite" in run(f"{SIMULATE} {time}", 2)
    assert contents() == before
    run(f"{SIMULATE} {time} --overwrite")
    assert [path.name for path in Path("data").glob("*.csv")] == [f"snapshot_{time}.csv"]
    assert MEASURED.encode() not in contents().values()


def test_a_file_that_appears_during_the_run_is_kept(run, monkeypatch):
    def meanwhile(_):
        Path("data/snapshot_0.2.csv").write_text(MEASURED)

    monkeypatch.setattr(simulate, "by_time", meanwhile)
    assert "--overwrite" in run(f"{SIMULATE} 0.2", 2)
    assert contents() == {"snapshot_0.2.csv": MEASURED.encode()}


def test_a_second_simulation_removes_only_the_snapshots_of_the_first(run):
    run(f"{SIMULATE} 0.2 0.4 0.6")
    Path("data/snapshot_mine.csv").touch()
    assert "Removed snapshot_0.2.csv of" in run(f"{SIMULATE} 0.6 1 --initial data/snapshot_0.4.csv")
    left = {path.stem.removeprefix("snapshot_") for path in Path("data").glob("*.csv")}
    assert left == {"0.4", "0.6", "1", "mine"}
    assert "'snapshot_mine.csv', not of this run" in Path("data/simulation.json").read_text()


def test_a_run_replaces_its_like_whole_and_leaves_other_commands(run):
    run(f"{SIMULATE} 0.2")
    simulated = contents().keys()
    run(f"{INVERT} --method tikhonov --mu 1e-3 --out data")
    assert "Removed lcurve.png" in run(f"{INVERT} --method bayes --out data")
    assert contents().keys() - simulated == {"result.csv", "summary.json", "problem.toml"}
    assert "Removed snapshot_0.2.csv" in run(f"{SIMULATE} 0.3")


@pytest.mark.parametrize("failure", [PermissionError(13, "Access is denied"), KeyboardInterrupt()])
@pytest.mark.parametrize("held", ["snapshot_0.2.csv", "snapshot_0.5.csv", "simulation.json"])
def test_a_move_that_fails_undoes_the_others(run, monkeypatch, held, failure):
    run(f"{SIMULATE} 0.1 0.2")
    before = contents()
    replace = os.replace

    def unless_held(source, target):
        if Path("data", held) in (Path(source), Path(target)):
            raise failure
        replace(source, target)

    monkeypatch.setattr(os, "replace", unless_held)
    run(f"{SIMULATE} 0.1 0.5 --initial 1", 2 if isinstance(failure, OSError) else 130)
    assert contents() == before


def test_a_ledger_reaches_no_file_outside_its_folder(run):
    run(f"{SIMULATE} 0.2")
    ledger = Path("data/.fracinv-outputs.json")
    (own,) = json.loads(ledger.read_text())["runs"]
    shutil.copy("data/snapshot_0.2.csv", "mine.csv")
    ledger.write_text(json.dumps({"runs": [own | {"../mine.csv": own["snapshot_0.2.csv"]}]}))
    run(f"{SIMULATE} 0.3")
    assert Path("mine.csv").exists()


def test_a_record_does_not_pass_its_leave_to_overwrite_on(run):
    run(f"{SIMULATE} 0.2 --overwrite")
    shutil.copytree(DATA / "release-0.1.0" / "data", "earlier")
    assert "--overwrite" in run("rerun data --out earlier", 2)
    assert "snapshot_0.2.csv" in run("rerun data --out earlier --overwrite")
