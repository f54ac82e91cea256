"""What every solver returns."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from fracinv.arrays import Floats, PathLike
from fracinv.discretization.base import system_of
from fracinv.discretization.fields import Field
from fracinv.errors import FracinvError, listing
from fracinv.forward.memory import label_of
from fracinv.forward.model import ForwardModel, has_basis, with_basis
from fracinv.forward.stepped import Marching
from fracinv.io.archive import Record, write_archive
from fracinv.io.html import html_table
from fracinv.measurements.data import Measurements, by_time
from fracinv.measurements.files.writing import write_fields
from fracinv.plotting.figures import PICTURE_SUFFIXES, save, stacked
from fracinv.plotting.view import Units
from fracinv.ranks import written_once
from fracinv.results.display import Display, sets_of
from fracinv.results.names import FIELDS, title_of
from fracinv.results.pictures import fit_blocks, unknown_blocks
from fracinv.results.profiles import write_profiles
from fracinv.results.saved.absent import UnsavedModel
from fracinv.results.saved.data import data_record
from fracinv.results.saved.experiments import Posed, experiments_in, experiments_record
from fracinv.results.saved.identity import check_record
from fracinv.results.saved.models import model_record
from fracinv.series import Series
from fracinv.spectral.protocol import Basis
from fracinv.version import __version__

FORMAT = "fracinv-result"
# Raise it only if an older release would misread the file, and keep reading every earlier one.
FORMAT_VERSION = 2
# The half-width of a 95% band, in deviations.
BAND = 1.96
# The attributes that a summary leaves out.
_LONG = ("history", "lcurve")
# Pictures and checks let a prediction err by this share, if the residual is so many times larger.
_ROUGH_TOLERANCE = 5e-5
_BELOW_THE_RESIDUAL = 10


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


def _all_described(sets: Sequence[Measurements], n_experiments: int) -> str:
    if n_experiments == 1:
        return "\n".join(map(_described, sets))
    count = sum(np.isfinite(data.values).sum() for data in sets)
    times = np.unique(np.concatenate([data.times for data in sets]))
    return f"{n_experiments} experiments, with {count:,} values at t = {numbers(times)}"


@dataclass(frozen=True, eq=False)
class Solved:
    """What a file says was solved. `build` makes a calibration's models, if the user gave it."""

    model: ForwardModel
    data: Any
    unknowns: tuple[str, ...]
    build: Callable[[Mapping[str, float]], ForwardModel] | None = None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Reconstruction:
    """Recovered fields, with what was chosen and how far to trust them. Print it.

    Attributes
    ----------
    initial, source, velocity : ndarray, shape (n_dofs,)
        A field that was not recovered holds what was given for it, by default zero. On Dirichlet
        degrees of freedom the initial value is the condition's and the others are zero, unless the
        Bayesian solver has found a trend that continues there.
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
    # All three fields, and any wells, as the forward model takes them.
    _inputs: Mapping[str, Any]
    # The experiments after the first.
    _further: tuple[Posed, ...] = ()

    # What a file calls this kind of result, and the reader of each attribute that the kind adds.
    _kind: ClassVar[str] = "plain"
    _readers: ClassVar[Mapping[str, Callable[[Record, str], Any]]] = {}

    @property
    def profiles(self) -> Mapping[str, Series]:
        """Each recovered history by its name in `unknowns`, as a `Series` with its `std`."""
        return {}

    @property
    def _unknown_fields(self) -> list[str]:
        return [name for name in self.unknowns if name in FIELDS]

    @property
    def experiments(self) -> tuple[Posed, ...]:
        # Each as the forward model takes it. This serves the pictures, and is not in the manual.
        n_sets = len(sets_of(self.data)) - sum(each.n_sets for each in self._further)
        return Posed(self.model, self._inputs, n_sets), *self._further

    def _number_of(self, experiment: int) -> int:
        if experiment not in range(count := len(self.experiments)):
            raise FracinvError(f"experiment must be from 0 to {count - 1}, not {experiment!r}.")
        return int(experiment)

    def predict(self, times: ArrayLike, *, experiment: int = 0) -> Floats:
        """Return the solution that all that was recovered gives at any times.

        Of several experiments, it is that of the one with this place in their list.
        """
        model, inputs, _ = self.experiments[self._number_of(experiment)]
        return model.solve(times, **inputs)

    def _spread(self, name: str) -> Floats | None:
        return None

    def _logarithms(self) -> dict[str, tuple[Floats, Floats]]:
        """Return the logarithm of each recovered coefficient, and its deviation, at the dofs."""
        return {}

    def _target(self, path: PathLike) -> AbstractContextManager[PathLike]:
        """Of the ranks that have found a result together, the first writes it."""
        basis = _made_basis(self.model)
        is_shared = basis is not None and basis.solver == "petsc"
        return written_once(path, is_shared=is_shared)

    def write(self, path: PathLike) -> None:
        """Write the fields, and their standard deviations if there are any, atomically.

        A table (``.csv``) holds every degree of freedom with its coordinates, a mesh file such as
        ``.vtu`` or ``.msh`` the values at the vertices, and ``.png`` or ``.pdf`` the plot.
        A coefficient comes with the edges of its band. Recovered profiles go to a table beside it,
        ``NAME_profiles.csv``. Where nothing else was unknown, a ``.csv`` is that table itself.
        """
        with self._target(path) as own:
            self._write(own)

    def _write(self, path: PathLike) -> None:
        if Path(path).suffix.lower() in PICTURE_SUFFIXES:
            save(self._figure({}, managed=False), path)
            return
        if len(self.profiles) == len(self.unknowns) > 0 and Path(path).suffix.lower() == ".csv":
            write_profiles(path, self.profiles)
            return
        shown = [name for name in FIELDS if name != "velocity" or self.velocity.any()]
        fields = {name: getattr(self, name) for name in [*shown, *self._unknown_fields]}
        for name in self._unknown_fields:
            if (spread := self._spread(name)) is not None:
                fields[f"{name}_std"] = spread
        for name, (logs, spread) in self._logarithms().items():
            fields[name] = np.exp(logs)
            fields[f"{name}_lower"] = np.exp(logs - BAND * spread)
            fields[f"{name}_upper"] = np.exp(logs + BAND * spread)
        write_fields(path, self.model.space, fields)
        if self.profiles:
            write_profiles(Path(path).with_name(f"{Path(path).stem}_profiles.csv"), self.profiles)

    def save(self, path: PathLike) -> None:
        """Keep the whole result in one file, such as ``result.fracinv``, for `fracinv.load`.

        The file is written atomically. It holds no code, so your own functions and classes in
        the model stay out of it.
        """
        with self._target(path) as own:
            write_archive(own, self.record())

    # The next three serve the files and the command line, and are not in the manual.

    def record(self) -> dict[str, Any]:
        # All that a saved result holds; docs/saving.md describes it.
        model = self.model
        sets = sets_of(self.data)
        fields = {name: getattr(self, name) for name in FIELDS}
        of_model = model_record(model)
        if not isinstance(model, UnsavedModel):
            times = np.concatenate([data.times for data in sets])
            of_model["check"] = check_record(for_comparisons(self).model, times, fields)
        return {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "fracinv": __version__,
            "kind": self._kind,
            "unknowns": self.unknowns,
            "residual": self.residual,
            "converged": self.converged,
            "warnings": self.warnings,
            "fields": fields,
            "model": of_model,
            **experiments_record(self.experiments),
            "data": [data_record(data, model.space) for data in sets],
            "data_is_list": isinstance(self.data, tuple),
            **{name: getattr(self, name) for name in self._readers},
        }

    @classmethod
    def attributes_in(cls, record: Record, solved: Solved) -> dict[str, Any]:
        # The arguments of the constructor, from what `record` has written.
        shape = (solved.model.space.n_dofs,)
        fields = {name: record.part("fields").floats(name, shape) for name in FIELDS}
        first, *further = experiments_in(record, solved.model, len(sets_of(solved.data)), fields)
        return {
            **fields,
            "_inputs": first.inputs,
            "_further": tuple(further),
            "unknowns": solved.unknowns,
            "residual": record.number("residual"),
            "converged": record.flag("converged"),
            "warnings": record.each("warnings", str),
            "model": solved.model,
            "data": solved.data,
            **{name: read(record, name) for name, read in cls._readers.items()},
        }

    def summary(self) -> dict[str, Any]:
        # What was solved and chosen, without the fields and other long arrays.
        return {
            "alpha": self.model.alpha,
            "memory": label_of(self.model.memory),
            "basis": way_of(self.model),
            "n_dofs": self.model.space.n_dofs,
            "times": self._of_each_set([data.times for data in sets_of(self.data)]),
            "stated_noise": self._of_each_set([by_time(data) for data in sets_of(self.data)]),
            "unknowns": self.unknowns,
            "residual": self.residual,
            "converged": self.converged,
            **{name: getattr(self, name) for name in self._readers if name not in _LONG},
        }

    def _figure(self, truth: Mapping[str, Field], *, managed: bool, **options: Any) -> Any:
        if not set(truth) <= set(self.unknowns):
            raise FracinvError(f"truth may hold {listing(self.unknowns)}, not {listing(truth)}.")
        display = Display(self.model.space, self.data, self.unknowns, **options)
        if not self.unknowns:
            return stacked(fit_blocks(for_comparisons(self), display), managed=managed)
        spreads = {name: self._spread(name) for name in self._unknown_fields}
        blocks = unknown_blocks(self, display, spreads, self._logarithms(), truth)
        return stacked(blocks, managed=managed)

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
        with their bands, and a coefficient as its decimal logarithm. Where only parameters were
        sought, this is `plot_fit`.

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
            f"with {len(system_of(space).free):,} unknowns, {way_of(model)}",
            "data": _all_described(sets_of(self.data), len(self.experiments)),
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
        names = ", ".join(self.unknowns) or "no field"
        return f"<Reconstruction of {names}; {len(self.warnings)} warnings>"


def for_comparisons(result: Reconstruction) -> Reconstruction:
    """Return the result on a model that predicts faster, and still far below its residual."""
    made = _made_basis(result.model)
    if made is None or result.residual < _BELOW_THE_RESIDUAL * _ROUGH_TOLERANCE:
        return result
    basis = made.loosened(_ROUGH_TOLERANCE)
    return result if basis is made else replace(result, model=with_basis(result.model, basis))


def way_of(model: ForwardModel) -> str:
    if isinstance(model, Marching):
        return "time steps"
    return model.basis.name if model.has_modes else "resolvents"


def _made_basis(model: ForwardModel) -> Basis | None:
    """A model that was loaded may not have made its basis yet, or know only its name."""
    return model.basis if has_basis(model) and isinstance(model.basis, Basis) else None
