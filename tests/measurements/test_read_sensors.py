import tracemalloc
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

import fracinv as fi
from tests.support import DATA, quietly

TABLES = DATA / "tables"
START = "2025-03-04 09:00:00"
PLACES = {"A": (0.5, 0.25), "B": (1.5, 0.75)}
VALUES = np.outer(1 + 0.01 * np.arange(1, 5), [2.75, 6.25])
NAN = np.nan


def check(data, times=(1, 2, 3, 4), values=VALUES, points=((0.5, 0.25), (1.5, 0.75))):
    np.testing.assert_allclose(data.times, times, 1e-12)
    np.testing.assert_allclose(data.values, values, 1e-12)
    np.testing.assert_allclose(data.points, points, 1e-12)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("toa5.dat", {"start": START, "positions": {"Tc(2)": (1.5, 0.75), "Tc(1)": (0.5, 0.25)}}),
        ("hobo.csv", {"start": START, "positions": PLACES}),
        ("labview.lvm", {"positions": PLACES}),
        ("logger_record_column.csv", {"positions": list(PLACES.values())}),
        ("openfoam_probes.txt", {}),
        ("comsol_points.txt", {}),
    ],
)
def test_the_exports_of_other_programs(name, options):
    check(fi.read_sensors(TABLES / name, **options))


@pytest.mark.parametrize(
    "text",
    [
        "# x 0.5 1.5\n# y 0.25 0.75\n# z 0 0\n# Time\n1 5 6\n2 7 8",
        "# Probe 0 (0.5 0.25 0)\n# Probe 1 (1.5 0.75 0)\n# Time 0 1\n1 5 6\n2 7 8",
        "time,A,B\nx,0.5,1.5\ny,0.25,0.75\n1,5,6\n2,7,8",
        "% Time (s),Heat flux (W), Point: (0.5, 0.25),Heat flux (W), Point: (1.5, 0.75)\n"
        "1,5,6\n2,7,8",
        "% Time (s)   Heat flux (W), Point: (0.5, 0.25) Heat flux (W), Point: (1.5, 0.75)\n"
        "1 5 6\n2 7 8",
        "time;A (0,5 0,25);B (1,5; 0,75)\n1;5;6\n2;7;8",
        "time,x=0.5 y=0.25,Y=0.75 X=1.5\n1 s,5 K,6 K\n2 s,7 K,8 K",
        "time x y value\n1 0.5 0.25 5 K\n1 1.5 0.75 6 K\n2 0.5 0.25 7 K\n2 1.5 0.75 8 K",
        "x,y,u @ t=2,u @ t=1\n0.5,0.25,7,5\n1.5,0.75,8,6",
        'VARIABLES = "time"\n"A (0.5 0.25)"\n"B (1.5 0.75)"\nZONE I=2, F=BLOCK\n1 2 5\n7 6 8',
    ],
)
def test_positions_in_the_table_itself(saved, text):
    check(fi.read_sensors(saved(text)), [1, 2], [[5, 6], [7, 8]])


SEGMENT = "Channels\t2\nDate\t2025/03/0{0}\t2025/03/0{0}\nX0\t{0}\t{0}\nDelta_X\t1\t1\n***End***\n"


