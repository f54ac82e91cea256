import shlex
from dataclasses import replace
from functools import cache
from itertools import pairwise
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest

import fracinv as fi
from fracinv.cli.main import main
from fracinv.plotting.occlusion import hidden
from fracinv.plotting.scene import dress
from tests.support import bump, quietly, responses, sine

TIMES = np.array([0.01, 0.04])


@pytest.fixture(autouse=True)
def _close_figures():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@cache
def solved(dim):
    mesh = (fi.Mesh.interval, fi.Mesh.rectangle, fi.Mesh.box)[dim - 1](
        *[10 if dim < 3 else 5] * dim
    )
    model = fi.ForwardModel(fi.GalerkinP1(mesh, boundary=fi.Robin(1)), 0.8)
    data = fi.Snapshots(TIMES, model.solve(TIMES, bump)).with_noise(0.01, seed=0)
    return quietly(fi.BayesianSolver(model, ["initial"], noise_model="white").solve, data)


def showing(result, data, outliers=None):
    """Return a result as if it had come from other data."""
    return replace(result, data=data, outliers=outliers)


def seen_only(result, seen):
    return fi.Snapshots(TIMES, np.where(seen, result.data.values, np.nan))


def sensors(result, times, points):
    values = result.model.space.evaluate(result.predict(times), points)
    return fi.SensorData(times, points, values + 0.001)


def drawn(axes, kind):
    return [artist for artist in axes.get_children() if artist.get_gid() == kind]


def titles(figure):
    return [axes.get_title() for axes in figure.axes]


def test_a_calibration_without_fields_draws_its_fit(tmp_path):
    times = np.geomspace(1e-3, 1, 12)
    exact = responses(np.array([np.pi**2]), 0.7, times)[0] * np.sin(np.pi * np.array([0.2, 0.5]))
    data = fi.SensorData(times, [0.2, 0.5], exact, names=["_a", "$b"]).with_noise(0.01, seed=0)
    space = fi.GalerkinP1(fi.Mesh.interval(40))
    known = {"initial": sine, "source": 0}
    parameters = {"alpha": fi.Parameter(0.8)}
    result = quietly(
        fi.calibrate, lambda alpha: fi.ForwardModel(space, alpha), data, parameters, known=known
    )
    left, right = result.plot(units={"time": ("ms", 1000), "value": ("mK", 1000)}).axes
    assert (left.get_xscale(), left.get_xlabel(), left.get_ylabel()) == ("log", "t (ms)", "mK")
    assert drawn(left, "data")[1].get_ydata() == pytest.approx(1000 * data.values[:, 1])
    x, line = drawn(left, "fit")[1].get_data()
    assert line == pytest.approx(1000 * responses([np.pi**2], 0.7, x / 1000)[0][:, 0], rel=0.02)
    residuals = 1000 * data.values[:, 1] - np.interp(1000 * times, x, line)
    assert drawn(right, "residual")[1].get_ydata() == pytest.approx(residuals)
    assert [text.get_text() for text in right.get_legend().get_texts()] == ["_a", "$b"]
    result.write(tmp_path / "fit.png")
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert f"{result.parameters['alpha']:.5g} +/-" in result._repr_html_()


def test_maps_show_the_residuals_that_the_result_states():
    result = solved(2)
    rows = np.reshape(result.plot_fit().axes, (2, 3))
    data, fit, residuals = ([axes.collections[0].get_array() for axes in each] for each in rows.T)
    assert np.array_equal(data, result.data.values)
    assert np.subtract(data, fit) == pytest.approx(np.array(residuals))
    assert np.linalg.norm(residuals) / np.linalg.norm(data) == pytest.approx(result.residual)
    assert not drawn(rows[0, 0], "not seen")


def test_outliers_are_marked_and_spoil_no_scale():
    result = solved(2)
    points = result.model.space.dof_points
    outliers = np.zeros(result.data.values.shape, bool)
    outliers[1, 70] = True
    data = fi.Snapshots(TIMES, result.data.values + 1000 * outliers)
    early, _, _, late, _, residuals = showing(result, data, outliers).plot_fit().axes
    assert not drawn(early, "outlier")
    assert np.array_equal(drawn(late, "outlier")[0].get_xydata(), points[[70]])
    assert late.collections[0].norm.vmax == pytest.approx(result.data.values[1].max(), rel=0.03)
    assert 0.5 < float(residuals.get_title().split()[-1]) / result.data.noise[1] < 1.5


