"""What every solver returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fracinv.arrays import Floats, PathLike
from fracinv.discretization.base import system_of
from fracinv.discretization.fields import Field
from fracinv.errors import FracinvError, listing
from fracinv.forward.memory import label_of
from fracinv.forward.model import ForwardModel
from fracinv.inverse.histories.output import curves_of, write_profiles
from fracinv.inverse.problem import InverseProblem
from fracinv.inverse.unknowns import FIELDS, title_of
from fracinv.measurements.data import SensorData, Snapshots
from fracinv.measurements.files.writing import write_fields
from fracinv.plotting.fields import Panel, draw_fields
from fracinv.plotting.figures import PICTURE_SUFFIXES, save
from fracinv.series import Series


def numbers(values: ArrayLike) -> str:
    """Spell a few numbers, or the range of many."""
    array = np.atleast_1d(values)
    if len(array) > 6:
        return f"{array.min():.4g} to {array.max():.4g}"
    return ", ".join(f"{value:.4g}" for value in array)


def shared_attributes(problem: InverseProblem, fields: Floats, misfits: Floats) -> dict[str, Any]:
    """Return what every result holds, given a solver's fields and what they leave of the data."""
    return {
        **problem.completed(fields),
        "unknowns": problem.requested,
        "residual": problem.relative_misfit(misfits),
        "model": problem.model,
        "data": problem.data,
        "_known": problem.given,
    }


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Reconstruction:
    """Recovered fields, with what was chosen and how far to trust them. Print it.

    Attributes
    ----------
    initial, source, velocity : ndarray, shape (n_dofs,)
        A field that was not recovered holds what was given for it, by default zero. On Dirichlet
        degrees of freedom nothing can be recovered: there the initial value is the condition's,
        and the others are zero.
    unknowns : tuple of str
        The names of the recovered fields and histories.
    residual : float
        The root mean square misfit to the data, relative to their distance from the steady state
        of the boundary values, or on an insulated domain from their first level.
    converged : bool
        Whether the regularised problem was solved to its tolerance, by iteration or directly.
    warnings : tuple of str
        Every doubt about this result.
    model, data
        What was solved.
    """

    initial: Floats
    source: Floats
    velocity: Floats
    unknowns: tuple[str, ...]
    residual: float
    converged: bool
    warnings: tuple[str, ...]
    model: ForwardModel
    data: Snapshots | SensorData
    _known: Mapping[str, Floats] = field(default_factory=dict)

    @property
    def profiles(self) -> Mapping[str, Series]:
        """Each recovered history by its name in `unknowns`, as a `Series` with its `std`."""
        return {}

    @property
    def _unknown_fields(self) -> list[str]:
        return [name for name in self.unknowns if name in FIELDS]

    def predict(self, times: ArrayLike) -> Floats:
        """Return the solution that the recovered fields and profiles give at any times."""
        fields = {name: self._known.get(name, getattr(self, name)) for name in FIELDS}
        return self._solution(times, fields)

    def _solution(self, times: ArrayLike, fields: Mapping[str, Floats]) -> Floats:
        return self.model.solve(times, **fields)  # type: ignore[arg-type]

    def _spread(self, name: str) -> Floats | None:
        return None

    def write(self, path: PathLike) -> None:
        """Write the fields, and their standard deviations if there are any, atomically.

        A table (``.csv``) holds every degree of freedom with its coordinates, a mesh file such as
        ``.vtu`` or ``.msh`` the values at the vertices, and ``.png`` or ``.pdf`` the plot.
        Recovered profiles go to a table beside it, ``NAME_profiles.csv``. Where no field was
        unknown, a ``.csv`` is that table itself.
        """
        if Path(path).suffix.lower() in PICTURE_SUFFIXES:
            save(self._figure({}, managed=False), path)
            return
        if not self._unknown_fields and self.profiles and Path(path).suffix.lower() == ".csv":
            write_profiles(path, self.profiles)
            return
        shown = [name for name in FIELDS if name != "velocity" or self.velocity.any()]
        fields = {name: getattr(self, name) for name in [*shown, *self._unknown_fields]}
        for name in self._unknown_fields:
            if (spread := self._spread(name)) is not None:
                fields[f"{name}_std"] = spread
        write_fields(path, self.model.space, fields)
        if self.profiles:
            write_profiles(Path(path).with_name(f"{Path(path).stem}_profiles.csv"), self.profiles)

    def _figure(self, truth: Mapping[str, Field], *, managed: bool) -> Any:
        panels = self._panels(truth)
        curves = curves_of(self.profiles, truth)
        return draw_fields(self.model.space.mesh, panels, curves, managed=managed)

    def _panels(self, truth: Mapping[str, Field]) -> list[Panel]:
        if not set(truth) <= set(self.unknowns):
            raise FracinvError(f"truth may hold {listing(self.unknowns)}, not {listing(truth)}.")
        space = self.model.space
        panels = []
        for name in self._unknown_fields:
            exact = space.interpolate(truth[name]) if name in truth else None
            panels.append(Panel(title_of(name), getattr(self, name), self._spread(name), exact))
        return panels

    def plot(
        self, path: PathLike | None = None, *, truth: Mapping[str, Field] | None = None
    ) -> Any:
        """Draw the fields: as curves in 1D, in colour in 2D, and on three slices in 3D.

        Recovered profiles are drawn over time, with their bands.

        Parameters
        ----------
        path : path-like, optional
            Where to save the picture. Without it, ``matplotlib.pyplot.show()`` shows the figure.
        truth : mapping, optional
            True fields, or functions of time, by name, to draw beside the recovered ones.

        Returns
        -------
        matplotlib.figure.Figure
        """
        figure = self._figure(truth or {}, managed=path is None)
        if path is not None:
            save(figure, path)
        return figure

    def _summary(self) -> dict[str, Any]:
        """Return what was solved and chosen, without the fields."""
        return {
            "alpha": self.model.alpha,
            "memory": label_of(self.model.memory),
            "basis": self.model.basis.name,
            "n_dofs": self.model.space.n_dofs,
            "times": self.data.times,
            "stated_noise": self.data.noise,
            "unknowns": self.unknowns,
            "residual": self.residual,
            "converged": self.converged,
        }

    def _details(self) -> dict[str, str]:
        return {}

    def _heading(self) -> str:
        return f"Recovered {' and '.join(title_of(name) for name in self.unknowns)}"

    def __str__(self) -> str:
        model = self.model
        data = self.data
        space = self.model.space
        noise = "not stated" if data.noise is None else numbers(data.noise)
        rows = {
            "model": f"{label_of(model.memory)}, {type(space).__name__} in {space.mesh.dim}D "
            f"with {len(system_of(space).free):,} unknowns, {model.basis.name}",
            "data": f"{data.description()} at t = {numbers(data.times)}; noise {noise}",
            **self._details(),
            "residual": f"{self.residual:.2%} of the data",
            "converged": "yes" if self.converged else "NO",
        }
        lines = [self._heading()]
        lines += [
            f"  {label:<13}{text}".replace("\n", "\n" + 15 * " ") for label, text in rows.items()
        ]
        lines += [f"  {'warning':<13}{message}" for message in self.warnings]
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"<Reconstruction of {', '.join(self.unknowns)}; {len(self.warnings)} warnings>"


def summary_of(result: Reconstruction) -> dict[str, Any]:
    """Return what a result's record holds."""
    return result._summary()
