"""Workbooks, files of arrays and a camera's frames, each written by its own library."""

import gzip
import os
import sys
from datetime import datetime
from functools import partial

import h5py
import numpy as np
import openpyxl
import pytest
import tifffile
from PIL import Image
from scipy.io import savemat

import fracinv as fi
from tests.support import DATA, quietly

TIMES = np.array([1.0, 2, 4])
POINTS = np.array([[0.5, 0.25], [1.5, 0.75]])
VALUES = np.array([[1.234, 2], [3, np.nan], [5.125, 6]])
SQUARE = fi.GalerkinP1(fi.Mesh.rectangle(2, 1))
FRAMES = np.arange(48.0).reshape(2, 4, 6) ** 2 + 0.5


def save_hdf5(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file.create_dataset(name, data=np.atleast_2d(array).T, compression="gzip")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


WRITERS = {
    "a.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "plain.mat": savemat,
    "packed.mat": lambda path, arrays: savemat(path, {"run": arrays}, do_compression=True),
    "new.mat": save_hdf5,
}


def save_workbook(path):
    book = openpyxl.Workbook()
    book.active.title = "log"
    for row in [["Run 7"], [], [None, "time", "A", "B"]]:
        book.active.append(row)
    for time, row in zip(TIMES, VALUES.tolist(), strict=True):
        cells = [None if np.isnan(value) else value for value in row]
        book.active.append([None, datetime(2025, 3, 4, 9, 0, int(time)), *cells])
    places = book.create_sheet("places")
    for row in [["sensor", "x", "y"], ["B", *POINTS[1]], ["A", *POINTS[0]]]:
        places.append(row)
    book.save(path)


def read_workbook(path, sheet="log", **options):
    return fi.read_sensors(path, positions=path, start="2025-03-04 09:00", sheet=sheet, **options)


def check(data):
    np.testing.assert_equal([data.times, data.points, data.values], [TIMES, POINTS, VALUES])


def test_a_workbook(tmp_path, monkeypatch):
    save_workbook(path := tmp_path / "run.xlsx")
    check(read_workbook(path))
    check(read_workbook(path, decimal=","))
    with pytest.raises(fi.FracinvError, match="'log', 'places'; name one with sheet="):
        read_workbook(path, None)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(fi.FracinvError, match=r"fracinv\[excel\]"):
        read_workbook(path)


def test_an_old_workbook():
    check(read_workbook(DATA / "tables" / "run.xls"))


@pytest.mark.parametrize("name", WRITERS)
def test_arrays_of_sensors_and_of_fields(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path, {"times": TIMES, "points": POINTS, "values": VALUES})
    check(fi.read_sensors(path))
    WRITERS[name](path, {"t": TIMES, "x": POINTS[:, 0], "y": POINTS[:, 1], "T": VALUES.T})
    check(fi.read_sensors(path))
    WRITERS[name](path, {"t": TIMES, "u": VALUES, "alpha": 0.5})
    check(fi.read_sensors(path, positions=POINTS))

    truth = SQUARE.dof_points @ [2, 3]
    x, y = np.meshgrid([1, 0.5, 0], [0, 1])
    WRITERS[name](path, {"X": x, "Y": y, "u": 2 * x + 3 * y, "v": x})
    assert np.array_equal(fi.read_field(path, SQUARE, "u"), truth)
    for grid in (2 * x + 3 * y, (2 * x + 3 * y).T):
        WRITERS[name](path, {"x": x[0], "y": y[:, 0], "u": grid})
        assert np.array_equal(fi.read_field(path, SQUARE), truth)
    WRITERS[name](path, {"t": TIMES, "u": np.outer(TIMES, truth)})
    assert np.array_equal(fi.read_field(path, SQUARE, time=2), 2 * truth)


@pytest.mark.parametrize("name", ["a.npz", "packed.mat", "new.mat", "a.gz", "a.tif", "a.xlsx"])
def test_compressed_input_has_a_limit(tmp_path, monkeypatch, name):
    path = tmp_path / name
    zeros = np.zeros((100, 100))
    others = {
        "a.gz": lambda path, _: path.write_bytes(gzip.compress(b"0 0\n" * 1000)),
        "a.tif": lambda path, _: tifffile.imwrite(path, zeros, compression="zlib"),
        "a.xlsx": lambda path, _: save_workbook(path),
    }
    (WRITERS | others)[name](path, {"u": zeros})
    monkeypatch.setenv("FRACINV_UNPACK_LIMIT", "2000")
    with pytest.raises(fi.FracinvError, match="more than the limit"):
        fi.read_frames(path, [1], (0, 1, 0, 1))


def save_pages(path):
    first, *rest = (Image.fromarray(frame.astype("f4")) for frame in FRAMES)
    first.save(path, save_all=True, append_images=rest, compression="tiff_lzw")


def save_text(path):
    blocks = ["\n".join(";".join(map(str, row)) for row in frame) for frame in FRAMES]
    path.write_text("Camera 2\nEmissivity;0,95\n\n" + "\n\n".join(blocks).replace(".", ","))


CAMERAS = {
    "a.tif": lambda path: tifffile.imwrite(path, FRAMES, photometric="minisblack"),
    "lzw.tif": save_pages,
    "a.npy": lambda path: np.save(path, FRAMES),
    "a.mat": lambda path: savemat(path, {"T": np.moveaxis(FRAMES, 0, -1)}),
    "first.mat": lambda path: savemat(path, {"T": FRAMES}),
    "a.txt": save_text,
}


def read_frames(path, **options):
    return fi.read_frames(path, [1, 2], (10, 16, 0, 2), **options)


@pytest.mark.parametrize("name", CAMERAS)
def test_frames_stand_at_the_centres_of_their_pixels(tmp_path, name):
    CAMERAS[name](tmp_path / name)
    data = read_frames(tmp_path / name)
    assert np.array_equal(data.values, FRAMES.reshape(2, -1))
    assert data.points[[0, 1, -1]] == pytest.approx(
        np.array([[10.5, 1.75], [11.5, 1.75], [15.5, 0.25]])
    )


def test_frames_are_binned_and_cut_to_the_mesh(tmp_path):
    paths = [tmp_path / "1.csv", tmp_path / "2.csv"]
    for path, frame in zip(paths, FRAMES, strict=True):
        np.savetxt(path, frame, delimiter=",")
    mesh = fi.Mesh.rectangle(2, 2, bounds=((12, 16), (0, 1)))
    data = read_frames(paths, binning=2, origin="lower", mesh=mesh, missing=FRAMES[1, 0, 5])
    assert data.points == pytest.approx(np.array([[13, 0.5], [15, 0.5]]))
    means = [FRAMES[0, :2, 2:4].mean(), FRAMES[0, :2, 4:].mean(), FRAMES[1, :2, 2:4].mean(), np.nan]
    np.testing.assert_allclose(data.values.ravel(), means)
    with pytest.raises(fi.FracinvError, match="1 frames .* for 2 times"):
        read_frames(paths[0])


def test_a_frame_keeps_rows_that_are_masked_or_faulty(saved):
    def read(text):
        return fi.read_frames(saved(text), [1], (0, 3, 0, 3))

    assert read("nan,nan,nan\nnan,5,nan\nnan,nan,7").points.tolist() == [[1.5, 1.5], [2.5, 0.5]]
    with pytest.warns(fi.FracinvWarning, match=r"taken as \(3, 3\)"):
        assert read(",4,\n,,5\n,6,").points.tolist() == [[1.5, 2.5], [2.5, 1.5], [1.5, 0.5]]
    for text in ("#DIV/0!,2,3\n4,5,6\n7,8,9", "3,2,1\n4,5,6\n#DIV/0!,8,9"):
        with pytest.raises(fi.FracinvError, match="is not a number"):
            read(text)


def test_colours_are_no_readings(tmp_path):
    Image.new("RGB", (4, 4)).save(tmp_path / "a.tif")
    with pytest.raises(fi.FracinvError, match="colours"):
        read_frames(tmp_path / "a.tif")


def samples(folder):
    """Yield a file of each format, and a function that reads it."""
    for name, write in WRITERS.items():
        write(folder / name, {"times": TIMES, "points": POINTS, "values": VALUES})
        yield folder / name, fi.read_sensors
    for name, write in CAMERAS.items():
        write(folder / name)
        yield folder / name, read_frames
    save_workbook(folder / "run.xlsx")
    yield folder / "run.xlsx", read_workbook
    plate = fi.GalerkinP1(fi.Mesh.rectangle(4, 2, bounds=((0, 2), (0, 1))))
    for path in sorted((DATA / "tables").iterdir()):
        if path.suffix == ".xls":
            yield path, read_workbook
        elif path.name.startswith(("comsol_points", "hobo", "lab", "logger", "open", "toa5")):
            yield path, lambda path: fi.read_sensors(path, positions=POINTS, start="2025-03-04")
        else:
            name = "T" if "and_time" in path.name else "V" if "named" in path.name else None
            yield (
                path,
                partial(
                    fi.read_field, space=plate, name=name, time=0.2 + 0.4 * ("steps" in path.name)
                ),
            )


def corrupted(content, rng):
    place = rng.integers(len(content))
    end = place + rng.integers(1, 9)
    words = [b"", b"9" * 400, b"\xff\xff\xff\x7f", b"\n", b'"', b",", b"1e999", b"\0", b"-", b" "]
    return [
        content[:place],
        content[:place] + rng.bytes(1) + content[place + 1 :],
        content[:place] + rng.bytes(end - place) + content[end:],
        content[:place] + words[rng.integers(len(words))] + content[end:],
        content[:end] + content[rng.integers(len(content)) :],
    ][rng.integers(5)]


def test_a_corrupt_table_is_read_or_refused(tmp_path):
    rng = np.random.default_rng(0)
    refusals = []
    for path, read in samples(tmp_path):
        content = path.read_bytes()
        copy = tmp_path / f"corrupt{path.suffix}"
        for _ in range(int(os.environ.get("FRACINV_TEST_TRIALS", 6))):
            copy.write_bytes(corrupted(content, rng))
            try:
                found = quietly(read, copy)
            except fi.FracinvError:
                refusals.append(True)
            else:
                refusals.append(False)
                assert not np.isinf(getattr(found, "values", found)).any()
    assert 0.3 < np.mean(refusals) < 0.95


def pixels_of(tmp_path, pixels, **options):
    tifffile.imwrite(tmp_path / "a.tif", pixels, **options)
    return fi.read_frames(tmp_path / "a.tif", [1], (0, 1, 0, 1)).values[0].tolist()


@pytest.mark.parametrize("kind", [">f4", ">i2", ">i4", "i1", "<u4", "<f8"])
def test_each_type_of_pixel_survives_compression(tmp_path, kind):
    pixels = np.array([[3e9 if "u" in kind else -100, 1], [2, 3]]).astype(kind)
    options = {"compression": "lzw", "byteorder": ">" if ">" in kind else "<"}
    assert pixels_of(tmp_path, pixels, **options) == pixels.ravel().tolist()


@pytest.mark.parametrize(("kind", "mark"), [("u2", "0"), ("f4", "-1e-3"), ("f4", "-3.4028235e38")])
def test_pixels_that_a_picture_marks_as_empty_are_missing(tmp_path, kind, mark):
    pixels = np.array([[7, float(mark)], [kind == "u2", 9]], kind)
    found = pixels_of(tmp_path, pixels, extratags=[(42113, "s", 0, mark, True)])
    assert found == [7, kind == "u2", 9]


def test_pixels_follow_the_calibration_of_their_picture(tmp_path):
    pixels = np.array([[10, 20], [30, 40]], "u2")
    line = {"cf": 0, "c0": -5, "c1": 0.5}
    assert pixels_of(tmp_path, pixels, imagej=True, metadata=line) == [0, 5, 10, 15]
    items = '<M><Item role="offset">-5</Item><Item role="scale">0.5</Item></M>'
    assert pixels_of(tmp_path, pixels, extratags=[(42112, "s", 0, items, True)]) == [0, 5, 10, 15]
    with pytest.raises(fi.FracinvError, match="no straight line"):
        pixels_of(tmp_path, pixels, imagej=True, metadata=line | {"cf": 4})


def test_an_array_whose_axes_could_be_either_is_refused(tmp_path):
    path = tmp_path / "a.npz"
    for places in ({"x": [0.2, 0.5, 0.7]}, {}):
        np.savez(path, t=TIMES, u=np.eye(3), **places)
        with pytest.raises(fi.FracinvError, match="as many times as points"):
            fi.read_sensors(path, positions=[0.2, 0.5, 0.7])
    np.savez(path, u=np.ones((2, 4, 2)))
    with pytest.raises(fi.FracinvError, match="first or its last axis"):
        read_frames(path)


def test_a_picture_that_is_marked_as_turned_is_refused(tmp_path):
    upside_down = ("Orientation", "H", 1, 3, True)
    tifffile.imwrite(tmp_path / "a.tif", np.eye(2), extratags=[upside_down])
    with pytest.raises(fi.FracinvError, match="turned or mirrored"):
        fi.read_frames(tmp_path / "a.tif", [1], (0, 1, 0, 1))
