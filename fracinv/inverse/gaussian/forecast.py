"""The solution that follows from some values of the unknowns."""

from collections.abc import Mapping

from numpy.typing import ArrayLike

from fracinv.arrays import Floats
from fracinv.inverse.histories.prediction import solution_with
from fracinv.inverse.problem import InverseProblem
from fracinv.inverse.unknowns import FIELDS
from fracinv.series import Series


def forecast(problem: InverseProblem, unknowns: Mapping[str, Floats], times: ArrayLike) -> Floats:
    """Run the model with the known fields, and with values of its unknown fields and histories."""
    fields = {name: problem.given.get(name, unknowns.get(name)) for name in FIELDS}
    if not problem.histories:
        return problem.model.solve(times, **fields)  # type: ignore[arg-type]
    profiles = {name: Series(problem.knots.times, unknowns[name]) for name in problem.histories}
    return solution_with(problem, profiles, fields, times)  # type: ignore[arg-type]
