"""Runs meshio in another process.

It prints its warnings, exits on failure, and never returns from some cut files. To catch that in
this process would take over the output and the warning filters of all threads.
"""

import os
import pickle
import subprocess
import sys
from pathlib import Path
from typing import Any

from fracinv.errors import FracinvError
from fracinv.io.foreign import worker

# Far more than meshio needs to start, and than its slowest parser takes, on a busy machine.
_SECONDS = 30
_SECONDS_PER_BYTE = 1e-5
_WIDE = "10000"


def run_meshio(action: str, mesh: Path, cure: str, given: object = None) -> tuple[Any, list[str]]:
    """Let meshio read or write the file `mesh`; return what it read, and what it warned of."""
    sent = pickle.dumps(given)
    seconds = _SECONDS + _SECONDS_PER_BYTE * (mesh.stat().st_size + len(sent))
    environment = {key: value for key, value in os.environ.items() if key != "FORCE_COLOR"}
    environment |= {
        "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
        "PYTHONUTF8": "1",
        "COLUMNS": _WIDE,
    }
    command = [sys.executable, "-P", "-Wignore", worker.__file__, action, str(mesh)]
    try:
        done = subprocess.run(
            command, input=sent, capture_output=True, env=environment, timeout=seconds
        )
    except subprocess.TimeoutExpired:
        raise FracinvError(f"meshio did not {action} it within {seconds:.0f} s; {cure}.") from None
    said = " ".join(done.stderr.decode(errors="replace").split())
    said = said.replace(str(mesh), "the file")
    if done.returncode:
        raise FracinvError(f"meshio could not {action} it ({said[-200:]}); {cure}.")
    return pickle.loads(done.stdout), list(
        dict.fromkeys(map(str.strip, said.split("Warning:")[1:]))
    )
