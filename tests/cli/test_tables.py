from pathlib import Path

import numpy as np
import pytest

import fracinv as fi

INVERT = "invert r.msh --alpha 1 --method bayes --unknowns initial --out out"


def test_one_stamped_log_per_sensor(run):
    fi.Mesh.interval(20).write("r.msh")
    for name, x in (("a", 0.3), ("b", 0.6)):
        values = np.sin(np.pi * x) * np.exp(-(np.pi**2) * np.arange(1, 10) / 60)
        rows = [f"01/02/2025 00:0{k}:00,{value}" for k, value in enumerate(values, 1)]
        Path(f"{name}.csv").write_text("\n".join(["time,u", *rows, "01/02/2025 00:10:00,-1e3"]))
    Path("p.csv").write_text("sensor,x\nb,0.6\na,0.3")
    flags = "--start 2025-02-01 --time-unit h --date-order dmy --missing -1e3"
    run(f"{INVERT} --sensors a.csv --sensors b.csv --positions p.csv {flags}")
    x, initial = np.loadtxt("out/result.csv", delimiter=",", skiprows=1, usecols=(0, 1)).T
    assert np.abs(initial - np.sin(np.pi * x)).max() < 0.05


def test_frames(run):
    fi.Mesh.rectangle(8, 8).write("r.msh")
    x, y = np.meshgrid(np.arange(12) / 8 + 1 / 16, 15 / 16 - np.arange(8) / 8)
    shape = np.sin(np.pi * x) * np.sin(2 * np.pi * y)
    np.save("f.npy", [shape * np.exp(-5 * np.pi**2 * t) for t in (0.002, 0.004)])
    assert "needs --frame-times" in run(f"{INVERT} --frames f.npy", 2)
    run(f"{INVERT} --frames f.npy --frame-times 0.002 0.004 --extent 0 1.5 0 1 --noise 0.02")
    x, y, initial = np.loadtxt("out/result.csv", delimiter=",", skiprows=1, usecols=(0, 1, 2)).T
    assert (
        np.abs(initial - np.sin(np.pi * x) * np.sin(2 * np.pi * y)).max() < 0.3
    )  # A flip gives 2.


@pytest.mark.parametrize(
    ("header", "flag", "kind"),
    [
        ("time (s),power", "--source-profile log.csv", "times"),
        ("time (min),air (°F)", "--boundary dirichlet:log.csv", "readings"),
        ("time (min),air (K)", "--boundary robin:5:log.csv", "readings"),
        ("x (mm),k", "--diffusivity log.csv", "coordinates"),
    ],
)
def test_the_files_of_a_run_agree_in_their_units(run, header, flag, kind):
    fi.Mesh.interval(1).write("rod.msh")
    Path("log.csv").write_text(f"{header}\n0,1\n1,2\n", encoding="utf-8")
    Path("u.csv").write_text("time (min),x (m),u (degC)\n1,0.5,20\n2,0.5,21\n")
    said = run(f"invert rod.msh --alpha 1 --sensors u.csv {flag} --out out", 2)
    assert f"The {kind} are in different units" in said


def test_logs_are_converted_to_one_unit_of_time_and_keep_their_own_quantity(run):
    fi.Mesh.interval(4).write("rod.msh")
    Path("power.csv").write_text("time (min),power (W)\n0,0\n1,60\n")
    Path("air.csv").write_text("time (s),air (K)\n0,0\n60,0\n")
    logs = "--source-profile power.csv --boundary robin:1e-9:air.csv --time-unit s"
    run(f"simulate rod.msh --alpha 1 --source 1 {logs} --times 10 --out data")
    found = np.loadtxt("data/snapshot_10.csv", delimiter=",", skiprows=1)[:, 1]
    assert found == pytest.approx(50, rel=1e-4)
