import numpy as np
import pytest
import skfem
from skfem.helpers import dot, mul

import fracinv as fi
from tests.support import distance, shuffled

MESH = fi.Mesh.rectangle(6, 5)


def stiffness(space, diffusivity=1.0, reaction=0.0):
    def form(u, v, _):
        flux = mul(diffusivity, u.grad) if np.ndim(diffusivity) == 4 else diffusivity * u.grad
        return dot(flux, v.grad) + reaction * u * v

    return skfem.BilinearForm(form).assemble(space.fe_basis)


class Laplacian(fi.GalerkinP1):
    def assemble_stiffness(self):
        return stiffness(self)


class Whole(fi.GalerkinP1):
    def assemble_stiffness(self):
        return stiffness(self, self.coefficient("diffusivity"), self.coefficient("reaction"))


class Remembering(fi.GalerkinP1):
    def __init__(self, mesh, numbers):
        super().__init__(mesh, **numbers)
        self.numbers = numbers

    def assemble_stiffness(self):
        return stiffness(self, **self.numbers)


class Doubled(fi.GalerkinP1):
    def assemble_stiffness(self):
        return 2 * super().assemble_stiffness()


@pytest.mark.parametrize(
    ("options", "ignored"),
    [
        ({"diffusivity": 1.01}, ["diffusivity"]),
        ({"diffusivity": 1e-7}, ["diffusivity"]),
        ({"diffusivity": lambda x: 0.5 + x[0]}, ["diffusivity"]),
        ({"diffusivity": [[1, 0.2], [0.2, 1]]}, ["diffusivity"]),
        ({"reaction": 1e-3}, ["reaction"]),
        ({"boundary": {"left": fi.Robin(2)}}, ["Robin coefficient"]),
        ({"diffusivity": 3, "reaction": 2}, ["diffusivity", "reaction"]),
    ],
)
def test_an_ignored_coefficient_is_named(options, ignored):
    for use in (fi.check_discretization, lambda space: fi.ForwardModel(space, 1)):
        with pytest.warns(fi.FracinvWarning) as caught:
            use(Laplacian(MESH, **options))
        assert [str(each.message).split(" that was")[0] for each in caught] == [
            f"Laplacian.assemble_stiffness() ignores the {name}" for name in ignored
        ]
    fi.check_discretization(Doubled(MESH, **options))


def test_no_warning_where_nothing_is_ignored():
    fi.check_discretization(Laplacian(MESH, diffusivity=lambda x: 1 + 0 * x[0], capacity=2))
    fi.check_discretization(Laplacian(MESH, diffusivity=np.eye(2), boundary=fi.Neumann(1)))
    fi.check_discretization(Remembering(MESH, {"diffusivity": 1e-6, "reaction": 3.0}))


@pytest.mark.parametrize("diffusivity", [2, lambda x: 1 + x[0], [[3, 1], [1, 2]], "by vertex"])
def test_a_form_can_take_the_coefficients(diffusivity):
    mesh = shuffled(MESH)[0]
    if isinstance(diffusivity, str):
        diffusivity = 1 + mesh.points[:, 1] ** 2
    options = {"diffusivity": diffusivity, "reaction": lambda x: x[1]}
    own, built_in = (kind(mesh, **options) for kind in (Whole, fi.GalerkinP1))
    fi.check_discretization(own)
    assert distance(own.stiffness.toarray(), built_in.stiffness.toarray()) < 1e-12
    with pytest.raises(fi.FracinvError, match="'diffusivity' or 'reaction'"):
        own.coefficient("capacity")
