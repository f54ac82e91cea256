"""High contrast and steep grading, against closed forms, many digits and limiting problems."""

import pickle
from functools import cache

import mpmath
import numpy as np
import pytest
import scipy
import skfem

import fracinv as fi
from fracinv.discretization.base import system_of

EVEN = np.linspace(0, 1, 25)
MIDDLE = (EVEN[1:] > 0.3) & (EVEN[1:] < 0.7)
# Nodes, diffusivity and reaction by cell, and the Robin coefficient of both ends.
RODS = {
    "stiff end": (EVEN, np.where(EVEN[1:] < 0.5, 1e14, 1), 0, None),
    "inclusion": (EVEN, np.where(MIDDLE, 1e16, 1), 0, None),
    "reacting inclusion": (EVEN, np.where(MIDDLE, 1e16, 1), 5, None),
    "insulated inclusion": (EVEN, np.where(MIDDLE, 1e12, 1), 0, 0),
    "barrier": (EVEN, np.where(np.arange(24) == 9, 1e-14, 1), 0, 0),
    "reaction": (EVEN, 1, np.where(MIDDLE, 1e14, 0), None),
    "tiny reaction": (EVEN, 1, 1e-18, 0),
    "tiny Robin": (EVEN, 1, 0, 1e-18),
    "power": (EVEN**10, 1, 0, None),
    "geometric": (np.r_[0, np.geomspace(1e-14, 1, 24)], 1, 0, None),
    "insulated geometric": (np.r_[0, np.geomspace(1e-14, 1, 24)], 1, 0, 0),
}


def rod(x, diffusivity=1, reaction=0, robin=None, kind=fi.GalerkinP1, **physics):
    cells = np.arange(len(x) - 1)
    given = np.column_stack([diffusivity + 0.0 * cells, reaction + 0.0 * cells])
    values, region = np.unique(given, axis=0, return_inverse=True)
    regions = {f"r{n}": region.ravel() == n for n in range(len(values))}
    mesh = fi.Mesh(x[:, None], np.c_[cells, cells + 1], regions=regions)
    if robin is not None:
        physics["boundary"] = fi.Robin(robin) if robin else fi.Neumann()
    k, c = (dict(zip(regions, column, strict=True)) for column in values.T)
    return kind(mesh, diffusivity=k, reaction=c, **physics)


@cache
def exact_pairs(name):
    """Assemble and solve the lumped problem with 70 digits."""
    x, k, c, robin = RODS[name]
    with mpmath.workdps(70):
        stiffness = mpmath.zeros(len(x))
        masses = [0] * len(x)
        for n, cell in enumerate(np.broadcast(x[:-1], x[1:], k, c)):
            left, right, k, c = (mpmath.mpf(float(value)) for value in cell)
            h = right - left
            for i, j in ((n, n + 1), (n + 1, n)):
                stiffness[i, i] += k / h + c * h / 3
                stiffness[i, j] += c * h / 6 - k / h
                masses[i] += h / 2
        for end in (0, len(x) - 1):
            stiffness[end, end] += robin or 0
        scale = mpmath.diag([mass**-0.5 for mass in masses])
        if robin is None:
            scale = scale[:, 1 : len(x) - 1]
        values, vectors = mpmath.eigsy(scale.T * stiffness * scale)
        values = np.array(values.tolist(), float).ravel()
        return np.where(values > 1e-35, values, 0), np.array((scale * vectors).tolist(), float)


def heated(values, vectors, mass, field, time):
    """Solve the heat equation with the field as both initial value and source."""
    response = np.exp(-values * time) + time * scipy.special.exprel(-values * time)
    return vectors @ (response * (field @ mass @ vectors))


def off(got, want):
    return np.abs(got - want).max() / np.abs(want).max()


@pytest.mark.parametrize(("length", "speed"), [(1, 1), (2.0**-20, 2.0**-70), (2.0**20, 2.0**90)])
@pytest.mark.parametrize("name", RODS)
def test_every_basis_is_right_in_any_units(name, length, speed):
    x, k, c, robin = RODS[name]
    robin = robin and robin * speed * length
    space = rod(x * length, k * speed * length**2, c * speed, robin, fi.LumpedMassP1)
    values, vectors = exact_pairs(name)
    dense = fi.EigenBasis(space)
    assert dense.eigenvalues / speed == pytest.approx(values, rel=1e-8, abs=0)
    assert dense.eigenvectors.T @ space.mass @ dense.eigenvectors == pytest.approx(
        np.eye(len(values)), abs=1e-9
    )
    field = (1 + x) * vectors.any(axis=1)
    for basis in (dense, fi.KrylovBasis(space)):
        for time in (0.05, 1 / values[values > 0][0]):
            want = heated(values, vectors, space.mass / length, field, time)
            got = fi.ForwardModel(space, 1, basis).solve(time / speed, field, field * speed)
            assert off(got, want) < 1e-5


