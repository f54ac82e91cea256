"""Runs meshio as a program of its own: ``worker.py read|write MESH ARRAYS``.

It imports nothing of fracinv, and so starts quickly. The mesh travels in the archive ARRAYS, whose
entry ``layout`` is JSON with the number of each array in that array's place.
"""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np


def save(path: Path, layout: dict[str, Any]) -> None:
    arrays: list[Any] = []

    def numbered(array: Any) -> dict[str, int]:
        arrays.append(np.asarray(array))
        return {"": len(arrays) - 1}

    text = json.dumps(layout, default=numbered)
    np.savez(path, *arrays, layout=text)


def load(path: Path) -> dict[str, Any]:
    with np.load(path, allow_pickle=False) as archive:

        def restored(entry: dict[str, Any]) -> Any:
            return archive[f"arr_{entry['']}"] if isinstance(entry.get(""), int) else entry

        return dict(json.loads(str(archive["layout"]), object_hook=restored))


def main(action: str, mesh_path: str, arrays_path: str) -> None:
    import meshio

    if action == "write":
        layout = load(Path(arrays_path))
        options = layout.pop("options")
        layout["cells"] = list(map(tuple, layout["cells"]))
        meshio.Mesh(**layout).write(mesh_path, **options)
        return
    mesh = meshio.read(mesh_path)
    names = ("points", "point_data", "cell_data", "field_data", "cell_sets", "point_sets")
    layout = {name: getattr(mesh, name) for name in names}
    save(Path(arrays_path), layout | {"cells": [(each.type, each.data) for each in mesh.cells]})


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except ImportError as error:
        sys.exit(f"it needs the package {error.name}")
    except Exception as error:
        sys.exit(repr(error))
