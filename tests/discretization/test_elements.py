"""Any scalar element, on cells of any shape."""

from dataclasses import replace

import numpy as np
import pytest
import skfem
from scipy.special import erfcx

import fracinv as fi
from examples.interior_penalty import InteriorPenalty
from examples.isoparametric import IsoparametricP2
from examples.isoparametric import solution as on_disk
from tests.mesh.test_cells import sector
from tests.support import quietly


def space_of(element):
    return type("Own", (fi.Discretization,), {"element": element})


def warped(kind, times):
    """The unit square or cube, whose cells are no parallelograms."""
    mesh = fi.Mesh.from_skfem(kind().refined(1))
    points = (
        mesh.points + (mesh.points == 0.5).all(axis=1)[:, None] * [0.1, -0.07, 0.08][: mesh.dim]
    )
    return fi.Mesh(points, mesh.cells).refined(times)


def mode(x, t):
    return erfcx(len(x) * np.pi**2 * t**0.5) * np.sin(np.pi * x).prod(axis=0)


@pytest.mark.parametrize(
    ("element", "meshes", "order"),
    [
        (None, lambda k: warped(skfem.MeshQuad, k + 2), 2),
        (None, lambda k: warped(skfem.MeshHex, k + 1), 2),
        (skfem.ElementQuadS2(), lambda k: warped(skfem.MeshQuad, k + 2), 3),
        (skfem.ElementTriMini(), lambda k: fi.Mesh.rectangle(8 << k, 8 << k), 2),
        (skfem.ElementLinePp(4), lambda k: fi.Mesh.interval(4 << k), 5),
    ],
)
def test_the_orders_of_theory(element, meshes, order):
    study = fi.forward_study(space_of(element), [meshes(0), meshes(1)], 0.5, 0.1, exact=mode)
    assert [*study.orders["L2"], *study.orders["H1"]] == pytest.approx([order, order - 1], abs=0.15)


def test_errors_are_measured_on_the_geometry_of_a_subclass():
    class Round(IsoparametricP2):
        @property
        def fe_basis(self):
            mesh = skfem.MeshTri2.from_mesh(self.mesh.to_skfem())
            places = mesh.doflocs.copy()
            rim = mesh.dofs.get_facet_dofs(mesh.boundary_facets()).flatten()
            places[:, rim] /= np.hypot(*places[:, rim])
            return skfem.Basis(replace(mesh, doflocs=places), self.element, intorder=6)

    meshes = [fi.Mesh.from_skfem(skfem.MeshTri.init_circle(k)) for k in (2, 3)]
    assert fi.forward_study(Round, meshes, 0.5, 0.3, exact=on_disk).orders["L2"] == pytest.approx(
        3, abs=0.1
    )


CURVED = [
    (skfem.MeshTri2, skfem.ElementTriP2()),
    (skfem.MeshQuad2, skfem.ElementQuad2()),
    (skfem.MeshTet2, skfem.ElementTetP2()),
    (skfem.MeshHex2, skfem.ElementHex2()),
]


@pytest.mark.parametrize(("kind", "element"), CURVED)
def test_conditions_sensors_and_fluxes_on_curved_cells(kind, element):
    """The steady state is 300 + log r, in millimetres and far from the origin."""
    unit = sector(kind, element.dim).refined().to_skfem()
    mesh = fi.Mesh.from_skfem(replace(unit, doflocs=50 + 1e-3 * unit.doflocs))

    def radius(x):
        return np.hypot(x[0] - 50, x[1] - 50) / 1e-3

    def steady(x):
        return 300 + np.log(radius(x))

    def flux(x):
        return 1e3 / 2 * (np.abs(radius(x) - 2) < 2e-3) * is_inside(x)

    def is_inside(x):
        return (x.min(axis=0) > 50 + 1e-9) & (len(x) == 2 or x[-1] < 50.001 - 1e-9)

    mesh = fi.Mesh.from_skfem(mesh.to_skfem().with_boundaries({"rest": lambda x: radius(x) > 1.02}))
    conditions = {"inner": fi.Dirichlet(steady), "rest": fi.Neumann(flux)}
    space = space_of(element)(mesh, boundary=conditions)
    u = fi.ForwardModel(space, 1).solve(1.0, initial=steady)
    points = 50 + 1e-3 * np.array([[1.999 * np.cos(0.2), 1.999 * np.sin(0.2), 0.3]])[:, : mesh.dim]
    assert space.evaluate(u, points) == pytest.approx(steady(points.T), abs=3e-3)
    assert space.fluxes("inner") @ u == pytest.approx(-np.pi / 2 * 1e-3 ** (mesh.dim - 2), rel=0.02)
    assert space.project(lambda x: 300 + 0 * x[0]) == pytest.approx(300, abs=1e-6)


