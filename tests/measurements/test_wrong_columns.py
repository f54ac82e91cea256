"""A neighbouring column, or another time, is never returned in place of the one that is meant."""

import pytest

import fracinv as fi
from tests.support import quietly


@pytest.mark.parametrize(
    "text",
    [
        "time,T_zone,battery\n0,,12.5\n1,,12.4\n2,,12.3\n",
        "time,zone 1,battery\n0,<0.1,12.5\n1,<0.1,12.4\n2,<0.1,12.3\n",
        "0,ERR,12.5\n1,ERR,12.4\n2,ERR,12.3\n",
        "time,sample,battery\n0,21,12.5\n1,25,12.4\n2,22,12.3\n",
    ],
)
def test_a_log_is_never_the_battery(tmp_path, text):
    path = tmp_path / "log.csv"
    path.write_text(text)
    try:
        first = quietly(fi.read_series, path).values[0]
    except fi.FracinvError:
        first = None
    assert first in (None, 21)


@pytest.mark.parametrize(
    "head",
    ["x,u_t=0.2", "# Solution time: 0.2\nx,u", "# Time (s): 0.2\nx,u", "# alpha=0.5 t=0.2\nx,u"],
)
def test_a_table_of_another_time_is_refused(tmp_path, head):
    path = tmp_path / "u.csv"
    path.write_text(f"{head}\n0,0\n0.5,7\n1,0\n")
    space = fi.GalerkinP1(fi.Mesh.interval(2))
    assert fi.read_field(path, space, time=0.2)[1] == 7
    with pytest.raises(fi.FracinvError, match=r"0\.2"):
        fi.read_field(path, space, time=0.7)
