"""Child processes that exchange Python values with their parent, and never outlive it."""

import os
import pickle
import select
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import IO, Any

_READY = b"\0airfl child ready\n"  # What comes before it is whatever Python prints as it starts.
_ONE_THREAD = {
    f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "NUMBA", "NUMEXPR")
} | {"VECLIB_MAXIMUM_THREADS": "1"}


class GoneError(Exception):
    """The process at the other end has died, or has closed its pipes."""


class Pipes:
    """One end of the connection between a parent and its child."""

    def __init__(self, incoming: IO[bytes], outgoing: IO[bytes]) -> None:
        self._incoming, self._outgoing = incoming, outgoing

    def send(self, value: Any) -> None:
        """Send a value that can be pickled."""
        try:
            pickle.dump(value, self._outgoing)
            self._outgoing.flush()
        except OSError:
            raise GoneError from None

    def waiting(self, timeout_s: float) -> bool:
        """Return whether the next value, or the end, comes in time. Windows cannot tell: True."""
        return os.name != "posix" or bool(select.select([self._incoming], [], [], timeout_s)[0])

    def receive(self) -> Any:
        """Wait for the next value."""
        try:
            return pickle.load(self._incoming)
        except (EOFError, OSError, pickle.UnpicklingError):
            raise GoneError from None


class Child:
    """A process that runs `serve`, a module's function, and gets SIGTERM if its parent dies.

    It imports what its parent would, computes on one thread, and prints to standard error.
    """

    def __init__(self, serve: Callable[[Pipes], None]) -> None:
        code = (
            f"import sys; sys.path[:0] = sys.argv[1:]; from {__name__} import _be_child; "
            f"_be_child({serve.__module__!r}, {serve.__name__!r})"
        )
        # -P adds no folder to sys.path, where it could shadow a library.
        python = [sys.executable, "-P", "-X", f"utf8={sys.flags.utf8_mode}"]
        self.process = subprocess.Popen(
            [*python, "-c", code, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD,
            start_new_session=True,  # Ctrl-C is for the parent, which then shuts down in order.
        )
        assert self.process.stdin is not None
        assert self.process.stdout is not None
        self._requests, self._replies = self.process.stdin, self.process.stdout
        self._pipes, self._ready = Pipes(self._replies, self._requests), False

    @property
    def alive(self) -> bool:
        """Whether the process still runs. Asking does not wait."""
        return self.process.poll() is None

    def ask(self, request: Any, timeout_s: float | None = None) -> Any:
        """Return the child's reply. One that takes too long is killed, which is a `GoneError`."""
        watchdog = threading.Timer(timeout_s or 0, self.process.kill)
        watchdog.daemon = True
        try:
            if timeout_s is not None:
                watchdog.start()
            self._ready = self._ready or any(line.endswith(_READY) for line in self._replies)
            self._pipes.send(request)
            return self._pipes.receive()
        finally:
            watchdog.cancel()

    def end(self, patience_s: float = 0) -> int:
        """Close the pipes, kill a child that has not left in time, and return its exit status."""
        for pipe in (self._replies, self._requests):
            with suppress(OSError):
                pipe.close()
        try:
            return self.process.wait(patience_s)
        except subprocess.TimeoutExpired:
            self.process.kill()
            return self.process.wait()


def _watch(parent: int) -> None:
    # The pipes cannot tell: they stay open in any process that the parent has forked.
    while os.getppid() == parent:
        time.sleep(0.1)
    os.kill(os.getpid(), signal.SIGTERM)


def _be_child(module: str, name: str) -> None:
    """Take the pipes away from whatever may print or read, and serve."""
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_watch, args=(os.getppid(),), daemon=True).start()
    with (
        suppress(GoneError, BrokenPipeError),
        os.fdopen(os.dup(0), "rb") as requests,
        os.fdopen(os.dup(1), "wb") as replies,
    ):
        sys.stdout.flush()
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)
        sys.stdout = sys.stderr  # It has no buffer to lose, and can spell any character.
        replies.write(_READY)
        replies.flush()
        getattr(import_module(module), name)(Pipes(requests, replies))