@pytest.mark.parametrize("kind", [skfem.MeshQuad, skfem.MeshHex])
def test_a_jump_is_integrated_in_warped_boxes(kind):
    space = fi.GalerkinP1(warped(kind, 1))
    assert space.load(lambda x: x[0] + 0.5 * x[1] < 0.7).sum() == pytest.approx(0.45, rel=2e-3)


@pytest.mark.parametrize(
    "make",
    [
        lambda: fi.LumpedMassP1(warped(skfem.MeshQuad, 3), capacity=2),
        lambda: fi.GalerkinP1(warped(skfem.MeshHex, 2)),
        lambda: IsoparametricP2(fi.Mesh.from_skfem(skfem.MeshTri2.init_circle(3))),
        lambda: space_of(skfem.ElementTriCR())(fi.Mesh.rectangle(12, 12)),
        lambda: InteriorPenalty(fi.Mesh.rectangle(10, 10), boundary=fi.Dirichlet(2)),
    ],
)
def test_a_source_is_recovered_drawn_written_and_saved(tmp_path, make):
    def source(x):
        return 30 * np.exp(-8 * ((x.T - 0.45).T ** 2).sum(axis=0))

    space = make()
    model = fi.ForwardModel(space, 0.6)
    data = fi.Snapshots([0.3], model.solve([0.3], source=source)).with_noise(1e-3, seed=0)
    result = quietly(fi.BayesianSolver(model, ["source"]).solve, data, known={"initial": 0})
    assert 1e-3 < space.error(result.source, source, relative=True) < 0.25
    result.plot(tmp_path / "fields.png")
    result.plot_fit(tmp_path / "fit.png")
    result.save(tmp_path / "result.fracinv")
    fi.load(tmp_path / "result.fracinv").write(tmp_path / "result.vtu")
    written = fi.Mesh.read(tmp_path / "result.vtu", split=False)
    expected = source(written.points.T)
    assert np.linalg.norm(written.fields["source"] - expected) < 0.3 * np.linalg.norm(expected)


def test_weak_values_follow_their_profile():
    mesh = fi.Mesh.rectangle(12, 12)
    boundary = fi.Dirichlet(lambda x: 1 + x[0], profile=lambda t: np.sin(3 * t))
    points = [(0.3, 0.4), (0.8, 0.6)]
    weak, strong = (
        space.evaluate(fi.ForwardModel(space, 0.7).solve(0.4), points)
        for space in (kind(mesh, boundary=boundary) for kind in (InteriorPenalty, fi.GalerkinP1))
    )
    assert weak == pytest.approx(strong, rel=5e-3)


@pytest.mark.parametrize("symmetry", [None, "axial"])
@pytest.mark.parametrize("k", [45, lambda x: 0.01 * (1 + x[1]), [[3, 0], [0, 0.2]]])
def test_interior_penalty_takes_any_diffusivity_and_condition(k, symmetry):
    """The steady state rises from the held bottom, by a flux that is the same at every height."""
    resistance = (lambda y: 100 * np.log(1 + y)) if callable(k) else (lambda y: y / np.ravel(k)[-1])
    top = fi.Robin(2, 5.5 + resistance(1))
    boundary = {"bottom": fi.Dirichlet(5), "top": top, "left": fi.Neumann(), "right": fi.Neumann()}
    mesh = fi.Mesh.rectangle(4, 12)
    space = InteriorPenalty(mesh, diffusivity=k, boundary=boundary, symmetry=symmetry)
    u = fi.ForwardModel(space, 1).solve(np.inf)
    assert u - 5 == pytest.approx(resistance(space.dof_points[:, 1]), abs=2e-3 * resistance(1))


def test_interior_penalty_keeps_an_insulated_constant():
    space = InteriorPenalty(fi.Mesh.rectangle(4, 4), boundary=fi.Neumann())
    assert fi.ForwardModel(space, 1).solve(1, 1) == pytest.approx(1)


def test_facet_terms_that_ignore_the_equation_are_refused():
    class OfUnitDiffusivity(InteriorPenalty):
        def tensors(self, side):
            return np.eye(2)[:, :, None, None]

    class HeldAllRound(InteriorPenalty):
        dirichlet_facets = property(lambda self: self.fe_basis.mesh.boundary_facets())

    mesh = fi.Mesh.rectangle(4, 4)
    with pytest.raises(fi.FracinvError, match="ignores the diffusivity in the terms that join"):
        fi.check_discretization(OfUnitDiffusivity(mesh, diffusivity=45))
    with pytest.raises(fi.FracinvError, match="on self.dirichlet_facets alone"):
        fi.check_discretization(HeldAllRound(mesh, boundary={"left": fi.Neumann()}))


