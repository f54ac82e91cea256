"""Each term of the equation against a closed form."""

import numpy as np
import pytest
import scipy.special
import skfem
from skfem.helpers import dot, grad

import fracinv as fi
from fracinv.discretization.base import system_of
from fracinv.forward.inputs import source_array, source_values
from tests.support import bump, distance, heater, last_order, responses, shuffled, sine

pytestmark = pytest.mark.filterwarnings("error")

BESSEL_ZERO = scipy.special.jn_zeros(0, 1)[0]
TENSOR = np.array([[3.0, 1.0], [1.0, 2.0]])


class Quadratic(fi.Discretization):
    def __init__(self, mesh, **options):
        super().__init__(mesh, **options)
        self.element = (skfem.ElementLineP2, skfem.ElementTriP2)[mesh.dim - 1]()


class OwnMass(fi.Discretization):
    def assemble_mass(self):
        return skfem.BilinearForm(lambda u, v, _: u * v).assemble(self.fe_basis)


class OwnStiffness(OwnMass):
    """It has the diffusivity 1, the reaction 3, and the Robin coefficient 2 at x = 1."""

    def assemble_stiffness(self):
        volume = skfem.BilinearForm(lambda u, v, _: dot(grad(u), grad(v)) + 3 * u * v)
        side = self.fe_basis.boundary(lambda x: x[0] > 1 - 1e-9)
        robin = skfem.BilinearForm(lambda u, v, _: 2 * u * v)
        return volume.assemble(self.fe_basis) + robin.assemble(side)


KINDS = [fi.GalerkinP1, fi.LumpedMassP1, OwnMass, Quadratic]


def line(points):
    return fi.Mesh(points[:, None], np.c_[: len(points) - 1, 1 : len(points)])


def halves(mesh):
    left = mesh.points[mesh.cells, 0].mean(axis=1) < 0.5
    regions = {"a": np.flatnonzero(left), "b": np.flatnonzero(~left)}
    return fi.Mesh(mesh.points, mesh.cells, regions=regions, boundaries=mesh.boundaries)


def assert_order(errors, kind=fi.GalerkinP1):
    assert last_order(errors) == pytest.approx(3 if kind is Quadratic else 2, abs=0.2)


def bessel(x):
    return scipy.special.j0(BESSEL_ZERO * x[0])


