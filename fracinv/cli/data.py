"""The flags that name the measurements, and their reading."""

import argparse
from typing import Any

import numpy as np

from fracinv.arrays import as_positive
from fracinv.cli.inputs import (
    Inputs,
    assignment,
    file_and_name,
    flag_number,
    log_options,
    table_options,
)
from fracinv.discretization.base import Discretization
from fracinv.errors import FracinvError
from fracinv.measurements.data import (
    SensorData,
    Snapshots,
    as_column,
    checked_noise,
    measurement_times,
)
from fracinv.measurements.files.frames import read_frames
from fracinv.measurements.files.sensors import read_sensors

_FRAME_FLAGS = ("frame_times", "extent", "origin", "binning")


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
    kind.add_argument(
        "--sensors",
        action="append",
        metavar="FILE[:NAME]",
        help="a long or wide table of readings; repeat it for one log per sensor",
    )
    kind.add_argument(
        "--frames",
        action="extend",
        nargs="+",
        metavar="FILE[:NAME]",
        help="a camera's frames, as matrices or TIFF; pixels off the mesh are left out",
    )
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
    data.add_argument("--frame-times", type=float, nargs="+", metavar="T", help="one per frame")
    data.add_argument(
        "--extent",
        type=float,
        nargs=4,
        metavar=("LEFT", "RIGHT", "BOTTOM", "TOP"),
        help="the outer edges of the frames",
    )
    data.add_argument(
        "--origin", choices=("upper", "lower"), help="where their first row lies (default: upper)"
    )
    data.add_argument("--binning", type=int, metavar="N", help="average N by N pixels")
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
        texts = [file for _, file in pairs] or options.sensors or options.frames
        self._files = [file_and_name(text) for text in texts]
        if pairs:
            measurement_times(self.times)
        if options.positions and not options.sensors:
            raise FracinvError("--positions belongs to --sensors; leave it out.")
        if options.snap is not None and not options.sensors:
            raise FracinvError("--snap belongs to --sensors; leave it out.")
        stray = [name for name in _FRAME_FLAGS if getattr(options, name) is not None]
        if stray and not options.frames:
            raise FracinvError(f"--{stray[0].replace('_', '-')} belongs to --frames; leave it out.")
        if options.frames and not (options.frame_times and options.extent):
            raise FracinvError("--frames needs --frame-times and --extent; add them.")

    @property
    def files(self) -> list[str]:
        return [*(file for file, _ in self._files), *filter(None, [self._options.positions])]

    def _noise(self, values: Any) -> Any:
        options = self._options
        if options.noise is not None:
            level = as_positive(options.noise, "--noise", or_zero=True)
            return level * np.abs(np.nan_to_num(values)).max(axis=1)
        return options.noise_std and checked_noise(options.noise_std, len(values))

    def _readings(self, space: Discretization) -> SensorData:
        options = self._options
        paths = [path for path, _ in self._files]
        name, *others = {name for _, name in self._files}
        if others:
            raise FracinvError("The files of the readings take one :NAME; give each the same.")
        if options.sensors:
            logs = paths if paths[1:] else paths[0]
            flags = {"positions": options.positions, "scale": options.scale}
            return read_sensors(logs, name, **flags, **log_options(options))
        return read_frames(
            paths,
            options.frame_times,
            as_positive(options.scale, "--scale") * np.array(options.extent),
            origin=options.origin or "upper",
            binning=1 if options.binning is None else options.binning,
            mesh=space.mesh,
            name=name,
            **table_options(options),
        )

    def read(self, space: Discretization, inputs: Inputs) -> Snapshots | SensorData:
        options = self._options
        if not options.snapshot:
            with inputs.agreeing(is_solution=True):
                read = self._readings(space)
            if options.snap is not None:
                within = None if options.snap is True else as_positive(options.snap, "--snap")
                read = read.snapped(space.mesh, within)
            noise = self._noise(read.values)
            if options.frames and options.noise_std:  # These follow the times as they were given.
                noise = noise[np.argsort(options.frame_times)]
            return SensorData(
                read.times, read.points, read.values, as_column(noise), names=read.names
            )
        values = [
            inputs.read(file, space, time, is_solution=True)
            for file, time in zip(self._files, self.times, strict=True)
        ]
        return Snapshots(self.times, values, as_column(self._noise(values)))
