"""Runs meshio as a program of its own: ``worker.py read|write MESH``.

It imports nothing of fracinv, and so starts quickly. The mesh travels as a pickle, through the
standard input or output.
"""

import pickle
import sys
from contextlib import redirect_stdout


def main(action: str, path: str) -> object:
    import meshio

    if action == "write":
        layout, options = pickle.load(sys.stdin.buffer)
        return meshio.Mesh(**layout).write(path, **options)
    mesh = meshio.read(path)
    return vars(mesh) | {"cells": [(each.type, each.data) for each in mesh.cells]}


if __name__ == "__main__":
    try:
        with redirect_stdout(sys.stderr):
            answer = main(*sys.argv[1:])
        pickle.dump(answer, sys.stdout.buffer)
    except ImportError as error:
        sys.exit(f"it needs the package {error.name}")
    except Exception as error:
        sys.exit(repr(error))