def test_the_unseen_part_is_hatched_and_sensors_are_marked():
    result = solved(2)
    snapshots = seen_only(result, result.model.space.dof_points[:, 0] > 0.35)
    wells = sensors(result, TIMES, [[0.1, 0.2], [0.2, 0.8]])
    both = showing(result, (snapshots, wells))
    axes = both.plot(units={"length": ("cm", 100)}).axes[0]
    assert drawn(axes, "not seen")[0].get_path().get_extents().bounds == pytest.approx(
        (0, 0, 30, 100)
    )
    assert drawn(axes, "sensor")[0].get_xydata() == pytest.approx(100 * wells.points)
    above, below = both.plot_fit().subfigs
    assert (len(above.axes), len(below.axes)) == (6, 2)
    assert drawn(above.axes[0], "not seen")


def test_several_data_sets_with_a_reading_at_zero_and_an_outlier():
    space = fi.GalerkinP1(fi.Mesh.interval(40))
    times = np.append(0, np.geomspace(1e-3, 1, 30))
    decay = np.vstack([1, responses(np.array([np.pi**2]), 0.8, times[1:])[0]])
    wells = fi.SensorData(times, [0.3, 0.5], decay * np.sin(np.pi * np.array([0.3, 0.5])))
    values = wells.values + np.random.default_rng(0).normal(0, 0.005, wells.values.shape)
    values[9, 1] += 5
    wells = fi.SensorData(times, wells.points, values)
    flux = fi.LinearData(times[1:], space.fluxes("left"), -np.pi * decay[1:]).with_noise(0.01, 0)
    result = quietly(
        fi.BayesianSolver(fi.ForwardModel(space, 0.8), ["initial"]).solve, [wells, flux]
    )
    above, below = (part.axes[0] for part in result.plot_fit(units={"value": "K", 1: "W"}).subfigs)
    assert (above.get_xscale(), above.get_ylabel(), below.get_ylabel()) == ("symlog", "K", "W")
    assert drawn(above, "outlier")[0].get_xdata() == [times[9]]
    assert above.get_ylim()[1] == pytest.approx(1.05, abs=0.03)
    x, line = drawn(below, "fit")[0].get_data()
    assert np.interp(flux.times, x, line) == pytest.approx(-np.pi * decay[1:, 0], rel=0.03)


def test_a_camera_is_drawn_as_maps_of_its_view():
    result = solved(2)
    pixels = np.mgrid[0.5:1:16j, 0:1:31j].reshape(2, -1).T
    camera = showing(result, sensors(result, np.linspace(0.01, 0.1, 10), pixels))
    figure = camera.plot_fit(period=(0.045, 0.065))
    assert titles(figure)[::3] == ["data at t = 0.05", "data at t = 0.06"]
    assert titles(figure)[2] == "data − fit, rms 0.001"
    axes = camera.plot().axes[0]
    assert not drawn(axes, "sensor")
    assert drawn(axes, "not seen")[0].get_path().get_extents().x1 == pytest.approx(0.4)


def test_among_many_sensors_the_worst_is_named_first():
    result = solved(2)
    data = sensors(result, np.linspace(0.01, 0.1, 6), np.random.default_rng(0).random((30, 2)))
    data = fi.SensorData(data.times, data.points, data.values + 0.1 * (np.arange(30) == 17))
    right = showing(result, data).plot_fit().axes[1]
    assert right.get_legend().get_texts()[0].get_text() == "sensor 17"
    assert right.get_xscale() == "linear"


def test_a_solid_is_cut_through_the_peak_in_the_window():
    result = solved(3)
    x = result.model.space.dof_points
    field = 300 - 2.0 * np.isclose(x, [0.2, 1, 0.6]).all(axis=1)
    field += np.isclose(x, [0.8, 0.4, 0]).all(axis=1)
    result = replace(result, initial=field)
    for window, peak in (None, (0.2, 1, 0.6)), ([(0.5, 1), (0, 1), (0, 1)], (0.8, 0.4, 0)):
        expected = [f"initial value, {name} = {at}" for name, at in zip("xyz", peak, strict=True)]
        assert titles(result.plot(window=window))[:3] == expected


def test_a_solid_shows_what_was_seen_of_it():
    result = solved(3)
    x = result.model.space.dof_points
    top = showing(result, seen_only(result, x[:, 2] == 1)).plot_fit(period=(0, 0.02)).axes[0]
    assert top.get_title() == "data at t = 0.01, z = 1"
    assert np.array_equal(top.collections[0].get_array(), result.data.values[0, x[:, 2] == 1])
    skin = showing(result, seen_only(result, np.isin(x, [0, 1]).any(axis=1)))
    front, back = titles(skin.plot_fit(period=(0, 0.02)))[::3]
    assert front.endswith("(0.5, -0.7, 0.5)")
    assert back.endswith("(-0.5, 0.7, -0.5)")
    assert titles(result.plot_fit(period=(0, 0.02)))[0].startswith("data at t = 0.01, z = 0.")


