"""Errors without an exact solution are those with it, or else say that they may not be."""

from functools import partial

import numpy as np
import pytest
import skfem

import fracinv as fi
from benchmarks import references as problems
from benchmarks.references import Quadratic, mapped
from examples.crouzeix_raviart import CrouzeixRaviart
from examples.interior_penalty import InteriorPenalty
from examples.isoparametric import IsoparametricP2
from examples.isoparametric import solution as on_the_disk
from examples.quadrilaterals import GalerkinQ2
from examples.quadrilaterals import solution as on_the_square
from fracinv.mesh.curving import Outline
from tests.support import quietly, sine


@pytest.mark.parametrize(
    ("kind", "element", "counts", "norms"),
    [
        (problems.point_mass, fi.GalerkinP1, (9, 16, 23), ("L2", "H1")),
        (problems.early_time, fi.LumpedMassP1, (10, 20), ("L2", "H1semi")),
        (problems.aquifer, fi.GalerkinP1, (4, 7), ("H1", "max")),
        (problems.polygon, Quadratic, (0, 1), ("L2",)),
        (problems.sector, fi.GalerkinP1, (4, 6), ("H1",)),
        (problems.inclusion, Quadratic, (4, 8), ("L2", "max")),
        (problems.bent_channel, Quadratic, (8, 16), ("L2", "H1")),
    ],
)
def test_errors_are_those_against_the_exact_solution(kind, element, counts, norms):
    problem = kind(np.random.default_rng(7), 0.6, 0.2)
    study = partial(
        fi.forward_study,
        partial(element, **(problem.physics or {})),
        [problem.mesh(n) for n in counts],
        problem.alpha or 0.6,
        problem.time or 0.2,
        norms=norms,
        **problem.fields,
    )
    blind = quietly(study)
    known = quietly(study, exact=lambda x, t: problem.exact(x))
    assert not [text for text in blind.warnings if "pre-asymptotic" not in text]
    assert "uncertain by up to" in str(blind)
    assert "uncertain" not in str(known)
    for norm in norms:
        assert blind.errors[norm] == pytest.approx(known.errors[norm], rel=0.08)
        assert 0 < blind.uncertainty[norm].max() < 0.1
        assert not known.uncertainty[norm].any()


@pytest.mark.parametrize("counts", [(20_000, 45_000), (72_000, 100_000)])
def test_a_mesh_too_large_for_two_refinements_has_its_error_scaled(counts):
    meshes = [fi.Mesh.interval(n) for n in counts]
    study = fi.forward_study(fi.GalerkinP1, meshes, 1, 0.1, initial=sine, norms="H1semi")
    assert study.errors["H1semi"] == pytest.approx(np.pi * study.h / 12**0.5, rel=0.02)
    assert 0.03 < study.uncertainty["H1semi"][-1] < 0.15


@pytest.mark.parametrize(
    ("space", "mesh"),
    [
        (IsoparametricP2, lambda k: fi.Mesh.from_skfem(skfem.MeshTri2.init_circle(k))),
        (fi.GalerkinP1, lambda k: fi.Mesh.from_skfem(skfem.MeshTri2.init_circle(k))),
        (GalerkinQ2, lambda k: fi.Mesh.from_skfem(skfem.MeshQuad().refined(k))),
        (CrouzeixRaviart, lambda k: fi.Mesh.rectangle(2 * k, 2 * k)),
        (InteriorPenalty, lambda k: fi.Mesh.rectangle(2 * k, 2 * k)),
    ],
)
def test_any_cell_and_any_element_has_a_reference(space, mesh):
    meshes = [mesh(1), mesh(2)]
    exact = on_the_disk if meshes[0].is_curved else on_the_square
    study = partial(fi.forward_study, space, meshes, 0.5, 0.1, initial=lambda x: exact(x, 0))
    blind = study()
    for norm, errors in study(exact=exact).errors.items():
        assert blind.errors[norm] == pytest.approx(errors, rel=0.1)


def test_curves_that_the_finest_mesh_hardly_shows_are_doubted():
    def wavy(n):
        return mapped(fi.Mesh.rectangle(n, 2), lambda x, y: [x, y + 0.05 * np.sin(17 * x)])

    study = quietly(fi.forward_study, Quadratic, [wavy(8), wavy(16)], 1, 1, source=1, norms="L2")
    assert "too coarse to show the curves" in study.warnings[0]


def test_regions_that_differ_from_mesh_to_mesh_are_doubted():
    def staircase(n):
        mesh = fi.Mesh.rectangle(n, n)
        inside = np.hypot(*mesh.points[mesh.cells].mean(axis=1).T) < 0.62
        return fi.Mesh(mesh.points, mesh.cells, regions={"in": inside, "out": ~inside})

    def study(contrast):
        space = partial(fi.GalerkinP1, diffusivity={"in": contrast, "out": 1})
        return fi.forward_study(space, [staircase(7), staircase(12)], 1, 1, source=1, norms="L2")

    assert not study(1).warnings
    with pytest.warns(fi.FracinvWarning, match="for L2 are uncertain.*different solutions"):
        assert study(100).uncertainty["L2"][-1] > 0.3


