"""Every figure of speed and memory, as ratios measured in one run."""

import subprocess
import sys
from pathlib import Path

from benchmarks import hard_corner, peers, reading, whole_answer
from benchmarks.common import Report, arguments, timed


def demo(report: Report, out: Path) -> None:
    command = [sys.executable, "-m", "fracinv", "demo", "--out", out / "demo"]
    seconds = timed(subprocess.check_output, command)[0]
    report.target("The demo takes about ten seconds", f"{seconds:.1f} s", seconds < 15)


if __name__ == "__main__":
    parts = {"demo": demo, **whole_answer.PARTS}
    parts |= {"eigh": peers.dense, "iterative": peers.iterative, "pycaputo": peers.stepping}
    parts |= {"corner": hard_corner.cost_map, "reading": reading.compare}
    options = arguments(__doc__, parts)
    report = Report(options.out / "speed.md")
    for name in options.only:
        parts[name](report, options.out)
    report.finish()
