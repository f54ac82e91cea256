"""Subclasses that put a weight into their matrices."""

import numpy as np
import pytest
import scipy.sparse
import skfem
from skfem.helpers import dot, grad

import fracinv as fi
from tests.support import distance, last_order, lshape, sine

pytestmark = pytest.mark.filterwarnings("error")

WEIGHTS = {
    "smooth": lambda x: np.exp(x[0]),
    "radius": lambda x: x[0],
    "steps": lambda x: np.where(x[0] < 0.5, 1.0, 30.0),
}


def weighted(weight, element=None, *, lumped=False, stiffness=None, robin=None):
    """`stiffness` weights the diffusion, and `robin` is the factor of a Robin term at x = 1."""

    class Weighted(fi.Discretization):
        def assemble_mass(self):
            mass = skfem.BilinearForm(lambda u, v, w: weight(w.x) * u * v).assemble(self.fe_basis)
            return scipy.sparse.diags(mass @ np.ones(self.n_dofs)) if lumped else mass

    class Both(Weighted):
        def assemble_stiffness(self):
            form = skfem.BilinearForm(lambda u, v, w: stiffness(w.x) * dot(grad(u), grad(v)))
            matrix = form.assemble(self.fe_basis)
            if robin is None:
                return matrix
            side = self.fe_basis.boundary(lambda x: x[0] > 1 - 1e-9)
            return matrix + skfem.BilinearForm(lambda u, v, w: robin(w.x) * u * v).assemble(side)

    Weighted.element = element
    return Weighted if stiffness is None else Both


@pytest.mark.parametrize("weight", WEIGHTS)
@pytest.mark.parametrize(
    ("element", "lumped", "order"),
    [(None, False, 2), (None, True, 2), (skfem.ElementTriP2(), False, 3)],
    ids=["P1", "lumped", "P2"],
)
def test_the_solution_starts_at_its_initial_value(weight, element, lumped, order):
    def initial(x):
        return np.exp(x[0] - x[1])

    errors = []
    for n in (6, 12):
        mesh = fi.Mesh.rectangle(n, n)
        space = weighted(WEIGHTS[weight], element, lumped=lumped)(mesh, boundary=fi.Neumann())
        fi.check_discretization(space)
        errors.append(space.error(fi.ForwardModel(space, 1).solve(0, initial), initial))
    assert last_order(errors) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("weight", WEIGHTS)
@pytest.mark.parametrize("mesh", [fi.Mesh.interval(8), fi.Mesh.box(4, 3, 2)], ids=repr)
def test_a_function_agrees_with_a_number_and_an_array(weight, mesh):
    model = fi.ForwardModel(weighted(WEIGHTS[weight])(mesh), 0.7)
    assert distance(model.solve(1, source=lambda x: 3), model.solve(1, source=3)) < 1e-12
    space = weighted(WEIGHTS[weight])(mesh, boundary=fi.Neumann())
    assert space.project(lambda x: x[0]) == pytest.approx(space.dof_points[:, 0], abs=1e-12)


def test_a_source_in_one_material_has_its_exact_load():
    space = weighted(WEIGHTS["steps"])(fi.Mesh.rectangle(4, 4), boundary=fi.Neumann())
    load = space.mass @ space.project(lambda x: x[0] > 0.5)
    assert load.sum() == pytest.approx(15)
    assert load @ space.dof_points[:, 0] == pytest.approx(15 * 0.75)


def test_a_weight_on_an_unordered_mesh_with_cubic_elements():
    space = weighted(WEIGHTS["smooth"], skfem.ElementTriP3())(lshape(), boundary=fi.Neumann())
    assert space.project(lambda x: x[0] ** 3) == pytest.approx(space.dof_points[:, 0] ** 3)


