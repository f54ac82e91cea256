"""Tables whose plain reading would be wrong: split stamps, mixed units and numbered rows."""

import numpy as np
import pytest

import fracinv as fi

START = {"start": "2025-03-14 09:00"}


@pytest.mark.parametrize(
    ("text", "options", "times"),
    [
        ("Time (mm:ss),T\n00:30,1.5\n01:00,2.5\n", {}, [30, 60]),
        ("Time [min:s],T\n58:00.5,1.5\n61:30,2.5\n", {}, [3480.5, 3690]),
        ("Time (hh:mm:ss),T\n09:30,1.5\n10:00,2.5\n", START, [1800, 3600]),
        ("Date,Time,Half,T\n3/14/25,11:00,AM,1.5\n3/14/25,1:00,PM,2.5\n", START, [7200, 14400]),
        (
            "Time,ms,T\n2025/03/14 09:00:01,50,1.5\n2025/03/14 09:00:01,900,2.5\n",
            START,
            [1.05, 1.9],
        ),
        ("Time,ms,T\n09:00:01.25,250,1.5\n09:00:02.00,0,2.5\n", START, [1.25, 2]),
        ("TIMESTAMP,T\n202503140950,1.5\n202503141000,2.5\n", START, [3000, 3600]),
        ("time,T\n20250331,1.5\n20250401,2.5\n", {"start": "2025-03-31"}, [0, 86400]),
        ("time,T\n20250331,1.5\n20250401,2.5\n", {}, [20250331, 20250401]),
        ("time,T,Host Connected,Stopped\n0,1.5,,\n1,,Logged,\n2,2.5,,Logged\n", {}, [0, 2]),
        ("X_Value,A,X_Value,B\n0,7.5,0.1,1.5\n1,8.5,1.1,2.5\n", {"name": "B"}, [0.1, 1.1]),
        ("Decimal_Separator\t,\n\nX_Value\tA\n1,000\t1,500\n2,000\t2,500\n", {}, [1, 2]),
        ("time,sensor,value,unit\n0,A,1.5,K\n1,A,2.5,K\n2,A,,-\n", {}, [0, 1]),
    ],
)
def test_a_log_has_its_true_times(saved, text, options, times):
    series = fi.read_series(saved(text), **options)
    np.testing.assert_allclose(series.times, times, rtol=1e-10)
    assert series.values.tolist() == [1.5, 2.5]


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("time,T\n00:10,1.5\n00:20,2.5\n", {"start": "23:55"}, "the day after start"),
        ("time,T\n202503140950,1.5\n202503141000,2.5\n", {"start": 202503140900}, "time stamps"),
        ("time,tz_cd,u\n10:30,EDT,1.5\n11:15,EST,2.5\n", START, "changes the zone"),
        ("Time (mm:ss),T\n59:30,1.5\n1:00:00,2.5\n", {}, "Line 3.*not mm:ss"),
        ("time,sensor,value\n0,A,1.5\n1,B,2.5\n", {}, "Line 3.*'B' after 'A'"),
        ("time,T,unit\n0,20.5,C\n1,70.5,F\n", {}, "Line 3.*'F' after 'C'"),
        ("time,T\n0,1.5\n1,2.5\n2,3.5\n3,4.5\n4;5.5\n", {}, "Line 6"),
    ],
)
def test_a_doubtful_log_is_refused(saved, text, options, cause):
    with pytest.raises(fi.FracinvError, match=cause):
        fi.read_series(saved(text), **options)


@pytest.mark.parametrize(
    ("text", "options", "doubt"),
    [
        ("time,T\n12:50,1.5\n12:59,2.5\n01:10,3.5\n", START, "add AM and PM"),
        ("time (months),T\n0,1.5\n2,2.5\n", {"time_unit": "d"}, "are not converted"),
    ],
)
def test_doubtful_times_draw_a_warning(saved, text, options, doubt):
    with pytest.warns(fi.FracinvWarning, match=doubt):
        fi.read_series(saved(text), **options)


