"""Right models drawn at random: is the noise learned, the stated error true, and a warning rare?"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import fracinv as fi

# The cells along an axis, and the refinements of the mesh that makes the data, by dimension.
_CELLS = {1: (60, 250), 2: (20, 40), 3: (8, 13)}
_REFINEMENTS = {1: 2, 2: 1, 3: 1}
# Readings tell their noise if they are this many, at this many times, for each unknown field.
_TELLING_READINGS = 50
_TELLING_TIMES = 5


@dataclass(frozen=True)
class Bumps:
    """A sum of Gaussians that fades out on the sides of a box, above a `slope` that does not."""

    centres: np.ndarray
    widths: np.ndarray
    heights: np.ndarray
    length: float
    offset: float = 0.0
    slope: tuple[float, float] = (0.0, 0.0)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        distances = ((x.T[..., None, :] / self.length - self.centres) ** 2).sum(axis=-1)
        window = np.sin(np.pi * x / self.length).prod(axis=0)
        line = self.offset + self.slope[0] + self.slope[1] * x[0] / self.length
        return line + window * (np.exp(-distances / (2 * self.widths**2)) @ self.heights).T


@dataclass(frozen=True)
class Trial:
    """A model, data from a finer mesh, the truth, and the mesh's rms error over the noise."""

    label: str
    model: fi.ForwardModel
    data: fi.Snapshots | fi.SensorData
    fields: dict[str, Bumps]
    known: dict[str, Bumps]
    noise: np.ndarray
    mesh_over_noise: float

    @property
    def tells_noise(self) -> bool:
        count = len(self.fields) - len(self.known)
        enough = self.data.values.size >= _TELLING_READINGS * count
        is_whole = isinstance(self.data, fi.Snapshots)
        return enough and (is_whole or len(self.data.times) >= _TELLING_TIMES * count)


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def random_bumps(rng: np.random.Generator, dim: int, height: float, *placing: float) -> Bumps:
    count = rng.integers(1, 4)
    widths = rng.uniform(0.08, 0.13, count) + 0.02 * (dim - 1)
    heights = height * rng.uniform(0.5, 1, count) * rng.choice([1, 1, -1], count)
    return Bumps(rng.uniform(0.3, 0.7, (count, dim)), widths, heights, *placing)


def _in_two_materials(physics: dict[str, Any], middle: float, rng: np.random.Generator) -> str:
    """Give one half of the domain another diffusivity or capacity, and say which."""
    ratio = _log_uniform(rng, 2, 1000)
    factors = [(ratio, 1), (1, 1 / ratio), (ratio, ratio)][rng.integers(3)]
    diffusivity = physics["diffusivity"]
    physics["diffusivity"] = lambda x: diffusivity * np.where(x[0] > middle, factors[0], 1)
    physics["capacity"] = lambda x: np.where(x[0] > middle, factors[1], 1)
    return "diffusivity x {:.3g}, capacity x {:.3g}".format(*factors)


