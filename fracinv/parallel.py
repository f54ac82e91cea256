"""Sends work to any executor: a pool of threads or processes, or a dask client."""

import pickle
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Future, ProcessPoolExecutor
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, TypeVar

from fracinv.errors import FracinvError

Item = TypeVar("Item")
Result = TypeVar("Result")

# A list of items is cut into at most this many tasks, each of which carries the whole function.
_MOST_TASKS = 16


def checked_executor(executor: Any) -> Any:
    """Return something with the `submit` of `concurrent.futures`, or ``None``."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if executor is not None and not hasattr(executor, "submit"):
        raise FracinvError("executor must be a concurrent.futures.Executor or a dask Client.")
    return executor


def submitted(executor: Any, function: Callable[..., Result], *arguments: Any) -> "Future[Result]":
    if isinstance(executor, ProcessPoolExecutor):
        arguments = (_portable((function, arguments)),)
        function = _called
    try:
        return executor.submit(function, *arguments)
    except Exception as error:
        # The standard pools raise a RuntimeError, and dask's kinds change between its versions.
        if isinstance(error, BrokenExecutor) or re.search("shutdown|closed", str(error)):
            raise FracinvError(
                "The executor is closed or broken, and takes no work; start a new one."
            ) from error
        raise


def as_settled(futures: "Collection[Future[Result]]") -> "Iterator[Future[Result]]":
    """Yield futures as they finish, fail or are cancelled.

    `as_completed` waits until an executor acknowledges a cancellation, which dask may never do.
    """
    settled: SimpleQueue[Future[Result]] = SimpleQueue()
    for future in futures:
        future.add_done_callback(settled.put)
    for _ in futures:
        yield settled.get()


def result_of(future: "Future[Result]") -> Result:
    """Return a task's result or raise its error, and explain a failure of the executor itself."""
    try:
        return future.result()
    except CancelledError as error:
        raise FracinvError(
            "The executor cancelled the work, as when its scheduler is closed or lost. Start a "
            "new one and run again; a study's cache keeps the cases that finished."
        ) from error
    except Exception as error:
        if isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker":
            raise FracinvError(
                "A worker was lost, perhaps for lack of memory. Run again, with fewer workers; a "
                "study's cache keeps the cases that finished."
            ) from error
        raise


def mapped(
    executor: Any, function: Callable[[Item], Result], items: Sequence[Item]
) -> list[Result]:
    """Return the function's result for each item, in their order."""
    if executor is None or len(items) < 2:
        return _each(function, items)
    size = -(-len(items) // _MOST_TASKS)
    parts = [items[start : start + size] for start in range(0, len(items), size)]
    futures = [submitted(executor, _each, function, part) for part in parts]
    try:
        return [result for future in futures for result in result_of(future)]
    finally:
        for future in futures:
            future.cancel()


def _each(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    return [function(item) for item in items]


def _called(payload: bytes) -> Any:
    function, arguments = pickle.loads(payload)
    return function(*arguments)


def _portable(work: Any) -> bytes:
    """Pickle work for a process pool, whose own pickler cannot carry a lambda."""
    dumps: Callable[[Any], bytes] = pickle.dumps
    with suppress(ImportError):
        import cloudpickle

        dumps = cloudpickle.dumps
    try:
        return dumps(work)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise FracinvError(
            f"The problem cannot be sent to another process ({error}); define its functions and "
            "classes at the top of a module, or install cloudpickle."
        ) from error
