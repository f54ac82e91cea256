import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from scipy.sparse.linalg import spsolve

import fracinv as fi
from examples.isoparametric import IsoparametricP2
from fracinv.discretization.base import system_of
from fracinv.discretization.functionals import integral_weights
from tests.support import last_order, responses, shuffled


class Quadratic(fi.Discretization):
    element = skfem.ElementTriP2()


class Wedge(fi.GalerkinP1):
    """A plate whose thickness is 1 + x."""

    def assemble_mass(self):
        return skfem.BilinearForm(lambda u, v, w: (1 + w.x[0]) * u * v).assemble(self.fe_basis)

    def assemble_stiffness(self):
        form = skfem.BilinearForm(lambda u, v, w: (1 + w.x[0]) * (u.grad * v.grad).sum(axis=0))
        return form.assemble(self.fe_basis)


def graded(dim, n, size=1.0, offset=0.0):
    grid = (fi.Mesh.interval, fi.Mesh.rectangle, fi.Mesh.box)[dim - 1](*[n] * dim)
    points = offset + size * np.expm1(grid.points) / np.expm1(1)
    return fi.Mesh(points, grid.cells, boundaries=dict(grid.boundaries))


def steady(space, source):
    """Solve with the space's Dirichlet values, by SciPy."""
    u = np.array(system_of(space).boundary.values)
    load = space.mass @ space.interpolate(source) - space.stiffness @ u
    load += system_of(space).boundary.ambient_load
    free = space.free_dofs
    u[free] = spsolve(space.stiffness[free][:, free].tocsc(), load[free])
    return u


def exponential(x):
    return np.exp(x.sum(axis=0))


@pytest.mark.parametrize("kind", [fi.GalerkinP1, fi.LumpedMassP1, Quadratic])
def test_averages_carry_the_radius_but_not_the_capacity(kind):
    grid = shuffled(fi.Mesh.rectangle(4, 3))[0]
    core = grid.points[grid.cells, 0].mean(axis=1) < 0.5
    mesh = fi.Mesh(grid.points, grid.cells, regions={"core": core, 7: ~core})
    space = kind(mesh, symmetry="axial", capacity={"core": 50, 7: 1})
    radius = space.dof_points[:, 0]
    rows = space.averages(["core", 7, None])
    assert sp.issparse(rows)
    assert rows @ radius == pytest.approx([1 / 3, 7 / 9, 2 / 3])
    assert space.averages("core").shape == (1, space.n_dofs)
    assert integral_weights(system_of(space).dofs, "core") @ radius == pytest.approx(np.pi / 12)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_flux_of_a_linear_field_is_exact_with_a_tensor_far_from_the_origin(dim):
    tensor = 40 * (np.eye(dim) + 0.3)
    slope = np.array([3e3, -1e3, 2e3][:dim])
    space = fi.GalerkinP1(graded(dim, 3, 2e-3, 1000), diffusivity=tensor, reaction=1e9)
    fluxes = space.fluxes(["left", "right", None]) @ (300 + (space.dof_points - 1000) @ slope)
    through = (tensor @ slope)[0] * 2e-3 ** (dim - 1)
    assert fluxes / through == pytest.approx([-1, 1, 0], abs=1e-7)


@pytest.mark.parametrize(
    ("kind", "dim", "n"),
    [(fi.GalerkinP1, 1, 32), (fi.GalerkinP1, 2, 16), (Quadratic, 2, 16), (fi.LumpedMassP1, 3, 6)],
)
def test_fluxes_converge_at_second_order(kind, dim, n):
    errors = []
    for cells in (n, 2 * n):
        space = kind(graded(dim, cells), boundary=fi.Dirichlet(exponential))
        found = space.fluxes(["left", "right"]) @ steady(space, lambda x: -dim * exponential(x))
        errors.append(np.abs(found / np.expm1(1) ** (dim - 1) / [-1, np.e] - 1).max())
    assert 1.8 < last_order(errors) < 2.5


def test_a_subclass_brings_its_own_stiffness():
    errors = []
    for n in (16, 32):
        space = Wedge(graded(2, n), boundary=fi.Dirichlet(exponential))
        u = steady(space, lambda x: -(2 + 1 / (1 + x[0])) * exponential(x))
        found = space.fluxes(["left", "right"]) @ u
        errors.append(np.abs(found / np.expm1(1) / [-1, 2 * np.e] - 1).max())
    assert 1.8 < last_order(errors) < 2.5


def test_the_flux_out_of_a_cooling_sphere():
    times = [0.01, 0.3]
    exact = -4 * np.pi * responses(np.array([np.pi**2]), 0.6, times)[0][:, 0]
    errors = []
    for n in (40, 80):
        space = fi.GalerkinP1(fi.Mesh.interval(n), symmetry="spherical")
        u = fi.ForwardModel(space, 0.6).solve(times, lambda x: np.sinc(x[0]))
        axis, surface = space.fluxes(["left", "right"]) @ u.T
        assert not axis.any()
        errors.append(np.abs(surface / exact - 1).max())
    assert 1.8 < last_order(errors) < 2.2


