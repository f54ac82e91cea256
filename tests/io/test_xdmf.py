"""XDMF in the layouts of DOLFIN, DOLFINx and meshio."""

import meshio
import numpy as np
import pytest

import fracinv as fi
from tests.support import measures, quietly

h5py = pytest.importorskip("h5py")

GRID = fi.Mesh.rectangle(2, 2)
U = 1 + GRID.points @ [2, 3]
WEST = GRID.points[GRID.cells, 0].mean(axis=1) < 0.5
MESH = """<Grid Name="mesh" GridType="Uniform">
<Topology TopologyType="Triangle" NumberOfElements="8" NodesPerElement="3">
<DataItem Dimensions="8 3" NumberType="Int" Format="HDF">m.h5:/cells</DataItem></Topology>
<Geometry GeometryType="XY"><DataItem Dimensions="9 2" Format="HDF">m.h5:/points</DataItem>
</Geometry></Grid>"""
BOTH = "/*[self::Topology or self::Geometry]"


def item(name):
    return f'<DataItem Format="HDF">\n m.h5:/{name}\n</DataItem>'


def step(time, inner, pointer=f"/Xdmf/Domain/Grid[@GridType='Uniform'][1]{BOTH}", extra=""):
    return (
        f'<Grid><xi:include xpointer="xpointer({pointer})"/><Time Value="{time}"/>'
        f'<Attribute Name="u" {extra}>{inner}</Attribute></Grid>'
    )


def series(*steps):
    return f'<Grid GridType="Collection" CollectionType="Temporal">{"".join(steps)}</Grid>'


@pytest.fixture
def written(tmp_path):
    arrays = {"points": GRID.points, "cells": GRID.cells, "u": U, "all": np.outer([1, 2], U)}
    arrays |= {
        "west": GRID.cells[WEST][::-1],
        "left": GRID.boundaries["left"],
        "moved": 2 * GRID.points,
    }
    arrays |= {"sevens": [7] * 4, "marks": [0, 3]}
    with h5py.File(tmp_path / "m.h5", "w") as file:
        for name, values in arrays.items():
            file.create_dataset(name, data=values, compression="gzip")

    def write(grids):
        (tmp_path / "m.xdmf").write_text(
            '<?xml version="1.0"?>\n<!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []>\n<Xdmf Version="3.0" '
            f'xmlns:xi="https://www.w3.org/2001/XInclude"><Domain>{grids}</Domain></Xdmf>'
        )
        return tmp_path / "m.xdmf"

    return write


def test_tags_in_grids_of_their_own(written):
    def tags(kind, width, cells, values):
        return (
            '<Grid><xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>'
            f'<Topology TopologyType="{kind}" NodesPerElement="{width}">{item(cells)}</Topology>'
            f'<Attribute Name="{values}" Center="Cell">{item(values)}</Attribute></Grid>'
        )

    grids = MESH + tags("Triangle", 3, "west", "sevens") + tags("PolyLine", 2, "left", "marks")
    mesh = fi.Mesh.read(written(grids))
    assert np.array_equal(mesh.cells, GRID.cells)
    assert np.array_equal(mesh.regions[7], np.flatnonzero(WEST))
    assert measures(mesh)[1] == {3: 0.5}


def test_steps_by_inclusion_reference_and_hyperslab(written):
    slab = (
        f'<DataItem ItemType="HyperSlab"><DataItem>1 0 1 1 1 9</DataItem>{item("all")}</DataItem>'
    )
    reference = '<DataItem Reference="XML">/Xdmf/Domain/DataItem[1]</DataItem>'
    other = f"//Grid[@Name=&quot;mesh&quot;]{BOTH}"
    path = written(item("u") + series(step(0, reference), step(0.5, slab, other)) + MESH)
    space = fi.GalerkinP1(fi.Mesh.read(path))
    assert np.array_equal(fi.read_field(path, space, time=0), U)
    assert np.array_equal(fi.read_field(path, space, "u", time=0.5), 2 * U)


def test_a_mixed_topology(tmp_path):
    points = [[0, 0], [1, 0], [1, 1], [0, 1], [3, 0.5]]
    cells = [("triangle", [[1, 4, 2]]), ("line", [[0, 3]]), ("quad", [[0, 1, 2, 3]])]
    meshio.Mesh(points, cells, cell_data={"f": [[4], [5], [6]]}).write(tmp_path / "m.xdmf")
    assert measures(quietly(fi.Mesh.read, tmp_path / "m.xdmf")) == ({4: 1, 6: 1}, {5: 1})


def test_what_is_not_read_has_its_true_cause(written):
    checkpoint = step(0, item("u"), extra='ItemType="FiniteElementFunction"')
    with pytest.raises(fi.FracinvError, match="'u'.*checkpoint"):
        fi.read_field(written(MESH + series(checkpoint)), fi.GalerkinP1(GRID))
    first = MESH.replace("</Grid>", '<Time Value="0"/></Grid>')
    second = first.replace("/points", "/moved").replace('Value="0"', 'Value="1"')
    with pytest.raises(fi.FracinvError, match="changes in time"):
        fi.Mesh.read(written(series(first, second)))
    with pytest.raises(fi.FracinvError, match="absent.h5, which is missing"):
        fi.Mesh.read(written(MESH.replace("m.h5", "absent.h5")))


def test_compressed_arrays_are_held_to_the_limit(written, monkeypatch):
    monkeypatch.setenv("FRACINV_UNPACK_LIMIT", "250")
    with pytest.raises(fi.FracinvError, match="FRACINV_UNPACK_LIMIT"):
        fi.Mesh.read(written(MESH))


def test_one_facet_tag_without_a_number_type_is_a_boundary(tmp_path):
    points = '<Geometry GeometryType="XY"><DataItem Dimensions="3 2">0 0 2 0 0 1</DataItem>'
    (tmp_path / "m.xdmf").write_text(
        f"""<Xdmf><Domain><Grid>{points}</Geometry><Topology TopologyType="Triangle">
        <DataItem Dimensions="1 3" NumberType="Int">0 1 2</DataItem></Topology></Grid>
        <Grid>{points}</Geometry><Topology TopologyType="PolyLine" NodesPerElement="2">
        <DataItem Dimensions="1 2" NumberType="Int">0 1</DataItem></Topology>
        <Attribute Name="ft" Center="Cell"><DataItem Dimensions="1 1">5</DataItem></Attribute>
        </Grid></Domain></Xdmf>"""
    )
    assert measures(fi.Mesh.read(tmp_path / "m.xdmf")) == ({}, {5: 2})


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_numbers_in_a_file_that_this_program_holds_open(written, tmp_path, mode):
    with h5py.File(tmp_path / "m.h5", mode) as held:
        assert np.array_equal(fi.Mesh.read(written(MESH)).points, held["points"])
