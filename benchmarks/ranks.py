"""One rank against two, on one thread each: the time of a whole answer, and the memory."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

import fracinv as fi
from benchmarks import workload
from benchmarks.common import Report, arguments, peak_memory, quiet, timed

ALPHA = 1.3
SETTINGS = {
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,sm",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}


def on_each_rank(folder: Path, size: int) -> None:
    from mpi4py import MPI

    quiet()
    inputs = workload.stored(folder, size, 3, ALPHA)
    seconds, result = timed(workload.whole_answer, inputs, ALPHA, "petsc")
    peaks = MPI.COMM_WORLD.allgather(peak_memory())
    if not MPI.COMM_WORLD.rank:
        np.save(folder / f"ranks-{len(peaks)}.npy", [result.initial, result.source])
        print(json.dumps({"seconds": seconds, "memory": max(peaks)}))


def compare(report: Report, out: Path, size: int) -> None:
    inputs = workload.stored(out, size, 3, ALPHA)
    runs = {}
    for count in (1, 2):
        command = ["mpiexec", "-n", str(count), sys.executable, "-m", "benchmarks.ranks"]
        printed = subprocess.check_output(
            [*command, "rank", str(out), str(size)], env=os.environ | SETTINGS
        )
        runs[count] = json.loads(printed.splitlines()[-1])
    rows = [[count, run["seconds"], run["memory"]] for count, run in runs.items()]
    report.table(f"{size:,} unknowns in 3D", ["ranks", "seconds", "GB on a rank"], rows)
    space = fi.GalerkinP1(fi.Mesh(inputs["points"], inputs["cells"]))
    pairs = zip(*(np.load(out / f"ranks-{count}.npy") for count in runs), strict=True)
    report.say(f"The fields differ by {max(space.error(*p, relative=True) for p in pairs):.1e}.")
    # With a whole part W and a spread part S, one rank holds W + S, and each of two W + S / 2.
    spread = 2 * (runs[1]["memory"] - runs[2]["memory"])
    each = [1e9 * part / size for part in (runs[1]["memory"] - spread, spread)]
    report.say("Bytes for each unknown: {:.0f} on every rank, and {:.0f} spread.".format(*each))
    gain = runs[1]["seconds"] / runs[2]["seconds"]
    report.target("Two ranks are 1.4 times faster than one", f"{gain:.2f}", gain >= 1.4)


if __name__ == "__main__":
    if sys.argv[1:2] == ["rank"]:
        on_each_rank(Path(sys.argv[2]), int(sys.argv[3]))
    else:
        options = arguments(__doc__)
        report = Report(options.out / "ranks.md")
        compare(report, options.out, 500_000)
        report.finish()
