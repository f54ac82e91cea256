"""The refusals and warnings of memories and of functions of the operator."""

from dataclasses import dataclass

import numpy as np
import pytest
import scipy.sparse as sp

import fracinv as fi
from fracinv.forward import roots, tempered
from tests.support import bump, heater, sine

ROD = fi.GalerkinP1(fi.Mesh.interval(12))


@dataclass
class Own(fi.Memory):
    function: object

    def symbol(self, s):
        return self.function(s)


def test_a_faint_negative_friction_is_refused():
    """Its roots have the real part 5e-4, and so lie between all points that are sampled."""
    with pytest.raises(fi.FracinvError, match="the mode of the eigenvalue .* grows without bound"):
        fi.ForwardModel(ROD, Own(lambda s: s**2 - 1e-3 * s)).solve(1, bump)


def test_the_stepper_refuses_a_negative_friction():
    with pytest.raises(fi.FracinvError, match="negative imaginary part"):
        fi.TimeStepper(ROD, Own(lambda s: s**2 - 30 * s), 20).solve(1, bump)


def test_a_negative_term_beside_the_order_two_is_not_taken_for_a_higher_order():
    with pytest.raises(fi.FracinvError, match="look for a negative weight"):
        fi.ForwardModel(ROD, Own(lambda s: s**2 - s**1.9)).solve(1, bump)


@pytest.mark.parametrize(
    ("module", "limit", "memory"),
    [
        (roots, "_MOST_STEPS", fi.MultiTerm({1.7: 1, 0.6: 3})),
        (tempered, "_NEWTON_STEPS", fi.Tempered(0.6, 30)),
    ],
)
def test_roots_that_have_not_converged_are_refused(monkeypatch, module, limit, memory):
    monkeypatch.setattr(module, limit, 1)
    with pytest.raises(fi.FracinvError, match="cannot be established"):
        fi.ForwardModel(ROD, memory).solve(1, bump)


def test_a_kept_contour_repeats_its_warning():
    memory = Own(lambda s: (s + 1e8) ** 0.6 - 1e8**0.6)
    for _ in range(2):
        with pytest.warns(fi.FracinvWarning, match="loses digits"):
            fi.ForwardModel(ROD, memory).solve(1, source=heater)


def test_a_cache_tells_velocity_symbols_apart(tmp_path):
    @dataclass
    class Shared(fi.Memory):
        share: float

        def symbol(self, s):
            return s**1.5 + s**0.5

        def velocity_symbol(self, s):
            return s**1.5 + self.share * s**0.5

    meshes = [fi.Mesh.interval(n) for n in (16, 32)]
    for share, cases in ((0, 2), (0, 2), (1, 4)):
        fi.forward_study(fi.GalerkinP1, meshes, Shared(share), 0.2, velocity=sine, cache=tmp_path)
        assert len(list(tmp_path.iterdir())) == cases


def test_apply_says_when_its_krylov_space_is_too_small():
    space = fi.GalerkinP1(fi.Mesh.interval(200))
    model = fi.ForwardModel(space, 1, fi.KrylovBasis(space, max_vectors=20))
    with pytest.warns(fi.FracinvWarning, match="Krylov basis did not converge"):
        model.apply(lambda eigenvalues: np.cos(eigenvalues**0.5), fi.Delta(0.3))


def test_a_sparse_observation_must_be_finite():
    observe = sp.csr_array(np.full((1, ROD.n_dofs), np.nan))
    with pytest.raises(fi.FracinvError, match="observe holds NaN"):
        fi.ForwardModel(ROD, 0.5).operator(1, observe=observe)


@pytest.mark.parametrize("symbol", [lambda s: s**0.5 - 20, lambda s: s**0.5 * (1 + 0.3j)])
def test_the_stepper_refuses_a_symbol_that_is_not_positive(symbol):
    memory = type("Own", (fi.Memory,), {"symbol": staticmethod(symbol)})
    space = fi.GalerkinP1(fi.Mesh.interval(4))
    with pytest.raises(fi.FracinvError, match="grow without bound"):
        fi.TimeStepper(space, memory(), 20).solve(1, initial=1)
