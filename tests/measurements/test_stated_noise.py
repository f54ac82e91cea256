import numpy as np
import pytest

import fracinv as fi
from tests.support import quietly, sine


def test_a_solvers_noise_follows_the_given_times_whatever_the_data_state():
    model = fi.ForwardModel(fi.GalerkinP1(fi.Mesh.interval(20)), 1)
    times = [0.3, 0.02]
    noise = 1e-3 * np.random.default_rng(0).standard_normal((2, 21))
    data = fi.Snapshots(times, model.solve(times, sine, sine) + noise, [2e-3, 1e-3])
    result = quietly(fi.BayesianSolver(model, noise=[1e-3, 2e-3]).solve, data)
    assert result.noise == pytest.approx([2e-3, 1e-3])
