"""What every solver returns."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fracinv.arrays import Floats, PathLike
from fracinv.discretization.base import system_of
from fracinv.discretization.fields import Field
from fracinv.errors import FracinvError, listing
from fracinv.forward.memory import label_of
from fracinv.forward.model import ForwardModel, has_basis, with_basis
from fracinv.inverse.display import Display, sets_of
from fracinv.inverse.histories.output import write_profiles
from fracinv.inverse.pictures import fit_blocks, unknown_blocks
from fracinv.inverse.problem import InverseProblem
from fracinv.inverse.unknowns import FIELDS, title_of
from fracinv.io.html import html_table
from fracinv.measurements.data import Measurements, by_time
from fracinv.measurements.files.writing import write_fields
from fracinv.measurements.joined import as_given
from fracinv.plotting.figures import PICTURE_SUFFIXES, save, stacked
from fracinv.plotting.view import Units
from fracinv.ranks import written_once
from fracinv.series import Series
from fracinv.spectral.protocol import Basis


def numbers(values: ArrayLike) -> str:
    """Spell a few numbers, or the range of many."""
    array = np.ravel(values)
    array = array[~np.isnan(array)]
    if len(array) > 6:
        return " to ".join(dict.fromkeys(f"{end:.4g}" for end in (array.min(), array.max())))
    return ", ".join(f"{value:.4g}" for value in array)


def _described(data: Measurements) -> str:
    noise = "not stated" if data.noise is None else numbers(data.noise)
    return f"{data.description()} at t = {numbers(data.times)}; noise {noise}"


def shared_attributes(problem: InverseProblem, fields: Floats, misfits: Floats) -> dict[str, Any]:
    """Return what every result holds, given a solver's fields and what they leave of the data."""
    return {
        **problem.completed(fields),
        "unknowns": problem.requested,
        "residual": problem.relative_misfit(misfits),
        "model": problem.model,
        "data": as_given(problem.data),
        "_known": problem.given,
    }


