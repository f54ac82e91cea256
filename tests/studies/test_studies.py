import csv
import json
from functools import partial

import numpy as np
import pytest
import skfem
from skfem.helpers import dot

import fracinv as fi
from benchmarks.convergence import disks
from fracinv.studies.fingerprint import fingerprint
from tests.support import double_sine, quietly, responses, sine

LINES = [fi.Mesh.interval(n) for n in (16, 32, 64)]
COARSE = [fi.Mesh.interval(n) for n in (8, 16)]
IGNORED = r"Laplacian.assemble_stiffness\(\) ignores the diffusivity"


class Laplacian(fi.GalerkinP1):
    def assemble_stiffness(self):
        return skfem.BilinearForm(lambda u, v, _: dot(u.grad, v.grad)).assemble(self.fe_basis)


def careless(mesh):
    return Laplacian(mesh, diffusivity=2)


def forward_study(discretize, meshes=COARSE):
    return fi.forward_study(discretize, meshes, 0.5, 0.1, initial=sine, norms="L2")


@pytest.mark.parametrize(
    "meshes",
    [
        [fi.Mesh.interval(n) for n in (53, 20, 31)],
        [fi.Mesh.rectangle(n, n) for n in (10, 16)],
        disks(2),
    ],
    ids=["unrelated", "square", "disk"],
)
def test_linear_elements_are_of_second_order(meshes):
    study = fi.convergence_study(fi.GalerkinP1, meshes)
    assert (np.diff(study.h) < 0).all()
    for name in ("eigenvalue", "forward", "initial", "source"):
        assert study.orders[name][-1] == pytest.approx(2, abs=0.2)


def test_errors_against_the_refinement_are_the_true_ones():
    def solution(x, t):
        return responses(np.array([np.pi**2]), 1.5, [t])[0].item() * sine(x)

    options = {"initial": sine, "source": lambda x: 0 * x[0], "times": (0.2, 0.6)}
    known = {"eigenvalue": np.pi**2, "forward": solution}
    blind = fi.convergence_study(fi.GalerkinP1, LINES, **options)
    exact = fi.convergence_study(fi.GalerkinP1, LINES, exact=known, **options)
    for name in known:
        assert blind.errors[name] == pytest.approx(exact.errors[name], rel=0.25)


def test_an_unsettled_order_is_announced():
    meshes = [fi.Mesh.interval(n) for n in (3, 6, 12)]
    study = quietly(fi.convergence_study, fi.GalerkinP1, meshes, mu=1e-5)
    assert "initial" in study.preasymptotic
    assert "pre-asymptotic" in str(study)


def test_exports(tmp_path):
    study = fi.convergence_study(fi.LumpedMassP1, LINES)
    for suffix in ("csv", "json", "tex"):
        study.write(tmp_path / f"s.{suffix}")
    rows = list(csv.DictReader((tmp_path / "s.csv").read_text().splitlines()))
    assert [float(row["forward"]) for row in rows] == list(study.errors["forward"])
    document = json.loads((tmp_path / "s.json").read_text())
    assert (document["format_version"], document["h"]) == (1, [1 / 16, 1 / 32, 1 / 64])
    assert (tmp_path / "s.tex").read_text().count(r"\\") == 4


@pytest.mark.parametrize(
    ("discretize", "meshes", "cause"),
    [
        (fi.GalerkinP1, LINES[:1], "at least two"),
        (fi.GalerkinP1, [LINES[0]] * 2, "equal h"),
        (fi.GalerkinP1, [LINES[0], fi.Mesh.interval(32, bounds=(1, 2))], "different domains"),
        (fi.GalerkinP1, [fi.Mesh.rectangle(8, 8), disks(1)[0]], "different domains"),
        ("galerkin", LINES, "subclass"),
    ],
)
def test_bad_input_is_refused(discretize, meshes, cause):
    with pytest.raises(fi.FracinvError, match=cause):
        fi.convergence_study(discretize, meshes)


