import inspect

import numpy as np
import pytest

import fracinv as fi
from fracinv.immutable import Immutable, ReadOnlyError

LINE = fi.Mesh.interval(4)
SPACE = fi.GalerkinP1(LINE)
MODEL = fi.ForwardModel(SPACE, 1)
ARGUMENTS = {
    "AlternatingQBVSolver": [MODEL],
    "BayesianSolver": [MODEL],
    "Discretization": [LINE],
    "DistributedOrder": [np.ones_like],
    "EigenBasis": [SPACE],
    "FilterSolver": [MODEL],
    "ForwardModel": [SPACE, 1],
    "GalerkinP1": [LINE],
    "KrylovBasis": [SPACE],
    "LinearData": [[1], np.ones(5), [1]],
    "LumpedMassP1": [LINE],
    "MultiTerm": [{0.5: 1, 0.8: 1}],
    "SensorData": [[1], [0.5], [1]],
    "Series": [[0, 1], [1, 2]],
    "SineBasis": [SPACE],
    "Snapshots": [[1], np.ones(5)],
    "TimeStepper": [SPACE, 1, 10],
}
IMMUTABLE = [
    name for name, kind in inspect.getmembers(fi, inspect.isclass) if issubclass(kind, Immutable)
]


class Labelled(fi.GalerkinP1):
    def __init__(self, mesh, label="mine", **options):
        self.diffusivity = label
        super().__init__(mesh, **options)
        self.boundary = label
        self.label = label

    def assemble_mass(self):
        self.ambient = "assembled"
        return super().assemble_mass()


@pytest.mark.parametrize("name", IMMUTABLE)
def test_no_keyword_of_a_constructor_is_set_afterwards(name):
    kind = getattr(fi, name)
    made = kind(*ARGUMENTS[name])
    for keyword in inspect.signature(kind).parameters:
        with pytest.raises(ReadOnlyError, match=f"{name}.{keyword} cannot be changed"):
            setattr(made, keyword, object())


def test_a_subclass_keeps_its_own_attributes_whatever_their_names():
    space = Labelled(LINE)
    assert space.mass.sum() == pytest.approx(1)
    space.boundary = "changed"
    space.label = "changed"
    assert (space.diffusivity, space.ambient) == ("mine", "assembled")
    assert (space.boundary, space.label) == ("changed", "changed")
    with pytest.raises(ReadOnlyError, match="reaction cannot be changed"):
        space.reaction = 5
