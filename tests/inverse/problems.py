"""Small inverse problems with data from a finer mesh, which several tests share."""

import numpy as np

import fracinv as fi
from tests.support import bump, heater

TRUTH = {"initial": bump, "source": heater}


def rod(cells=60, kind=fi.GalerkinP1, **physics):
    return kind(fi.Mesh.interval(cells), **physics)


def on_a_rod(times, sensors=None, *, alpha=0.8, noise=1e-3, seed=0, cells=60, offset=0, **physics):
    """Return a model, and its snapshots or readings with noise that is not stated."""
    fine = rod(4 * cells, **physics)
    values = fi.ForwardModel(fine, alpha).solve(times, lambda x: offset + bump(x), heater)
    points = None if sensors is None else np.linspace(0.05, 0.95, sensors)
    values = values[:, ::4] if points is None else fine.evaluate(values, points)
    values += np.reshape(noise, (-1, 1)) * np.random.default_rng(seed).standard_normal(values.shape)
    model = fi.ForwardModel(rod(cells, **physics), alpha)
    if points is None:
        return model, fi.Snapshots(times, values)
    return model, fi.SensorData(times, points, values)


def by_sines(times, points, initial=0, source=0):
    """Return the series solution of ``u_t = u_xx + f`` between ends at 0, as ``(time, point)``."""
    waves = np.pi * np.arange(1, 301)
    x = (np.arange(2000)[None] + 0.5) / 2000
    fields = (each(x) if callable(each) else np.full(2000, each) for each in (initial, source))
    a, f = (np.sin(np.outer(waves, x)) @ field / 1000 for field in fields)
    decays = np.exp(-np.outer(times, waves**2))
    return (decays * a + (1 - decays) * f / waves**2) @ np.sin(np.outer(waves, points))


def noisy(values, deviation, seed=0):
    return values + deviation * np.random.default_rng(seed).standard_normal(np.shape(values))


def like(data, *, times=None, values=None, noise=None):
    """Return data of the same kind, with other times, values or stated noise."""
    times = data.times if times is None else times
    values = data.values if values is None else values
    if isinstance(data, fi.Snapshots):
        return fi.Snapshots(times, values, noise)
    return fi.SensorData(times, data.points, values, noise)


def observed(space, data, fields):
    return fields if isinstance(data, fi.Snapshots) else space.evaluate(fields, data.points)


def said(result):
    """Name each warning of a result by its kind."""
    kinds = {
        "did not converge": "search",
        "Every sensor lies on a Dirichlet": "blind",
        "told from noise": "buried",
        "too faint at these times": "times",
        "sensors are too few": "sensors",
        "above the stated noise": "noise",
        "far larger than all": "boundless",
        "second explanation": "ambiguous",
        "basis has only": "truncated",
        "errs far more": "mesh",
        "smooth part": "structure",
        "are outliers": "outliers",
        "from the Dirichlet values": "boundary",
        "fit far better": "rival",
    }
    return {next((k for p, k in kinds.items() if p in text), text) for text in result.warnings}
