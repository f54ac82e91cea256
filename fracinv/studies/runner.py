"""Runs independent cases on an executor, and saves each as it arrives."""

import json
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from fracinv.arrays import PathLike
from fracinv.errors import collected_warnings
from fracinv.io.files import make_folder, write_text
from fracinv.machine import one_blas_thread
from fracinv.parallel import as_settled, checked_executor, result_of, submitted
from fracinv.progress import report, report_progress
from fracinv.studies.case import Case, Record


def _run(case: Case) -> Record:
    # The cases are the parallel work, and one thread gives the same digits on every executor.
    with one_blas_thread, collected_warnings() as warnings, report_progress(lambda *_: None):
        return case.run() | {"warnings": warnings}


def _finishing(cases: dict[int, Case], executor: Any) -> Iterator[tuple[int, Record]]:
    """Yield results as they come. After a failure, what is already running may still finish."""
    executor = checked_executor(executor)
    if executor is None:
        yield from ((index, _run(case)) for index, case in cases.items())
        return
    # The largest cases come last in a study, and should start first.
    futures = {submitted(executor, _run, cases[index]): index for index in reversed(cases)}
    failure = None
    try:
        for future in as_settled(futures):
            try:
                record = result_of(future)
            except Exception as error:
                failure = failure or error
                for other in futures:
                    other.cancel()
            else:
                yield futures[future], record
    finally:
        for future in futures:
            future.cancel()
    if failure is not None:
        raise failure


def _saved(path: Path) -> Record | None:
    with suppress(OSError, ValueError, KeyError, TypeError):
        return dict(json.loads(path.read_bytes())["result"])
    return None


def run_cases(cases: Sequence[Case], executor: Any, cache: PathLike | None) -> list[Record]:
    """Return each case's record, from the cache where it is there."""
    paths = []
    if cache is not None:
        paths = [make_folder(cache) / f"{case.key()}.json" for case in cases]
    records = {k: record for k, path in enumerate(paths) if (record := _saved(path)) is not None}
    report("running cases", len(records), len(cases))
    pending = {index: case for index, case in enumerate(cases) if index not in records}
    with closing(_finishing(pending, executor)) as results:  # type: ignore[type-var]
        for index, record in results:
            records[index] = record
            if paths:
                write_text(paths[index], json.dumps({"result": record}))
            report("running cases", len(records), len(cases))
    return [records[index] for index in range(len(cases))]
