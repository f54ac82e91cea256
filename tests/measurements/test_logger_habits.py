"""Tables whose plain reading would be wrong: split stamps, mixed units and numbered rows."""

import numpy as np
import pytest

import fracinv as fi

START = {"start": "2025-03-14 09:00"}
IN_UTC = {"start": "2025-03-14 09:00Z"}
BY_NAME = {"start": "2025-03-14", "name": "Peil"}
FORMATTED = START | {"time_format": "%a %d %b %Hh%M"}
BY_DAY_OF_YEAR = START | {"time_format": "%Y %j %H%M"}


def log(*times):
    return "time,T\n" + "".join(f"{time},{k}.5\n" for k, time in enumerate(times))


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
        ("Time,10 ms,T\n09:00:01,5,1.5\n09:00:01,90,2.5\n", START, [1.05, 1.9]),
        ("Time,Subseconds,T\n09:00:01,0.25,1.5\n09:00:02,0,2.5\n", START, [1.25, 2]),
        ("time,T\n20250314T0930Z,1.5\n20250314T1000Z,2.5\n", IN_UTC, [1800, 3600]),
        ("time (utc - 3:30),T\n2025-03-14 06:00,1.5\n2025-03-14 07:00,2.5\n", IN_UTC, [1800, 5400]),
        ("minutes,t\n3,1.5\n8,2.5\n", {}, [3, 8]),
        ("t [°F],t [s]\n1.5,3\n2.5,8\n", {}, [3, 8]),
        ("time,T\n(h),(K)\n1,1.5\n2,2.5\n", {"time_unit": "min"}, [60, 120]),
        ("time,T\n3e9,1.5\n9e9,2.5\n", {}, [3e9, 9e9]),
        ("time,T\n3e9,1.5\n3.1e9,2.5\n", {"start": 0}, [3e9, 3.1e9]),
        ("[Data]\n2\n2025/03/14 09:01  1.5\n2025/03/14 09:02  2.5\nEND\n", START, [60, 120]),
        ("site\ttime\tT\n5s\t20d\t14n\nW\t09:01\t1.5\nW\t09:02\t2.5\n", START, [60, 120]),
        ("Put,Dag,Peil,Noot,\nB,14-03-2025,1.5,,\nB,15-03-2025,2.5,,\n", BY_NAME, [0, 86400]),
        ('"time","T"\n"1",4,1.5\n"2",6,2.5\n', {}, [4, 6]),
        ("time\tT\n1\t4\t1.5\n2\t6\t2.5\n", {}, [4, 6]),
        ("Thermocouple type,K\ntime (s),T (°C)\n4,1.5\n6,2.5\n", {}, [4, 6]),
        ("Time..min.,T\n1,1.5\n2,2.5\n", {"time_unit": "s"}, [60, 120]),
        ("# Time unit: min\ntime,T\n1,1.5\n2,2.5\n", {"time_unit": "s"}, [60, 120]),
        (
            "time,T\n12/31,1.5\n01/01,2.5\n",
            {"start": "2024-12-31", "time_format": "%m/%d"},
            [0, 86400],
        ),
        ("time,T\n4,1.5,0\n6,2.5,1\n", {"columns": ["T"]}, [4, 6]),
        ("4,0,1.5\n6,1,2.5\n", {"columns": ["t", "pump", "T"], "name": "T"}, [4, 6]),
        ("time,x\nWhen,T\n4,1.5\n6,2.5\n", {"header": 2}, [4, 6]),
        ("time,a\n1,7\n\ntime,a,T\n4,7,1.5\n6,7,2.5\n", {"header": 4, "name": "T"}, [4, 6]),
        ("when,T\nFri 14 Mar 09h01,1.5\nFri 14 Mar 09h02,2.5\n", FORMATTED, [60, 120]),
        ("Y,D,HM,T\n2025,73,0901,1.5\n2025,73,0902,2.5\n", BY_DAY_OF_YEAR, [60, 120]),
        ("time;T\n09.01;1.5\n09.02;2.5\n", START | {"time_format": "%H.%M"}, [60, 120]),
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
        (log("12:50", "12:59", "01:10"), START, "backwards in line 4.*AM and PM"),
        (log(10, 20, 30, 40, 5, 15, 25), {}, "backwards in line 6"),
        (log(70, 60, 50, 65, 40, 30, 20), {}, "backwards in line 5"),
        (log(1.7e12, 1.7e12 + 500), {}, "epoch.*start="),
        ("date,T\n45720.375,1.5\n45720.5,2.5\n", {}, "epoch.*start="),
        ("time (months),T\n0,1.5\n2,2.5\n", {"time_unit": "d"}, "'months'.*cannot be converted"),
        ("t/dagen,T\n0,1.5\n2,2.5\n", {"time_unit": "s"}, "'dagen'.*cannot be converted"),
        ("time,T\ndagen,K\n0,1.5\n2,2.5\n", {"time_unit": "s"}, "'dagen'.*cannot be converted"),
        ("time (min),T\n0 s,1.5\n2 s,2.5\n", {}, "different units"),
        ("time,p [bar]\n0,1.5 kPa\n2,2.5 kPa\n", {}, "different units"),
        ("time (UTC+5.5),T\n2025-03-14 16:00,1.5\n", IN_UTC, "no zone"),
        ("time,T\n1,20,5\n2,21,5\n", {}, "3 cells.*2 names.*decimals.*header="),
        ("time,T\n1,20,5\n2,21,5\n", {"columns": ["T"]}, "3 cells.*2 names"),
        ("time (10^3 s),T\n1,2.5\n", {"time_unit": "s"}, "cannot be converted"),
        ("time,T\n0,5,20,5\n1,5,21,5\n", {}, "4 cells.*2 names"),
        ("time,A,B\n1,2,3\ntime,B,A\n2,3,2\n", {"name": "A"}, "Line 3 is a second header.*header="),
        ("# t A\n1 2\n2 2\n# t B A\n3 3 2\n4 3 2\n5 3 2\n", {"name": "A"}, "second header"),
        (log("14 Mar 09h01", "14 Mar 09h02"), START, "time_format="),
        (log("Fri 14 Mar 09h01", "Fri 14 Mar"), FORMATTED, "Fri 14 Mar' does not match"),
        (log(1, 2), FORMATTED, "fit time_format="),
        (log(1, 2), {"header": 9}, "Line 9 is empty"),
        (log(1, 2), {"columns": "T"}, "a list of names"),
        ('<?xml version="1.0"?>\n<log><t>1</t><v>2</v></log>', {}, "XML"),
    ],
)
def test_a_doubtful_log_is_refused(saved, text, options, cause):
    with pytest.raises(fi.FracinvError, match=cause):
        fi.read_series(saved(text), **options)


