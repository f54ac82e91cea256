"""Terms that could be taken in silence for something else."""

import pytest

import fracinv as fi


def test_regions_that_overlap_must_agree():
    line = fi.Mesh.interval(4)
    mesh = fi.Mesh(line.points, line.cells, regions={"a": [0, 1, 2], "b": [2, 3]})
    with pytest.raises(fi.FracinvError, match="'b' overlaps another with a different capacity"):
        fi.GalerkinP1(mesh, capacity={"a": 1, "b": 2})
    assert fi.GalerkinP1(mesh, capacity={"a": 2, "b": 2}).mass.sum() == pytest.approx(2)


def test_a_delta_just_beyond_the_axis_is_outside():
    space = fi.GalerkinP1(fi.Mesh.rectangle(4, 4), symmetry="axial")
    with pytest.raises(fi.FracinvError, match="lies outside the mesh"):
        space.project(fi.Delta([-1e-4, 0.4]))
