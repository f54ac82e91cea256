"""Programs written against a release keep working, and the files that it wrote keep opening."""

import contextlib
import json

import numpy as np
import pytest

import fracinv as fi
from fracinv.cli.main import main
from fracinv.studies.runner import run_cases
from tests.release import interface, program
from tests.support import DATA, distance, quietly

RELEASE = DATA / "release-0.1.0"
INTERFACE = json.loads((RELEASE / "interface.json").read_text())
PROGRAM = json.loads((RELEASE / "program.json").read_text())
# Without these two flags, invert is Bayesian.
NEW_DEFAULTS = {("invert", "--method"): "None", ("invert", "--mu"): "None"}


def stored(pattern):
    paths = [path.relative_to(RELEASE) for path in RELEASE.rglob(pattern)]
    own = ("interface.json", "program.json")
    return sorted(str(path) for path in paths if path.name not in own and "cases" not in path.parts)


def check_parameters(released, current):
    """The old parameters stand as they were, and each new one is an option given by keyword."""
    if released is None:
        return
    by_place = [each for each in released if each["kind"] != "KEYWORD_ONLY"]
    assert current[: len(by_place)] == by_place
    assert all(each in current for each in released)
    for added in (each for each in current if each not in released):
        assert added["kind"] == "KEYWORD_ONLY"
        assert added["default"] is not None


@pytest.mark.parametrize("name", INTERFACE["exports"])
def test_every_export_keeps_its_signature_and_members(name):
    released = INTERFACE["exports"][name]
    current = interface.exports()[name]
    if "Reconstruction" not in name:  # Only solvers make results.
        check_parameters(released["parameters"], current["parameters"])
    assert set(released["bases"]) <= set(current["bases"])
    for member, parameters in released["members"].items():
        check_parameters(parameters, current["members"][member])


@pytest.mark.parametrize("command", INTERFACE["commands"])
def test_every_command_keeps_its_flags(command):
    released = INTERFACE["commands"][command]
    current = interface.commands()[command]
    for flag, was in released.items():
        now = current[flag]
        assert now["nargs"] == was["nargs"], flag
        assert now["default"] == NEW_DEFAULTS.get((command, flag), was["default"]), flag
        assert now["required"] <= was["required"], flag
        assert not now["choices"] or set(now["choices"]) >= set(was["choices"] or [None]), flag
    assert not any(now["required"] for flag, now in current.items() if flag not in released)


def test_a_released_program_gives_the_same_numbers():
    objects = quietly(program.make_objects)
    for name, values in program.numbers_of(objects).items():
        assert distance(values, PROGRAM["numbers"][name]) < 1e-4, name
    for name, members in PROGRAM["attributes"].items():
        assert not [member for member in members if not hasattr(objects[name], member)]


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """The folder into which today's code writes what the release wrote."""

    def run(words):
        assert main(words) == 0

    folder = tmp_path_factory.mktemp("today")
    with contextlib.chdir(folder):
        quietly(program.write_files, run)
    return folder


def keys_of(value, path=""):
    """Return the path and the type of everything in a JSON document, but the libraries' names."""
    if not isinstance(value, dict) or path == "/versions":
        return {(path, type(value))}
    return {entry for key, item in value.items() for entry in keys_of(item, f"{path}/{key}")}


@pytest.mark.parametrize("name", stored("*.json"))
def test_records_keep_their_keys(written, name):
    released, today = (json.loads((folder / name).read_text()) for folder in (RELEASE, written))
    assert keys_of(released) <= keys_of(today)
    assert today["format_version"] == released["format_version"]


@pytest.mark.parametrize("name", stored("*.csv"))
def test_tables_keep_their_columns(written, name):
    released, today = ((folder / name).read_text().splitlines() for folder in (RELEASE, written))
    assert today[0].startswith(released[0])
    assert len(today) == len(released)


@pytest.mark.parametrize("name", stored("*.vtu") + stored("*.msh"))
def test_released_meshes_open_whole(name):
    found = fi.Mesh.read(RELEASE / name)
    made = program.make_mesh()
    assert np.array_equal(found.points, made.points)
    assert np.array_equal(np.sort(found.cells), np.sort(made.cells))
    assert found.regions.keys() == made.regions.keys()
    assert found.boundaries.keys() == made.boundaries.keys()
    for region, cells in made.regions.items():
        assert np.array_equal(found.regions[region], cells)
    for boundary, facets in made.boundaries.items():
        assert np.array_equal(np.unique(found.boundaries[boundary]), np.unique(facets))
    if name.startswith("mesh"):
        assert np.array_equal(found.fields["height"], made.points[:, 1] / 3)


@pytest.mark.parametrize(
    ("table", "mesh_file", "suffix"),
    [
        ("data/snapshot_0.05.csv", "data/simulation.vtu", "@0.05"),
        ("qbv/result.csv", "qbv/result.vtu", ""),
        ("bayes/result.csv", "bayes/result.vtu", ""),
    ],
)
def test_released_fields_keep_every_digit(table, mesh_file, suffix):
    space = fi.GalerkinP1(program.make_mesh())
    columns = np.genfromtxt(RELEASE / table, delimiter=",", names=True)
    for name in set(columns.dtype.names) - set("xyz"):
        assert np.array_equal(fi.read_field(RELEASE / table, space, name), columns[name])
        assert np.array_equal(
            fi.Mesh.read(RELEASE / mesh_file).fields[name + suffix], columns[name]
        )


def test_a_released_cache_is_read():
    path = min((RELEASE / "study" / "cases").glob("*.json"))

    class Finished:
        def key(self):
            return path.stem

    assert run_cases([Finished()], None, path.parent) == [json.loads(path.read_text())["result"]]
