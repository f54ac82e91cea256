import math
import runpy

import pytest

from tests.support import ROOT

CHECKS = {
    "blended_mass": (lambda run: run["study"].orders["eigenvalue"][-1], 3.95, 4.05),
    "bracket_3d": (lambda run: run["error"], 0, 0.15),
    "cubic_elements": (lambda run: run["study"].orders["L2"][-1], 3.9, 4.15),
    "crouzeix_raviart": (lambda run: run["study"].orders["L2"][-1], 1.9, 2.1),
    "interior_penalty": (lambda run: run["study"].orders["L2"][-1], 1.9, 2.1),
    "isoparametric": (lambda run: run["study"].orders["L2"][-1], 2.9, 3.1),
    "quadrilaterals": (lambda run: run["study"].orders["L2"][-1], 2.9, 3.1),
    "finite_volumes": (lambda run: run["study"].orders["L2"][-1], 1.95, 2.05),
    "drifting_plume": (lambda run: math.dist(run["peak"], (70, 55)), 0, 7),
    "tracer_column": (lambda run: run["best"].parameters["alpha"], 0.89, 0.91),
    "hot_spots": (lambda run: (run["power"] - 7e6 * math.pi * 0.012**2) / run["spread"], -2, 2),
    "least_squares": (lambda run: run["error"], 1e-3, 0.03),
    "lumped_quadratic": (lambda run: run["study"].orders["L2"][-1], 2.9, 3.1),
    "own_method": (lambda run: run["table"].studies["Showalter"].rates["initial"], 0.45, 0.7),
    "manufactured_solution": (lambda run: run["study"].orders["forward"][-1], 1.95, 2.05),
    "pollution_source": (lambda run: run["error"], 0.1, 0.25),
    "potential": (lambda run: run["error"], 0.01, 0.12),
    "tomography": (lambda run: run["covered"], 0.88, 1.01),
    "quadratic_elements": (lambda run: run["error"], 0, 0.01),
    "two_materials": (lambda run: run["error"], 0, 0.05),
}


@pytest.mark.parametrize("name", sorted(path.stem for path in (ROOT / "examples").glob("*.py")))
def test_each_example_gives_its_number(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    number, low, high = CHECKS[name]
    assert (
        low < number(runpy.run_path(ROOT / "examples" / f"{name}.py", run_name="__main__")) < high
    )
    assert (tmp_path / f"{name}.png").exists()