@pytest.mark.parametrize("across", [(1,), (1, 1)])
def test_a_strip_that_is_refined_along_its_length_has_the_usual_orders(across):
    make = fi.Mesh.rectangle if len(across) == 1 else fi.Mesh.box
    meshes = [make(n, *across, bounds=[(0, 1)] + [(0, 0.001)] * len(across)) for n in (10, 25)]
    study = fi.forward_study(
        partial(fi.GalerkinP1, boundary=fi.Neumann()),
        meshes,
        1,
        0.1,
        exact=lambda x, t: np.cos(np.pi * x[0]) * np.exp(-(np.pi**2) * t),
    )
    assert study.h == pytest.approx([mesh.h for mesh in meshes])
    assert [study.orders[norm][0] for norm in ("L2", "H1")] == pytest.approx([2, 1], abs=0.05)


def test_orders_go_with_the_printed_h_on_graded_meshes():
    meshes = [mapped(fi.Mesh.interval(n), lambda x: [x**3]) for n in (20, 32)]
    study = fi.forward_study(fi.GalerkinP1, meshes, 0.5, 0.1, initial=1, norms="L2")
    h, _, errors = np.array([row.split()[:3] for row in str(study).splitlines()[2:4]], float).T
    assert study.h[-1] == meshes[-1].h
    assert study.orders["L2"] == pytest.approx(np.diff(np.log(errors)) / np.diff(np.log(h)), 0.01)
    assert study.orders["L2"] == pytest.approx([2], abs=0.03)


def arc(width, grading=1):
    """Return meshes of a ring's sector of 1.5 radians, far from the origin, and its measure."""

    def bent(x, y, *z):
        radius = 1 + width * (1 - x**grading)
        return [radius * np.cos(1.5 * y) + 3e5, radius * np.sin(1.5 * y), *z]

    return bent, 0.75 * ((1 + width) ** 2 - 1)


def humps(x, y):
    return [x, y * (1 + 0.06 * abs(np.sin(2 * np.pi * x)))]


@pytest.mark.parametrize(
    ("mesh", "mapping", "measure"),
    [
        (problems.disk, lambda x, y: [1.5 * x, y], 1.5 * np.pi),
        (problems.ball, lambda *x: x, 4 * np.pi / 3),
        (lambda n: fi.Mesh.box(1, n, 2), *arc(1)),
        (
            lambda n: fi.Mesh.from_skfem(
                skfem.MeshHex.init_tensor([0, 1], np.linspace(0, 1, n + 1), [0, 1])
            ),
            *arc(1),
        ),
        (lambda n: fi.Mesh.rectangle(2, n), *arc(0.002)),
        (lambda n: fi.Mesh.rectangle(n, n), *arc(1, 5)),
        (lambda n: fi.Mesh.rectangle(2 * n, 2), humps, 1 + 0.12 / np.pi),
    ],
    ids=[
        "ellipse",
        "ball",
        "curved edges",
        "hexahedra",
        "thin wall",
        "boundary layer",
        "blunt corner",
    ],
)
def test_a_refinement_regains_three_quarters_of_the_lost_measure(mesh, mapping, measure):
    meshes = [mapped(mesh(n), mapping) for n in (4, 6)]
    outline = Outline.of(meshes)
    for each in meshes:
        left = (outline.refined(each).measure - measure) / (each.measure - measure)
        assert left == pytest.approx(0.25, abs=0.06)


def test_a_refinement_follows_a_named_inner_curve():
    def with_ring(n):
        mesh = problems.disk(n)
        ring = np.flatnonzero(np.isclose(np.hypot(*mesh.points.T), 0.5))
        return fi.Mesh(mesh.points, mesh.cells, boundaries={"ring": np.c_[ring, np.roll(ring, 1)]})

    fine = Outline.of([with_ring(4), with_ring(8)]).refined(with_ring(4))
    assert np.hypot(*fine.points[fine.boundaries["ring"]].T) == pytest.approx(0.5, abs=0.005)


def test_a_polygon_stays_a_polygon():
    polygon = problems.disk(6)
    assert Outline.of([polygon, polygon.refined()]).refined(polygon).measure == pytest.approx(
        polygon.measure, rel=1e-12
    )


def test_the_uncertainty_covers_the_area_that_curved_cells_miss():
    meshes = [fi.Mesh.from_skfem(skfem.MeshTri2.init_circle(k)) for k in (1, 2)]
    study = partial(fi.convergence_study, IsoparametricP2, meshes, 0.5)
    true = study(exact={"eigenvalue": 5.783185962946785}).errors["eigenvalue"]
    with pytest.warns(fi.FracinvWarning, match="eigenvalue are uncertain: curved cells"):
        found = study()
    shares = np.abs(true / found.errors["eigenvalue"] - 1)
    assert found.uncertainty["eigenvalue"] == pytest.approx(shares, rel=0.2)
