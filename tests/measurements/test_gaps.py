"""Marks and flags that stand for a missing reading."""

import numpy as np
import pytest

import fracinv as fi

NAN = np.nan


def log(*values):
    return "time,u\n" + "".join(f"{k},{value}\n" for k, value in enumerate(values))


@pytest.mark.parametrize("level", [0, 20.5, -3.25, 3.1e-9])
@pytest.mark.parametrize(
    "mark", [-999, -999.9, -9999999, -32768, 65535, -2147483648, -3.4028235e38, 1e30, 9.96921e36]
)
def test_a_mark_is_no_reading(saved, level, mark):
    with pytest.warns(fi.FracinvWarning, match="1 time.*taken as missing"):
        series = fi.read_series(saved(log(level, mark, level)))
    assert series == fi.Series([0, 2], [level, level])


@pytest.mark.parametrize(
    "values",
    [
        (0, 5000, 0),
        (0, 1e7, 0),
        (0, -1000, 0),
        (1013.2, 999.9, 998.1),
        (-1200, -999, -800),
        (1e30, 2e30, 3e30, 4e30),
    ],
)
def test_a_true_pulse_is_kept(saved, values):
    assert fi.read_series(saved(log(*values))).values.tolist() == list(values)


@pytest.mark.parametrize(("level", "mark"), [(20, 999), (101325, 9999), (5, -99.9), (0, 1e20)])
def test_the_user_settles_what_may_be_a_mark_or_a_pulse(saved, level, mark):
    path = saved(log(level, mark, level))
    with pytest.raises(fi.FracinvError, match="far from the other readings.*missing="):
        fi.read_series(path)
    assert fi.read_series(path, missing=mark)(1) == level
    assert fi.read_series(path, missing="nan")(1) == mark


@pytest.mark.parametrize(
    ("text", "options", "values"),
    [
        ("time,A,B,quality\n1,5,6,Good\n2,0,0,Bad\n", {}, [[5, 6], [NAN, NAN]]),
        ("time,A,B,Zustand\n1,5,6,ok\n2,0,0,FEHLER\n", {}, [[5, 6], [NAN, NAN]]),
        ("time,A,B,B_flag\n1,5,6,\n2,7,0,invalid\n", {}, [[5, 6], [7, NAN]]),
        ("time,A,QC,B,QC\n1,0,fail,6,pass\n2,7,pass,8,pass\n", {}, [[NAN, 6], [7, 8]]),
        ("time,A,B,flag\n1,5,6,G\n2,0,0,X\n", {"missing": "X"}, [[5, 6], [NAN, NAN]]),
        (
            "time,A,B,C,status\n1,5,6,1,OK\n2,0,0,1,ERR\n",
            {"columns": ["A", "B"]},
            [[5, 6], [NAN, NAN]],
        ),
    ],
)
def test_a_flag_disowns_its_readings(saved, text, options, values):
    with pytest.warns(fi.FracinvWarning, match="marks 1 point"):
        data = fi.read_sensors(saved(text), positions=[0.2, 0.4], **options)
    np.testing.assert_equal(data.values, values)


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [("status", "G", "X"), ("valid", 1, 0), ("outlier", False, True), ("Grade", "Good", "Poor")],
)
def test_flags_of_unknown_meaning_are_refused(saved, name, good, bad):
    path = saved(f"time,u,{name}\n1,0,{good}\n2,1,{bad}\n")
    with pytest.raises(fi.FracinvError, match=f"'{name}' flags.*missing=.*columns="):
        fi.read_series(path)
    for cure in ({"columns": ["u"]}, {"missing": f"{name}="}):
        assert fi.read_series(path, **cure).values.tolist() == [0, 1]
    with pytest.warns(fi.FracinvWarning, match="marks 1 point"):
        assert fi.read_series(path, missing=f"{name}={bad}").values.tolist() == [0]


def test_a_known_flag_does_not_vouch_for_the_others(saved):
    with pytest.raises(fi.FracinvError, match="'OPEN'"):
        fi.read_series(saved("time,T,status\n1,20,OK\n2,0,FAULT\n3,1372,OPEN\n"))


@pytest.mark.parametrize(
    ("rest", "options"),
    [("A,A_status\n1,5,0,bad\n2,6,1,ok", {"columns": ["u"]}), ("Pump status\n1,5,on\n2,6,off", {})],
)
def test_the_flag_of_something_else_is_ignored(saved, rest, options):
    assert fi.read_series(saved(f"time,u,{rest}"), **options).values.tolist() == [5, 6]


def test_a_flag_in_a_snapshot(saved):
    path = saved("x,u,status\n0,5,OK\n.5,0,FAULT\n1,7,OK\n")
    with pytest.warns(fi.FracinvWarning, match="'status' marks 1 point"):
        found = fi.read_field(path, fi.GalerkinP1(fi.Mesh.interval(2)))
    np.testing.assert_equal(found, [5, NAN, 7])
