"""VTK writes and filters, and we read; we write, and VTK reads. Needs the package vtk."""

import itertools

import numpy as np
import pytest

import fracinv as fi
from tests.support import quietly

core = pytest.importorskip("vtkmodules.vtkFiltersCore")
model = pytest.importorskip("vtkmodules.vtkCommonDataModel")
general = pytest.importorskip("vtkmodules.vtkFiltersGeneral")
legacy = pytest.importorskip("vtkmodules.vtkIOLegacy")
xml = pytest.importorskip("vtkmodules.vtkIOXML")
support = pytest.importorskip("vtkmodules.util.numpy_support")

GRIDS = [fi.Mesh.interval(6), fi.Mesh.rectangle(4, 4), fi.Mesh.box(4, 2, 2)]


def sample(grid):
    """Return a mesh whose cells have both orientations."""
    cells = np.random.default_rng(0).permuted(grid.cells, axis=1)
    regions = {"west": grid.points[cells, 0].mean(axis=1) < 0.5}
    return fi.Mesh(grid.points, cells, regions=regions, boundaries=grid.boundaries)


def linear(points):
    return 1 + points @ np.array([np.pi, 2, 3])[: points.shape[1]]


def loaded(mesh, folder):
    mesh.write(folder / "ours.vtu", {"u": linear(mesh.points), "T é": mesh.points[:, 0]})
    return through(xml.vtkXMLUnstructuredGridReader(file_name=str(folder / "ours.vtu")))


def through(algorithm, data=None):
    if data is not None:
        algorithm.SetInputData(data)
    algorithm.Update()
    return algorithm.GetOutput()


def saved(data, path, kind=xml.vtkXMLUnstructuredGridWriter, **settings):
    writer = kind(file_name=str(path), **settings)
    writer.SetInputData(data)
    assert writer.Write()
    return path


def assert_same(back, mesh):
    assert np.array_equal(back.points, mesh.points)
    assert np.array_equal(np.sort(back.cells), np.sort(mesh.cells))
    assert back.fields["u"] == pytest.approx(linear(mesh.points), rel=1e-10)
    assert list(back.fields) == ["u", "T é"]
    assert np.array_equal(back.regions["west"], mesh.regions["west"])
    assert sides(back) == sides(mesh)


def sides(mesh):
    return {name: set(map(frozenset, f.tolist())) for name, f in mesh.boundaries.items()}


@pytest.mark.parametrize("grid", GRIDS, ids=repr)
def test_vtk_reads_ours(tmp_path, grid):
    mesh = sample(grid)
    data = loaded(mesh, tmp_path)
    points = support.vtk_to_numpy(data.GetPoints().GetData())
    cells = support.vtk_to_numpy(data.GetCells().GetConnectivityArray()).reshape(mesh.cells.shape)
    assert np.array_equal(points, mesh.file_points)
    assert np.array_equal(np.sort(cells), np.sort(mesh.cells))
    assert np.array_equal(data.GetPointData().GetArray("u"), linear(mesh.points))
    edges = (points[cells[:, 1:]] - points[cells[:, :1]])[..., : mesh.dim]
    assert (np.linalg.det(edges) > 0).all()
    parallel = pytest.importorskip("vtkmodules.vtkFiltersParallel")
    total = through(parallel.vtkIntegrateAttributes(), data).GetCellData()
    assert total.GetArray(["Length", "Area", "Volume"][mesh.dim - 1]).GetValue(0) == pytest.approx(
        1
    )


def test_every_mode_of_the_xml_writer(tmp_path):
    mesh = sample(GRIDS[2])
    data = loaded(mesh, tmp_path)
    options = {
        "data_mode": (0, 1, 2),
        "encode_appended_data": (False, True),
        "compressor_type": (0, 1, 2, 3),
        "header_type": (32, 64),
        "byte_order": (0, 1),
        "id_type": (32, 64),
        "block_size": (64, 32768),
    }
    for values in itertools.product(*options.values()):
        writer = xml.vtkXMLUnstructuredGridWriter(file_name=str(tmp_path / "m.vtu"))
        for name, value in zip(options, values, strict=True):
            getattr(writer, "Set" + name.title().replace("_", ""))(value)
        writer.SetInputData(data)
        assert writer.Write()
        assert_same(fi.Mesh.read(tmp_path / "m.vtu"), mesh)