# Pictures and checks let a prediction err by this share, if the residual is so many times larger.
_ROUGH_TOLERANCE = 5e-5
_BELOW_THE_RESIDUAL = 10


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
        What was solved. Several data sets are a tuple.
    """

    initial: Floats
    source: Floats
    velocity: Floats
    unknowns: tuple[str, ...]
    residual: float
    converged: bool
    warnings: tuple[str, ...]
    model: ForwardModel
    data: Any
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

    def _target(self, path: PathLike) -> AbstractContextManager[PathLike]:
        """Of the ranks that have found a result together, the first writes it."""
        basis = _made_basis(self.model)
        is_shared = basis is not None and basis.solver == "petsc"
        return written_once(path, is_shared=is_shared)

    def write(self, path: PathLike) -> None:
        """Write the fields, and their standard deviations if there are any, atomically.

        A table (``.csv``) holds every degree of freedom with its coordinates, a mesh file such as
        ``.vtu`` or ``.msh`` the values at the vertices, and ``.png`` or ``.pdf`` the plot.
        Recovered profiles go to a table beside it, ``NAME_profiles.csv``. Where no field was
        unknown, a ``.csv`` is that table itself.
        """
        with self._target(path) as own:
            self._write(own)

    def _write(self, path: PathLike) -> None:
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

    def save(self, path: PathLike) -> None:
        """Keep the whole result in one file, such as ``result.fracinv``, for `fracinv.load`.

        The file is written atomically. It holds no code, so your own functions and classes in
        the model stay out of it.
        """
        # That module knows every kind of result, and so imports this one.
        from fracinv.inverse.saved.results import save_result

        with self._target(path) as own:
            save_result(self, own)

    def _figure(self, truth: Mapping[str, Field], *, managed: bool, **options: Any) -> Any:
        if not set(truth) <= set(self.unknowns):
            raise FracinvError(f"truth may hold {listing(self.unknowns)}, not {listing(truth)}.")
        display = Display(self.model.space, self.data, self.unknowns, **options)
        if not self.unknowns:
            return stacked(fit_blocks(for_comparisons(self), display), managed=managed)
        spreads = {name: self._spread(name) for name in self._unknown_fields}
        return stacked(unknown_blocks(self, display, spreads, truth), managed=managed)

    def plot(
        self,
        path: PathLike | None = None,
        *,
        truth: Mapping[str, Field] | None = None,
        units: Units | None = None,
        window: ArrayLike | None = None,
        period: ArrayLike | None = None,
    ) -> Any:
        """Draw the fields: as curves in 1D, in colour in 2D, and in 3D on slices through the peak.

        Sensors, outliers and the unseen part are marked. Recovered profiles are drawn over time,
        with their bands. Where only parameters were sought, this is `plot_fit`.

        Parameters
        ----------
        path : path-like, optional
            Where to save the picture. Without it, ``matplotlib.pyplot.show()`` shows the figure.
        truth : mapping, optional
            True fields, or functions of time, by name, to draw beside the recovered ones.
        units : mapping, optional
            For ``"length"``, ``"time"``, ``"value"`` (the solution's), an unknown's name or a data
            set's index: a name such as ``"m"``, or a name and a factor such as ``("mm", 1000)``.
        window : array_like, shape (dim, 2), optional
            The part of the domain to show, as ``((x0, x1), (y0, y1))`` in the mesh's own units.
        period : pair of floats, optional
            The first and the last time to show, in the model's own unit.

        Returns
        -------
        matplotlib.figure.Figure
        """
        options: dict[str, Any] = {"units": units, "window": window, "period": period}
        figure = self._figure(truth or {}, managed=path is None, **options)
        if path is not None:
            with self._target(path) as own:
                save(figure, own)
        return figure

    def plot_fit(
        self,
        path: PathLike | None = None,
        *,
        units: Units | None = None,
        window: ArrayLike | None = None,
        period: ArrayLike | None = None,
    ) -> Any:
        """Draw each data set beside what `predict` gives for it, with the residuals.

        Sensors are drawn over time, and snapshots and pixels at a few of their times. The
        parameters, and the figure that is returned, are as in `plot`.
        """
        options: dict[str, Any] = {"units": units, "window": window, "period": period}
        display = Display(self.model.space, self.data, self.unknowns, **options)
        figure = stacked(fit_blocks(for_comparisons(self), display), managed=path is None)
        if path is not None:
            with self._target(path) as own:
                save(figure, own)
        return figure

    def _summary(self) -> dict[str, Any]:
        """Return what was solved and chosen, without the fields."""
        return {
            "alpha": self.model.alpha,
            "memory": label_of(self.model.memory),
            "basis": self.model.basis.name,
            "n_dofs": self.model.space.n_dofs,
            "times": self._of_each_set([data.times for data in sets_of(self.data)]),
            "stated_noise": self._of_each_set([by_time(data) for data in sets_of(self.data)]),
            "unknowns": self.unknowns,
            "residual": self.residual,
            "converged": self.converged,
        }

    def _of_each_set(self, values: Sequence[Any]) -> Any:
        return tuple(values) if isinstance(self.data, tuple) else values[0]

    def _details(self) -> dict[str, str]:
        return {}

    def _heading(self) -> str:
        return f"Recovered {' and '.join(title_of(name) for name in self.unknowns)}"

    def _rows(self) -> list[tuple[str, str]]:
        """Return the labelled lines that both the text and the table hold."""
        model = self.model
        space = model.space
        rows = {
            "model": f"{label_of(model.memory)}, {type(space).__name__} in {space.mesh.dim}D "
            f"with {len(system_of(space).free):,} unknowns, {model.basis.name}",
            "data": "\n".join(map(_described, sets_of(self.data))),
            **self._details(),
            "residual": f"{self.residual:.2%} of the data",
            "converged": "yes" if self.converged else "NO",
        }
        return [*rows.items(), *(("warning", message) for message in self.warnings)]

    def __str__(self) -> str:
        lines = [
            f"  {label:<13}{text}".replace("\n", "\n" + 15 * " ") for label, text in self._rows()
        ]
        return "\n".join([self._heading(), *lines])

    def _repr_html_(self) -> str:
        return html_table(self._heading(), self._rows())

    def __repr__(self) -> str:
        return f"<Reconstruction of {', '.join(self.unknowns)}; {len(self.warnings)} warnings>"


def summary_of(result: Reconstruction) -> dict[str, Any]:
    """Return what a result's record holds."""
    return result._summary()


def known_of(result: Reconstruction) -> Mapping[str, Floats]:
    """Return the known fields as the forward model takes them."""
    return result._known


def for_comparisons(result: Reconstruction) -> Reconstruction:
    """Return the result on a model that predicts faster, and still far below its residual."""
    made = _made_basis(result.model)
    if made is None or np.min(result.residual) < _BELOW_THE_RESIDUAL * _ROUGH_TOLERANCE:
        return result
    basis = made.loosened(_ROUGH_TOLERANCE)
    return result if basis is made else replace(result, model=with_basis(result.model, basis))


def _made_basis(model: ForwardModel) -> Basis | None:
    """A model that was loaded may not have made its basis yet, or know only its name."""
    return model.basis if has_basis(model) and isinstance(model.basis, Basis) else None