@pytest.mark.parametrize(
    "text",
    [
        SEGMENT.format(1) + "X_Value\tA\tB\tComment\n\t5\t6\n\t7\t8",
        SEGMENT.format(1) + "X_Value\tA\tX_Value\tB\tComment\n1\t5\t1\t6\tok\n2\t7\t2\t8",
        "\n\n".join(
            SEGMENT.format(k) + f"X_Value\tA\tB\n{k}\t{3 + 2 * k}\t{4 + 2 * k}" for k in (1, 2)
        ),
        "#,time,A,Coupler,B,End\n1,1,5,,6,\n2,2,7,,8,\n3,2,,Logged,,",
        "#,time,T (LBL: A),T (LBL: B),Button Down,Host\n1,1,5,6,,\n2,2,7,8,,",
        '("Time Step" "flow-time" "A" "B")\n1 1 5 6\n2 2 7 8',
        "sensor,1,2\nA,5,7\nB,6,8",
        "time (s),time (min),A,B\n1,0.017,5,6\n2,0.033,7,8",
    ],
)
def test_layouts_of_loggers(saved, text):
    check(fi.read_sensors(saved(text), positions=PLACES), [1, 2], [[5, 6], [7, 8]])


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("TIMESTAMP", "%Y-%m-%d %H:%M:%S"),
        ("when", "%Y-%m-%dT%H:%M:%S.%fZ"),
        ("Zeit", "%d.%m.%Y %H:%M:%S"),
        ("time", "%m/%d/%y %I:%M:%S %p"),
        ("time", "%d-%b-%Y %H:%M"),
        ("Date|Time", "%d/%m/%Y|%H:%M:%S"),
        ("time", "%H:%M:%S"),
    ],
)
def test_time_stamps_over_midnight(saved, header, form, separator):
    start = datetime(2025, 3, 4, 23)
    lines = [f"{start + timedelta(minutes=40 * k):{form}}|{k}.5|-{k}" for k in (1, 2, 3)]
    path = saved("\n".join([f"{header}|A|B", *lines]).replace("|", separator))
    data = fi.read_sensors(path, positions=PLACES, start=start, time_unit="min")
    check(data, [40, 80, 120], [[1.5, -1], [2.5, -2], [3.5, -3]])


def test_day_and_month_are_never_guessed(saved):
    path = saved("date,x,u\n01/02/2025,0,1\n02/02/2025,0,2\n")
    with pytest.raises(fi.FracinvError, match="2025-01-02 or 2025-02-01"):
        fi.read_sensors(path, start="2025-01-01")
    for order, days in (("dmy", [31, 32]), ("mdy", [1, 32])):
        data = fi.read_sensors(path, start="2025-01-01", time_unit="d", date_order=order)
        assert data.times.tolist() == days


def test_zones_and_readings_before_the_start(saved):
    stamps = ["2025-03-30T00:30+01:00", "2025-03-30T01:30+01:00", "2025-03-30T03:30+02:00"]
    path = saved("time,x,u\n" + "".join(f"{stamp},0,1\n" for stamp in stamps))
    with pytest.warns(fi.FracinvWarning, match="1 time.* before t = 0"):
        assert fi.read_sensors(path, start="2025-03-30 00:00Z").times.tolist() == [1800, 5400]
    with pytest.raises(fi.FracinvError, match="change their zone"):
        fi.read_sensors(path, start="2025-03-30")


def test_marks_of_missing_readings(saved):
    with pytest.warns(fi.FracinvWarning, match="'A' holds -9999 1 time.*as missing"):
        data = fi.read_sensors(TABLES / "logger_sentinel.csv", positions=PLACES)
    assert np.argwhere(np.isnan(data.values)).tolist() == [[1, 0]]
    path = saved("time,A,B\n1,<0.1,-9999\n2,-1,-9000\n3,4,INF\n")
    with pytest.warns(fi.FracinvWarning, match="-9999 1 time.*as a reading"):
        data = fi.read_sensors(path, positions=PLACES, missing=["<0.1", -1, "inf"])
    check(data, [1, 2, 3], [[NAN, -9999], [NAN, -9000], [4, NAN]])


def test_only_upkeep_and_what_the_user_names_is_left_out(saved):
    path = saved("time,BattV,A,B,C\n1,12.1,5,6,0\n")
    with pytest.raises(fi.FracinvError, match="'C' has no position"):
        quietly(fi.read_sensors, path, positions=PLACES)
    places = saved("sensor,x,y\nA,.5,.25\nC,,\nB,1.5,.75", "places.csv")
    with pytest.warns(fi.FracinvWarning, match="'BattV'.* left out"):
        check(fi.read_sensors(path, positions=places), [1], [[5, 6]])