@pytest.mark.parametrize("version", [42, 51])
@pytest.mark.parametrize("file_type", [1, 2])
def test_every_mode_of_the_legacy_writer(tmp_path, version, file_type):
    mesh = sample(GRIDS[2])
    data = loaded(mesh, tmp_path)
    data.GetPointData().SetActiveScalars("u")
    data.GetCellData().SetActiveScalars("region:west")
    data.GetPoints().GetData().SetComponentName(1, "north")
    data.GetPoints().GetData().GetRange(-1)
    words = pytest.importorskip("vtkmodules.vtkCommonCore").vtkStringArray(name="words")
    for word in ("two words", "", "long" * 40):
        words.InsertNextValue(word)
    data.GetFieldData().AddArray(words)
    settings = {"file_version": version, "file_type": file_type}
    path = saved(data, tmp_path / "m.vtk", legacy.vtkUnstructuredGridWriter, **settings)
    assert_same(fi.Mesh.read(path), mesh)
    assert_same(fi.Mesh.read(saved(data, tmp_path / "m.vtu", data_mode=file_type)), mesh)


@pytest.mark.parametrize("grid", GRIDS[1:], ids=repr)
@pytest.mark.parametrize("name", ["threshold", "clip", "table clip"])
def test_a_filter_never_moves_a_boundary(tmp_path, grid, name):
    plane = model.vtkPlane(origin=(0.4, 0, 0), normal=(1, 0, 0))
    threshold = core.vtkThreshold(lower_threshold=0.5)
    threshold.SetInputArrayToProcess(0, 0, 0, 0, "T é")
    algorithm = {
        "threshold": threshold,
        "clip": general.vtkClipDataSet(clip_function=plane),
        "table clip": general.vtkTableBasedClipDataSet(clip_function=plane),
    }[name]
    path = saved(through(algorithm, loaded(sample(grid), tmp_path)), tmp_path / "m.vtu")
    with pytest.warns(fi.FracinvWarning) as caught:
        mesh = fi.Mesh.read(path)
    assert any("filter" in str(w.message) and "'left'" in str(w.message) for w in caught)
    assert mesh.measure == pytest.approx(0.5 if name == "threshold" else 0.6)
    assert mesh.fields["u"] == pytest.approx(linear(mesh.points))
    assert "left" not in mesh.boundaries
    assert len(mesh.boundaries["right"]) == len(grid.boundaries["right"])
    assert (mesh.points[mesh.boundaries["right"], 0] == 1).all()
    assert (mesh.points[mesh.boundaries["top"], -1] == 1).all()


@pytest.mark.parametrize(
    "name", ["threshold", "clip", "slice", "append", "clean", "tetrahedralize"]
)
@pytest.mark.parametrize("suffix", ["vtu", "vtk"])
def test_many_regions_outlast_a_filter(tmp_path, name, suffix):
    grid = fi.Mesh.box(40, 1, 1)
    layers = (40 * grid.points[grid.cells, 0].mean(axis=1)).astype(int)
    regions = {f"Öl {k}": layers == k for k in range(40)} | {"east": layers >= 20}
    plane = model.vtkPlane(origin=(0, 0, 0.3), normal=(0, 0, 1))
    threshold = core.vtkThreshold(lower_threshold=0.5)
    threshold.SetInputArrayToProcess(0, 0, 0, 0, "T é")
    algorithm, size = {
        "threshold": (threshold, 1),
        "clip": (general.vtkTableBasedClipDataSet(clip_function=plane), 0.7),
        "slice": (core.vtkCutter(cut_function=plane), 1),
        "append": (core.vtkAppendFilter(), 1),
        "clean": (core.vtkStaticCleanUnstructuredGrid(), 1),
        "tetrahedralize": (general.vtkDataSetTriangleFilter(), 1),
    }[name]
    data = through(algorithm, loaded(fi.Mesh(grid.points, grid.cells, regions=regions), tmp_path))
    kind = xml.vtkXMLDataSetWriter if suffix == "vtu" else legacy.vtkDataSetWriter
    mesh = quietly(fi.Mesh.read, saved(data, tmp_path / f"m.{suffix}", kind))
    assert mesh.volumes[mesh.regions["east"]].sum() == pytest.approx(size / 2, rel=1e-5)
    assert 40 * mesh.points[mesh.cells[mesh.regions["Öl 31"]], 0].min() == pytest.approx(31)


def test_boundaries_follow_a_transform_and_a_renumbering(tmp_path):
    mesh = sample(GRIDS[2])
    transform = pytest.importorskip("vtkmodules.vtkCommonTransforms").vtkTransform()
    transform.Scale(1000, 1000, 1000)
    scaled = through(general.vtkTransformFilter(transform=transform), loaded(mesh, tmp_path))
    assert sides(fi.Mesh.read(saved(scaled, tmp_path / "m.vtu"))) == sides(mesh)
    everywhere = model.vtkPlane(origin=(-1, 0, 0), normal=(1, 0, 0))
    cleaned = through(general.vtkClipDataSet(clip_function=everywhere), loaded(mesh, tmp_path))
    cleaned.GetFieldData().ShallowCopy(scaled.GetFieldData())
    back = fi.Mesh.read(saved(cleaned, tmp_path / "m.vtu"))
    assert not np.array_equal(back.points, mesh.points)
    assert len(back.boundaries["left"]) == len(mesh.boundaries["left"])
    assert not back.points[back.boundaries["left"], 0].any()


