"""Local worker processes, each of which can be killed without harm to the others.

The standard library's pools end every worker when one dies, cannot say which item killed it, leave
workers behind a killed parent, and run the user's script again in each worker.
"""

import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from itertools import islice
from typing import Any

from ...firmware_ris.children import Child, GoneError, Pipes
from ..errors import RunError
from .parcels import answer, outcome, pack

ATTEMPTS = 3


class _LostError(Exception):
    """Every worker that tried an item died."""


class _Worker:
    """One process, which is started when it is needed and again whenever it has died."""

    def __init__(self) -> None:
        self._child: Child | None = None
        self._lock, self._stopped = threading.Lock(), False

    def _running(self) -> Child:
        with self._lock:
            if self._stopped:
                raise RunError("The workers were stopped.")
            self._child = self._child or Child(_serve)
            return self._child

    def call(self, request: bytes) -> Any:
        """Return the result of a request, or raise what its work raised."""
        for _ in range(ATTEMPTS):
            try:
                reply = self._running().ask(request)
            except GoneError:
                status = self.discard()
                continue
            return outcome(reply)
        ending = f"signal {-status}" if status < 0 else f"exit status {status}"
        raise _LostError(
            f"{ATTEMPTS} workers in a row died on the same work, the last with {ending}. "
            "If memory ran out, use fewer workers."
        )

    def stop(self) -> None:
        """End the process for good, which also ends a call that waits for it."""
        with self._lock:
            self._stopped = True
            if self._child is not None:
                self._child.process.kill()

    def discard(self) -> int:
        """End the process, close its pipes, and return its exit status."""
        with self._lock:
            child, self._child = self._child, None
        return 0 if child is None else child.end(1)


def on_workers(
    function: Callable[[Any], Any], items: Iterable[Any], count: int, lost: Callable[[str], Any]
) -> Generator[tuple[int, Any], None, None]:
    """Yield (index, result) from `count` processes."""
    waiting, workers = enumerate(items), [_Worker() for _ in range(count)]
    busy: dict[Future[Any], tuple[int, _Worker]] = {}
    with ExitStack() as stack:
        for worker in workers:
            stack.callback(worker.discard)
        threads = stack.enter_context(ThreadPoolExecutor(count))
        for worker in workers:
            stack.callback(worker.stop)

        def feed(worker: _Worker) -> None:
            for index, item in islice(waiting, 1):
                busy[threads.submit(worker.call, pack(function, item))] = index, worker

        for worker in workers:
            feed(worker)
        while busy:
            for future in wait(busy, return_when=FIRST_COMPLETED).done:
                index, worker = busy.pop(future)
                error = future.exception()
                result = lost(str(error)) if isinstance(error, _LostError) else future.result()
                feed(worker)
                yield index, result


def _serve(parent: Pipes) -> None:
    while True:
        parent.send(answer(parent.receive()))
