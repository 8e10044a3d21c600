"""Local worker processes, each of which can be killed without harm to the others.

The standard library's pools end every worker when one dies, cannot say which item killed it, leave
workers behind a killed parent, and run the user's script again in each worker.
"""

import os
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress
from itertools import islice
from typing import IO, Any

from ..errors import RunError
from .parcels import answer, outcome, pack

ATTEMPTS = 3
_ONE_THREAD = {
    f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "NUMBA", "NUMEXPR")
} | {"VECLIB_MAXIMUM_THREADS": "1"}


class _LostError(Exception):
    """Every worker that tried an item died."""


def _send(pipe: IO[bytes], message: bytes) -> None:
    pipe.write(len(message).to_bytes(8) + message)
    pipe.flush()


def _receive(pipe: IO[bytes]) -> bytes:
    header = pipe.read(8)
    size = int.from_bytes(header)
    if len(header) < 8 or len(message := pipe.read(size)) < size:
        raise EOFError
    return message


class _Worker:
    """One process, which is started when it is needed and again whenever it has died."""

    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None
        self._lock, self._stopped = threading.Lock(), False

    def _running(self) -> tuple[IO[bytes], IO[bytes]]:
        with self._lock:
            if self._stopped:
                raise RunError("The workers were stopped.")
            self._child = self._child or subprocess.Popen(
                [sys.executable, "-P", "-c", f"from {__name__} import _serve; _serve()"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env={**os.environ, **_ONE_THREAD, "PYTHONPATH": os.pathsep.join(sys.path)},
                start_new_session=True,  # Ctrl-C is for the parent, which then ends its workers.
            )
            assert self._child.stdin is not None
            assert self._child.stdout is not None
            return self._child.stdin, self._child.stdout

    def call(self, request: bytes) -> Any:
        """Return the result of a request, or raise what its work raised."""
        for _ in range(ATTEMPTS):
            requests, replies = self._running()
            try:
                _send(requests, request)
                reply = _receive(replies)
            except (OSError, EOFError):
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
                self._child.kill()

    def discard(self) -> int:
        """End the process, close its pipes, and return its exit status."""
        with self._lock:
            child, self._child = self._child, None
        if child is None:
            return 0
        with suppress(subprocess.TimeoutExpired):
            child.wait(1)
        with suppress(OSError), child:
            child.kill()
        return child.wait()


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


def _serve() -> None:
    """Be a worker: answer requests until the parent's end of the pipe closes."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What the function prints must not reach the replies.
    inbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        with suppress(EOFError, OSError):
            while True:
                inbox.put(_receive(requests))
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    with suppress(OSError):
        while True:
            _send(replies, answer(inbox.get()))
    os._exit(0)
