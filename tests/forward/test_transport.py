"""Flows, a memory for each region, and reservoirs, against inversions of their transforms."""

import mpmath
import numpy as np
import pytest
import skfem
from scipy.linalg import expm
from scipy.special import erfc, erfcx, exp1, kve

import fracinv as fi
from tests.support import ROOT

COLUMN = {"left": fi.Dirichlet(1), "right": fi.Neumann()}


def inverted(transform, times, count=28):
    """Talbot's rule, which needs a transform that is analytic off the negative axis."""
    angles = np.arange(1, count) * np.pi / count
    radii = 0.4 * count / np.asarray(times)[:, None]
    s = radii * angles * (1 / np.tan(angles) + 1j)
    weights = 1 + 1j * (angles + (angles / np.tan(angles) - 1) / np.tan(angles))
    terms = (np.exp(np.asarray(times)[:, None] * s) * transform(s) * weights).real.sum(axis=1)
    return (
        radii[:, 0] / count * (transform(radii + 0j)[:, 0].real * np.exp(0.4 * count) / 2 + terms)
    )


def column(cells, peclet, length=1.0, **options):
    mesh = fi.Mesh.interval(cells, bounds=(0, length))
    options = {"boundary": COLUMN} | options
    return fi.GalerkinP1(mesh, diffusivity=1 / peclet, advection=1, **options)


def ogata_and_banks(x, t, peclet):
    behind, ahead = ((x + sign * t) * np.sqrt(peclet / 4 / t) for sign in (-1, 1))
    return (erfc(behind) + np.exp(-(behind**2)) * erfcx(ahead)) / 2


@pytest.mark.parametrize("peclet", [10, 1000])
def test_a_front_converges_at_second_order(peclet):
    times = np.linspace(0.2, 0.6, 9)
    errors = []
    for cells in (2000, 4000):
        space = column(cells, peclet, 4 if peclet < 100 else 1)
        found = space.evaluate(fi.ForwardModel(space, 1).solve(times), [0.4])[:, 0]
        errors.append(np.abs(found - ogata_and_banks(0.4, times, peclet)).max())
    assert errors[1] < 2e-4
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("peclet", [1, 50])
def test_the_error_in_time_is_rounding_over_four_decades(peclet, dim):
    mesh = fi.Mesh.interval(60) if dim == 1 else fi.Mesh.rectangle(40, 5)
    boundary = dict.fromkeys(mesh.boundaries, fi.Neumann()) | COLUMN
    space = fi.GalerkinP1(mesh, advection=np.eye(dim)[0] * peclet, boundary=boundary)
    times = np.geomspace(3e-4, 3, 9) / peclet
    start = space.project_initial(lambda x: np.cos(5 * x[-1]))
    free = np.ix_(space.free_dofs, space.free_dofs)
    rates = np.linalg.solve(space.mass.toarray()[free], space.stiffness.toarray()[free])
    exact = [1 + expm(-t * rates) @ (start - 1)[space.free_dofs] for t in times]
    found = fi.ForwardModel(space, 1).solve(times, start)[:, space.free_dofs]
    assert found == pytest.approx(np.array(exact), abs=3e-7)


@pytest.mark.parametrize(
    ("memory", "symbol"),
    [
        (0.6, lambda s: s**0.6),
        (1.3, lambda s: s**1.3),
        (fi.DualPorosity(0.8, 0.3), lambda s: s + 0.8 * s / (1 + 0.3 * s)),
    ],
)
def test_an_inflow_under_any_memory(memory, symbol):
    """In a half line, ``c = 2 exp((1 - root) Pe x / 2) / (s (1 + root))``."""
    peclet = 12

    def transform(s):
        root = mpmath.sqrt(1 + 4 * symbol(s) / peclet)
        return 2 * mpmath.exp((1 - root) * peclet / 4) / (s * (1 + root))

    times = [0.2, 0.6, 1.0]
    space = column(1500, peclet, 5, boundary={"left": fi.Robin(1, 1), "right": fi.Neumann()})
    found = space.evaluate(fi.ForwardModel(space, memory).solve(times), [0.5])[:, 0]
    exact = [float(mpmath.invertlaplace(transform, t, method="dehoog")) for t in times]
    assert found == pytest.approx(exact, abs=5e-5)


