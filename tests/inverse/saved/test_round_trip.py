import pickle

import numpy as np
import pytest
import skfem
from numpy.testing import assert_allclose, assert_array_equal

import fracinv as fi
from fracinv.studies.tabular import plain
from tests.inverse.saved import cases
from tests.inverse.saved.cases import CASES, rod, snapshots, solved
from tests.support import ROOT, quietly

LATER = [0.5, 2.0]


def reloaded(result, folder, **options):
    result.save(folder / "kept")
    return fi.load(folder / "kept", **options)


def assert_close(found, expected, tolerance=1e-6):
    assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize("case", CASES)
def test_a_loaded_result_gives_the_same_numbers(case, tmp_path, monkeypatch):
    result = solved(case)
    loaded = reloaded(result, tmp_path)
    monkeypatch.setattr("scipy.optimize.minimize", None)  # Nothing may be searched for again.
    assert isinstance(loaded, type(result))
    assert str(loaded) == str(result)
    assert plain(loaded.summary()) == plain(result.summary())
    assert loaded.profiles == result.profiles
    assert_close(loaded.predict(LATER), result.predict(LATER), 1e-10)
    for each, name in ((loaded, "loaded.csv"), (result, "first.csv")):
        each.write(tmp_path / name)
    assert (tmp_path / "loaded.csv").read_bytes() == (tmp_path / "first.csv").read_bytes()
    if isinstance(result, fi.BayesianReconstruction):
        assert_close(loaded.predict_std(LATER), result.predict_std(LATER))
        for name in result.unknowns:
            assert_array_equal(loaded.std(name), result.std(name))
            assert_allclose(loaded.integral(name), result.integral(name), rtol=1e-6)
            assert_close(loaded.sample(name, 3, seed=1), result.sample(name, 3, seed=1))


def test_the_cases_have_what_their_names_say():
    assert solved(cases.two_sets_with_an_outlier).outliers[0][5, 1]
    assert "offset" in solved(cases.correlated_noise).noise_model


def test_a_loaded_result_is_saved_again_and_pickled(tmp_path):
    result = solved(cases.calibration)
    again = pickle.loads(pickle.dumps(reloaded(reloaded(result, tmp_path), tmp_path)))
    assert_close(again.predict_std(1.0), result.predict_std(1.0))


@pytest.mark.parametrize("alpha", [fi.Tempered(0.6, 2), fi.DistributedOrder(2, (0.2, 0.9))])
def test_memory_symmetry_basis_and_profile_are_kept(alpha, tmp_path):
    space = fi.GalerkinP1(fi.Mesh.interval(12), symmetry="spherical", reaction=2, ambient=3)
    profile = fi.Series([0, 0.2], [1, 3], steps=True)
    model = fi.ForwardModel(space, alpha, fi.EigenBasis(space, 7), profile)
    result = quietly(fi.FilterSolver(model, "tikhonov", 1e-3).solve, quietly(snapshots, model))
    found, expected = (
        quietly(each.predict, LATER) for each in (reloaded(result, tmp_path), result)
    )
    assert_close(found, expected, 1e-12)


def test_a_mesh_keeps_its_place_in_its_file(tmp_path):
    mesh = quietly(fi.Mesh.read, ROOT / "tests/data/meshes/plane_tilted.msh")
    model = fi.ForwardModel(fi.GalerkinP1(mesh), 1.0)
    result = quietly(fi.FilterSolver(model, "tikhonov", 1e-3).solve, snapshots(model))
    loaded = reloaded(result, tmp_path).model.space.mesh
    assert_array_equal(loaded.file_points, mesh.file_points)
    assert (loaded.notes, list(loaded.boundaries)) == (mesh.notes, list(mesh.boundaries))


class Quadratic(fi.Discretization):
    element = skfem.ElementLineP2()


class Half(fi.Memory):
    def symbol(self, s):
        return s**0.5


@pytest.mark.parametrize(
    ("model", "missing"),
    [
        (rod(1.0, diffusivity=lambda x: 1 + x[0]), "your function for the diffusivity"),
        (fi.ForwardModel(Quadratic(fi.Mesh.interval(8)), 1.0), "your class Quadratic"),
        (rod(Half(), n=6), "your class Half"),
    ],
)
def test_own_code_is_asked_for_only_where_it_is_needed(model, missing, tmp_path):
    priors = {"source": fi.Prior(scale=1e3, smoothness=2, shift=10)}
    solver = fi.BayesianSolver(model, ["source"], priors=priors, mesh_error=0.1, noise=1e-2)
    result = quietly(solver.solve, snapshots(model), {"initial": cases.hill})
    loaded = reloaded(reloaded(result, tmp_path), tmp_path)
    assert_array_equal(loaded.std("source"), result.std("source"))
    assert str(loaded).splitlines()[2:] == str(result).splitlines()[2:]
    loaded.write(tmp_path / "fields.csv")
    if isinstance(model.space, Quadratic):
        assert loaded.plot(tmp_path / "fields.svg").axes
    for work in (lambda: loaded.predict(1), lambda: loaded.sample("source", 1)):
        with pytest.raises(fi.FracinvError, match=rf"{missing}.*model="):
            work()
    whole = fi.load(tmp_path / "kept", model=model)
    assert_close(whole.predict_std(LATER), result.predict_std(LATER))
    with pytest.raises(fi.FracinvError, match="is not the saved one"):
        fi.load(tmp_path / "kept", model=fi.ForwardModel(model.space, 0.9))
    with pytest.raises(fi.FracinvError, match="another mesh"):
        fi.load(tmp_path / "kept", model=rod(n=5))


def test_a_calibration_with_own_functions_takes_its_build(tmp_path):
    build = cases.build_with_a_function
    result = quietly(cases.calibration_without_fields, build)
    assert reloaded(result, tmp_path).parameters == result.parameters
    assert_close(fi.load(tmp_path / "kept", build).predict_std(LATER), result.predict_std(LATER))
    with pytest.raises(fi.FracinvError, match="the function build"):
        fi.load(tmp_path / "kept", result.model).predict_std(LATER)


@pytest.mark.parametrize(
    "path", sorted((ROOT / "tests/data/saved").glob("*.fracinv")), ids=lambda path: path.stem
)
def test_files_of_the_first_format_keep_opening(path):
    """Beside each lie the forecast, and any band, of the result before it was saved."""
    loaded = fi.load(path)
    expected = np.loadtxt(path.with_suffix(".txt"), ndmin=2)
    assert_close(loaded.predict(2.0), expected[0], 1e-5)
    if len(expected) > 1:
        # Today's band also holds the error of these very coarse meshes.
        band = loaded.predict_std(2.0)
        assert (band >= 0.8 * expected[1]).all()
        assert band.max() < 2.5 * expected[1].max()