@pytest.mark.parametrize("rows", ["C,,\nA,.5,.25\nB,1.5,.75", "A,.5,.25\nB,1.5,.75\nC,NaN,NaN"])
def test_the_first_or_last_position_may_be_empty(saved, rows):
    places = saved(f"sensor,x,y\n{rows}\n", "places.csv")
    check(fi.read_sensors(saved("time,A,B,C\n1,5,6,7\n"), positions=places), [1], [[5, 6]])


@pytest.mark.parametrize("columns", [["B", "A"], ["when", "B", "A"], ["time", "B", "A"]])
def test_positions_in_a_list_follow_the_columns_that_are_named(saved, columns):
    clock = "when" if "when" in columns else "time"
    path = saved(f"{clock},A,wind,B\nmin,K,m/s,K\n1,6,0,5\n")
    places = list(PLACES.values())
    check(fi.read_sensors(path, positions=places, columns=columns, time_unit="s"), [60], [[5, 6]])


@pytest.mark.parametrize("header", ["", "time,A,B\n"])
def test_a_dead_channel_keeps_its_place_among_the_positions(saved, header):
    data = fi.read_sensors(saved(f"{header}1,nan,6\n2,nan,8\n"), positions=list(PLACES.values()))
    check(data, [1, 2], [[NAN, 6], [NAN, 8]])


def test_noise_for_as_many_sensors_as_times(tmp_path):
    levels = np.array([0.1, 0.2, 0.3, 0.4])

    def stated(noise):
        return fi.SensorData(levels, levels, np.outer(levels, levels), noise)

    with pytest.raises(fi.FracinvError, match=r"per sensor give the shape \(1, 4\).*\(4, 1\)"):
        stated(levels)
    assert (stated([levels]).noise == levels).all()
    solver = fi.BayesianSolver(fi.ForwardModel(fi.GalerkinP1(fi.Mesh.interval(6)), 1), ["source"])
    quietly(solver.solve, stated(levels[:, None])).save(tmp_path / "r.fracinv")
    assert np.array_equal(fi.load(tmp_path / "r.fracinv").data.noise, levels)


@pytest.mark.parametrize("values", [pd.DataFrame([[1, None]], dtype="Int64"), [[1, pd.NA]]])
def test_the_missing_value_of_pandas(values):
    np.testing.assert_equal(fi.SensorData([1], [0.2, 0.4], values).values, [[1, NAN]])


def test_logs_that_share_no_times_are_refused_like_a_table():
    logs = [(np.arange(100) + k / 400, np.ones(100)) for k in range(400)]
    with pytest.raises(fi.FracinvError, match="nearly all gaps"):
        fi.SensorData.of_logs(np.arange(400), logs)


def test_one_log_per_sensor(saved):
    near = saved("# time (min), head (m)\n6 -1\n18 -3\n", "A.txt")
    far = saved("hours,head\n0.2,-5\n0.3,-6\n", "B.txt")
    values = [[-1, NAN], [NAN, -5], [-3, -6]]
    for logs, places in (
        ([near, far], PLACES),
        ([near, far], list(PLACES.values())),
        ({"A (0.5, 0.25)": near, "B (1.5, 0.75)": far}, None),
    ):
        data = fi.read_sensors(logs, positions=places, time_unit="h")
        check(data, [0.1, 0.2, 0.3], values)
    with pytest.raises(fi.FracinvError, match="different units.*time_unit="):
        fi.read_sensors([near, far], positions=PLACES)
    bare = fi.read_sensors(saved("1 5\n2 7\n", "B.txt"), positions=PLACES)
    check(bare, [1, 2], [[5], [7]], [PLACES["B"]])


def test_a_log_may_go_on_in_another_file(saved):
    logs = [saved("time,A,B\n1,5,6\n", "monday.csv"), saved("time,B,A\n2,8,7\n", "tuesday.csv")]
    check(fi.read_sensors(logs, positions=PLACES), [1, 2], [[5, 6], [7, 8]])


