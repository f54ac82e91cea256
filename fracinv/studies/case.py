"""One row of a study: a problem on one mesh, solved and measured."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import count, cycle
from time import perf_counter
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from fracinv.arrays import Floats, as_floats
from fracinv.discretization.base import Discretization, physics_of, system_of
from fracinv.discretization.delta import deltas_in
from fracinv.discretization.fields import at_time, dof_values, is_zero
from fracinv.discretization.norms import checked_norm
from fracinv.errors import FracinvError, warn
from fracinv.forward.equation import has_modes
from fracinv.forward.model import ForwardModel
from fracinv.forward.regional import Alpha, has_variable_order, memory_on
from fracinv.forward.stepper import TimeStepper
from fracinv.mesh.mesh import Mesh
from fracinv.series import Profile, checked_profile
from fracinv.spectral.choice import checked_basis
from fracinv.studies.fingerprint import fingerprint, samples_on
from fracinv.studies.reference import Ladder, distances, is_settled
from fracinv.studies.rows import Row, Steps, count_of, halved
from fracinv.studies.solvers import Inversion, MakeSolver

Discretize = Callable[[Mesh], Discretization]
Exact = Callable[[Floats, float], ArrayLike]
Stepper = Callable[..., Any]
# The result of a case, as plain numbers and lists.
Record = dict[str, Any]

# A reference is refined until each error is known to this share. The forward problem on a line,
# without steps, is cheap enough to go on until a point mass close to a node shows.
_WANTED = 0.07
_WANTED_ON_A_LINE = 0.005
# Beyond its first refinement, a reference has at most so many unknowns, and so many over all of its
# steps. A step costs at least as much as the third number of them.
_MOST_UNKNOWNS = 70_000
_MOST_WORK = 5_000_000
_LEAST_STEP_WORK = 500
_FIRST_ALLOWANCE = 4


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = perf_counter()
    return work(*arguments), perf_counter() - start


def _takes_two(function: Any) -> bool:
    try:
        inspect.signature(function).bind(0, 0)
    except ValueError:  # A compiled function need not tell its arguments.
        return True
    except TypeError:
        return False
    return True


def space_on(discretize: Discretize, mesh: Mesh) -> Discretization:
    space = discretize(mesh) if callable(discretize) else None
    if not isinstance(space, Discretization):
        raise FracinvError(
            "discretize must be a subclass of Discretization, or a function from a mesh to a "
            f"space, not {discretize!r:.60}."
        )
    return space


@dataclass(frozen=True)
class Solved:
    """A model, and for each quantity its rows of `values` and the `seconds` that they took."""

    space: Discretization
    model: Any
    values: dict[str, Floats] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)
    inversion: Inversion | None = None


@dataclass(kw_only=True)
class Case:
    """The forward problem, with an error for each norm. The inverse studies extend it.

    `discretize` is the space itself where only the steps change. `inputs` holds the arguments of a
    model's ``solve``, and `exact` the truth for each quantity of which it is known.
    """

    # The tolerance of a basis must lie below the errors of a high-order element.
    tolerance: ClassVar[float] = 1e-10

    row: Row
    discretize: Any
    alpha: Alpha
    times: Floats
    inputs: Mapping[str, Any]
    source_profile: Profile | None
    exact: Mapping[str, Any]
    norms: Any
    stepper: Stepper | None
    relative: bool = True
    solver: MakeSolver | None = None
    delta: float | None = None

    def __post_init__(self) -> None:
        self.memory = memory_on(self.alpha, self.row.mesh)
        self.source_profile = checked_profile(self.source_profile)
        if self.inputs["initial"] is None and "forward" in self.exact:
            self.inputs = {**self.inputs, "initial": at_time(self.exact["forward"], 0.0)}
        self.inputs = {n: v for n, v in self.inputs.items() if v is not None and not is_zero(v)}
        is_list = np.iterable(self.norms) and not isinstance(self.norms, str)
        names = list(self.norms) if is_list else []
        self.norms = tuple(dict.fromkeys(map(checked_norm, names or [self.norms])))
        if self.row.outline and any(np.ndim(v) for v in self.inputs.values() if not deltas_in(v)):
            raise FracinvError("An array fits one mesh only; give a number or a function.")
        if "forward" in self.exact and not _takes_two(self.exact["forward"]):
            raise FracinvError("exact must be the solution as a function u(x, t), also at t = inf.")
        if self.stepper is not None and not callable(self.stepper):
            raise FracinvError(
                "stepper must be a class, not an instance, since each row makes its own; give its "
                "options as in functools.partial(TimeStepper, scheme='l1')."
            )
        if self.stepper is not None and self.row.steps is None:
            raise FracinvError("stepper needs steps=, with one entry for each row.")

    def measures(self, solved: Solved) -> list[tuple[str, str, str]]:
        """Return the name, the quantity and the norm of each error that the study reports."""
        return [(norm, "forward", norm) for norm in self.norms]

    def space_on(self, mesh: Mesh) -> Discretization:
        return space_on(self.discretize, mesh) if self.row.outline else self.discretize

    def model(self, space: Discretization, steps: Steps) -> Any:
        profile = self.source_profile
        if steps is not None:
            options: Any = {} if profile is None else {"source_profile": profile}
            return (self.stepper or TimeStepper)(space, self.alpha, steps, **options)
        if self.needs_steps(space):
            raise FracinvError("An order or a coefficient varies in time, so give steps=.")
        if self.stepper is not None:
            stepper = self.model(self.space_on(self.row.mesh), self.row.steps)
            profile = getattr(stepper, "source_profile", profile)
        basis = None
        if has_modes(space, self.memory):
            basis = checked_basis(None, space, self.memory.leading_order, self.tolerance)
        return ForwardModel(space, self.memory, basis, profile)

    def evolved(self, space: Discretization, model: Any, inputs: Mapping[str, Any]) -> Floats:
        """Return the ``(time, n_dofs)`` solution. A model is given a lone time as a number."""
        found = model.solve(self.times.tolist(), **{"initial": 0, **inputs})
        rows = as_floats(found, "The solution") if self.times.ndim else [found]
        if np.shape(rows)[:1] != (self.times.size,):
            raise FracinvError("Given a list of times, a stepper must return one row for each.")
        return np.array([dof_values(row, space.n_dofs, "The solution") for row in rows])

    def solved(self, space: Discretization, steps: Steps) -> Solved:
        model, for_model = timed(self.model, space, steps)
        values, for_solve = timed(self.evolved, space, model, self.inputs)
        return Solved(space, model, {"forward": values}, {"forward": for_model + for_solve})

    def inversion(self, space: Discretization, model: Any, truths: Mapping[str, Any]) -> Inversion:
        return Inversion(self.solver, space, model, self.times, truths, self.delta)

    def invert(self, solved: Solved, measured: Solved) -> None:
        """Add what is recovered from the data that `measured` holds. Here there is nothing."""

    def combined(self, gaps: Floats, sizes: Floats, norm: str) -> Any:
        """Turn the errors and the truth's norms at each time into one figure."""
        return float(np.max(gaps / np.where(sizes, sizes, 1)))

    def error(self, solved: Solved, truth: Solved | None, quantity: str, norm: str) -> Any:
        """Return the error against a reference, or for ``None`` against the exact answer."""
        values = solved.values[quantity]
        if truth is None:
            truths = [self.exact[quantity]]
            if quantity == "forward":
                truths = [at_time(truths[0], time) for time in self.times.ravel().tolist()]
            gaps = [solved.space.error(u, e, norm=norm) for u, e in zip(values, cycle(truths))]
        else:
            truths = list(truth.values[quantity])
            gaps = distances(solved.space, values, truth.space, truth.values[quantity], norm)
        space = (truth or solved).space
        sizes = np.array([space.norm(each, norm=norm) if self.relative else 1 for each in truths])
        if np.any(gaps, where=sizes == 0):
            name = quantity.replace("forward", "solution")
            warn([f"The true {name} is zero, so its error is absolute, not relative."])
        return self.combined(np.array(gaps), sizes, norm)

    def needs_steps(self, space: Discretization, model: Any = None) -> bool:
        """Tell whether the equation is beyond `ForwardModel`."""
        varies = has_variable_order(self.memory) or physics_of(space).varying
        return bool(varies) or getattr(model, "nonlinear", None) is not None

    def reference_steps(self, solved: Solved, level: int) -> Steps:
        needs_steps = self.needs_steps(solved.space, solved.model)
        return halved(self.row.steps, level) if needs_steps else None

    def references(self, solved: Solved) -> Iterator[Solved]:
        """Yield the solutions on finer and finer meshes and steps, while they are affordable.

        One that is exact, as `ForwardModel` is on a fixed space, is repeated.
        """
        outline = self.row.outline
        finer = solved
        for level in count(1):
            steps = self.reference_steps(solved, level)
            space = finer.space
            unknowns = space.n_dofs << (space.mesh.dim if outline else 0)
            work = 0 if steps is None else count_of(steps) * (unknowns + _LEAST_STEP_WORK)
            cost = max(work / _MOST_WORK, unknowns / _MOST_UNKNOWNS if outline else 0)
            # The other rows may have to borrow from the first one's second refinement.
            if level > 1 and cost > (_FIRST_ALLOWANCE if level == 2 and self.row.is_first else 1):
                return
            if outline:
                space = self.space_on(outline.refined(space.mesh))
                # The row has passed the checks of a subclass, which cost more than a solve in 3D.
                system_of(space).checked = True
            if level == 1 or outline or steps is not None:
                finer = self.solved(space, steps)
                self.invert(finer, finer)
            yield finer

    def measure(self, solved: Solved) -> Record:
        """Return each error's `Ladder`, and the probes that `disagreement` takes."""
        ladders = [self._ladder(solved, *each) for each in self.measures(solved)]
        unknown = [each for each in ladders if each["quantity"] not in self.exact]
        is_dear = solved.inversion or self.needs_steps(solved.space, solved.model)
        wanted = _WANTED if is_dear or solved.space.mesh.dim > 1 else _WANTED_ON_A_LINE
        before = solved
        for finer in self.references(solved) if unknown or solved.inversion else ():
            self.invert(solved, finer)
            for ladder in unknown:
                measure = ladder["quantity"], ladder["norm"]
                distance = self.error(solved, finer, *measure)
                change = distance if before is solved else self.error(before, finer, *measure)
                ladder["rungs"].append([distance, 0 if finer is before else change])
            before = finer
            if all(is_settled(ladder, finer.space, wanted) for ladder in unknown):
                break
        for ladder in (each for each in ladders if not each["rungs"]):
            ladder["rungs"] = [[self.error(solved, None, ladder["quantity"], ladder["norm"]), 0]]
        if not unknown or self.row.probes is None:
            return {"ladders": ladders}
        fields = [(each.space, each.values["forward"][-1]) for each in (solved, before)]
        probed = [s.evaluate(u, self.row.probes, extrapolate=True).tolist() for s, u in fields]
        return {"ladders": ladders, "probes": [len(unknown[0]["rungs"]), *probed]}

    def _ladder(self, solved: Solved, name: str, quantity: str, norm: str) -> Ladder:
        rows = [] if self.relative else list(solved.values[quantity])
        scale = max((solved.space.norm(row, norm=norm) for row in rows), default=1.0)
        return Ladder(name=name, quantity=quantity, norm=norm, scale=scale, rungs=[])

    def key(self) -> str:
        """Return a digest of everything that the result depends on."""
        space = self.space_on(self.row.mesh)
        functions = [*self.inputs.items(), *self.exact.items()]
        samples = samples_on(self.row.mesh, self.times.ravel(), functions, self.source_profile)
        inversion = self.solver and self.inversion(space, self.model(space, self.row.steps), {})
        return fingerprint(space, self, samples, inversion and inversion.settings())

    def run(self) -> Record:
        space = self.space_on(self.row.mesh)
        solved = self.solved(space, self.row.steps)
        return self.measure(solved) | {
            "name": type(space if self.row.outline else solved.model).__name__,
            "unknowns": len(system_of(space).free),
            "seconds": solved.seconds,
        }
