import numpy as np
import pytest
import scipy.sparse
import skfem
from scipy.special import jn_zeros
from skfem.models.poisson import laplace, mass

import fracinv as fi
from benchmarks.convergence import L_SHAPE, disks
from examples.blended_mass import BlendedMassP1
from examples.quadratic_elements import GalerkinP2
from tests.support import ROOT, last_order, lshape, shuffled, sine

SQUARE = fi.Mesh.rectangle(4, 4)
HALVES = fi.Mesh(
    SQUARE.points,
    SQUARE.cells,
    regions={
        "soft": (soft := SQUARE.points[SQUARE.cells].mean(axis=1)[:, 0] < 0.5),
        "hard": ~soft,
    },
    boundaries=SQUARE.boundaries,
)
INSULATED = {"top": fi.Neumann(), "bottom": fi.Neumann()}


@pytest.mark.parametrize("mesh", [fi.Mesh.interval(7), lshape(), fi.Mesh.box(2, 3, 2)], ids=repr)
def test_closed_forms_agree_with_scikit_fem(mesh):
    mesh = shuffled(mesh)[0]
    space, theirs = fi.GalerkinP1(mesh, diffusivity=2, reaction=3), mesh.to_skfem()
    basis = skfem.Basis(theirs, theirs.elem())
    expected = 2 * laplace.assemble(basis) + 3 * mass.assemble(basis)
    assert abs(space.mass - mass.assemble(basis)).max() < 1e-14
    assert abs(space.stiffness - expected).max() < 1e-12
    assert np.array_equal(space.free_dofs, theirs.interior_nodes())


@pytest.mark.parametrize(
    ("meshes", "eigenvalue", "order"),
    [
        ([fi.Mesh.rectangle(n, n) for n in (16, 32)], 2 * np.pi**2, (1.95, 2.05)),
        (disks(2), jn_zeros(0, 1)[0] ** 2, (1.95, 2.05)),
        (
            [fi.Mesh.read(ROOT / "meshes/lshape.msh").refined(k) for k in (2, 3)],
            L_SHAPE,
            (1.3, 1.5),
        ),
    ],
    ids=["square", "disk", "L-shape"],
)
def test_eigenvalues_converge(meshes, eigenvalue, order):
    errors = [fi.EigenBasis(fi.GalerkinP1(m), 1).eigenvalues[0] - eigenvalue for m in meshes]
    assert order[0] < last_order(errors) < order[1]


@pytest.mark.parametrize("kind", [fi.GalerkinP1, fi.LumpedMassP1, GalerkinP2])
@pytest.mark.parametrize("right", [fi.Dirichlet(4), fi.Neumann(4.5), fi.Robin(2, ambient=6.25)])
def test_two_materials_settle_to_their_steady_state(kind, right):
    """A flux of 4.5 crosses both halves, so the slopes are 4.5 and 1.5."""
    conditions = INSULATED | {"left": fi.Dirichlet(1), "right": right}
    space = kind(HALVES, diffusivity={"soft": 1, "hard": 3}, boundary=conditions)
    steady = np.interp(space.dof_points[:, 0], [0, 0.5, 1], [1, 3.25, 4])
    assert fi.ForwardModel(space, 1.0).solve(100.0) == pytest.approx(steady)


def test_coefficients_as_functions():
    """u = sin(πx) solves -((1 + x) u')' + x u = f."""

    def source(x):
        return (np.pi**2 * (1 + x[0]) + x[0]) * sine(x) - np.pi * np.cos(np.pi * x[0])

    errors = []
    for n in (16, 32):
        options = {"diffusivity": lambda x: 1 + x[0], "reaction": lambda x: x[0]}
        space = fi.GalerkinP1(fi.Mesh.interval(n), **options)
        errors.append(space.error(fi.ForwardModel(space, 1).solve(50, source=source), sine))
    assert last_order(errors) == pytest.approx(2, abs=0.05)


