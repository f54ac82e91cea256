import shlex

import numpy as np
import pytest

import fracinv as fi
from fracinv.cli.main import main
from tests.support import DATA, quietly


def sensors(points):
    return fi.SensorData([2, 1], points, np.ones((2, len(points))), noise=[[0.2], [0.1]])


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_snapping_to_a_box_is_clipping(dim):
    grid = (fi.Mesh.interval, fi.Mesh.rectangle, fi.Mesh.box)[dim - 1](*[5] * dim)
    mesh = fi.Mesh(1000 + 2e-3 * grid.points**2, grid.cells)
    given = 1000 + 2e-3 * np.random.default_rng(0).uniform(-0.3, 1.3, (200, dim))
    data = sensors(given)
    snapped = data.snapped(mesh, within=2e-3)
    assert np.abs(snapped.points - given.clip(1000, 1000.002)).max() < 1e-12
    assert np.array_equal(data.points, given)
    assert np.array_equal(snapped.noise, [0.1, 0.2])


def test_a_sensor_above_a_tilted_plate_lands_on_it():
    mesh = quietly(fi.Mesh.read, DATA / "meshes" / "plane_tilted.msh")
    places = mesh.file_points[mesh.cells[:5]].mean(axis=1)
    above = places + 0.3 * mesh.diameters.min() * np.cross(*mesh.frame.axes)
    assert sensors(above).snapped(mesh).points == pytest.approx(places)


def test_a_far_sensor_is_refused():
    with pytest.raises(fi.FracinvError, match=r"Sensor '1' is too far.* by 0.5, .*within="):
        sensors([[0.5, 1.01], [0.5, 1.5]]).snapped(fi.Mesh.rectangle(8, 8))


def test_the_command_line_names_the_cure_and_takes_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fi.Mesh.interval(10).write("rod.msh")
    rows = [f"{t},{x},{np.exp(-t * x)}" for t in (0.1, 0.2, 0.4, 0.8) for x in (0.3, 0.6, 1.04)]
    (tmp_path / "log.csv").write_text("\n".join(["t,x,u", *rows]))
    line = shlex.split("invert rod.msh --alpha 0.5 --method bayes --sensors log.csv --out out")
    assert main(line) != 0
    assert "--snap" in capsys.readouterr().err
    assert main([*line, "--snap", "0.01"]) != 0
    assert "too far" in capsys.readouterr().err
    assert main([*line, "--snap"]) == 0
