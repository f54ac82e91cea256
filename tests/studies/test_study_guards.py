"""Doubts about a case reach the study and its table, and unlike rows share no table."""

import numpy as np
import pytest
import skfem
from skfem.helpers import dot

import fracinv as fi
from tests.support import quietly, sine

LINES = [fi.Mesh.interval(n) for n in (8, 16)]
IGNORED = r"Laplacian.assemble_stiffness\(\) ignores the diffusivity"


class Laplacian(fi.GalerkinP1):
    def assemble_stiffness(self):
        return skfem.BilinearForm(lambda u, v, _: dot(u.grad, v.grad)).assemble(self.fe_basis)


def careless(mesh):
    return Laplacian(mesh, diffusivity=2)


def forward_study(discretize, meshes=LINES):
    return fi.forward_study(discretize, meshes, 0.5, 0.1, initial=sine, norms="L2")


def test_a_forward_study_passes_on_the_doubts_of_its_last_row():
    with pytest.warns(fi.FracinvWarning, match=f"In the last row: {IGNORED}"):
        forward_study(careless)


def test_a_noise_study_passes_on_the_doubts_of_each_level():
    with pytest.warns(fi.FracinvWarning) as caught:
        fi.noise_study(
            careless,
            lambda h: fi.Mesh.interval(round(1 / h)),
            [1e-2, 1e-3],
            initial=sine,
            source=0,
            times=1,
            alpha=0.5,
            seeds=2,
            solver=lambda model: fi.FilterSolver(model, "tikhonov", 1e-3, "initial"),
        )
    levels = [
        str(each.message).split(":")[0] for each in caught if "falls" not in str(each.message)
    ]
    assert levels == ["At delta = 0.01", "At delta = 0.001"]


def test_a_comparison_keeps_each_doubt_with_its_label():
    doubtful = quietly(forward_study, careless)
    table = fi.compare({"plain": forward_study(fi.GalerkinP1), "own": doubtful})
    assert table.warnings == (f"own: {doubtful.warnings[0]}",)
    assert f"warning: {table.warnings[0]}" in str(table)


def test_as_many_rows_on_other_meshes_share_no_table():
    others = [fi.Mesh.interval(n) for n in (8, 17)]
    studies = {"even": forward_study(fi.GalerkinP1), "odd": forward_study(fi.GalerkinP1, others)}
    with pytest.raises(fi.FracinvError, match="'odd' does not have the values of h"):
        fi.compare(studies)


@pytest.mark.parametrize("zero", [0, lambda x: 0 * x[0]])
def test_an_error_cannot_be_relative_to_zero(zero):
    space = fi.GalerkinP1(LINES[0])
    with pytest.raises(fi.FracinvError, match="needs a field that is not zero"):
        space.error(np.ones(space.n_dofs), zero, relative=True)


def test_a_setting_in_an_object_or_a_mapping_changes_the_key():
    from fracinv.studies.fingerprint import fingerprint

    class Filter:
        def __init__(self, power):
            self.power = power

        def __call__(self, singular, mu):
            return singular**self.power / (singular**self.power + mu)

    def closure(settings):
        return lambda singular, mu: singular ** settings["power"]

    for make in (Filter, lambda p: Filter(p).__call__, lambda p: closure({"power": p})):
        assert fingerprint(make(1)) == fingerprint(make(1)) != fingerprint(make(2))