@pytest.mark.parametrize("power", [4, 6])
def test_steep_grading(power):
    x = np.linspace(0, 1, 301) ** power
    space = rod(x)
    assert fi.EigenBasis(space, 4).eigenvalues == pytest.approx(
        (np.pi * np.arange(1, 5)) ** 2, rel=5e-3
    )
    for basis in (fi.EigenBasis(space), fi.KrylovBasis(space)):
        u = fi.ForwardModel(space, 1, basis).solve(0.1, np.sin(np.pi * x))
        assert off(u, np.exp(-0.1 * np.pi**2) * np.sin(np.pi * x)) < 1e-3
    assert 1 < system_of(space).pencil.bottom < 100


@pytest.mark.parametrize("coefficient", [0, 1e-9, 1e-17])
def test_nearly_insulated_rod(coefficient):
    values = fi.EigenBasis(rod(np.linspace(0, 1, 3001), robin=coefficient), 3).eigenvalues
    assert values == pytest.approx([2 * coefficient, np.pi**2, 4 * np.pi**2], rel=1e-6, abs=0)


@pytest.mark.parametrize("contrast", [1e6, 1e9, 1e12, 1e15])
@pytest.mark.parametrize("stiff", [(0, 0.5), (0.3, 0.7)], ids=["end", "floating"])
def test_steady_state(stiff, contrast):
    x = np.linspace(0, 1, 3001)
    k = np.where((x[1:] > stiff[0]) & (x[1:] < stiff[1]), contrast, 1)
    resistance = np.r_[0, np.cumsum(np.diff(x) / k)]
    space = rod(x, k, boundary=fi.Dirichlet(lambda x: 301 - x[0]))
    assert system_of(space).steady_state == pytest.approx(301 - resistance / resistance[-1], 1e-10)


def test_steady_state_behind_a_tiny_robin_coefficient():
    space = rod(np.linspace(0, 1, 1001), boundary=fi.Robin(1e-16, lambda x: 2 + 2 * x[0]))
    assert system_of(space).steady_state == pytest.approx(3, 1e-9)


def with_inclusion(dim, cells, contrast, kind=fi.GalerkinP1):
    grid = (fi.Mesh.interval, fi.Mesh.rectangle, fi.Mesh.box)[dim - 1](*[cells] * dim)
    inside = (np.abs(grid.points[grid.cells].mean(axis=1) - 0.5) < 0.25).all(axis=1)
    mesh = fi.Mesh(grid.points, grid.cells, regions={"in": inside, "out": ~inside})
    return kind(mesh, diffusivity={"in": contrast, "out": 1})


class Quadratic(fi.Discretization):
    element = skfem.ElementTriP2()


@pytest.mark.parametrize("contrast", [1e10, 1e16])
@pytest.mark.parametrize(
    ("dim", "cells", "kind"),
    [(1, 400, fi.GalerkinP1), (2, 16, fi.GalerkinP1), (2, 8, Quadratic), (3, 8, fi.GalerkinP1)],
)
def test_a_stiff_inclusion_acts_as_one_node(dim, cells, kind, contrast):
    plain = with_inclusion(dim, cells, 1, kind)
    inside = (np.abs(plain.dof_points - 0.5) < 0.2501).all(axis=1)
    merged = np.eye(plain.n_dofs)[:, plain.free_dofs[~inside[plain.free_dofs]]]
    merged = np.column_stack([merged, inside])
    values, vectors = scipy.linalg.eigh(
        *(merged.T @ matrix @ merged for matrix in (plain.stiffness, plain.mass))
    )
    field = np.exp(plain.dof_points[:, 0]) * merged.any(axis=1)
    want = heated(values, merged @ vectors, plain.mass, field, 0.02)
    space = with_inclusion(dim, cells, contrast, kind)
    assert fi.EigenBasis(space, 9).eigenvalues == pytest.approx(values[:9], rel=1e-7)
    for basis in (fi.EigenBasis(space), fi.KrylovBasis(space)):
        assert off(fi.ForwardModel(space, 1, basis).solve(0.02, field, field), want) < 1e-5


def test_a_graded_square_has_the_sums_of_a_rod_s_eigenvalues():
    x = np.linspace(0, 1, 17) ** 8
    grid = fi.Mesh.rectangle(16, 16)
    weights = np.convolve(np.diff(x), [0.5, 0.5])

    class Tensor(fi.GalerkinP1):
        def assemble_mass(self):
            return scipy.sparse.diags(weights[np.rint(16 * grid.points).astype(int)].prod(axis=1))

    space = Tensor(fi.Mesh(grid.points**8, grid.cells))
    line = fi.EigenBasis(rod(x, kind=fi.LumpedMassP1)).eigenvalues
    want = np.sort(np.add.outer(line, line).ravel())
    assert fi.EigenBasis(space).eigenvalues == pytest.approx(want, rel=1e-8)
    assert fi.EigenBasis(space, 30).eigenvalues == pytest.approx(want[:30], rel=1e-8)


