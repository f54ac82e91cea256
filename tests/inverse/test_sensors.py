import numpy as np
import pytest

import fracinv as fi
from tests.support import bump, distance, heater

SPACE = fi.LumpedMassP1(fi.Mesh.rectangle(32, 32))
TABLES = {
    "long": "time,x,y,value\n0.4,0.3,0.1,3\n0.2,0.3,0.1,1\n0.2,0.5,0.7,2.5\n",
    "long, named": "Sensor;t [s];x;y;T [K]\nB;0,2;0,5;0,7;2,5\nA;0,2;0,3;0,1;1\nA;0,4;0,3;0,1;3\n",
    "a row per sensor": "# rig 2\nx\ty\tt=0.2\tt=0.4\n0.3\t0.1\t1\t3\n0.5\t0.7\t2.5\t\n",
    "a row per time": 'time,"A (0.3, 0.1)","B (0.5, 0.7)"\r0.2,1,2.5\r0.4,3,NaN\r',
}


def check(data):
    assert data.times.tolist() == [0.2, 0.4]
    assert data.points.tolist() == [[0.3, 0.1], [0.5, 0.7]]
    assert np.array_equal(data.values, [[1, 2.5], [3, np.nan]], equal_nan=True)


@pytest.mark.parametrize("layout", TABLES)
def test_each_layout_gives_the_same_readings(tmp_path, layout):
    (tmp_path / "s.csv").write_bytes(TABLES[layout].encode("utf-16"))
    check(fi.read_sensors(tmp_path / "s.csv"))


def test_positions_from_a_second_table(tmp_path):
    (tmp_path / "s.csv").write_text("time,A,B\n0.4,3,\n0.2,1,2.5\n")
    (tmp_path / "p.csv").write_text("sensor,x,y\nB,0.5,0.7\nA,0.3,0.1\n")
    check(fi.read_sensors(tmp_path / "s.csv", positions=tmp_path / "p.csv"))
    with pytest.raises(fi.FracinvError, match="'A' has no position"):
        fi.read_sensors(tmp_path / "s.csv")


def test_a_row_of_totals_is_no_sensor(tmp_path):
    (tmp_path / "s.csv").write_text("sensor,t,x,u\nA,0.1,0.2,1\nB,0.1,0.3,2\nTotal,0.2,0.5,3\n")
    with pytest.raises(fi.FracinvError, match="Line 4"):
        fi.read_sensors(tmp_path / "s.csv")


def test_both_fields_from_readings_with_gaps():
    rng, times = np.random.default_rng(0), (0.05, 0.2, 0.6)
    fine, points = fi.LumpedMassP1(SPACE.mesh.refined(2)), rng.uniform(0.03, 0.97, (100, 2))
    values = fine.evaluate(fi.ForwardModel(fine, 1.5).solve(times, bump, heater), points)
    values[rng.random(values.shape) < 0.1] = np.nan
    data = fi.SensorData(times, points, values).with_noise(1e-3, seed=0)
    result = fi.BayesianSolver(fi.ForwardModel(SPACE, 1.5)).solve(data)
    for name, truth in (("initial", bump), ("source", heater)):
        misses = np.abs(getattr(result, name) - SPACE.interpolate(truth))
        assert SPACE.error(getattr(result, name), truth, relative=True) < 0.15
        assert (misses < 1.96 * result.std(name))[SPACE.free_dofs].mean() > 0.8
    assert distance(result.sample("source", 500, seed=0).std(axis=0), result.std("source")) < 0.15


def test_a_sensor_outside_is_refused_by_name():
    data = fi.SensorData([1, 2], [[0.5, 0.5], [1.2, 0.5]], np.ones((2, 2)), names=["in", "out"])
    with pytest.raises(fi.FracinvError, match="Sensor 'out' lies outside"):
        fi.BayesianSolver(fi.ForwardModel(SPACE, 1.5)).solve(data)
