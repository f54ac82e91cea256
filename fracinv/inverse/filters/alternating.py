"""The alternating quasi-boundary value method of Zhang, Feng and Yan."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fracinv.arrays import Floats, Mask, as_count, as_floats, as_positive, frozen
from fracinv.discretization.fields import Field
from fracinv.errors import FracinvError, collected_warnings, warn
from fracinv.forward.inputs import source_values
from fracinv.forward.stepped import Model, require_linear
from fracinv.immutable import Immutable
from fracinv.inverse.filters.auto import AutomaticMu
from fracinv.inverse.filters.modal import modal_problem
from fracinv.inverse.filters.qbv import POLE, ShiftedEquations, shift_signs
from fracinv.inverse.snapshot_modes import SnapshotModes
from fracinv.inverse.time_basis import TimeBasis
from fracinv.io.archive import Record
from fracinv.measurements.data import Snapshots
from fracinv.results.names import BOTH
from fracinv.results.reconstruction import Reconstruction, numbers

# Beyond this size, stated noise is trusted to excite every mode, which saves a probe vector.
_ALWAYS_PROBED = 20_000
# Sweeps must be able to gain this factor beyond the tolerance, to make up for a poor guess.
_SPARE_GAIN = 1e-4


def _pair_or_none(record: Record, key: str) -> tuple[float, float] | None:
    if key not in record:
        return None
    first, second = record.each(key, int, float)
    return first, second


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class AlternatingReconstruction(Reconstruction):
    """The result of `AlternatingQBVSolver`.

    Attributes
    ----------
    mu : tuple of float
        The pair ``(mu_initial, mu_source)`` that was used.
    iterations : int
        The sweeps that the contracting modes took.
    history : ndarray, shape (iterations,)
        The relative change of the fields in each sweep.
    contraction : float or None
        The largest factor by which a sweep multiplies a mode's error; ``None`` where it could not
        be established.
    noise_gain : float or None
        The largest norm of a mode's inverse, or ``None`` likewise.
    expected_error : tuple of float or None
        With ``mu="auto"``, an estimate of the relative L2 errors of both fields.
    """

    mu: tuple[float, float]
    iterations: int
    history: Floats
    contraction: float | None
    noise_gain: float | None
    expected_error: tuple[float, float] | None

    _kind = "alternating"
    _readers = {  # noqa: RUF012
        "mu": lambda record, key: checked_mu(record.each(key, int, float)),
        "iterations": Record.count,
        "history": lambda record, key: record.floats(key, (None,), finite=False),
        "contraction": Record.number_or_none,
        "noise_gain": Record.number_or_none,
        "expected_error": _pair_or_none,
    }

    def _details(self) -> dict[str, str]:
        def known(value: float | None) -> str:
            return "not established" if value is None else f"{value:.3g}"

        origin = "chosen from the data" if self.expected_error else "given"
        rows = {
            "method": f"alternating quasi-boundary value, {self.iterations} sweeps",
            "mu": f"{numbers(self.mu)} ({origin})",
            "contraction": known(self.contraction),
            "noise gain": f"{known(self.noise_gain)} (1/mu is {1 / min(self.mu):.3g})",
        }
        if self.expected_error:
            rows["error"] = "about {:.1%} and {:.1%}, estimated".format(*self.expected_error)
        return rows


def checked_mu(mu: Any) -> tuple[float, float]:
    values = np.zeros(0) if isinstance(mu, str) else as_floats(mu, "mu")
    if values.shape not in ((), (1,), (2,)) or (values <= 0).any():
        raise FracinvError(f"mu must be a positive number, a pair of them or 'auto', not {mu!r}.")
    first, second = np.broadcast_to(values, 2)
    return float(first), float(second)


class AlternatingQBVSolver(Immutable):
    """Recovers the initial value and the source from two snapshots, in turn.

    From a guess f⁰, for k = 0, 1, ..., each mode takes ``aᵏ = (g₁ - Q(T₁) fᵏ) / (S(T₁) - μ₁)`` and
    ``fᵏ⁺¹ = (g₂ - S(T₂) aᵏ) / (Q(T₂) + μ₂)``. The paper has one μ and ``1 < α < 2``. For
    ``α <= 1`` the first shift is ``+μ₁``, and with a source profile the second has its sign at T₂.

    Parameters
    ----------
    model : ForwardModel or TimeStepper
        The equation.
    mu : float, pair of floats or "auto"
        The regularisation. ``"auto"`` chooses a pair from the data alone.
    tol : float
        The relative distance from the limit at which the iteration stops.
    max_iter : int
        Modes that would need more sweeps, or that diverge, are solved directly.
    """

    _read_only = ("model", "mu", "tol", "max_iter")

    def __init__(
        self,
        model: Model,
        mu: float | Sequence[float] | str = "auto",
        tol: float = 1e-10,
        max_iter: int = 1000,
    ) -> None:
        require_linear(model)
        self.model = model
        self.mu = copy.copy(mu)
        self._pair = None if isinstance(mu, str) and mu == "auto" else checked_mu(mu)
        self.tol = as_positive(tol, "tol")
        self.max_iter = as_count(max_iter, "max_iter")

    def solve(
        self, data: Snapshots, source_guess: Field = 0, *, known: Mapping[str, Field] | None = None
    ) -> AlternatingReconstruction:
        """Return the limit of the iteration, also where the iteration itself diverges.

        The initial velocity is zero, unless it is given as ``known={"velocity": field}``.
        """
        with collected_warnings() as doubts:
            result = self._solved(_Run(self.model, data, source_guess, known, self._pair))
        warn(doubts)
        return replace(result, warnings=tuple(doubts))

    @property
    def _slowest(self) -> float:
        """The factor per sweep from which a mode would need more than `max_iter` of them."""
        return float((_SPARE_GAIN * min(self.tol, 1)) ** (1 / self.max_iter))

    def _solved(self, run: _Run) -> AlternatingReconstruction:
        snapshots = run.snapshots
        answer = snapshots.resolve(run.limit)
        warn(answer.warnings)
        modes = answer.modes
        equations, known = run.equations(modes.eigenvalues)
        if (singular := equations.singular & modes.exact).any():
            raise FracinvError(
                f"With mu = {numbers(run.mu)} the system of the mode with eigenvalue "
                f"{modes.eigenvalues[singular][0]:.6g} is singular; change mu, or use mu='auto'."
            )
        direct = np.abs(equations.factor) >= self._slowest
        guess = modes.coefficients[-1] if run.has_guess else np.zeros(len(direct))
        values = snapshots.unexplained(modes.coefficients, known)
        coefficients, history = self._iterated(equations, values, guess, direct)
        # The shifted equations hold exactly, so the fields explain all that the basis holds of the
        # data, but for the shift times themselves.
        explained = modes.coefficients[:2] - run.shifts[:, None] * coefficients
        fields, predicted = np.split(modes.synthesize(np.vstack([coefficients, explained])), 2)

        maximum = snapshots.expansion.maximum
        contraction = maximum(lambda values: np.abs(run.equations(values)[0].factor))
        gain = maximum(lambda values: run.equations(values)[0].gain())
        pole_gain = maximum(lambda values: run.equations(values)[0].pole_gain())
        warn(self._doubts(run.mu, contraction.lower, pole_gain.lower))
        return AlternatingReconstruction(
            **run.problem.attributes(fields, run.problem.values - predicted),
            converged=answer.converged,
            warnings=(),
            mu=run.mu,
            iterations=len(history),
            history=frozen(np.array(history)),
            contraction=contraction.value,
            noise_gain=gain.value,
            expected_error=run.auto.expected_errors(fields) if run.auto else None,
        )

    def _doubts(self, mu: tuple[float, float], contraction: float, pole_gain: float) -> list[str]:
        doubts = []
        if contraction >= self._slowest:
            fault = (
                "diverges" if contraction >= 1 else f"is too slow for max_iter = {self.max_iter}"
            )
            doubts.append(
                f"The iteration {fault} in some modes (factor {contraction:.3g} per sweep), so "
                "their limit was solved for directly. Later times make it contract."
            )
        if pole_gain > POLE:
            cure = "Change mu, or use mu='auto'."
            if self._pair is None:
                cure = "No mu that is clear of the poles does as well; BayesianSolver has none."
            doubts.append(
                f"mu = {numbers(mu)} is near a pole: one mode amplifies noise {pole_gain:.3g} "
                f"times more than 1/mu. {cure}"
            )
        return doubts

    def _iterated(
        self, equations: ShiftedEquations, values: Floats, guess: Floats, direct: Mask
    ) -> tuple[Floats, list[float]]:
        """Sweep the contracting modes to the tolerance; the others take their limit."""
        limit = equations.limit(values)
        history: list[float] = []
        if direct.all():
            return limit, history
        sizes = np.linalg.norm(limit, axis=1).clip(1e-300)
        equations = equations.subset(~direct)
        values = values[:, ~direct]
        target = limit[:, ~direct]
        current = np.array([np.zeros_like(guess), guess])[:, ~direct]
        for _ in range(self.max_iter):
            previous = current
            current = np.array(equations.sweep(values, current[1]))
            with np.errstate(over="ignore"):
                change, distance = np.linalg.norm(current - [previous, target], axis=2) / sizes
            history.append(float(change.max()))
            if distance.max() <= self.tol:
                limit[:, ~direct] = current
                break
        return limit, history

    def iterate(
        self, data: Snapshots, source_guess: Field = 0, *, known: Mapping[str, Field] | None = None
    ) -> Iterator[tuple[Floats, Floats]]:
        """Yield ``(aᵏ, fᵏ)`` for k = 0, 1, 2, ... without end, whether they converge or not."""
        return _Run(self.model, data, source_guess, known, self._pair).iterates()


class _Run:
    """One data set with its shifts, and the transfer functions that follow from them."""

    def __init__(
        self,
        model: Model,
        data: Snapshots,
        guess: Field,
        known: Mapping[str, Field] | None,
        mu: tuple[float, float] | None,
    ) -> None:
        known = {} if known is None else known
        if not isinstance(known, Mapping) or not set(known) <= {"velocity"}:
            raise FracinvError(
                "The alternating method recovers the initial value and the source, so known may "
                f"hold only 'velocity', not {known!r:.60}; FilterSolver takes any known fields."
            )
        if isinstance(data, Snapshots) and len(data.times) != 2:
            raise FracinvError(
                f"The alternating method takes exactly two snapshots, not {data!r}; "
                "FilterSolver and BayesianSolver take any number."
            )
        self.problem = problem = modal_problem(
            "The alternating method", model, data, BOTH, known, by_rule=mu is None
        )
        signs = shift_signs(problem.model, data.times)
        start = source_values(model.space, guess, "source_guess")
        self.has_guess = bool(start.any())
        is_noisy = data.noise is not None and data.noise.any()
        needs_probe = mu is None or not is_noisy or len(problem.system.free) <= _ALWAYS_PROBED
        self.snapshots = SnapshotModes(
            problem,
            TimeBasis(data.times),
            problem.noise,
            probes=int(needs_probe),
            extra=[start] if self.has_guess else [],
        )
        self.auto: AutomaticMu | None = None
        if mu is None:
            self.auto = AutomaticMu(self.snapshots)
            mu = checked_mu(self.auto.least_expected_error(signs))
        self.mu = mu
        self.shifts = signs * mu

    def equations(self, eigenvalues: Floats) -> tuple[ShiftedEquations, Floats]:
        """Return each mode's equations, and its responses to the known inputs."""
        design, known = self.snapshots.split(self.snapshots.responses(eigenvalues))
        return ShiftedEquations.of(design, self.shifts), known

    def limit(self, eigenvalues: Floats) -> Floats:
        equations, known = self.equations(eigenvalues)
        return self.snapshots.on_inputs(equations.inverse(), known)

    def _after(self, sweeps: int, eigenvalues: Floats) -> Floats:
        equations, known = self.equations(eigenvalues)
        matrices = equations.after(sweeps)
        transfer = self.snapshots.on_inputs(matrices[:, :, :2], known)
        if self.has_guess:
            transfer[:, :, -1] = matrices[:, :, 2]
        return transfer

    def iterates(self) -> Iterator[tuple[Floats, Floats]]:
        has_warned = False
        for sweeps in itertools.count():
            with np.errstate(over="ignore", invalid="ignore"):
                answer = self.snapshots.resolve(partial(self._after, sweeps))
                fields = answer.fields()
            if not np.isfinite(fields).all():
                raise FracinvError(
                    f"The iteration diverged to infinity in sweep {sweeps}; use solve()."
                )
            if answer.warnings and not has_warned:
                warn(answer.warnings)
                has_warned = True
            named = self.problem.fields_of(fields)
            yield named["initial"], named["source"]
