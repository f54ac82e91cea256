import inspect

import pytest

import fracinv as fi


@pytest.mark.parametrize(
    "function",
    [
        fi.GalerkinP1,
        fi.Robin,
        fi.ForwardModel.solve,
        fi.SensorData,
        fi.read_sensors,
        fi.noise_study,
    ],
)
def test_a_signature_shows_the_names_of_its_types_and_not_their_definitions(function):
    assert len(str(inspect.signature(function))) < 600
