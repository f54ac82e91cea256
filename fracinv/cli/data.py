"""The flags that name the measurements."""

import argparse
from typing import Any

from fracinv.arrays import as_positive
from fracinv.cli.inputs import (
    Inputs,
    assignment,
    file_and_name,
    flag_number,
    log_options,
    stated,
    table_options,
)
from fracinv.errors import FracinvError
from fracinv.measurements.data import (
    measurement_times,
)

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

    def table(self, inputs: Inputs) -> dict[str, Any]:
        options = self._options
        noise = options.noise_std
        if noise is not None:
            noise = [[std] for std in noise] if noise[1:] else noise[0]
        table = stated({"noise": noise, "relative_noise": options.noise, "snap": options.snap})
        if options.snapshot:
            files = list(map(inputs.file, self._files))
            table |= stated({"time_unit": options.time_unit})
            return {"type": "Snapshots", "times": self.times, "values": files} | table
        paths = [path for path, _ in self._files]
        name, *others = {name for _, name in self._files}
        if others:
            raise FracinvError("The files of the readings take one :NAME; give each the same.")
        if options.sensors:
            own = {"type": "read_sensors", "path": paths if paths[1:] else paths[0], "name": name}
            own |= {"positions": options.positions, "scale": options.scale}
            return stated(own) | log_options(options) | table
        extent = [as_positive(options.scale, "--scale") * edge for edge in options.extent]
        own = {"type": "read_frames", "path": paths, "name": name, "times": options.frame_times}
        own |= {"extent": extent, "origin": options.origin, "binning": options.binning}
        return stated(own) | table_options(options) | table