@pytest.mark.parametrize("count", [2, 3, 7, None])
def test_each_insulated_part_has_an_exact_zero(count):
    x = np.concatenate([np.linspace(2 * n, 2 * n + 1, 41) for n in range(3)])
    left = np.flatnonzero(np.diff(x) < 0.5)
    space = fi.LumpedMassP1(fi.Mesh(x[:, None], np.c_[left, left + 1]), boundary=fi.Neumann())
    want = ((80 * np.sin(np.pi * np.arange(41) / 80)) ** 2).repeat(3)
    assert fi.EigenBasis(space, count).eigenvalues == pytest.approx(want[:count], rel=1e-9, abs=0)
    assert fi.ForwardModel(space, 1, fi.KrylovBasis(space)).solve(1e20, x) == pytest.approx(
        x // 2 * 2 + 0.5
    )


@pytest.mark.parametrize(("dim", "cells"), [(2, 20), (3, 9)])
def test_no_copy_of_a_repeated_eigenvalue_is_skipped(dim, cells):
    space = fi.LumpedMassP1((fi.Mesh.rectangle, fi.Mesh.box)[dim - 2](*[cells] * dim))
    line = (2 * cells * np.sin(np.pi * np.arange(1, cells) / (2 * cells))) ** 2
    want = np.sort(sum(np.meshgrid(*[line] * dim)).ravel())
    for count in range(1, 40):
        assert fi.EigenBasis(space, count).eigenvalues == pytest.approx(want[:count], rel=1e-9)


@pytest.mark.parametrize(
    "work",
    [
        fi.EigenBasis,
        lambda space: fi.EigenBasis(space, 3),
        lambda space: fi.ForwardModel(space, 1, fi.KrylovBasis(space)).solve(0.1, 1),
        lambda space: fi.TimeStepper(space, 1, 10).solve(0.1, 1),
    ],
)
def test_a_contrast_beyond_double_precision_is_refused(work):
    with pytest.raises(fi.FracinvError, match="beyond double precision.*Lower the contrast"):
        work(with_inclusion(1, 200, 1e30))


def test_time_steps_tell_of_rounding_in_the_stiffness():
    def stepped(contrast):
        return fi.TimeStepper(with_inclusion(1, 200, contrast), 0.7, 200).solve(0.3, source=1)

    want = fi.ForwardModel(with_inclusion(1, 200, 1e7), 0.7).solve(0.3, source=1)
    assert off(stepped(1e7), want) < 1e-4
    with pytest.warns(fi.FracinvWarning, match="rounding in the assembled stiffness"):
        stepped(1e10)
    with pytest.raises(fi.FracinvError, match="leaves no digit"):
        stepped(1e15)


def test_slow_and_fast_modes_in_one_krylov_space():
    k = np.where(np.arange(200) < 100, 1, 1e-9)
    space = rod(np.linspace(0, 1, 201), k)
    dense, krylov = (
        fi.ForwardModel(space, 1.5, basis(space)).solve([0.01, 1, 1e4], 1, 1)
        for basis in (fi.EigenBasis, fi.KrylovBasis)
    )
    assert max(map(off, krylov, dense)) < 1e-5


def test_a_field_wholly_in_the_stiff_part_is_doubted():
    x = np.linspace(0, 1, 201)
    space = rod(x, np.where(x[1:] < 0.5, 1e14, 1))
    with pytest.warns(fi.FracinvWarning, match="too many decades apart"):
        fi.ForwardModel(space, 0.7, fi.KrylovBasis(space)).solve(0.3, source=1.0 * (x < 0.3))


def test_a_subclass_s_own_terms_are_doubted_where_rounding_hides_them():
    class Reacting(fi.GalerkinP1):
        def assemble_stiffness(self):
            return super().assemble_stiffness() + 5 * self.mass

    with pytest.warns(fi.FracinvWarning, match="rounding in the assembled stiffness"):
        fi.EigenBasis(with_inclusion(1, 200, 1e10, Reacting), 2)


def test_sines_are_refused_for_a_reaction_that_the_high_modes_hide():
    space = fi.GalerkinP1(fi.Mesh.interval(100_000), reaction=lambda x: 3 * x[0])
    with pytest.raises(fi.FracinvError, match="not the eigenvectors"):
        fi.SineBasis(space)


@pytest.mark.parametrize("basis", [fi.EigenBasis, fi.KrylovBasis])
@pytest.mark.parametrize("contrast", [1, 1e12])
def test_bases_and_expansions_pickle(basis, contrast):
    basis = basis(with_inclusion(1, 60, contrast))
    expansion = basis.expand(basis.space.dof_points.T, 10.0, probes=2)

    def transfer(values):
        return np.exp(-0.01 * values)[:, None, None]

    copy = pickle.loads(pickle.dumps((basis, expansion)))[1]
    answer = pickle.loads(pickle.dumps(expansion.resolve(transfer)))
    assert off(copy.resolve(transfer).fields(), answer.fields()) < 1e-9
    assert (answer.modes.multiplicity > 0).all()
