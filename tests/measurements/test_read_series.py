import pytest

import fracinv as fi
from fracinv.measurements.files.logs import is_log, read_series


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("time,value\n0,1.5\n0.5,-2\n2,4\n", None),
        ("0 1.5\n0.5 -2\n2 4\n", None),
        ("# time (d), head (m)\n0 1.5\n0.5 -2\n2 4\n", None),
        ("Logger 7\n\nT [°C];Zeit [s]\n4;2\n1,5;0\n-2;0,5\n", None),
        ("month\ttop\tbottom\n0\t1.5\t7\n0.5\t-2\t7\n1\t\t7\n2\t4\t7\n", "top"),
        (",day,level\n0,0,1.5\n1,0.5,-2\n2,0.5,-2\n3,2,4\n", None),
        ("time,u\n0 s,1.5 K\n0.5 s,-2 K\n2 s,4 K\n", None),
        ("time,u\n0 days 00:00:00,1.5\n0 days 00:00:00.5,-2\n0 days 00:00:02,4\n", None),
        ('"time\n(s)",u\n0,1.5\n0.5,-2\n2,4\n', None),
        ('"time;u"\n"0;1,5"\n"0,5;-2"\n"2;4"\n', None),
        ("time,value,std\n0,1.5,0.1\n0.5,-2,0.1\n2,4,0.1\n", None),
    ],
)
def test_a_log_is_read_however_it_was_saved(saved, text, name):
    assert read_series(saved(text), name) == fi.Series([0, 0.5, 2], [1.5, -2, 4])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,a,b\n0,1,2\n1,2,3\n", "several value columns"),
        ("time,a\n0,1\n1,2\n1,3\n", "Lines 3 and 4 give different values at the time 1"),
        ("time,a\n0,1\n,2\n2,3\n", "Line 3, column 'time' has no value"),
        ("time,a\n0,1\n1,inf\n", "Line 3, column 'a' is infinite"),
        ("x,u\n0,1\n1,2\n", "No column holds the times"),
        ("date,a,b\n2024-01-01,1,5\n2024-01-02,2,6\n", "several value columns"),
        ("date,a\n2024-01-01,1\n2024-01-02,2\n", "start="),
        ("1.5\n2.5\n", "No column holds the times"),
    ],
)
def test_a_doubtful_log_is_refused(saved, text, cause):
    with pytest.raises(fi.FracinvError, match=cause):
        read_series(saved(text))


@pytest.mark.parametrize(
    ("header", "answer"), [("t,T", True), ("x,T", False), ("node,T", None), ("", None)]
)
def test_only_a_header_tells_a_log_from_a_field(saved, header, answer):
    assert is_log(saved(f"{header}\n0,1.5\n1,2.5\n2,3.5\n")) is answer


def test_a_log_takes_stamps_and_marks(saved):
    path = saved("RECORD,date,u\n7,2025-03-03,1\n8,2025-03-04,ERR\n9,2025-03-06,3\n")
    found = fi.read_series(path, start="2025-03-04", time_unit="d", missing="ERR", steps=True)
    assert found == fi.Series([-1, 2], [1, 3], steps=True)
    assert is_log(path)


def test_the_battery_never_stands_in(saved):
    with pytest.raises(fi.FracinvError, match="several value columns"):
        read_series(saved("time,level,battery\n0,,3.3\n1,,3.2\n"))
