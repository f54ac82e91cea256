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


@pytest.mark.parametrize("flags", [("G", "X"), (0, 1)])
def test_flags_of_unknown_meaning_are_refused(saved, flags):
    path = saved("time,u,status\n1,5.5,{}\n2,6.5,{}\n".format(*flags))
    with pytest.raises(fi.FracinvError, match="'status' flags.*missing=.*columns="):
        fi.read_series(path)
    assert fi.read_series(path, columns=["u"]).values.tolist() == [5.5, 6.5]
    with pytest.warns(fi.FracinvWarning, match="marks 1 point"):
        assert fi.read_series(path, missing=flags[1]).values.tolist() == [5.5]


def test_a_flag_in_a_snapshot(saved):
    path = saved("x,u,status\n0,5,OK\n.5,0,FAULT\n1,7,OK\n")
    with pytest.warns(fi.FracinvWarning, match="'status' marks 1 point"):
        found = fi.read_field(path, fi.GalerkinP1(fi.Mesh.interval(2)))
    np.testing.assert_equal(found, [5, NAN, 7])
