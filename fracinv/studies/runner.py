"""Runs independent cases on an executor, and saves each as it arrives."""

import json
import pickle
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, ProcessPoolExecutor, as_completed
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, Protocol

from fracinv.arrays import PathLike
from fracinv.errors import FracinvError, collected_warnings
from fracinv.io.files import make_folder, write_text
from fracinv.machine import one_blas_thread
from fracinv.progress import report, report_progress

Record = dict[str, Any]
_FORMAT_VERSION = 1


class Case(Protocol):
    def key(self) -> str:
        """Return a digest of everything that the result depends on."""

    def run(self) -> Record:
        """Return the result as plain numbers and lists."""


def _run(case: Case) -> Record:
    # The cases are the parallel work, and one thread gives the same digits on every executor.
    with one_blas_thread, collected_warnings() as warnings, report_progress(lambda *_: None):
        return case.run() | {"warnings": warnings}


def _run_pickled(payload: bytes) -> Record:
    return _run(pickle.loads(payload))


def _portable(case: Case) -> bytes:
    """Pickle a case for a process pool, whose own pickler cannot carry a lambda."""
    dumps: Callable[[Any], bytes] = pickle.dumps
    with suppress(ImportError):
        import cloudpickle

        dumps = cloudpickle.dumps
    try:
        return dumps(case)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise FracinvError(
            f"The problem cannot be sent to another process ({error}); define its functions and "
            "classes at the top of a module, or install cloudpickle."
        ) from error


def _finishing(cases: dict[int, Case], executor: Any) -> Iterator[tuple[int, Record]]:
    """Yield results as they come. After a failure, what is already running may still finish."""
    if executor is None:
        yield from ((index, _run(case)) for index, case in cases.items())
        return
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise FracinvError("executor must be a concurrent.futures.Executor or a dask Client.")
    pool = isinstance(executor, ProcessPoolExecutor)
    calls = {k: (_run_pickled, _portable(c)) if pool else (_run, c) for k, c in cases.items()}
    # The largest cases come last in a study, and should start first.
    futures = {executor.submit(*calls[index]): index for index in reversed(calls)}
    failure = None
    try:
        for future in as_completed(futures):
            try:
                record = future.result()
            except (Exception, CancelledError) as error:
                failure = failure or error
                for other in futures:
                    other.cancel()
            else:
                yield futures[future], record
    finally:
        for future in futures:
            future.cancel()
    if isinstance(failure, BrokenExecutor) or type(failure).__name__ == "KilledWorker":
        raise FracinvError(
            "A worker was lost, perhaps for lack of memory. Run the study again, with fewer "
            "workers; a cache keeps the cases that finished."
        ) from failure
    if failure is not None:
        raise failure


def _saved(path: Path) -> Record | None:
    with suppress(OSError, ValueError, KeyError, TypeError):
        stored = json.loads(path.read_bytes())
        if stored["format_version"] == _FORMAT_VERSION:
            return dict(stored["result"])
    return None


def run_cases(cases: Sequence[Case], executor: Any, cache: PathLike | None) -> list[Record]:
    """Return each case's record, from the cache where it is there."""
    paths = [] if cache is None else [make_folder(cache) / f"{case.key()}.json" for case in cases]
    records = {k: record for k, path in enumerate(paths) if (record := _saved(path)) is not None}
    report("running cases", len(records), len(cases))
    pending = {index: case for index, case in enumerate(cases) if index not in records}
    with closing(_finishing(pending, executor)) as results:  # type: ignore[type-var]
        for index, record in results:
            records[index] = record
            if paths:
                write_text(
                    paths[index], json.dumps({"format_version": _FORMAT_VERSION, "result": record})
                )
            report("running cases", len(records), len(cases))
    return [records[index] for index in range(len(cases))]
