"""Runs tasks in this process or on any `concurrent.futures.Executor`, with the same results."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, as_completed
from dataclasses import asdict
from typing import Any, TypeVar

from .budget import current_limits, limits
from .errors import SymEIFError

T = TypeVar("T")


def _run(function: Callable[..., T], task: tuple[Any, ...], allowed: dict[str, float]) -> T:
    with limits(**allowed):
        return function(*task)


def check_executor(executor: Any) -> None:
    if hasattr(executor, "get_executor"):
        raise SymEIFError("executor must be a concurrent.futures.Executor. For Dask, pass client.get_executor().")
    if isinstance(executor, type) or not (executor is None or hasattr(executor, "submit")):
        raise SymEIFError(
            f"executor must be a concurrent.futures.Executor, such as ProcessPoolExecutor(4), not {executor!r}."
        )


def completed(
    function: Callable[..., T], tasks: Sequence[tuple[Any, ...]], executor: Executor | None
) -> Iterator[tuple[int, T]]:
    """Pairs (k, function(*tasks[k])) as they finish. The caller's `limits` travel with each task.

    A task that the executor loses, to a dead worker or because it does not pickle, is run again in this process.
    So an error that a task raises is always its own.
    """
    check_executor(executor)
    left, futures = dict(enumerate(tasks)), {}
    cause: BaseException | None = None
    try:
        for k, task in enumerate(tasks if executor is not None else ()):
            try:
                futures[executor.submit(_run, function, task, asdict(current_limits()))] = k  # type: ignore[union-attr]
            except Exception as error:  # the pool is broken or shut down, or the task does not pickle
                cause = error
                break
        for future in as_completed(futures):
            try:
                result = future.result()
            except SymEIFError:
                raise
            except Exception as error:
                cause = cause or error
                continue
            del left[futures[future]]
            yield futures[future], result
    finally:
        for future in futures:
            future.cancel()
    if executor is not None and left:
        why = f"{type(cause).__name__}: {cause}"
        warnings.warn(f"The executor lost {len(left)} of {len(tasks)} tasks; running them here. ({why})", stacklevel=3)
    for k, task in left.items():
        yield k, function(*task)
