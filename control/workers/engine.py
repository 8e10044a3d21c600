"""Applying one function to many items: in this process, in local workers, or on a Dask cluster."""

import os
from collections.abc import Callable, Generator, Iterable, Sized
from typing import NoReturn, TypeVar

from ..errors import InputError, RunError
from .local import on_workers

MAX_WORKERS = 256

Item = TypeVar("Item")
Result = TypeVar("Result")


def cores() -> int:
    """Return how many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def check_place(workers: int | None, scheduler: str | None) -> None:
    """Refuse a choice of workers that cannot be used."""
    if workers is not None and scheduler is not None:
        raise InputError("Give --workers or --scheduler, not both: a cluster has its own workers.")
    if workers is not None and not 1 <= workers <= MAX_WORKERS:
        raise InputError(f"--workers must be from 1 to {MAX_WORKERS}, not {workers}.")


def _give_up(reason: str) -> NoReturn:
    raise RunError(reason)


def execute(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    lost: Callable[[str], Result] = _give_up,
) -> Generator[tuple[int, Result], None, None]:
    """Yield (index, function(item)) in the order in which they finish.

    Items are drawn as workers come free, so memory does not grow with their number. An item whose
    worker is killed is tried again. An exception in `function` is raised here, and ends the work,
    as closing the generator does.

    Args:
        function: It and the items may hold what a script, a notebook or a user's module defines.
            Workers get a fresh copy for each item. What cannot be sent raises an `InputError`.
        workers: Local processes, with one thread each; 1 is this process. None: one for each core.
        scheduler: The address of a Dask scheduler, to use in place of local processes.
        lost: Given the reason, returns the result of an item that kills every worker that tries
            it. By default a `RunError` is raised.

    >>> list(execute(abs, [-3, 4], workers=1))
    [(0, 3), (1, 4)]
    """
    check_place(workers, scheduler)
    if scheduler is not None:
        from .cluster import on_cluster

        return on_cluster(function, items, scheduler, lost)
    if workers is None:
        workers = min(cores(), len(items)) if isinstance(items, Sized) else cores()
    if workers <= 1:
        return ((index, function(item)) for index, item in enumerate(items))
    return on_workers(function, items, workers, lost)
