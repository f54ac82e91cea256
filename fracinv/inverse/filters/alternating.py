"""The alternating quasi-boundary value method of Zhang, Feng and Yan."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fracinv.arrays import Floats, Mask, as_count, as_floats, as_positive, frozen
from fracinv.discretization.base import system_of
from fracinv.discretization.fields import Field
from fracinv.errors import FracinvError, warn
from fracinv.forward.inputs import source_values
from fracinv.forward.model import ForwardModel, require_model
from fracinv.inverse.filters.mu import expected_errors, least_expected_error
from fracinv.inverse.filters.qbv import POLE, ShiftedEquations, shift_signs
from fracinv.inverse.gaussian.checks import doubts_about_fit, doubts_about_model
from fracinv.inverse.gaussian.prior import Fixed
from fracinv.inverse.gaussian.snapshot_posterior import FIT_TOLERANCE, SnapshotPosterior
from fracinv.inverse.observation import BOTH, Observation, check_data
from fracinv.inverse.result import Reconstruction, completed, numbers, relative_misfit
from fracinv.measurements.data import Snapshots

# Beyond this size, stated noise is trusted to excite every mode, which saves a probe vector.
_ALWAYS_PROBED = 20_000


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

    def _summary(self) -> dict[str, Any]:
        names = ("mu", "iterations", "contraction", "noise_gain", "expected_error")
        return super()._summary() | {name: getattr(self, name) for name in names}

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


class AlternatingQBVSolver:
    """Recovers the initial value and the source from two snapshots, in turn.

    From a guess f⁰, for k = 0, 1, ..., each mode takes ``aᵏ = (g₁ - Q(T₁) fᵏ) / (S(T₁) - μ₁)`` and
    ``fᵏ⁺¹ = (g₂ - S(T₂) aᵏ) / (Q(T₂) + μ₂)``. The paper has one μ and ``1 < α < 2``. For
    ``α <= 1`` the first shift is ``+μ₁``, and with a source profile the second has its sign at T₂.

    Parameters
    ----------
    model : ForwardModel
        The equation.
    mu : float, pair of floats or "auto"
        The regularisation. ``"auto"`` chooses a pair from the data alone.
    tol : float
        The relative distance from the limit at which the iteration stops.
    max_iter : int
        Modes that would need more sweeps, or that diverge, are solved directly.
    """

    def __init__(
        self,
        model: ForwardModel,
        mu: float | Sequence[float] | str = "auto",
        tol: float = 1e-10,
        max_iter: int = 1000,
    ) -> None:
        require_model(model)
        self.model = model
        self.mu = mu
        self._pair = None if isinstance(mu, str) and mu == "auto" else checked_mu(mu)
        self.tol = as_positive(tol, "tol")
        self.max_iter = as_count(max_iter, "max_iter")

    def solve(self, data: Snapshots, source_guess: Field = 0) -> AlternatingReconstruction:
        """Return the limit of the iteration, also where the iteration itself diverges."""
        run = _Run(self.model, data, source_guess, self._pair)
        answer = run.expansion.resolve(run.limit)
        modes = answer.modes
        design, reduction = run.observation.split(modes.eigenvalues)
        system = ShiftedEquations.of(design, run.shifts)
        if (singular := system.singular & modes.exact).any():
            raise FracinvError(
                f"With mu = {numbers(run.mu)} the system of the mode with eigenvalue "
                f"{modes.eigenvalues[singular][0]:.6g} is singular; change mu, or use mu='auto'."
            )
        # Iterating must gain the tolerance, with digits to spare for a poor guess.
        slowest = (1e-4 * min(self.tol, 1)) ** (1 / self.max_iter)
        direct = np.abs(system.factor) >= slowest
        guess = modes.coefficients[-1] if run.has_guess else np.zeros(len(direct))
        coefficients, history = self._iterated(system, modes.mapped(reduction), guess, direct)
        fields = modes.synthesize(coefficients)

        contraction = run.expansion.maximum(lambda v: np.abs(run.system(v).factor))
        gain = run.expansion.maximum(lambda v: run.system(v).gain())
        pole_gain = run.expansion.maximum(lambda v: run.system(v).pole_gain()).lower
        doubts = [*answer.warnings, *run.doubts]
        if contraction.lower >= slowest:
            fault = (
                "diverges"
                if contraction.lower >= 1
                else f"is too slow for max_iter = {self.max_iter}"
            )
            doubts.append(
                f"The iteration {fault} in some modes (factor {contraction.lower:.3g} per sweep), "
                "so their limit was solved for directly. Later times make it contract."
            )
        if pole_gain > POLE:
            doubts.append(
                f"mu = {numbers(run.mu)} is near a pole: one mode amplifies noise {pole_gain:.3g} "
                "times more than 1/mu. Change mu, or use mu='auto'."
            )
        warn(doubts)
        # The shifted equations hold exactly, so the misfit is the shift times the field.
        free = system_of(self.model.space).free
        return AlternatingReconstruction(
            **completed(self.model, dict(zip(BOTH, fields, strict=True)), {}),
            unknowns=BOTH,
            residual=relative_misfit(run.shifts[:, None] * fields[:, free], data.values[:, free]),
            converged=answer.converged,
            warnings=tuple(doubts),
            model=self.model,
            data=data,
            mu=run.mu,
            iterations=len(history),
            history=frozen(np.array(history)),
            contraction=contraction.value,
            noise_gain=gain.value,
            expected_error=expected_errors(run.posterior, fields) if run.posterior else None,
        )

    def _iterated(
        self, system: ShiftedEquations, values: Floats, guess: Floats, direct: Mask
    ) -> tuple[Floats, list[float]]:
        """Sweep the contracting modes to the tolerance; the others take their limit."""
        limit = system.limit(values)
        history: list[float] = []
        if direct.all():
            return limit, history
        sizes = np.linalg.norm(limit, axis=1).clip(1e-300)
        system = system.subset(~direct)
        values = values[:, ~direct]
        target = limit[:, ~direct]
        current = np.array([np.zeros_like(guess), guess])[:, ~direct]
        for _ in range(self.max_iter):
            previous = current
            current = np.array(system.sweep(values, current[1]))
            with np.errstate(over="ignore"):
                change, distance = np.linalg.norm(current - [previous, target], axis=2) / sizes
            history.append(float(change.max()))
            if distance.max() <= self.tol:
                limit[:, ~direct] = current
                break
        return limit, history

    def iterate(self, data: Snapshots, source_guess: Field = 0) -> Iterator[tuple[Floats, Floats]]:
        """Yield ``(aᵏ, fᵏ)`` for k = 0, 1, 2, ... without end, whether they converge or not."""
        run = _Run(self.model, data, source_guess, self._pair)
        warn(run.doubts)
        return run.iterates()


class _Run:
    """One data set with its shifts, and the transfer functions that follow from them."""

    def __init__(
        self, model: ForwardModel, data: Snapshots, guess: Field, mu: tuple[float, float] | None
    ) -> None:
        space = model.space
        check_data(data, space)
        if not isinstance(data, Snapshots) or len(data.times) != 2:
            raise FracinvError(
                f"The alternating method takes exactly two snapshots, not {data!r}; "
                "BayesianSolver takes any number, and sensors."
            )
        signs = shift_signs(model, data.times)
        start = source_values(space, guess, "source_guess")
        self.has_guess = bool(start.any())
        noisy = (
            data.noise is not None
            and data.noise.any()
            and len(system_of(space).free) > _ALWAYS_PROBED
        )
        probes = int(mu is None or not noisy)
        self.observation = Observation(
            model, data, BOTH, {}, probes=probes, extra=[start] * self.has_guess
        )
        self.expansion = self.observation.expansion
        self.doubts: list[str] = []
        self.posterior: SnapshotPosterior | None = None
        if mu is None:
            self.posterior = posterior = SnapshotPosterior(
                self.observation, Fixed(noise=data.noise), debias=False, tolerance=FIT_TOLERANCE
            )
            mu = checked_mu(least_expected_error(posterior, signs))
            self.doubts = doubts_about_fit(posterior, data, space) + doubts_about_model(posterior)
        self.mu = mu
        self.shifts = signs * mu

    def system(self, eigenvalues: Floats) -> ShiftedEquations:
        return ShiftedEquations.of(self.observation.kernels(eigenvalues)[:, :, :2], self.shifts)

    def limit(self, eigenvalues: Floats) -> Floats:
        design, reduction = self.observation.split(eigenvalues)
        return ShiftedEquations.of(design, self.shifts).inverse() @ reduction

    def iterates(self) -> Iterator[tuple[Floats, Floats]]:
        said: tuple[str, ...] = ()
        for sweeps in itertools.count():

            def transfer(eigenvalues: Floats, sweeps: int = sweeps) -> Floats:
                design, reduction = self.observation.split(eigenvalues)
                matrices = ShiftedEquations.of(design, self.shifts).after(sweeps)
                total = matrices[:, :, :2] @ reduction
                if self.has_guess:
                    total[:, :, -1] = matrices[:, :, 2]
                return total

            with np.errstate(over="ignore", invalid="ignore"):
                answer = self.expansion.resolve(transfer)
                initial, source = answer.fields()
            if not np.isfinite([initial, source]).all():
                raise FracinvError(
                    f"The iteration diverged to infinity in sweep {sweeps}; use solve()."
                )
            warn(() if said else (said := answer.warnings))
            yield initial + system_of(self.observation.model.space).steady_state, source
