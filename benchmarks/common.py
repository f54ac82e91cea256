"""What the benchmarks share: where things are, clocks, and the report."""

import argparse
import multiprocessing
import re
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

import fracinv as fi

MESHES = Path(__file__).parents[1] / "meshes"
T = TypeVar("T")


def arguments(description: str | None, parts: Iterable[str] = ()) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--out", type=Path, default=Path("out/bench"), help="folder for the results"
    )
    parser.add_argument("--large", action="store_true", help="add the larger sizes")
    if names := list(parts):
        parser.add_argument("--only", nargs="+", choices=names, default=names)
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    quiet()
    return options


def quiet() -> None:
    """Results keep their warnings, and the benchmarks report those that matter."""
    warnings.simplefilter("ignore", fi.FracinvWarning)


def timed(work: Callable[..., T], *arguments: Any) -> tuple[float, T]:
    start = time.perf_counter()
    result = work(*arguments)
    return time.perf_counter() - start, result


def peak_memory() -> float:
    """Return the most GB that this process has held, on Linux."""
    status = Path("/proc/self/status")
    peak = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(peak[1]) * 1024 / 1e9 if peak else np.nan


def _with_peak(work: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    quiet()
    result = work(*arguments)
    return result, peak_memory()


def isolated(work: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    """Run in a fresh process; return the result and, on Linux, the peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, work, *arguments).result()


def geometric_mean(values: Any) -> float:
    return float(np.exp(np.mean(np.log(values))))


def errors_of(result: fi.Reconstruction, initial: Any, source: Any) -> np.ndarray:
    space = result.model.space
    pairs = (result.initial, initial), (result.source, source)
    return np.array([space.error(*pair, relative=True) for pair in pairs])


class Report:
    """Prints Markdown as it goes, keeps it in a file, and remembers the missed targets."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.missed = []
        path.write_text("")

    def say(self, text: str) -> None:
        print(text, end="\n\n", flush=True)
        with self._path.open("a", encoding="utf-8") as file:
            file.write(text + "\n\n")

    def table(self, title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        cells = [[f"{c:.3g}" if isinstance(c, float) else str(c) for c in row] for row in rows]
        lines = ["| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *cells)]
        self.say(f"### {title}\n\n" + "\n".join(lines))

    def verdict(self, name: str, met: bool) -> str:
        if not met:
            self.missed.append(name)
        return "met" if met else "MISSED"

    def target(self, name: str, figure: str, met: bool) -> None:
        self.say(f"{name}: {figure} ({self.verdict(name, met)})")

    def finish(self) -> None:
        if self.missed:
            raise SystemExit("Missed: " + "; ".join(self.missed))
