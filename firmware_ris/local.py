"""A simulated panel's controller in a process of its own."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Self

from .children import Child, GoneError, Pipes
from .drivers.simulated import SimulatedDriver
from .errors import RisError
from .panel import Panel
from .server import Server

_START_S = 60


class LocalController:
    """The running process behind `local_controller`, for a caller that must know if it died.

    A context manager, which ends the process.
    """

    def __init__(self, panel: Panel) -> None:
        self._child = Child(_serve)
        try:
            self.endpoint: str = self._child.ask(panel.to_dict(), _START_S)
        except GoneError:
            status = self._child.end(1)
            raise RisError(f"The local RIS controller did not start (status {status}).") from None
        except BaseException:
            self._child.end()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_details: object) -> None:
        self._child.end()  # A simulated panel has nothing to save.

    @property
    def alive(self) -> bool:
        """Whether the process still runs. Unlike a request, this needs no time-out to tell."""
        return self._child.alive


@contextmanager
def local_controller(panel: Panel) -> Iterator[str]:
    """Start a controller with the simulated driver on a free loopback port; yield its endpoint.

    The process ends on exit, and by itself if this one is killed.
    """
    with LocalController(panel) as controller:
        yield controller.endpoint


def _serve(parent: Pipes) -> None:
    with Server(SimulatedDriver(Panel.from_dict(parent.receive()))) as server:
        parent.send(server.endpoint)

        def stop_with_parent() -> None:
            with suppress(GoneError):
                parent.receive()
            server.stop()

        if os.name == "nt":  # There only the pipe tells that the parent has died.
            threading.Thread(target=stop_with_parent, daemon=True).start()
        server.serve()