def layers(cells=200, **options):
    x = np.linspace(0, 2, cells + 1)
    regions = {"sand": np.arange(cells // 2), "clay": np.arange(cells // 2, cells)}
    ends = {"left": [0], "right": [cells]}
    mesh = fi.Mesh(x, np.c_[:cells, 1 : cells + 1], regions=regions, boundaries=ends)
    return fi.GalerkinP1(mesh, **{"boundary": COLUMN} | options)


def test_two_layers_with_their_own_orders():
    def at_interface(s):
        sand, clay = np.sqrt(s), np.sqrt(3 * s**0.6 / 0.2)
        return 1 / s / (np.cosh(sand) + 0.2 * clay * np.tanh(clay) * np.sinh(sand) / sand)

    space = layers(diffusivity={"sand": 1, "clay": 0.2}, capacity={"sand": 1, "clay": 3})
    times = np.geomspace(0.05, 500, 6)
    found = fi.ForwardModel(space, {"sand": 1, "clay": 0.6}).solve(times)[:, 100]
    assert found == pytest.approx(inverted(at_interface, times), abs=1e-4)
    assert fi.ForwardModel(space, {"sand": 0.6, "clay": 0.6}).has_modes


def test_long_cells_do_not_oscillate_and_keep_their_order():
    steep = column(20, 400, boundary={"left": fi.Dirichlet(1), "right": fi.Dirichlet(0)})
    assert fi.ForwardModel(steep, 1).solve(np.inf)[:-1] == pytest.approx(1, abs=1e-9)

    def wave(x, t):
        return np.exp(-((x[0] - 0.3 - t) ** 2) / (0.005 + 4e-5 * t) - t) / np.sqrt(1 + 8e-3 * t)

    def space(mesh):
        return fi.GalerkinP1(mesh, diffusivity=1e-5, advection=1, reaction=1)

    meshes = [fi.Mesh.interval(n) for n in (100, 200)]
    assert fi.forward_study(space, meshes, 1, 0.3, exact=wave).orders["L2"][0] > 1.95


WELL = {"storage": 2e-3, "transmissivity": 40.0, "radius": 0.08, "casing": 0.02}


def well(reservoir, alpha, cells=300):
    space = fi.GalerkinP1(
        fi.Mesh.radial(WELL["radius"], 1e4, cells),
        diffusivity=WELL["transmissivity"],
        capacity=WELL["storage"],
        symmetry="axial",
        boundary={"inner": reservoir},
    )
    return space, fi.ForwardModel(space, alpha)


def conductance(s, alpha, resistance):
    """Return the transform of the flow into the aquifer, over that of the well's level."""
    z = WELL["radius"] * np.sqrt(WELL["storage"] * s**alpha / WELL["transmissivity"])
    wall = 2 * np.pi * WELL["radius"]
    return 1 / (
        resistance / wall + kve(0, z) / (2 * np.pi * WELL["transmissivity"] * z * kve(1, z))
    )


@pytest.mark.parametrize("resistance", [0, 2e-3])
@pytest.mark.parametrize("alpha", [1, 0.8])
def test_a_slug_test(alpha, resistance):
    casing = WELL["casing"]
    space = fi.GalerkinP1(
        fi.Mesh.radial(WELL["radius"], 1e4, 300),
        diffusivity=WELL["transmissivity"],
        capacity=WELL["storage"],
        symmetry="axial",
        boundary={"inner": fi.Reservoir(casing, 0, resistance, 300.5), "outer": fi.Dirichlet(300)},
    )
    times = np.geomspace(1e-5, 1e-2, 7)
    levels = space.levels("inner") @ fi.ForwardModel(space, alpha).solve([0, *times], 300).T
    exact = inverted(
        lambda s: 0.5 * casing / (casing * s + conductance(s, alpha, resistance)), times
    )
    assert levels[0] == pytest.approx(300 + np.append(0.5, exact), abs=3e-4)


@pytest.mark.parametrize("casing", [0, WELL["casing"]])
def test_a_pump_that_stops(casing):
    def drawdown(times):
        return inverted(lambda s: -500 / s / (casing * s + conductance(s, 1, 1e-3)), times)

    schedule = fi.Series([0, 0.01], [1, 0], steps=True)
    space, model = well(fi.Reservoir(casing, -500, 1e-3, profile=schedule), 1)
    times = np.array([1e-4, 0.01, 0.0101, 0.02, 0.2])
    exact = drawdown(times) - np.append([0, 0], drawdown(times[2:] - 0.01))
    assert (space.levels("inner") @ model.solve(times).T)[0] == pytest.approx(exact, abs=3e-3)


@pytest.mark.parametrize("resistance", [0, 0.7])
def test_a_reservoir_shares_its_heat_in_two_dimensions(resistance):
    mesh = fi.Mesh.rectangle(14, 12)
    boundary = dict.fromkeys(mesh.boundaries, fi.Neumann())
    space = fi.GalerkinP1(mesh, boundary=boundary | {"left": fi.Reservoir(3, 0, resistance, 10)})
    u = fi.ForwardModel(space, 1).solve([0.05, 50], lambda x: 4 * x[1])
    assert u[1] == pytest.approx((3 * 10 + 2) / 4)
    assert (np.ptp(u[0, np.unique(mesh.boundaries["left"])]) > 0.1) == bool(resistance)


def test_a_tank_at_the_outlet_is_flushed():
    space = column(200, 300, boundary=COLUMN | {"right": fi.Reservoir(2)})
    times = np.array([2, 3, 5])
    levels = space.levels("right") @ fi.ForwardModel(space, 1).solve(times).T
    assert levels[0] == pytest.approx(1 - np.exp(-(times - 1) / 2), abs=3e-3)


def channel(advection):
    mesh = fi.Mesh.rectangle(12, 6, bounds=[(0, 4), (0, 1)])
    boundary = dict.fromkeys(mesh.boundaries, fi.Neumann()) | COLUMN
    return fi.ForwardModel(fi.GalerkinP1(mesh, advection=advection, boundary=boundary), 1)


@pytest.mark.parametrize("name", ["disk", "curved_ball"])
def test_a_flow_may_follow_the_chords_of_a_wall(name):
    def swirl(x):
        return [-x[1], x[0], 0 * x[0]][: len(x)]

    mesh = fi.Mesh.read(ROOT / "meshes" / f"{name}.msh")
    for advection in (swirl, np.transpose(swirl(mesh.points.T))):
        space = fi.GalerkinP1(mesh, advection=advection, boundary=fi.Neumann())
        u = fi.TimeStepper(space, 1, 8).solve(0.5, lambda x: 1 + x[0])
        assert space.averages(None) @ u == pytest.approx(1, abs=2e-3)


def test_a_computed_flow_may_leak_at_a_corner():
    mesh = fi.Mesh.read(ROOT / "meshes" / "lshape.msh")
    x = mesh.points[:, 0]
    ends = {"in": lambda p: p[0] < x.min() + 1e-9, "out": lambda p: p[0] > x.max() - 1e-9}
    is_wall = np.ptp(x[mesh.skin.facets], axis=1) > 0
    is_wall |= np.abs(x[mesh.skin.facets[:, 0]] - (x.min() + x.max()) / 2) < 1e-9
    mesh = fi.Mesh(mesh.points, mesh.cells, boundaries=ends | {"wall": mesh.skin.facets[is_wall]})
    boundary = {"in": fi.Dirichlet(1), "wall": fi.Neumann()}
    heads = fi.GalerkinP1(mesh, boundary=boundary)
    gradient = heads.fe_basis.interpolate(fi.ForwardModel(heads, 1).solve(np.inf)).grad
    flow = np.transpose([heads.fe_basis.project(-each) for each in gradient])
    fi.ForwardModel(fi.GalerkinP1(mesh, advection=flow, boundary=boundary), 1)


def test_wells_follow_their_own_schedules():
    mesh = fi.Mesh.radial(0, 500, 300)
    space = fi.GalerkinP1(mesh, symmetry="axial")
    late = fi.Delta(0, -3, profile=fi.Series([0, 2], [0, 1], steps=True))
    found = space.evaluate(
        fi.ForwardModel(space, 1).solve([1, 5], source=[fi.Delta(0, 2), late]), [1]
    )
    theis = exp1(1 / (4 * np.array([1, 5, 3]))) / (4 * np.pi)
    assert found[:, 0] == pytest.approx([2 * theis[0], 2 * theis[1] - 3 * theis[2]], abs=3e-4)


def everything(alpha, dim):
    if dim == 1:
        boundary = {
            "left": fi.Robin(2, 1, profile=np.cos),
            "right": fi.Reservoir(0.3, 1, initial=2),
        }
        return layers(
            40, advection={"sand": 2, "clay": 2}, boundary=boundary, reaction=1, ambient=3
        )
    mesh = fi.Mesh.rectangle(14, 14)
    left = mesh.points[mesh.cells, 0].mean(axis=1) < 0.5
    mesh = fi.Mesh(
        mesh.points, mesh.cells, regions={"sand": left, "clay": ~left}, boundaries=mesh.boundaries
    )
    boundary = {"left": fi.Dirichlet(lambda x, t: np.sin(3 * t) * x[1]), "right": fi.Neumann()}
    tensor = np.diag([0.02, 0.1]) * (30 if alpha == 1.4 else 1)
    return fi.GalerkinP1(
        mesh, diffusivity=tensor, advection=lambda x: [1, 0.3 * x[0]], boundary=boundary
    )


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("alpha", [0.7, 1.4, {"sand": 1, "clay": fi.DualPorosity(2, 0.2)}])
def test_the_steps_agree_with_the_resolvents(alpha, dim):
    space = everything(alpha, dim)
    given = {
        "initial": lambda x: np.sin(3 * x[0]),
        "source": [fi.Delta([0.4] * dim, 1), fi.Delta([0.6] * dim, 2, profile=np.sin)],
        "forcing": lambda x, t: np.cos(x[0] * t),
        "velocity": (lambda x: x[0]) if alpha == 1.4 else 0,
    }
    exact = fi.ForwardModel(space, alpha, source_profile=np.exp).solve([0.5, 1], **given)
    steppers = (fi.TimeStepper(space, alpha, n, source_profile=np.exp) for n in (100, 200))
    coarse, fine = (np.abs(each.solve([0.5, 1], **given) - exact).max() for each in steppers)
    assert fine < 1e-3
    assert coarse / fine == pytest.approx(4, rel=0.25)


def test_a_subclass_may_bring_its_own_flow():
    class Drifting(fi.GalerkinP1):
        def assemble_stiffness(self):
            flow = skfem.BilinearForm(lambda u, v, w: u.grad[0] * v).assemble(self.fe_basis)
            return super().assemble_stiffness() + flow

    built_in = column(200, 300)
    own = Drifting(built_in.mesh, diffusivity=1 / 300, boundary=COLUMN)
    found, expected = (fi.ForwardModel(space, 1).solve([0.1, 0.8, 3]) for space in (own, built_in))
    assert found == pytest.approx(expected, abs=1e-7)


def test_dual_porosity_has_modes():
    space = fi.GalerkinP1(fi.Mesh.interval(6), reaction=2, boundary=fi.Neumann())
    rates = np.array([[2 + 3 / 0.5, -3 / 0.5], [-1 / 0.5, 1 / 0.5]])
    found = fi.ForwardModel(space, fi.DualPorosity(3, 0.5)).solve([0.01, 1, 20], 1)[:, 0]
    assert found == pytest.approx([expm(-t * rates)[0].sum() for t in (0.01, 1, 20)])


@pytest.mark.parametrize(
    ("work", "cure"),
    [
        (lambda: fi.GalerkinP1(fi.Mesh.rectangle(2, 2), advection=1), "vector of 2 components"),
        (lambda: fi.GalerkinP1(fi.Mesh.rectangle(2, 2), advection=lambda x: x[0]), "list of 2"),
        (lambda: fi.ForwardModel(layers(), {"sand": 1}), "left out: 'clay'"),
        (lambda: fi.ForwardModel(layers(), {0.5: 1, 1.0: 2}), "MultiTerm"),
        (lambda: fi.Reservoir(inflow=fi.Series([0, 1], [1, 0])), "as profile="),
        (lambda: fi.Delta(0.5, fi.Series([0, 1], [1, 0])), "as profile="),
        (lambda: layers(diffusivity={"sand": 1, "clay": np.exp}), "one function of x"),
        (lambda: fi.Reservoir(capacity=-1), "capacity must be"),
        (lambda: fi.Reservoir(resistance=-1), "resistance must be"),
        (lambda: fi.ForwardModel(column(9, 5, boundary=fi.Neumann()), 1), "Neumann.*ill-posed"),
        (lambda: channel([1, 0.3]), "Neumann.*ill-posed"),
        (lambda: channel(lambda x: [1 + x[1], 0.02]), "Neumann.*ill-posed"),
        (lambda: layers(advection={"sand": 1}), "no advection .*left out: 'clay'"),
        (lambda: column(9, 5, boundary={"left": fi.Reservoir(1)}).stiffness, "inlet Robin"),
        (lambda: column(9, 5, boundary={"right": fi.Reservoir(1, 0, 1)}).stiffness, "resistance"),
        (lambda: fi.ForwardModel(column(900, 1000), 1.3).solve(1), "true solution grows"),
        (lambda: fi.EigenBasis(column(9, 5)), "BayesianSolver"),
        (lambda: layers().levels("left"), "has no Reservoir"),
        (
            lambda: fi.ForwardModel(layers(), 1).solve(1, fi.Delta(1, profile=np.sin)),
            "only the source",
        ),
    ],
)
def test_refusals_name_their_cure(work, cure):
    with pytest.raises(fi.FracinvError, match=cure):
        work()
