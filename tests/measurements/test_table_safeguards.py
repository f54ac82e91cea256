"""Pictures and logs whose places or times would be wrong, were they not refused."""

import numpy as np
import pytest
import tifffile

import fracinv as fi


def test_a_picture_that_is_marked_as_turned_is_refused(tmp_path):
    upside_down = ("Orientation", "H", 1, 3, True)
    tifffile.imwrite(tmp_path / "a.tif", np.eye(2), extratags=[upside_down])
    with pytest.raises(fi.FracinvError, match="turned or mirrored"):
        fi.read_frames(tmp_path / "a.tif", [1], (0, 1, 0, 1))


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