def random_trial(
    seed: int, dim: int | None = None, most_times: int = 500, *, is_rough: bool = False
) -> Trial:
    """Draw everything: mesh, order, units, zero, conditions, fields, times, sensors and noise.

    One that `is_rough` may also have two materials, a source that does not vanish on the boundary,
    sensors with offsets, or a burst of readings whose noise is correlated in time.
    """
    rng = np.random.default_rng([seed, 2026])
    extras = np.random.default_rng([seed, 2027])
    has_contrast, has_slope, has_offsets, has_burst = is_rough & (extras.random(4) < 0.35)
    notes = []
    dim = dim or int(rng.choice([1, 1, 2, 2, 3]))
    alpha = float(rng.choice([1.0, *rng.uniform(0.3, 1.8, 6)]))
    length, duration, size = (_log_uniform(rng, 1e-2, 1e3) for _ in range(3))
    offset = float(rng.choice([0, 300 * size]))
    diffusivity = length**2 / duration**alpha
    conditions = [fi.Dirichlet(offset), fi.Neumann(), fi.Robin(5 * diffusivity / length, offset)]
    physics = {"diffusivity": diffusivity, "boundary": conditions[rng.integers(3)]}
    cells = [int(rng.integers(*_CELLS[dim]))] * dim
    if has_contrast:
        cells = [cells[0] // 2 * 2] * dim
        notes.append(_in_two_materials(physics, length / 2, extras))
    grid = (fi.Mesh.interval, fi.Mesh.rectangle, fi.Mesh.box)[dim - 1](*cells)
    mesh = fi.Mesh(length * grid.points, grid.cells)
    kind = (fi.GalerkinP1, fi.LumpedMassP1)[rng.integers(2)]
    fields = {
        "initial": random_bumps(rng, dim, size, length, offset),
        "source": random_bumps(rng, dim, 20 * size / duration**alpha, length),
    }
    if has_slope:
        slope = fields["source"].heights[0] * extras.uniform(-0.5, 1, 2)
        fields["source"] = replace(fields["source"], slope=tuple(slope))
        notes.append("a sloping source")
    known = {name: fields[name] for name in ([], [], ["initial"], ["source"])[rng.integers(4)]}

    # By the first time, a mode with the eigenvalue 50 has begun to decay.
    first = duration * (rng.uniform(0.2, 1.5) / 50) ** (1 / alpha)
    count = round(_log_uniform(rng, 3, most_times))
    spaced = (np.linspace, np.geomspace)[rng.integers(2)]
    times = spaced(first, first * _log_uniform(rng, 5, 50) ** (1 / min(alpha, 1)), count)
    if has_burst:
        start = extras.integers(count - 1)
        times = np.union1d(times, np.linspace(*times[start : start + 2], 40))
        count = len(times)
    fine = kind(mesh.refined(_REFINEMENTS[dim]), **physics)
    solution = fi.ForwardModel(fine, alpha).solve(times, **fields)
    points = length * rng.uniform(0.03, 0.97, (round(_log_uniform(rng, 6, 30) * dim), dim))
    is_whole = rng.random() < 0.5
    clean = solution[:, : len(mesh.points)] if is_whole else fine.evaluate(solution, points)

    level = _log_uniform(rng, 1e-4, 0.1)
    largest = np.abs(clean - offset).max(axis=1)
    noise = level * (largest if rng.random() < 0.3 else np.full(count, largest.max()))
    scores = rng.standard_normal(clean.shape)
    stated = noise if rng.random() < 0.3 else None
    if has_burst and not is_whole:
        lags = np.abs(times[:, None] - times) / (np.ptp(times) / 50)
        scores = np.linalg.cholesky(0.9 * np.exp(-lags) + 0.1 * np.eye(count)) @ scores
        notes.append("a burst of correlated readings")
    values = clean + noise[:, None] * scores
    if has_offsets and not is_whole:
        offsets = _log_uniform(extras, 1, 20) * noise.max()
        values += offsets * extras.standard_normal(len(points))
        noise = np.hypot(noise, offsets)
        stated = None
        notes.append("offsets")
    data = (
        fi.Snapshots(times, values, stated)
        if is_whole
        else fi.SensorData(times, points, values, stated)
    )
    label = (
        f"{seed}: {dim}D {kind.__name__} {cells[0]}, {type(physics['boundary']).__name__}, alpha "
        f"{alpha:.2f}, {'snapshots' if is_whole else f'{len(points)} sensors'} x {count}, noise "
        f"{level:.2%}, known {list(known)}"
    )
    label = "; ".join([label, *notes])
    model = fi.ForwardModel(kind(mesh, **physics), alpha)
    own = model.solve(times, **fields)
    gaps = ((own if is_whole else model.space.evaluate(own, points)) - clean) / noise[:, None]
    return Trial(label, model, data, fields, known, noise, float(np.sqrt(np.mean(gaps**2))))


def judged(trial: Trial) -> dict[str, Any]:
    """Solve, and compare the noise and the error bars with the truth."""
    result = fi.BayesianSolver(trial.model).solve(trial.data, trial.known)
    space = trial.model.space
    free = space.free_dofs
    nodal = []
    overall = []
    covered = []
    for name, stated in zip(result.unknowns, result.expected_error, strict=True):
        found = getattr(result, name)
        truth = trial.fields[name]
        misses = (found - space.interpolate(truth))[free]
        spread = result.std(name)[free]
        nodal.append(np.linalg.norm(misses) / np.linalg.norm(spread))
        covered.append(np.mean(np.abs(misses) <= 1.96 * spread))
        overall.append(space.error(found, truth) / space.error(truth.offset, truth) / stated)
    learned = trial.tells_noise and trial.data.noise is None
    return {
        "noise": float(np.median(result.noise / trial.noise)) if learned else np.nan,
        "error over std": float(max(nodal)),
        "error over stated": float(max(overall)),
        "coverage": float(np.mean(covered)),
        "warnings": result.warnings,
        "stated": result.expected_error,
        "mesh over noise": trial.mesh_over_noise,
    }
