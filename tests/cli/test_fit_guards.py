"""Flags of a fit that contradict each other."""

from argparse import Namespace

import pytest

import fracinv as fi
from fracinv.cli.fit import Number, parameters_of


def test_a_name_has_one_std():
    options = Namespace(fit_std=["alpha=0.1", "alpha=0.2"], fit_bounds=[])
    with pytest.raises(fi.FracinvError, match="--fit-std names 'alpha' twice"):
        parameters_of(options, ["alpha"], {"alpha": Number(0.9, ("alpha",), (0, 2))})
