"""Sends work to any executor: a pool of threads or processes, or a dask client."""

import pickle
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import suppress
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
        return executor.submit(_called, _portable((function, arguments)))
    return executor.submit(function, *arguments)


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
        return [result for future in futures for result in future.result()]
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
