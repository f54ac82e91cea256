"""A basis is lent only where it is exact, and then answers as the borrower's own would."""

import numpy as np
import pytest

import fracinv as fi
from fracinv.spectral.rescaled import LastExpansion, RescaledBasis, Scaling
from tests.inverse.problems import rod

FIELDS = np.random.default_rng(0).standard_normal((2, 9)) * [0, *[1] * 7, 0]
INSULATED = {"boundary": fi.Neumann()}


def stepped(x):
    return np.where(x[0] < 0.5, 1, 1.001)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({}, {"capacity": stepped}),
        ({}, {"diffusivity": stepped}),
        ({}, INSULATED),
        # These two differ by less than the rounding of the stiffness matrix.
        tuple({"boundary": {"left": fi.Robin(1e-13), "right": fi.Robin(c)}} for c in (0, 1e-13)),
        ({"reaction": 1e3, **INSULATED}, {"reaction": 1e-3, **INSULATED}),
    ],
    ids=["capacity", "diffusivity", "free nodes", "faint Robin term", "vanishing reaction"],
)
def test_spaces_that_are_no_safe_multiples_have_no_scaling(first, second):
    assert Scaling.between(rod(8, **first), rod(8, **second)) is None


def test_a_lent_basis_has_the_modes_the_noise_and_the_variance_of_the_space_s_own():
    first = rod(8, reaction=1)
    second = rod(8, diffusivity=3, reaction=7, capacity=5)
    lent = RescaledBasis(second, fi.EigenBasis(first), Scaling.between(first, second))
    own = fi.EigenBasis(second)

    def transfer(eigenvalues):
        return np.ones((1, 2)) / eigenvalues[:, None, None]

    found, exact = (basis.expand(FIELDS, 10.0).resolve(transfer) for basis in (lent, own))
    assert found.fields() == pytest.approx(exact.fields())
    assert found.modes.eigenvalues == pytest.approx(exact.modes.eigenvalues)
    assert found.modes.noise_variance == pytest.approx(exact.modes.noise_variance)
    found, exact = (basis.variance(np.reciprocal, 10.0) for basis in (lent, own))
    assert found == pytest.approx(exact)


@pytest.mark.parametrize(
    ("fields", "scale", "probes", "is_kept"),
    [
        (FIELDS.copy(), 15.0, 2, True),
        (FIELDS * [[1], [1.000001]], 10.0, 2, False),
        (FIELDS, 100.0, 2, False),
        (FIELDS, 1.0, 2, False),
        (FIELDS, 10.0, 3, False),
    ],
)
def test_an_expansion_is_kept_only_for_the_same_data(fields, scale, probes, is_kept):
    basis = fi.EigenBasis(rod(8))
    last = LastExpansion()
    with last:
        first = last.expand(basis, FIELDS, 10.0, 2)
        assert (last.expand(basis, fields, scale, probes) is first) == is_kept
    assert last.expand(basis, FIELDS, 10.0, 2) is not first