@pytest.mark.parametrize(
    "times", [(1, 2, 3, 4, 5, 3, 4, 5, 6), (6, 5, 4, 3, 2, 1), (3, 1, 5, 2, 6, 4)]
)
def test_rows_may_be_repeated_reversed_or_shuffled(saved, times):
    path = saved("time,T\n" + "".join(f"{time},{time}.5\n" for time in times))
    assert fi.read_series(path) == fi.Series(np.arange(1, 7), np.arange(1.5, 7))


def test_a_header_picks_one_of_two_tables(saved):
    path = saved("time,A\n1,2.5\n2,3.5\n\ntime,B,A\n3,0,4.5\n")
    with pytest.warns(fi.FracinvWarning, match="Line 5 starts another table"):
        assert fi.read_series(path, header=1) == fi.Series([1, 2], [2.5, 3.5])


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
        ("time,A x=1 (degC),B x=2 (K)\n0,20,293\n", r"different units \('K', '°C'\)"),
        ("time,A x=1,B x=2\ns,Deg C,Deg F\n0,20,68\n", "different units"),
        ("time,x=1 h_cm,x=2 h_ft\n0,20,68\n", "different units"),
        ("time,x,value,unit\n0,1,20,kPa\n0,2,3,psi\n", "different units"),
        ("x,unit,t=1,t=2\n1,m,2,3\n2,ft,4,5\n", "different units"),
        ("x,t=1,t=2\n1,2 m,30 cm\n2,4 m,50 cm\n", "different units"),
        ("time,x,y,T\ns,m,mm,K\n0,0.1,200,2.5\n", "coordinates are in different units"),
    ],
)
def test_sensors_of_mixed_kinds_are_refused(saved, text, cause):
    with pytest.raises(fi.FracinvError, match=cause):
        fi.read_sensors(saved(text))


@pytest.mark.parametrize(
    "header",
    ["A (°C),B [deg C],C (℃)", "T_B,T_C,T_F", "A (top),B (mid),C (m)", "A (W/m²),B (W/m^2),C"],
)
def test_spellings_of_one_unit_and_labels_agree(saved, header):
    data = fi.read_sensors(saved(f"time,{header}\n0,1,2,3\n"), positions=[1, 2, 3])
    assert data.values.tolist() == [[1, 2, 3]]


@pytest.mark.parametrize(
    "text",
    [
        "time,A_C,B_F\n0,1,2",
        "time,A/K,B in °C\n0,1,2",
        "time,A (mH2O),B (kPa)\n0,1,2",
        "time,A (m asl),B (feet)\n0,1,2",
        "time,A (l/s),B (m³/d)\n0,1,2",
        "time,A,unit,B,unit\n0,1,C,2,F",
        "Y_Unit_Label\tmM\tµM\nX0\t0\t0\nX_Value\tA\tB\n0\t1\t2",
    ],
)
def test_sensors_of_one_quantity_need_one_unit(saved, text):
    with pytest.raises(fi.FracinvError, match="readings are in different units"):
        fi.read_sensors(saved(text), positions=[1, 2])


def test_sensors_of_different_quantities_draw_a_warning(saved):
    with pytest.warns(fi.FracinvWarning, match="different quantities"):
        fi.read_sensors(saved("time,p (MPa),T (°C)\n0,1,2"), positions=[1, 2])


def test_a_name_in_another_case_or_form_is_the_same_sensor(saved):
    def read(*rows):
        text = "time,sensor,value\n" + "\n".join(rows)
        return fi.read_sensors(saved(text), positions=list(range(len({row[-1] for row in rows}))))

    assert read("1,Süd,5", "2,su\u0308d,5", "3,Süd,5", "4,Süd.,5").names == ("Süd",)
    assert read("1,A,5", "1,a,6", "2,A,5", "2,a,6").names == ("A", "a")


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


def test_wells_are_not_named_after_units(saved):
    data = fi.read_sensors(saved("time,W1,W2,K2\n1,0.5,1.5,2.5\n"), positions=[1, 2, 3])
    assert data.values.tolist() == [[0.5, 1.5, 2.5]]
