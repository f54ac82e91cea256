"""Both studies with a capacity, a symmetry and point sources."""

from functools import partial

import numpy as np
import pytest

import fracinv as fi
from fracinv.studies.fingerprint import fingerprint
from tests.support import quietly

MESHES = [fi.Mesh.interval(n) for n in (16, 32, 64)]


def test_a_ball_in_si_units_converges_at_second_order():
    options = {"diffusivity": 45, "reaction": 10, "ambient": 20, "symmetry": "spherical"}
    ball = partial(fi.GalerkinP1, capacity=lambda x: 4e6 * (1 + x[0] ** 2), **options)
    for name, orders in fi.convergence_study(ball, MESHES, 0.8).orders.items():
        assert orders[-1] == pytest.approx(2, abs=0.2), name


def test_a_convergence_study_takes_deltas():
    deltas = [fi.Delta(0.25), fi.Delta(0.5, 2)]
    study = quietly(fi.convergence_study, fi.GalerkinP1, MESHES, 0.8, source=deltas)
    assert study.orders["forward"][-1] == pytest.approx(2, abs=0.2)


def test_a_noise_study_refuses_a_delta():
    with pytest.raises(fi.FracinvError, match="no finite L2 norm"):
        fi.noise_study(
            fi.GalerkinP1,
            lambda h: fi.Mesh.interval(8),
            [1, 2],
            initial=0,
            source=fi.Delta(0.5),
            times=[1, 2],
        )


def test_every_term_changes_the_fingerprint():
    changes = [
        {},
        {"capacity": 2},
        {"ambient": 1},
        {"ambient": np.arange(17)},
        {"symmetry": "axial"},
    ]
    settings = [fi.GalerkinP1(MESHES[0], reaction=1, **change) for change in changes]
    settings += [fi.Delta(0.5), fi.Delta(0.4), fi.Delta(0.5, 2), [fi.Delta(0.5)] * 2]
    assert len(set(map(fingerprint, settings))) == len(settings)