def test_positions_in_a_list_follow_the_rows(saved):
    def read(numbers):
        text = "time,sensor,value\n" + "".join(f"0,T{k},{k}\n" for k in numbers)
        return fi.read_sensors(saved(text), positions=numbers)

    data = read([1, 2, 10])
    assert data.points.ravel().tolist() == data.values.ravel().tolist() == [1, 2, 10]
    with pytest.raises(fi.FracinvError, match="positions by name"):
        read([2, 10, 1])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,x (m),y (mm),T\n0,0.1,200,2.5\n", r"different units \('m', 'mm'\)"),
        ("time,x,y,T\n0,1 cm,20 mm,2.5\n", r"different units \('cm', 'mm'\)"),
        ("time,T (x=5 cm),T (x=0.5 m)\n0,1.5,2.5\n", r"different units \('cm', 'm'\)"),
        ("time,x,quantity,value\n0,0.5,T,20.5\n1,0.5,RH,55.5\n", "'RH' after 'T'"),
    ],
)
def test_sensors_of_mixed_kinds_are_refused(saved, text, cause):
    with pytest.raises(fi.FracinvError, match=cause):
        fi.read_sensors(saved(text))


def test_a_snapshot_is_not_mirrored_or_stretched(saved):
    space = fi.GalerkinP1(fi.Mesh([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]]))
    rows = "0,0,1.5\n0,1,2.5\n1,0,3.5\n"
    values = fi.read_field(saved("Northing,Easting,T\n" + rows), space, "T")
    assert values.tolist() == [1.5, 2.5, 3.5]
    with pytest.raises(fi.FracinvError, match="different units"):
        fi.read_field(saved("x_m,y_mm,T\n" + rows), space)


def test_arrays_may_have_stamps_and_points(tmp_path):
    times = np.array(["2025-03-14T09:00", "2025-03-14T09:01", "2025-03-14T09:03"], "M8[ns]")
    values = np.arange(6.0).reshape(3, 2)
    np.savez(tmp_path / "run.npz", times=times, values=values, points=[[0.2, 0.3], [0.6, 0.7]])
    data = fi.read_sensors(tmp_path / "run.npz", **START)
    assert data.times.tolist() == [0, 60, 180]
    assert data.values.tolist() == values.tolist()


def test_row_numbers_are_no_pixels(saved):
    rows = "1,20.5,21.5\n2,22.5,23.5\n3,24.5,25.5\n"
    data = fi.read_frames(saved("Row,C1,C2\n" + rows), [1], (0, 2, 0, 3))
    assert data.values.tolist() == [[20.5, 21.5, 22.5, 23.5, 24.5, 25.5]]
    with pytest.raises(fi.FracinvError, match="may number the rows"):
        fi.read_frames(saved(rows), [1], (0, 2, 0, 3))


def test_pixels_that_a_picture_marks_as_empty_are_missing(tmp_path):
    tifffile = pytest.importorskip("tifffile")
    pixels = np.array([[7, 0], [8, 9]], "u2")
    tifffile.imwrite(tmp_path / "a.tif", pixels, extratags=[(42113, "s", 0, "0", True)])
    assert fi.read_frames(tmp_path / "a.tif", [1], (0, 2, 0, 2)).values.tolist() == [[7, 8, 9]]


def test_a_formula_without_its_result_draws_a_warning(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in [["time", "T"], [0, 1.5], [1, "=B2+1"], [2, 3.5]]:
        book.active.append(row)
    book.save(tmp_path / "log.xlsx")
    with pytest.warns(fi.FracinvWarning, match="no stored result"):
        assert fi.read_series(tmp_path / "log.xlsx") == fi.Series([0, 2], [1.5, 3.5])


def test_the_serial_dates_of_a_spreadsheet_are_no_elapsed_times(saved):
    path = saved("time,value\n45720.375,1.5\n45720.5,2.5\n")
    with pytest.raises(fi.FracinvError, match="dates as numbers"):
        fi.read_series(path, start="2025-03-04 09:00:00")


@pytest.mark.parametrize(
    "clocks", [("23:00", "22:00", "01:00", "02:00"), ("02:00", "01:00", "23:00", "22:00")]
)
def test_midnight_is_not_guessed_in_a_log_out_of_order(saved, clocks):
    path = saved("time,value\n" + "".join(f"{clock},1.5\n" for clock in clocks))
    with pytest.raises(fi.FracinvError, match="jump by over 12 hours"):
        fi.read_series(path, start="21:00:00")