def test_a_mass_that_fits_one_mesh_only():
    class Stored(fi.GalerkinP1):
        def __init__(self, mesh):
            super().__init__(mesh)
            self.matrix = weighted(WEIGHTS["smooth"])(mesh).mass

        def assemble_mass(self):
            return self.matrix

    spaces = [Stored(fi.Mesh.interval(n)) for n in (16, 32)]
    errors = [space.error(fi.ForwardModel(space, 1).solve(0, sine), sine) for space in spaces]
    assert last_order(errors) == pytest.approx(2, abs=0.1)


def area(x):
    return (1 + x[0]) ** 2


def settled(kind, right, cells=16):
    space = kind(fi.Mesh.interval(cells), boundary={"right": right})
    return fi.ForwardModel(space, 1).solve(200.0)[cells]


def test_a_capacity_leaves_the_conditions_alone():
    assert settled(weighted(area), fi.Neumann(3)) == pytest.approx(3)
    assert settled(weighted(area), fi.Robin(2, 6)) == pytest.approx(4)


@pytest.mark.parametrize("lumped", [False, True])
@pytest.mark.parametrize(
    ("right", "robin", "end"),
    [(fi.Neumann(3), None, 6), (fi.Robin(2, 5), lambda x: 2 * area(x), 4)],
    ids=["flux", "ambient"],
)
def test_a_measure_weights_the_conditions(right, robin, end, lumped):
    """The steady state is c x / (1 + x), whose slope at x = 1 is half its value."""
    kind = weighted(area, lumped=lumped, stiffness=area, robin=robin)
    errors = [abs(settled(kind, right, cells) - end) for cells in (16, 32)]
    assert last_order(errors) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("robin", [lambda x: 2 * area(x), lambda x: 2], ids=["weighted", "plain"])
def test_a_body_settles_at_the_ambient_value(robin):
    conditions = dict.fromkeys(("left", "top", "bottom"), fi.Neumann())
    kind = weighted(area, stiffness=area, robin=robin)
    space = kind(fi.Mesh.rectangle(6, 6), boundary=conditions | {"right": fi.Robin(2, 300)})
    assert fi.ForwardModel(space, 1).solve(200.0) == pytest.approx(300, rel=1e-9)


@pytest.mark.parametrize("element", [None, skfem.ElementTriP2()], ids=["P1", "P2"])
def test_heat_enters_a_cylinder_through_its_lid(element):
    radius = WEIGHTS["radius"]
    conditions = dict.fromkeys(("left", "right", "bottom"), fi.Neumann()) | {"top": fi.Neumann(3)}
    space = weighted(radius, element, stiffness=radius)(
        fi.Mesh.rectangle(6, 6), boundary=conditions
    )
    assert (space.mass @ fi.ForwardModel(space, 1).solve(2.0)).sum() == pytest.approx(3)


@pytest.mark.parametrize(
    ("kind", "right", "cause"),
    [
        (weighted(area, stiffness=WEIGHTS["smooth"]), fi.Neumann(3), "in another way"),
        (weighted(area, stiffness=area), fi.Robin(2, 5), "does not hold the Robin term"),
    ],
    ids=["two weights", "no Robin term"],
)
def test_conditions_whose_weight_is_unknown_warn(kind, right, cause):
    with pytest.warns(fi.FracinvWarning, match=cause):
        settled(kind, right)
    assert settled(kind, fi.Neumann()) == 0


def test_an_inconsistent_projection_is_named():
    class Unweighted(weighted(area)):
        def project(self, field):
            load = skfem.LinearForm(lambda v, w: field(w.x) * v).assemble(self.fe_basis)
            return np.linalg.solve(self.mass.toarray(), load)

    class Vanishing(fi.GalerkinP1):
        def project(self, field):
            load = skfem.LinearForm(lambda v, w: field(w.x) * v).assemble(self.fe_basis)
            return skfem.solve(*skfem.condense(self.mass, load, I=self.free_dofs))

    fi.check_discretization(Vanishing(fi.Mesh.interval(8)))
    with pytest.warns(fi.FracinvWarning, match=r"Unweighted.project\(\) turns the constant 1"):
        fi.check_discretization(Unweighted(fi.Mesh.interval(8)))
