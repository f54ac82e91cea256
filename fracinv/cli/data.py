"""The flags that name the measurements, and their reading."""

import argparse
from typing import Any

import numpy as np

from fracinv.arrays import as_positive
from fracinv.cli.inputs import Inputs, assignment, file_and_name, flag_number
from fracinv.discretization.base import Discretization
from fracinv.errors import FracinvError
from fracinv.measurements.data import SensorData, Snapshots, checked_noise, measurement_times
from fracinv.measurements.files.sensors import read_sensors


def add_data(parser: argparse.ArgumentParser) -> None:
    data = parser.add_argument_group("the data")
    kind = data.add_mutually_exclusive_group(required=True)
    kind.add_argument(
        "--snapshot",
        action="extend",
        nargs="+",
        metavar="TIME=FILE[:NAME]",
        help="a table, .npy or mesh file, and its column or field",
    )
    kind.add_argument("--sensors", metavar="FILE[:NAME]", help="a long or wide table of readings")
    data.add_argument(
        "--positions", metavar="FILE", help="a table of the sensors' names and positions"
    )
    data.add_argument(
        "--snap",
        type=float,
        nargs="?",
        const=True,
        metavar="DISTANCE",
        help="move sensors outside the mesh onto its surface, by at most this (default: a cell)",
    )
    noise = data.add_mutually_exclusive_group()
    noise.add_argument(
        "--noise",
        type=float,
        metavar="LEVEL",
        help="relative to the largest value at each time, as in simulate (default: learned)",
    )
    noise.add_argument(
        "--noise-std",
        type=float,
        nargs="+",
        metavar="STD",
        help="in the data's unit: one, or one per time in the order given",
    )


class Data:
    """The data's flags, checked before any file is parsed. `times` are those of the snapshots."""

    def __init__(self, options: argparse.Namespace) -> None:
        self._options = options
        pairs = [assignment(text, "--snapshot", "TIME=FILE") for text in options.snapshot or ()]
        self.times = [flag_number(time, "--snapshot") for time, _ in pairs]
        self._files = [
            file_and_name(text) for text in [file for _, file in pairs] or [options.sensors]
        ]
        if pairs:
            measurement_times(self.times)
        if options.positions and not options.sensors:
            raise FracinvError("--positions belongs to --sensors; leave it out.")
        if options.snap is not None and not options.sensors:
            raise FracinvError("--snap belongs to --sensors; leave it out.")

    @property
    def files(self) -> list[str]:
        return [*(file for file, _ in self._files), *filter(None, [self._options.positions])]

    def _noise(self, values: Any) -> Any:
        options = self._options
        if options.noise is not None:
            level = as_positive(options.noise, "--noise", or_zero=True)
            return level * np.abs(np.nan_to_num(values)).max(axis=1)
        return options.noise_std and checked_noise(options.noise_std, len(values))

    def read(self, space: Discretization, inputs: Inputs) -> Snapshots | SensorData:
        options = self._options
        if options.sensors:
            read = read_sensors(
                *self._files[0],
                positions=options.positions,
                scale=options.scale,
                decimal=options.decimal,
            )
            if options.snap is not None:
                within = None if options.snap is True else as_positive(options.snap, "--snap")
                read = read.snapped(space.mesh, within)
            return SensorData(
                read.times, read.points, read.values, self._noise(read.values), names=read.names
            )
        values = [
            inputs.read(file, space, time)
            for file, time in zip(self._files, self.times, strict=True)
        ]
        return Snapshots(self.times, values, self._noise(values))