def test_fluxes_return_what_the_conditions_prescribe():
    boundary = {"left": fi.Neumann(3), "right": fi.Robin(2, 290), "top": fi.Neumann()}
    space = fi.GalerkinP1(graded(2, 24), boundary=boundary | {"bottom": fi.Neumann()})
    u = fi.ForwardModel(space, 0.7).solve([0.5], 300)
    left, right, top = (space.fluxes(["left", "right", "top"]) @ u.T)[:, 0]
    assert left == pytest.approx(3, rel=5e-3)
    assert right == pytest.approx(2 * (290 - space.evaluate(u[0], [[1, 0.5]])[0]), rel=5e-3)
    assert top == 0


def test_a_fin_whose_held_end_meets_a_cooled_face():
    """The gradient is singular where they meet. The series is that of separated variables."""
    roots = np.pi * np.arange(20_000)
    phases = np.ones(len(roots))
    for _ in range(100):
        phases = np.arctan(2 / (roots + phases))
    roots += phases
    exact = (2 * np.sin(roots) ** 2 * np.tanh(roots) / (roots + np.sin(2 * roots) / 2)).sum()
    boundary = {"left": fi.Dirichlet(301), "top": fi.Robin(2, 300)}
    boundary |= {"right": fi.Neumann(), "bottom": fi.Neumann()}
    errors = []
    for n in (16, 32):
        space = fi.GalerkinP1(fi.Mesh.rectangle(n, n), boundary=boundary)
        found = space.fluxes(["left", "top"]) @ steady(space, 0)
        errors.append(np.abs(found / [exact, -exact] - 1).max())
    assert 1.4 < last_order(errors) < 2
    assert errors[1] < 2e-3


def test_refusals():
    grid = fi.Mesh.interval(4)
    space = fi.GalerkinP1(fi.Mesh(grid.points, grid.cells, boundaries={"middle": [[2]]}))
    with pytest.raises(fi.FracinvError, match="through the inside"):
        space.fluxes("middle")
    with pytest.raises(fi.FracinvError, match="no region 'core'"):
        space.averages("core")
    with pytest.raises(fi.FracinvError, match="name of a region"):
        space.averages([])
    with pytest.raises(fi.FracinvError, match="refine the mesh"):
        fi.GalerkinP1(fi.Mesh.rectangle(4, 1), boundary=fi.Robin(1, 300)).fluxes(None)


def coated(dim):
    """Two films, each one cell thick, on the left of a wall."""
    plain = fi.Mesh.interval(9) if dim == 1 else fi.Mesh.rectangle(9, 4)
    points = plain.points.copy()
    points[:, 0] = np.interp(points[:, 0], [0, 1 / 9, 2 / 9, 1], [0, 0.02, 0.1, 1])
    layer = np.searchsorted([0.02, 0.1], points[plain.cells, 0].mean(axis=1))
    regions = {name: layer == k for k, name in enumerate(["film", "glue", "wall"])}
    return fi.Mesh(points, plain.cells, regions=regions, boundaries=plain.boundaries)


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("face", [fi.Dirichlet(280), fi.Robin(7, 280)])
def test_the_flux_beside_a_heated_film(dim, face):
    mesh = coated(dim)
    boundary = dict.fromkeys(mesh.boundaries, fi.Neumann()) | {"left": face}
    space = fi.GalerkinP1(mesh, capacity={"film": 50, "glue": 3, "wall": 1}, boundary=boundary)
    u = fi.ForwardModel(space, 1).solve(1e6, 280, {"film": 100, "glue": 12.5})
    assert space.fluxes("left") @ u == pytest.approx(-3, rel=0.01)


def test_the_flux_into_a_held_inner_curve():
    plain = fi.Mesh.rectangle(10, 4)
    line = np.flatnonzero(np.isclose(plain.points[:, 0], 0.4))
    boundaries = {**plain.boundaries, "drain": np.c_[line[:-1], line[1:]]}
    held = {"left": fi.Dirichlet(3), "right": fi.Dirichlet(4), "drain": fi.Dirichlet(1)}
    closed = {"top": fi.Neumann(), "bottom": fi.Neumann()}
    mesh = fi.Mesh(plain.points, plain.cells, boundaries=boundaries)
    space = fi.GalerkinP1(mesh, boundary=held | closed)
    u = fi.ForwardModel(space, 1).solve(100.0)
    assert space.fluxes(list(held)) @ u == pytest.approx([5, 5, -10])


def test_quadratic_elements_read_the_flux_of_a_decaying_mode_within_one_layer():
    space = IsoparametricP2(fi.Mesh.rectangle(8, 8))
    mode = space.interpolate(lambda x: np.sin(np.pi * x).prod(axis=0))
    assert space.fluxes(["left", None]) @ mode == pytest.approx([-2, -8], rel=0.03)