def test_the_rate_in_the_noise():
    study = quietly(
        fi.noise_study,
        fi.GalerkinP1,
        lambda h: fi.Mesh.interval(round(1 / h)),
        [1e-4, 1e-5, 1e-6],
        initial=double_sine,
        source=sine,
        times=(0.45, 1.5),
        seeds=4,
    )
    assert study.errors["source"].shape == (3, 4)
    assert list(study.rates.values()) == pytest.approx([0.5, 0.5], abs=0.07)


def test_the_default_solver_is_the_alternating_one_with_the_velocity_known():
    meshes = [fi.Mesh.interval(n) for n in (16, 32)]
    study = partial(fi.convergence_study, fi.GalerkinP1, meshes, times=[0.9, 3], velocity=sine)
    default = study(mu=0.1)
    stated = study(solver=partial(fi.AlternatingQBVSolver, mu=0.1))
    assert default.mu == (0.1, 0.1)
    for name in ("initial", "source"):
        assert default.errors[name] == pytest.approx(stated.errors[name], rel=1e-5)


def test_a_forward_study_passes_on_the_doubts_of_its_last_row():
    with pytest.warns(fi.FracinvWarning, match=f"In the last row: {IGNORED}"):
        forward_study(careless)


def test_a_noise_study_passes_on_the_doubts_of_each_level():
    with pytest.warns(fi.FracinvWarning) as caught:
        fi.noise_study(
            careless,
            lambda h: fi.Mesh.interval(round(1 / h)),
            [1e-2, 1e-3],
            initial=sine,
            source=0,
            times=1,
            alpha=0.5,
            seeds=2,
            solver=lambda model: fi.FilterSolver(model, "tikhonov", 1e-3, "initial"),
        )
    levels = [
        str(each.message).split(":")[0] for each in caught if "falls" not in str(each.message)
    ]
    assert levels == ["At delta = 0.01", "At delta = 0.001"]


def test_a_comparison_keeps_each_doubt_with_its_label():
    doubtful = quietly(forward_study, careless)
    table = fi.compare({"plain": forward_study(fi.GalerkinP1), "own": doubtful})
    assert table.warnings == (f"own: {doubtful.warnings[0]}",)
    assert f"warning: {table.warnings[0]}" in str(table)


def test_as_many_rows_on_other_meshes_share_no_table():
    others = [fi.Mesh.interval(n) for n in (8, 17)]
    studies = {"even": forward_study(fi.GalerkinP1), "odd": forward_study(fi.GalerkinP1, others)}
    with pytest.raises(fi.FracinvError, match="'odd' does not have the values of h"):
        fi.compare(studies)


def test_a_setting_in_an_object_or_a_mapping_changes_the_key():
    class Filter:
        def __init__(self, power):
            self.power = power

        def __call__(self, singular, mu):
            return singular**self.power / (singular**self.power + mu)

    def closure(settings):
        return lambda singular, mu: singular ** settings["power"]

    for make in (Filter, lambda p: Filter(p).__call__, lambda p: closure({"power": p})):
        assert fingerprint(make(1)) == fingerprint(make(1)) != fingerprint(make(2))


@pytest.mark.parametrize(
    "code",
    [
        "def f(k): return k in {1, 2, ?}",
        "def f(u): return u[2:?]",
        "def f(s): return s + ?j",
        "kept = {?}\ndef f(u): return [(lambda k: k in kept)(k) for k in u]",
        "class f:\n weight = ?",
        "class f:\n @property\n def weight(self): return ?",
        "class f:\n @staticmethod\n def weight(): return lambda: lambda: lambda: lambda: ?",
        "import types\nown = types.SimpleNamespace(mu=?)\ndef f(): return own.mu, f",
    ],
)
def test_every_constant_in_the_code_changes_the_key(code):
    def key(constant):
        scope = {"__name__": "own"}
        exec(code.replace("?", constant), scope)
        return fingerprint(scope["f"])

    assert key("7") == key("7") != key("8")


def test_curved_cells_change_the_key():
    curved = fi.Mesh.from_skfem(skfem.MeshTri2.init_circle(1))
    assert fingerprint(curved) != fingerprint(fi.Mesh(curved.points, curved.cells))
