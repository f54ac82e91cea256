import io
import json
import os
import random
import zipfile

import numpy as np
import pytest

import fracinv as fi
from tests.support import ROOT, quietly

FILES = sorted((ROOT / "tests/data/saved").glob("*.fracinv"))
TRIALS = int(os.environ.get("FRACINV_TEST_TRIALS", "8"))
STRANGE = (None, -1, 0, 2**70, 1e300, "os:system", [], {}, [[1]], True, {"kind": "own"})


def members_of(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def packed(members, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def places_in(tree):
    for key in tree if isinstance(tree, dict) else range(len(tree)):
        yield tree, key
        if isinstance(tree[key], dict | list):
            yield from places_in(tree[key])


def test_a_cut_file_is_refused(tmp_path):
    content = FILES[0].read_bytes()
    for size in (0, 3, *range(10, len(content), 197), len(content) - 1):
        (tmp_path / "cut").write_bytes(content[:size])
        with pytest.raises(fi.FracinvError, match="truncated or damaged"):
            fi.load(tmp_path / "cut")


def test_a_changed_byte_is_refused_or_changes_nothing(tmp_path):
    rng = random.Random(0)
    content = FILES[0].read_bytes()
    fi.load(FILES[0]).save(tmp_path / "whole")
    refused = 0
    for _ in range(10 * TRIALS):
        changed = bytearray(content)
        changed[rng.randrange(len(content))] ^= rng.randrange(1, 256)
        (tmp_path / "changed").write_bytes(changed)
        try:
            fi.load(tmp_path / "changed").save(tmp_path / "again")
        except fi.FracinvError:
            refused += 1
        else:
            assert (tmp_path / "again").read_bytes() == (tmp_path / "whole").read_bytes()
    assert refused > 5 * TRIALS


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_a_changed_entry_gives_a_result_or_a_refusal(path, tmp_path):
    rng = random.Random(0)
    members = members_of(path)
    refused = 0
    for _ in range(TRIALS):
        tree = json.loads(members["result.json"])
        places = list(places_in(tree))
        holder, key = rng.choice(places)
        other, its_key = rng.choice(places)
        holder[key] = rng.choice([rng.choice(STRANGE), json.loads(json.dumps(other[its_key]))])
        changed = packed(members | {"result.json": json.dumps(tree)}, tmp_path / "changed")
        try:
            result = quietly(fi.load, changed)
            quietly(str, result)
            quietly(getattr(result, "predict_std", result.predict), 1.0)
        except fi.FracinvError:
            refused += 1
    assert refused > TRIALS / 4


def test_an_array_is_never_unpickled_nor_trusted_for_its_size(tmp_path):
    members = members_of(FILES[0])
    objects = io.BytesIO()
    np.save(objects, np.array([{}], object))
    vast = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(vast, header)
    for stream in (objects, vast):
        changed = members | {list(members)[1]: stream.getvalue()}
        with pytest.raises(fi.FracinvError, match="damaged"):
            fi.load(packed(changed, tmp_path / "changed"))


def test_the_limit_on_unpacking_holds(tmp_path, monkeypatch):
    result = fi.load(FILES[0])
    monkeypatch.setenv("FRACINV_UNPACK_LIMIT", "1000")
    with pytest.raises(fi.FracinvError, match="would unpack to more"):
        fi.load(FILES[0])
    with pytest.warns(fi.FracinvWarning, match="to load it, set FRACINV_UNPACK_LIMIT"):
        result.save(tmp_path / "large")


def test_other_files_and_later_formats_are_named_as_such(tmp_path):
    np.savez(tmp_path / "arrays.npz", a=1)
    for path in (tmp_path / "arrays.npz", ROOT / "README.md"):
        with pytest.raises(fi.FracinvError, match="no saved result"):
            fi.load(path)
    members = members_of(FILES[0])
    later = json.dumps(json.loads(members["result.json"]) | {"format_version": 3})
    with pytest.raises(fi.FracinvError, match="upgrade fracinv"):
        fi.load(packed(members | {"result.json": later}, tmp_path / "later"))


def test_a_noise_that_is_not_positive_is_refused(tmp_path):
    members = members_of(ROOT / "tests/data/saved/two_sets_with_an_outlier.fracinv")
    name = json.loads(members["result.json"])["posterior"]["noise"]["scales"]["$array"]
    zeros = io.BytesIO()
    np.save(zeros, 0 * np.load(io.BytesIO(members[name])))
    loaded = fi.load(packed(members | {name: zeros.getvalue()}, tmp_path / "changed"))
    with pytest.raises(fi.FracinvError, match="noise is not positive"):
        loaded.integral("source")