def test_norms_projections_and_point_values():
    space, points = GalerkinP2(SQUARE), np.random.default_rng(0).random((20, 2))
    u = space.project(lambda x: x[0] * x[1])
    assert space.evaluate(u, points) == pytest.approx(points.prod(axis=1))
    assert space.norm(u) == pytest.approx(1 / 3)
    assert space.error(u, lambda x: 2 * x[0] * x[1], relative=True) == pytest.approx(0.5)
    assert fi.LumpedMassP1(SQUARE).norm(SQUARE.points[:, 0]) == pytest.approx(3**-0.5)
    with pytest.raises(fi.FracinvError, match="outside"):
        space.evaluate(u, [[1.5, 0.5]])


def test_the_lumped_projection_divides_the_load():
    space = fi.LumpedMassP1(fi.Mesh.interval(4))
    factor = (np.sin(np.pi / 8) / (np.pi / 8)) ** 2
    assert space.project(sine) == pytest.approx(factor * space.interpolate(sine), abs=1e-5)


def test_overrides_are_honoured():
    class Changed(fi.LumpedMassP1):
        def assemble_stiffness(self):
            return 3 * super().assemble_stiffness()

        def project(self, field):
            return 2 * self.interpolate(field)

    space = Changed(fi.Mesh.interval(8))
    eigenvalue = 3 * 4 * 64 * np.sin(np.pi / 16) ** 2
    expected = 2 * np.exp(-0.1 * eigenvalue) * space.interpolate(sine)
    assert fi.ForwardModel(space, 1).solve(0.1, sine) == pytest.approx(expected)

    class Floating(fi.GalerkinP1):
        @property
        def free_dofs(self):
            return np.arange(self.n_dofs)

    assert fi.ForwardModel(Floating(SQUARE), 1).solve(5.0, 1) == pytest.approx(1)


@pytest.mark.parametrize(
    ("base", "member", "value", "cause"),
    [
        (fi.GalerkinP1, "assemble_mass", lambda s: np.eye(s.n_dofs), "sparse"),
        (
            fi.GalerkinP1,
            "assemble_mass",
            lambda s: scipy.sparse.triu(np.ones((s.n_dofs,) * 2)),
            "symmetric",
        ),
        (fi.GalerkinP1, "assemble_stiffness", lambda s: s.mass * np.nan, "NaN"),
        (
            fi.GalerkinP1,
            "assemble_stiffness",
            lambda s: fi.GalerkinP1(s.mesh).stiffness - 40 * s.mass,
            "semidefinite",
        ),
        (
            GalerkinP2,
            "assemble_mass",
            lambda s: scipy.sparse.diags(GalerkinP2(s.mesh).mass @ np.ones(s.n_dofs)),
            "mass matrix.*not positive definite",
        ),
        (fi.GalerkinP1, "project", lambda s, field: np.zeros(3), "project"),
        (fi.GalerkinP1, "free_dofs", [6, 6], "free_dofs"),
        (fi.Discretization, "element", skfem.ElementTetP1(), "element"),
    ],
)
def test_a_broken_subclass_is_named(base, member, value, cause):
    fi.check_discretization(BlendedMassP1(SQUARE))
    with pytest.raises(fi.FracinvError, match=cause):
        fi.check_discretization(type("Broken", (base,), {member: value})(SQUARE))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"diffusivity": 0}, "positive"),
        ({"diffusivity": lambda x: x[0] - 0.5}, "positive everywhere"),
        ({"diffusivity": {"soft": 1}}, "'hard'"),
        ({"reaction": {"steel": 1}}, "known: 'soft', 'hard'"),
        ({"boundary": {"lid": fi.Neumann()}}, "known: .*'top'"),
    ],
)
def test_bad_physics_is_refused(options, cause):
    with pytest.raises(fi.FracinvError, match=cause):
        fi.GalerkinP1(HALVES, **options)


def test_a_mesh_without_a_free_node_is_refused():
    with pytest.raises(fi.FracinvError, match="no free node"):
        fi.ForwardModel(fi.GalerkinP1(fi.Mesh.rectangle(1, 1)), 1.5)