@pytest.mark.parametrize("ghost_level", [0, 1])
def test_pieces(tmp_path, ghost_level):
    mesh = sample(GRIDS[2])
    pieces = pytest.importorskip("vtkmodules.vtkFiltersParallel").vtkExtractUnstructuredGridPiece()
    pieces.SetInputData(loaded(mesh, tmp_path))
    parallel = pytest.importorskip("vtkmodules.vtkIOParallelXML")
    writers = {
        "m.vtu": xml.vtkXMLUnstructuredGridWriter(),
        "m.pvtu": parallel.vtkXMLPUnstructuredGridWriter(end_piece=2),
    }
    for name, writer in writers.items():
        writer.SetFileName(str(tmp_path / name))
        writer.SetNumberOfPieces(3)
        writer.SetGhostLevel(ghost_level)
        writer.SetInputConnection(pieces.GetOutputPort())
        assert writer.Write()
        back = quietly(fi.Mesh.read, tmp_path / name, touching="merge")
        assert (len(back.points), len(back.cells)) == (len(mesh.points), len(mesh.cells))
        assert back.volumes[back.regions["west"]].sum() == pytest.approx(0.5)
        values = fi.read_field(tmp_path / name, fi.GalerkinP1(mesh), "u")
        assert np.array_equal(values, linear(mesh.points))


@pytest.mark.parametrize("counts", [(4, 1, 1), (4, 3, 1), (1, 3, 4), (4, 3, 2)])
def test_pixels_and_voxels(tmp_path, counts):
    image = model.vtkImageData(dimensions=counts, spacing=(0.5, 2, 3), origin=(10, 20, 30))
    points = np.array([image.GetPoint(k) for k in range(image.GetNumberOfPoints())])
    values = support.numpy_to_vtk(linear(points), deep=True)
    values.SetName("u")
    image.GetPointData().SetScalars(values)
    extents = (np.array(counts) - 1) * [0.5, 2, 3]
    for path in (
        saved(through(core.vtkAppendFilter(), image), tmp_path / "m.vtu"),
        saved(image, tmp_path / "image.vtk", legacy.vtkDataSetWriter),
        saved(
            through(general.vtkImageDataToPointSet(), image),
            tmp_path / "m.vtk",
            legacy.vtkDataSetWriter,
        ),
    ):
        mesh = quietly(fi.Mesh.read, path)
        assert mesh.measure == pytest.approx(extents[extents > 0].prod())
        assert mesh.fields["u"] == pytest.approx(linear(mesh.file_points))


def test_a_slice_as_polygons_and_as_strips(tmp_path):
    plane = model.vtkPlane(origin=(0, 0, 0.3), normal=(0, 0, 1))
    cut = through(core.vtkCutter(cut_function=plane), loaded(sample(GRIDS[2]), tmp_path))
    for data in (cut, through(core.vtkStripper(), cut)):
        for name, kind in (
            ("m.vtp", xml.vtkXMLPolyDataWriter),
            ("m.vtk", legacy.vtkPolyDataWriter),
        ):
            mesh = quietly(fi.Mesh.read, saved(data, tmp_path / name, kind))
            assert (mesh.dim, mesh.measure, len(mesh.boundaries)) == (2, pytest.approx(1), 0)
            assert mesh.fields["u"] == pytest.approx(linear(mesh.file_points), rel=1e-5)


@pytest.mark.parametrize(
    "code", [5, 9, 10, 12, 13, 14, 22, 23, 24, 25, 26, 27, 28, 29, *range(68, 74), *range(75, 81)]
)
def test_each_type_of_cell(tmp_path, code):
    sources = pytest.importorskip("vtkmodules.vtkFiltersSources")
    source = sources.vtkCellTypeSource(cell_type=code, blocks_dimensions=(2, 2, 2), cell_order=2)
    mesh = quietly(fi.Mesh.read, saved(through(source), tmp_path / "m.vtu"))
    assert mesh.measure == pytest.approx(2**mesh.dim)
    on_a_side = np.isin(mesh.points[mesh.skin.facets].mean(axis=1), (0, 2)).any(axis=1)
    assert on_a_side.all()
