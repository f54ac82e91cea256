import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import fracinv as fi

TIMES = np.geomspace(0.1, 3, 12)
SIDES = ["left", "right"]
FOLLOWING = {
    "plain": lambda rows: rows,
    "negated": lambda rows: -rows,
    "doubled": lambda rows: 2 * rows,
    "scaled by NumPy": lambda rows: np.float64(2) * rows * 3,
    "divided": lambda rows: rows / 0.3,
    "divided row by row": lambda rows: rows / np.array([[2.0], [5.0]]),
    "selected": lambda rows: -rows[1],
    "combined": lambda rows: rows[0] - 2 * rows[1] + rows[0],
}


def edited(rows):
    rows.data *= 2
    return rows


LOST = {
    "dense": lambda rows: rows.toarray(),
    "stacked": lambda rows: sp.vstack([rows[0], -3 * rows[1]]),
    "summed": lambda rows: np.asarray(rows.sum(axis=0)),
    "half dense": lambda rows: rows[0] + sp.csr_matrix(rows[1].toarray()),
    "edited": edited,
}


def rod(k):
    space = fi.GalerkinP1(fi.Mesh.interval(20), diffusivity=k, boundary={"left": fi.Dirichlet(1)})
    return fi.ForwardModel(space, 1)


def plate(k):
    boundary = {"left": fi.Dirichlet(1), "right": fi.Robin(k, 5), "top": fi.Neumann()}
    mesh = fi.Mesh.rectangle(6, 6)
    return fi.GalerkinP1(mesh, diffusivity=lambda x: 1 + k * x[1], boundary=boundary)


def data_of(operator, **options):
    return fi.LinearData([1], operator, np.ones((1, operator.shape[0])), **options)


def seen(data, space):
    return data.observation(space).matrix.toarray()


def calibrated(operator, guess, **others):
    true = rod(3)
    flux = true.solve(TIMES) @ true.space.fluxes("right").T
    data = fi.LinearData(TIMES, operator, flux).with_noise(0.003, seed=0)
    return fi.calibrate(
        lambda k, alpha=1: fi.ForwardModel(rod(k).space, alpha),
        data,
        {"k": fi.Parameter(guess), **others},
        known={"initial": 0, "source": 0},
    )


@pytest.mark.parametrize("made_with", [0.5, 2, 7])
def test_a_calibration_does_not_depend_on_the_space_that_made_the_rows(made_with):
    result = calibrated(rod(made_with).space.fluxes("right"), 2)
    assert result.parameters["k"] == pytest.approx(3, rel=0.005)


@pytest.mark.parametrize("others", [{}, {"alpha": fi.Parameter(0.9)}], ids=["alone", "with alpha"])
def test_a_calibration_refuses_a_flux_that_cannot_follow(others):
    with pytest.raises(fi.FracinvError, match="flux through boundary 'right'"):
        calibrated(rod(2).space.fluxes("right").toarray(), 2, **others)


@pytest.mark.parametrize("name", FOLLOWING)
def test_rows_follow_the_space_also_after_pickling(name):
    change = FOLLOWING[name]
    rows = pickle.loads(pickle.dumps(change(plate(1).fluxes(iter(SIDES)))))
    data = pickle.loads(pickle.dumps(data_of(rows)))
    expected = change(sp.csr_matrix(plate(4).fluxes(SIDES)))
    assert seen(data, plate(4)) == pytest.approx(expected.toarray())


def test_rows_that_were_scaled_in_place_follow():
    rows = plate(1).fluxes(SIDES)
    rows /= 4
    assert seen(data_of(rows), plate(4)) == pytest.approx(plate(4).fluxes(SIDES).toarray() / 4)


def test_averages_follow_the_shape_of_the_domain():
    thin, thick = (
        fi.GalerkinP1(fi.Mesh.interval(8, bounds=(1, radius)), symmetry="axial")
        for radius in (2, 9)
    )
    assert seen(data_of(thin.averages(None)), thick) == pytest.approx(
        thick.averages(None).toarray()
    )


@pytest.mark.parametrize("made_with", [1, 30])
@pytest.mark.parametrize("name", LOST)
def test_a_flux_of_unknown_origin_serves_one_set_of_coefficients(name, made_with):
    data = data_of(LOST[name](plate(made_with).fluxes(SIDES)))
    assert np.array_equal(seen(data, plate(1)), data.operator.toarray())
    with pytest.raises(fi.FracinvError, match="cannot follow"):
        seen(data, plate(4))
    assert np.array_equal(seen(data, plate(1)), data.operator.toarray())


def test_other_rows_of_unknown_origin_serve_any_coefficients():
    space = plate(1)
    data = data_of(sp.vstack([space.averages(None), sp.identity(space.n_dofs)]))
    assert np.array_equal(seen(data, space), seen(data, plate(4)))


@pytest.mark.parametrize("change", [FOLLOWING["plain"], LOST["dense"]], ids=["sparse", "dense"])
def test_fixed_rows_are_taken_as_they_are(change):
    gradient = rod(1).space.fluxes("right")
    data = data_of(change(gradient), fixed=True)
    for k in (2, 3):
        assert np.array_equal(seen(data, rod(k).space), gradient.toarray())
