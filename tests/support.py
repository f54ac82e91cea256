"""Meshes, fields and independent answers that several tests share."""

import math
from functools import cache
from pathlib import Path

import numpy as np
import pymittagleffler
import scipy.linalg

import fracinv as fi
from fracinv.errors import collected_warnings

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
CONTROL = DATA / "meshes" / "lshape_41_ascii.msh"
FORMATS = DATA / "formats"
TIMES = (0.2, 0.6)


def quietly(work, *arguments, **options):
    """Call something whose warnings are not the subject of the test."""
    with collected_warnings():
        return work(*arguments, **options)


def measures(mesh):
    """Return the size of each region, and of each boundary, to nine decimals."""

    def size(simplices):
        edges = mesh.points[simplices[:, 1:]] - mesh.points[simplices[:, :1]]
        squares = np.linalg.det(edges @ edges.transpose(0, 2, 1))
        return round(np.sqrt(squares).sum() / math.factorial(edges.shape[1]), 9)

    regions = {name: size(mesh.cells[cells]) for name, cells in mesh.regions.items()}
    return regions, {name: size(facets) for name, facets in mesh.boundaries.items()}


def shuffled(mesh, seed=0):
    """Return the mesh with its nodes and cells in another order, and the old index of each node."""
    rng = np.random.default_rng(seed)
    old = rng.permutation(len(mesh.points))
    return fi.Mesh(mesh.points[old], rng.permutation(np.argsort(old)[mesh.cells])), old


@cache
def lshape():
    return shuffled(fi.Mesh.read(CONTROL).refined())[0]


def bump(x):
    return np.exp(-20 * ((x.T - [0.6, 0.4, 0.5][: len(x)]) ** 2).sum(axis=-1)).T


def heater(x):
    return 10 * np.exp(-25 * ((x.T - [0.4, 0.6, 0.5][: len(x)]) ** 2).sum(axis=-1)).T


def sine(x):
    return np.sin(np.pi * x).prod(axis=0)


def double_sine(x):
    return sine(x) * 2 * np.cos(np.pi * x[0])


def distance(found, truth):
    return np.linalg.norm(np.subtract(found, truth)) / np.linalg.norm(truth)


def last_order(errors):
    return np.log2(errors[-2] / errors[-1])


def responses(eigenvalues, alpha, times):
    """Return S and Q of shape (time, mode), from another library's Mittag-Leffler function."""
    z = -np.outer(np.power(times, alpha), eigenvalues)
    decay = np.reshape(pymittagleffler.mittag_leffler(z.ravel(), alpha, 1.0), z.shape).real
    return decay, (1 - decay) / eigenvalues


def sine_data(space, alpha, times=TIMES):
    """Return the closed form on the unit cube for the initial value double_sine and 10 sine."""
    x, dim = space.dof_points.T, space.mesh.dim
    decay, growth = responses(np.pi**2 * np.array([dim + 3, dim]), alpha, times)
    values = np.outer(decay[:, 0], double_sine(x)) + np.outer(growth[:, 1], 10 * sine(x))
    return fi.Snapshots(times, values)


def finer_data(kind, mesh, alpha, times=TIMES, initial=bump, source=heater, **fields):
    values = fi.ForwardModel(kind(mesh.refined()), alpha).solve(times, initial, source, **fields)
    return fi.Snapshots(times, values[:, : len(mesh.points)])


class Dense:
    """The problem on the free nodes as dense matrices, with no spectral code of the package."""

    def __init__(self, space, alpha, times=TIMES):
        self.free = free = space.free_dofs
        self.mass, stiffness = (
            m.toarray()[np.ix_(free, free)] for m in (space.mass, space.stiffness)
        )
        self.eigenvalues, self.vectors = scipy.linalg.eigh(stiffness, self.mass)
        pairs = zip(*responses(self.eigenvalues, alpha, times), strict=True)
        self.matrix = np.block([[self.function(s), self.function(q)] for s, q in pairs])

    def function(self, values):
        return self.vectors * values @ self.vectors.T @ self.mass

    def stacked(self, fields):
        return np.asarray(fields)[:, self.free].ravel()

    def forward(self, *fields):
        return (self.matrix @ self.stacked(fields)).reshape(-1, len(self.free))

    def regularised(self, values, shifts):
        shifted = self.matrix + np.diag(np.repeat(shifts, len(self.free)))
        return np.linalg.solve(shifted, self.stacked(values)).reshape(2, -1)