def test_a_triangle_hides_only_what_lies_behind_it():
    triangle = np.array([[[0, 0, 0], [1, 0, 0], [0, 1, 1.0]]])
    targets = np.array([[0.2, 0.2, -3], [0.2, 0.2, 0.2], [0.2, 0.2, 3], [0.7, 0.7, -3]])
    assert hidden(triangle, targets).tolist() == [True, False, False, False]


@pytest.mark.parametrize(
    ("low", "high", "inches", "offset"),
    [
        (1000, 1000.002, 1.2, "1e−3+1e3"),
        (-5_400_400, -5_400_000, 1.2, "−5.4e6"),
        (-3e-9, 2e-8, 3, "1e−8"),
        (101.1, 101.4, 1.2, ""),
    ],
)
def test_tick_labels_stay_apart(low, high, inches, offset):
    figure, axes = plt.subplots(figsize=(inches, 1))
    axes.set_xlim(low, high)
    dress(axes.xaxis, "x", "m")
    figure.draw_without_rendering()
    assert (axes.get_xlabel(), axes.xaxis.get_offset_text().get_text()) == ("x (m)", offset)
    texts = [text for text in axes.get_xticklabels() if low <= text.get_position()[0] <= high]
    assert len(texts) >= 2
    assert all(a.get_window_extent().x1 < b.get_window_extent().x0 for a, b in pairwise(texts))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": (0, 1)}, "for each of 2 axes"),
        ({"window": ((50, 100), (0, 100))}, "misses the mesh"),
        ({"period": (2, 1)}, "low < high"),
        ({"period": (1, 2)}, "No reading lies"),
        ({"units": {"lenght": "m"}}, "'length', 'time', 'value', 'initial'"),
        ({"units": {"length": 1000}}, "a name and the factor"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(fi.FracinvError, match=message):
        solved(2).plot_fit(**options)


def test_a_notebook_gets_an_escaped_table():
    doubt = "Sensor '<script>&' is odd."
    empty = np.zeros(0)
    order = fi.OrderEstimate(
        alpha=0.5, std=0.1, rivals=(), orders=empty, log_evidence=empty, warnings=(doubt,)
    )
    for result, first in (replace(solved(1), warnings=(doubt,)), "model"), (order, "alpha"):
        body = ElementTree.fromstring(result._repr_html_().replace("<br>", "\n")).find("tbody")
        rows = [[cell.text for cell in row] for row in body]
        assert rows[0][0] == first
        assert rows[-1] == ["warning", doubt]
        assert all(text.splitlines()[0] in str(result) for _, text in rows)


def test_invert_draws_the_fit_and_checks_the_window_first(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    result = solved(1)
    result.model.space.mesh.write("rod.vtu", dict(zip("ab", result.data.values, strict=True)))
    figures = []
    monkeypatch.setattr(
        "fracinv.results.reconstruction.save", lambda f, p: (figures.append(f), p.touch())
    )
    line = "invert rod.vtu --alpha 0.8 --snapshot 0.01=rod.vtu:a 0.04=rod.vtu:b --mu 0.01 --out out"
    line += " --boundary robin:1"
    assert main(shlex.split(f"{line} --window 200 600")) != 0
    printed = capsys.readouterr()
    assert "misses the mesh" in printed.err
    assert "Recovered" not in printed.out
    assert main(shlex.split(f"{line} --window 0.2 0.6 --units length=mm:1000 source=W")) == 0
    assert (tmp_path / "out" / "fit.png").exists()
    assert [figure.axes[0].get_xlim() for figure in figures] == [(200, 600)] * 2
    assert figures[0].axes[1].get_ylabel() == "W"


def test_a_map_of_very_many_triangles_looks_the_same_with_fewer(monkeypatch):
    from fracinv.plotting import maps

    space = fi.LumpedMassP1(fi.Mesh.rectangle(120, 120))
    model = fi.ForwardModel(space, 1.3)
    data = fi.Snapshots([0.2, 0.6], model.solve([0.2, 0.6], 1, lambda x: 30 * x[0]))
    result = quietly(fi.AlternatingQBVSolver(model, 1e-3).solve, data)
    monkeypatch.setattr(maps, "_SQUARES", 80)
    images = []
    counts = []
    for most in (10**6, 0):
        monkeypatch.setattr(maps, "_MOST_TRIANGLES", most)
        figure = result.plot()
        figure.canvas.draw()
        images.append(np.asarray(figure.canvas.buffer_rgba(), float))
        counts.append(len(figure.axes[0].collections[0].get_paths()))
    assert counts[0] / 3 < counts[1] < counts[0] / 2
    assert 0 < np.abs(images[0] - images[1]).mean() < 1