def test_the_flux_of_weak_values():
    space = InteriorPenalty(fi.Mesh.rectangle(6, 6), boundary=fi.Dirichlet(lambda x: 3 * x[0]))
    u = fi.ForwardModel(space, 1).solve(100.0)
    assert space.fluxes(["left", "right"]) @ u == pytest.approx([-3, 3])


def test_weak_values_without_a_load_are_refused():
    class Forgetful(InteriorPenalty):
        assemble_boundary_load = fi.Discretization.assemble_boundary_load

    with pytest.raises(fi.FracinvError, match="assemble_boundary_load"):
        fi.ForwardModel(Forgetful(fi.Mesh.rectangle(3, 3), boundary=fi.Dirichlet(5)), 1).solve(1)


@pytest.mark.parametrize(
    ("element", "cure"),
    [
        (skfem.ElementQuad2(), "split=False"),
        (skfem.ElementTriMorley(), "scalar element"),
        (skfem.ElementVector(skfem.ElementTriP1()), "scalar element"),
        (skfem.ElementTriP1DG(), "interior penalty"),
    ],
)
def test_an_unfit_element_is_refused(element, cure):
    with pytest.raises(fi.FracinvError, match=cure):
        fi.ForwardModel(space_of(element)(fi.Mesh.rectangle(3, 3)), 1)


def test_a_mass_with_derivatives():
    """(1 - Δ/4) ∂ₜu = Δu + f has the rate λ / (1 + λ/4)."""

    class Sobolev(fi.GalerkinP1):
        def assemble_mass(self):
            return super().assemble_mass() + self.assemble_stiffness() / 4

    def sine(x):
        return np.sin(np.pi * x[0])

    space = Sobolev(fi.Mesh.interval(80))
    decay = np.exp(-0.3 * np.pi**2 / (1 + np.pi**2 / 4))
    for field in (sine, space.interpolate(sine)):
        u = fi.ForwardModel(space, 1).solve(0.3, field, field)
        assert u[40] == pytest.approx(decay + (1 - decay) / np.pi**2, rel=1e-3)


def test_the_start_and_the_load_make_a_scheme():
    """Backward Euler with many steps, as a user would write it."""
    space = fi.GalerkinP1(fi.Mesh.interval(20), capacity=3, boundary=fi.Dirichlet(2))
    source = [fi.Delta(0.33, 5)]
    mass, stiffness, free = space.mass.toarray(), space.stiffness.toarray(), space.free_dofs
    u = space.project_initial(7)
    inverse = np.linalg.inv((mass / 1e-4 + stiffness)[np.ix_(free, free)])
    load = space.load(source)
    for _ in range(1000):
        u[free] += inverse @ (load - stiffness @ u)[free]
    assert u == pytest.approx(fi.ForwardModel(space, 1).solve(0.1, 7, source), rel=1e-3)
    assert space.load(lambda x: x[0] ** 2).sum() == pytest.approx(1 / 3)


def two_parts(**options):
    mesh = fi.Mesh.rectangle(10, 4)
    left = mesh.points[mesh.cells, 0].mean(axis=1) < 0.3
    mesh = fi.Mesh(mesh.points, mesh.cells, regions={"left": left, 7: ~left})
    return fi.GalerkinP1(mesh, boundary=fi.Neumann(), **options)


def test_fields_by_region(tmp_path):
    space = two_parts(capacity={"left": 2, 7: 1})
    model = fi.ForwardModel(space, 1)
    u = model.solve(50.0, initial={"left": 80, 7: 20}, source={"left": 0.7, 7: -0.3})
    assert space.mass.sum(axis=0) @ u == pytest.approx(0.3 * 2 * 80 + 0.7 * 20)
    assert space.norm({"left": 2}) == pytest.approx(2 * 0.3**0.5)
    data = fi.Snapshots([0.05], model.solve([0.05], {7: 1}, {"left": 1})).with_noise(1e-3, seed=0)
    result = fi.FilterSolver(model, "tikhonov", 1e-6, unknowns="source").solve(
        data, known={"initial": {7: 1}}
    )
    result.save(tmp_path / "result.fracinv")
    assert fi.load(tmp_path / "result.fracinv").predict(0.2) == pytest.approx(result.predict(0.2))


def test_a_pulse_on_an_interface_takes_both_capacities():
    model = fi.ForwardModel(two_parts(capacity={"left": 5, 7: 1}), 1)
    assert model.solve(1e3, fi.Delta([0.3, 0.5])) == pytest.approx(3 / (0.3 * 5 + 0.7))
