"""The default prior holds trends, and owes nothing to the materials."""

import numpy as np
import pytest
import skfem

import fracinv as fi
from tests.inverse.problems import by_sines, noisy, rod
from tests.support import distance


@pytest.mark.parametrize(
    ("source", "total"), [(7.0, 7), (lambda x: 2 + 6 * x[0], 5)], ids=["even", "sloping"]
)
@pytest.mark.parametrize("sensors", [None, 5])
def test_a_source_need_not_fade_out_at_cold_ends(source, total, sensors):
    times = np.linspace(0.01, 0.4, 20)
    points = np.linspace(0.1, 0.9, sensors) if sensors else np.linspace(0, 1, 41)
    values = noisy(by_sines(times, points, source=source), 0.002)
    data = fi.SensorData(times, points, values) if sensors else fi.Snapshots(times, values)
    result = fi.BayesianSolver(fi.ForwardModel(rod(40), 1), ["source"]).solve(data)
    found, spread = result.integral("source")
    assert abs(found - total) < 3.5 * spread < 0.1
    assert distance(result.source, result.model.space.interpolate(source)) < 0.02


@pytest.mark.parametrize(
    ("name", "coefficient", "times"),
    [("source", "capacity", [0.01, 0.06, 0.3]), ("initial", "diffusivity", [2e-4, 0.002, 0.02])],
)
@pytest.mark.parametrize("contrast", [30, 1000])
def test_a_field_beside_a_jump_lies_within_its_band(name, coefficient, times, contrast, tmp_path):
    def field(x):
        return np.exp(-70 * (x[0] - 0.4) ** 2)

    def two_materials(cells):
        line = fi.Mesh.interval(cells)
        is_right = np.arange(cells) >= cells // 2
        mesh = fi.Mesh(line.points, line.cells, regions={"left": ~is_right, "right": is_right})
        right = contrast if coefficient == "diffusivity" else 1 / contrast
        return fi.GalerkinP1(mesh, **{coefficient: {"left": 1, "right": right}})

    values = fi.ForwardModel(two_materials(400), 1).solve(times, **{name: field})[:, ::4]
    space = two_materials(100)
    data = fi.Snapshots(times, values).with_noise(0.005, seed=0)
    result = fi.BayesianSolver(fi.ForwardModel(space, 1), [name]).solve(data)
    scores = ((getattr(result, name) - space.interpolate(field)) / result.std(name).clip(1e-12))[
        1:-1
    ]
    # Under the strongest contrast the initial value leaves hardly a trace, so its band is wide.
    least = 0.09 if (name, contrast) == ("initial", 1000) else 0.1
    assert least < np.abs(scores).max() < 4
    assert space.error(getattr(result, name), field, relative=True) < 0.15
    result.save(tmp_path / "kept")
    assert fi.load(tmp_path / "kept").integral(name) == pytest.approx(
        result.integral(name), rel=1e-5
    )


def test_a_polynomial_that_vanishes_on_the_boundary_gets_no_trend():
    def source(x):
        return (x * (1 - x)).prod(axis=0)

    mesh = fi.Mesh.rectangle(32, 32)
    values = fi.ForwardModel(fi.LumpedMassP1(mesh.refined()), 1).solve([0.5], source=source)
    data = fi.Snapshots([0.5], values[:, : len(mesh.points)]).with_noise(1e-4, seed=0)
    result = fi.BayesianSolver(fi.ForwardModel(fi.LumpedMassP1(mesh), 1), ["source"]).solve(data)
    assert result.source[0] == 0


def test_a_dome_on_a_coarse_disk_gets_no_trend():
    """A constant less its own low modes would mimic the dome's high ones."""

    def dome(x):
        return (1 - (x**2).sum(axis=0)) * (1 + x[0])

    mesh = fi.Mesh.from_skfem(skfem.MeshTri.init_circle(3))
    fine = fi.GalerkinP1(fi.Mesh.from_skfem(skfem.MeshTri.init_circle(5)))
    values = fine.evaluate(fi.ForwardModel(fine, 0.8).solve([0.05], dome), mesh.points)
    data = fi.Snapshots([0.05], values).with_noise(3e-3, seed=1)
    space = fi.GalerkinP1(mesh)
    result = fi.BayesianSolver(fi.ForwardModel(space, 0.8), ["initial"]).solve(data)
    assert 0.4 < space.error(result.initial, dome, relative=True) / result.expected_error[0] < 1.6
    assert not np.delete(result.initial, space.free_dofs).any()
