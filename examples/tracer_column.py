"""Which model explains a tracer's breakthrough? A 30 cm column, in centimetres and days."""

import warnings

import numpy as np

import fracinv as fi

MESH = fi.Mesh.interval(150, bounds=(0, 45))
PULSE = fi.Series([0, 1], [1, 0], steps=True)


def column(speed: float, dispersion: float, memory: float | fi.Memory) -> fi.ForwardModel:
    ends = {"left": fi.Robin(speed, 1, profile=PULSE), "right": fi.Neumann()}
    space = fi.GalerkinP1(MESH, diffusivity=dispersion, advection=speed, boundary=ends)
    return fi.ForwardModel(space, memory)


def classical(speed: float, dispersion: float) -> fi.ForwardModel:
    return column(speed, dispersion, 1)


def fractional(speed: float, dispersion: float, alpha: float) -> fi.ForwardModel:
    return column(speed, dispersion, alpha)


def immobile(speed: float, dispersion: float, ratio: float, delay: float) -> fi.ForwardModel:
    return column(speed, dispersion, fi.DualPorosity(ratio, delay))


days = np.linspace(0.2, 5, 40)
truth = fractional(speed=30, dispersion=15, alpha=0.9)
readings = truth.space.evaluate(truth.solve(days), [30])
readings += 0.005 * np.random.default_rng(0).standard_normal(readings.shape)
data = fi.SensorData(days, [30], readings)

results = {}
for build, own in (
    (classical, {}),
    (fractional, {"alpha": 0.8}),
    (immobile, {"ratio": 0.5, "delay": 1}),
):
    guesses = {"speed": 20, "dispersion": 30} | own
    parameters = {name: fi.Parameter(guess) for name, guess in guesses.items()}
    # A wrong model leaves a smooth residual, and the result warns of that.
    with warnings.catch_warnings(action="ignore"):
        result = fi.calibrate(build, data, parameters, unknowns=[])
    results[build.__name__] = result
    print(
        f"{build.__name__}: log evidence {result.log_evidence:.0f}, {len(result.warnings)} warnings"
    )
best = max(results.values(), key=lambda result: result.log_evidence)
best.plot_fit("tracer_column.png", units={"time": "d"})