MODES = {
    "disc": ("axial", 1, bessel, BESSEL_ZERO**2),
    "ball": ("spherical", 1, lambda x: np.sinc(x[0]), np.pi**2),
    "cylinder": ("axial", 2, lambda x: bessel(x) * sine(x[1:]), BESSEL_ZERO**2 + np.pi**2),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("body", MODES)
def test_radial_modes_decay_and_grow(body, kind):
    symmetry, dim, mode, eigenvalue = MODES[body]
    decay, growth = responses(np.array([2 * eigenvalue / 5]), 0.7, [0.3])
    amplitude = (decay + growth / 5).item()
    errors = []
    for n in (6, 12) if dim == 2 else (16, 32):
        mesh = fi.Mesh.rectangle(n, n) if dim == 2 else fi.Mesh.interval(n)
        space = kind(mesh, diffusivity=2, capacity=5, symmetry=symmetry)
        u = fi.ForwardModel(space, 0.7).solve(0.3, mode, mode)
        errors.append(space.error(u, lambda x: amplitude * mode(x), relative=True))
    assert_order(errors, kind)
    assert errors[-1] < 0.02


@pytest.mark.parametrize("kind", KINDS)
def test_norms_fluxes_and_robin_terms_carry_the_symmetry(kind):
    ball = fi.Mesh.interval(32, bounds=(0, 2))
    space = kind(ball, capacity=3, symmetry="spherical", boundary=fi.Neumann(5))
    assert space.norm(1) ** 2 == pytest.approx(4 / 3 * np.pi * 2**3)
    assert space.norm(lambda x: x[0] < 0.7) ** 2 == pytest.approx(4 / 3 * np.pi * 0.7**3, rel=1e-4)
    heat = (space.mass @ fi.ForwardModel(space, 1).solve(7.0)).sum()
    assert heat == pytest.approx(5 * 7 * 4 * np.pi * 2**2)

    space = kind(ball, symmetry="spherical", boundary=fi.Robin(4, 20))
    u = fi.ForwardModel(space, 1).solve(1e3, source=6)
    assert space.error(u - 20, lambda x: 1 + 4 - x[0] ** 2, relative=True) < 1e-3

    can = kind(fi.Mesh.rectangle(3, 3), symmetry="axial", boundary=fi.Neumann(1))
    assert (can.mass @ fi.ForwardModel(can, 1).solve(1.0)).sum() == pytest.approx(4 * np.pi)


def test_a_well_on_a_graded_mesh_follows_theis():
    times = np.geomspace(1e-4, 0.6, 70)
    wells = np.array([10.0, 100.0])
    exact = scipy.special.exp1(wells**2 * 1.8e-4 / (4 * 462.6 * times[:, None]))
    exact *= -788 / (4 * np.pi * 462.6)
    errors = []
    for n in (150, 300):
        mesh = line(np.append(0, np.geomspace(0.1, 1e5, n + 1)))
        space = fi.GalerkinP1(mesh, diffusivity=462.6, capacity=1.8e-4, symmetry="axial")
        heads = fi.ForwardModel(space, 1).solve(times, source=fi.Delta([0], -788))
        errors.append(distance(space.evaluate(heads, wells), exact))
    assert_order(errors)
    assert errors[-1] < 3e-4


def test_a_point_in_a_ball_follows_erfc_in_si_units():
    radii = np.array([1e-3, 1e-2])
    exact = 5 / (4 * np.pi * 0.6 * radii) * scipy.special.erfc(radii / np.sqrt(2400 * 0.6 / 4e6))
    errors = []
    for n in (75, 150):
        mesh = line(np.append(0, np.geomspace(1e-5, 1, n + 1)))
        options = {"diffusivity": 0.6, "capacity": 4e6, "boundary": fi.Dirichlet(293)}
        space = OwnMass(mesh, symmetry="spherical", **options)
        u = fi.ForwardModel(space, 1).solve(600, 293, fi.Delta(0, 5))
        errors.append(distance(space.evaluate(u, radii) - 293, exact))
    assert_order(errors)


def test_an_initial_point_spreads_into_an_anisotropic_gaussian():
    centre = np.array([0.013, -0.02])
    covariance = 2 * TENSOR / 4 * 0.02

    def gaussian(x):
        squares = np.einsum("...i,ij,...j", x.T - centre, np.linalg.inv(covariance), x.T - centre)
        return 7 * np.exp(-squares.T / 2) / (2 * np.pi * np.sqrt(np.linalg.det(covariance)))

    errors = []
    for n in (40, 80):
        mesh = fi.Mesh.rectangle(n, n, bounds=[(-1, 1), (-1, 1)])
        space = fi.GalerkinP1(mesh, diffusivity=TENSOR, capacity=4)
        u = fi.ForwardModel(space, 1).solve(0.02, fi.Delta(centre, 7))
        errors.append(space.error(u, gaussian, relative=True))
    assert_order(errors)


@pytest.mark.parametrize("kind", KINDS)
def test_two_materials_share_a_mode(kind):
    """The wave numbers are π and 3π, so both halves have no flux where they meet."""

    def capacity(x):
        return np.where(x[0] < 0.5, 1, 18)

    def mode(x):
        return np.where(x[0] < 0.5, np.sin(np.pi * x[0]), -np.sin(3 * np.pi * x[0]))

    decay, growth = responses(np.array([np.pi**2]), 1.4, [0.2])
    amplitude = (decay + 5 * growth).item()
    errors = []
    for n in (32, 64):
        mesh = halves(fi.Mesh.interval(n))
        space = kind(mesh, capacity={"a": 1, "b": 18}, diffusivity={"a": 1, "b": 2})
        u = fi.ForwardModel(space, 1.4).solve(0.2, mode, lambda x: 5 * capacity(x) * mode(x))
        errors.append(space.error(u, lambda x: amplitude * mode(x)))
    assert_order(errors, kind)


@pytest.mark.parametrize("kind", KINDS)
def test_a_plate_cools_to_its_ambient_value(kind):
    mesh = fi.Mesh.rectangle(4, 4, bounds=[(0, 0.1), (0, 0.1)])
    options = {"capacity": 3.6e6, "diffusivity": 45, "reaction": 1e4, "boundary": fi.Neumann()}
    times = np.array([0, 360, 36000])
    u = fi.ForwardModel(kind(mesh, ambient=20, **options), 1).solve(times, 80)
    assert np.abs(u.T - 20 - 60 * np.exp(-times / 360)).max() < 1e-8


def everything(kind, shift=0):
    mesh = halves(fi.Mesh.rectangle(6, 6))
    return kind(
        mesh,
        diffusivity={"a": TENSOR, "b": 0.5},
        capacity=lambda x: 1 + 4 * x[0] * x[1],
        reaction=1 + mesh.points[:, 1],
        ambient=lambda x: shift + np.sin(x[0]),
        symmetry="axial",
        boundary={
            "top": fi.Dirichlet(shift + 1),
            "bottom": fi.Neumann(2),
            "right": fi.Robin(3, shift),
        },
    )


@pytest.mark.parametrize("kind", KINDS)
def test_the_numbering_of_the_vertices_does_not_matter(kind):
    mesh = fi.Mesh.rectangle(4, 4)
    other, old = shuffled(mesh)
    options = {"diffusivity": lambda x: 1 + x[1], "capacity": lambda x: 2 - x[1]}
    models = [fi.ForwardModel(kind(m, symmetry="axial", **options), 1) for m in (mesh, other)]
    u, renumbered = (model.solve(0.1, sine, 1) for model in models)
    assert distance(renumbered[: len(old)], u[old]) < 1e-8


@pytest.mark.parametrize("kind", KINDS)
def test_solvers_and_bases_agree_and_an_offset_only_shifts(kind):
    space = everything(kind)
    fields = {"source": [fi.Delta([0, 0.4], 3), fi.Delta([0.55, 0.3], -1)], "velocity": bump}
    u = fi.ForwardModel(space, 1.3).solve(0.5, bump, **fields)
    krylov = fi.ForwardModel(space, 1.3, fi.KrylovBasis(space))
    assert distance(krylov.solve(0.5, bump, **fields), u) < 1e-5
    assert distance(fi.TimeStepper(space, 1.3, 400).solve(0.5, bump, **fields), u) < 1e-4
    shifted = fi.ForwardModel(everything(kind, 300), 1.3)
    assert distance(shifted.solve(0.5, lambda x: 300 + bump(x), **fields) - 300, u) < 1e-8


def test_a_subclass_s_own_forms_get_the_capacity_and_the_symmetry():
    options = {"capacity": lambda x: 2 + x[1], "reaction": 3, "ambient": 7, "symmetry": "axial"}
    boundary = {"right": fi.Robin(2, 5), "top": fi.Neumann(1)}
    own, built_in = (
        fi.ForwardModel(kind(fi.Mesh.rectangle(4, 4), boundary=boundary, **options), 0.8)
        for kind in (OwnStiffness, fi.GalerkinP1)
    )
    assert distance(own.solve(0.3, bump, heater), built_in.solve(0.3, bump, heater)) < 1e-10


@pytest.mark.parametrize("kind", [fi.GalerkinP1, Quadratic])
@pytest.mark.parametrize("symmetry", [None, "axial"])
def test_values_by_vertex_are_linear_in_each_cell(kind, symmetry):
    mesh = shuffled(fi.Mesh.rectangle(3, 4))[0]
    functions = {
        "diffusivity": lambda x: np.array([[2 + x[0], x[1]], [x[1], 3 - x[1]]]),
        "capacity": lambda x: 1 + x[1],
        "reaction": lambda x: x[0] + 2 * x[1],
        "ambient": lambda x: 4 * x[0] - 1,
    }
    arrays = {name: function(mesh.points.T).T for name, function in functions.items()}
    by_vertex = kind(mesh, symmetry=symmetry, **arrays)
    arrays["capacity"][:] = 9
    by_function = kind(mesh, symmetry=symmetry, **functions)
    found, wanted = (
        fi.ForwardModel(s, 0.6).solve(1, bump, heater) for s in (by_vertex, by_function)
    )
    # Without a symmetry, functions meet a rule that is not exact for linear elements.
    assert distance(found, wanted) < (1e-10 if symmetry else 3e-3)


def test_every_form_of_a_tensor_gives_one_matrix():
    mesh = halves(fi.Mesh.box(2, 2, 2))
    tensor = np.array([[3, 1, 0.5], [1, 2, -0.2], [0.5, -0.2, 1]])
    slope = np.array([1, -2, 3])
    plane = mesh.points @ slope
    by_vertex = np.tile(tensor, (len(mesh.points), 1, 1))
    for form in (
        tensor,
        by_vertex,
        {"a": tensor, "b": tensor},
        lambda x: tensor,
        lambda x: [[3 + 0 * x[0], 1, 0.5], *tensor[1:]],
    ):
        stiffness = fi.GalerkinP1(mesh, diffusivity=form).stiffness
        assert plane @ stiffness @ plane == pytest.approx(slope @ tensor @ slope)


def test_sines_are_taken_only_where_they_are_exact():
    square = fi.Mesh.rectangle(6, 6)
    space = fi.LumpedMassP1(square, diffusivity=np.diag([1, 5]), capacity=3)
    assert fi.SineBasis(space).eigenvalues == pytest.approx(fi.EigenBasis(space).eigenvalues)
    for options in (
        {"diffusivity": TENSOR},
        {"capacity": lambda x: 1 + x[0]},
        {"symmetry": "axial"},
    ):
        with pytest.raises(fi.FracinvError, match="Sines are not the eigenvectors"):
            fi.SineBasis(fi.LumpedMassP1(square, **options))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("capacity", [1, 4e6, {"a": 1, "b": 30}])
@pytest.mark.parametrize("source", [2, heater, fi.Delta([0.45, 0.3], 2)])
def test_a_source_s_load_has_no_capacity(kind, capacity, source):
    mesh = halves(fi.Mesh.rectangle(4, 4))
    space = kind(mesh, capacity=capacity)
    plain = kind(mesh)
    rates = source_values(space, source)
    wanted = plain.mass @ source_values(plain, source)
    assert distance((space.mass @ rates)[space.free_dofs], wanted[space.free_dofs]) < 1e-12
    array = source_array(space, source)
    assert distance(source_values(space, array), rates) < 1e-12
    assert distance(system_of(space).sources_from_rates(rates[None])[0], array) < 1e-12


@pytest.mark.parametrize("kind", KINDS)
def test_a_delta_keeps_its_strength_and_moves_continuously(kind):
    mesh = fi.Mesh.rectangle(4, 4)
    options = {"symmetry": "axial", "boundary": fi.Neumann()}
    space = kind(mesh, capacity=1 + mesh.points[:, 0], **options)
    for point in ([0, 0.3], [0.5, 0.5], [0.61, 0.2]):
        delta = fi.Delta(point, 3)
        assert (space.mass @ source_values(space, delta)).sum() == pytest.approx(3)
        assert (space.mass @ space.project(delta)).sum() == pytest.approx(3 * (1 + point[0]))
    before, after = (space.project(fi.Delta([0.5 + step, 0.3])) for step in (-1e-8, 1e-8))
    assert 0 < distance(before, after) < 1e-6


def test_an_initial_delta_is_zero_beside_a_dirichlet_value():
    model = fi.ForwardModel(fi.GalerkinP1(fi.Mesh.interval(8), boundary=fi.Dirichlet(5)), 0.5)
    assert model.solve(0.1, fi.Delta(0.3, 0)) == pytest.approx(model.solve(0.1, 0))