def test_months_and_depths(saved):
    data = fi.read_sensors(saved("month depth temp\n1 .5 5\n2 .5 7\n1 3 6\n2 3 8"))
    check(data, [1, 2], [[5, 6], [7, 8]], [[0.5], [3]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,x,value,battery\n1,.3,<0.1,3.3\n2,.3,<0.1,3.2\n3,.3,0.5,3.1", "Name the column"),
        ("time,x,lead,battery\n1,.3,BDL,3.3\n2,.3,BDL,3.2", "Name the column"),
        ("value,time,x\n1,1,.3\n2,2,.3\n3,3,.3\n4,4,.3\n<0.1,5,.3", "Line 6.*missing="),
        ("time,A (0.3),B (0.5)\n1,1,<0.1\n2,3,<0.1\n3,5,0.3", "Line 2.*'<0.1' is not a number"),
        ('x,"t=500","t=1,000"\n0.3,1.5,2.5\n0.5,4.5,5.5', "may be 1000 or 1"),
        ("time,Tc(1),Tc(3)\n1,2,3", "'Tc.1.' has no position"),
        ("time,Air (1),Wall (2)\n1,2,3", "has no position"),
        ("time,x,u\n1,0,5 V\n2,0,6 V\n3,0,7 mV", "'7 mV' is not in V"),
        ("time,x,u\n2025-03-04 09:00,0,5", "start="),
        ("timestamp,x,u\n1741078800,0,5", "epoch"),
        ("time,A (0.3)\n1,5\n1,6", "different readings"),
        (f"time,x,u\n1,0,{'9' * 400}\n2,0,1\n3,0,1", "Line 2, column 'u' is infinite"),
    ],
)
def test_a_doubtful_table_is_refused(saved, text, cause):
    with pytest.raises(fi.FracinvError, match=cause):
        fi.read_sensors(saved(text))


def test_a_named_decimal_mark_settles_the_times(saved):
    path = saved('x,"t=500","t=1,000"\n0.3,1.5,2.5\n0.5,4.5,5.5')
    assert fi.read_sensors(path, decimal=".").times.tolist() == [500, 1000]


def test_a_moving_sensor_is_refused_before_it_fills_the_memory(saved):
    path = saved("time,x,u\n" + "".join(f"{k},{k}.5,1\n" for k in range(1, 4001)))
    tracemalloc.start()
    try:
        with pytest.raises(fi.FracinvError, match="nearly all gaps"):
            fi.read_sensors(path)
        assert tracemalloc.get_traced_memory()[1] < 8 * 4000**2 / 10
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "times",
    [
        np.array([1500, 60_000], "m8[ms]"),
        [timedelta(seconds=1.5), timedelta(minutes=1)],
        pd.to_timedelta(["1.5s", "1min"]),
        pd.Series(pd.to_timedelta(["1.5s", "1min"])),
        list(pd.to_timedelta(["1.5s", "1min"])),
    ],
)
def test_time_differences_are_seconds(times):
    assert fi.SensorData(times, [0.5], [[1], [2]]).times.tolist() == [1.5, 60]
    assert fi.Series(times, [1, 2]).times.tolist() == [1.5, 60]


@pytest.mark.parametrize(
    ("times", "cause"), [(np.array(["2025"], "M8"), "dates"), (np.array(["NaT"], "m8[s]"), "NaN")]
)
def test_dates_are_no_times(times, cause):
    with pytest.raises(fi.FracinvError, match=cause):
        fi.SensorData(times, [0.5], [[1]])


@pytest.mark.parametrize(
    ("point", "size", "cause"),
    [(0.5, 1e200, "another unit"), (0.5, 1e-200, "another unit"), (1e200, 1, "outside the mesh")],
)
def test_numbers_too_large_to_square_are_refused(point, size, cause):
    solver = fi.BayesianSolver(fi.ForwardModel(fi.GalerkinP1(fi.Mesh.interval(4)), 1))
    with pytest.raises(fi.FracinvError, match=cause):
        solver.solve(fi.SensorData([1, 2], [point], [[size], [size]]))
