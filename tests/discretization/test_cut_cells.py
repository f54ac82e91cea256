"""Coefficients that jump inside cells."""

import numpy as np
import pytest
import skfem

import fracinv as fi
from examples.isoparametric import IsoparametricP2
from tests.mesh.test_cells import sector


@pytest.mark.parametrize("contrast", [1e-4, 300])
@pytest.mark.parametrize(
    ("mesh", "normal", "tolerance"),
    [
        (fi.Mesh.interval(13), [1], 1e-5),
        (fi.Mesh.rectangle(13, 5), [1, 0], 1e-5),
        (fi.Mesh.from_skfem(skfem.MeshQuad().refined(4)), [1, 0], 1e-5),
        (fi.Mesh.rectangle(30, 30), [0.96, 0.28], 0.04),
        (fi.Mesh.box(7, 3, 3), [1, 0, 0], 1e-5),
    ],
)
def test_a_layer_has_its_resistance(mesh, normal, tolerance, contrast):
    def depth(x):
        return np.tensordot(normal, x, 1)

    def diffusivity(x):
        return np.where(np.abs(depth(x) - 0.52) < 0.09, contrast, 1)

    def steady(x):
        return depth(x) + (1 / contrast - 1) * (depth(x).clip(0.43, 0.61) - 0.43)

    space = fi.GalerkinP1(mesh, diffusivity=diffusivity, boundary=fi.Dirichlet(steady))
    exact = space.interpolate(steady)
    assert fi.ForwardModel(space, 1).solve(1e9) == pytest.approx(exact, abs=tolerance * exact.max())


def test_a_capacity_has_its_integral():
    space = fi.GalerkinP1(fi.Mesh.rectangle(6, 6), capacity=lambda x: 1 + 99 * (x[0] < 0.37))
    assert space.mass.sum() == pytest.approx(1 + 99 * 0.37)


def test_a_jump_along_curved_edges_cuts_no_cell():
    mesh = sector(skfem.MeshTri2, 2).to_skfem()
    mesh = mesh.with_subdomains(
        {"in": lambda x: np.hypot(*x) < 1.45, "out": lambda x: np.hypot(*x) > 1.45}
    )
    by_region, by_function = (
        IsoparametricP2(fi.Mesh.from_skfem(mesh), diffusivity=k).stiffness
        for k in ({"in": 1e-6, "out": 1}, lambda x: np.where(np.hypot(*x) < 1.5, 1e-6, 1))
    )
    assert abs(by_function - by_region).max() < 1e-12
