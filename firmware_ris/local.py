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

    Args:
        switch_s: What a switch takes, if it is to play codebooks. A play then ends at once, as the
            simulated world shows it on a clock of its own.
    """

    def __init__(self, panel: Panel, switch_s: float | None = None) -> None:
        self._child = Child(_serve)
        try:
            self.endpoint: str = self._child.ask((panel.to_dict(), switch_s), _START_S)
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
    description, switch_s = parent.receive()
    on_play = None if switch_s is None else lambda *_: None
    driver = SimulatedDriver(Panel.from_dict(description), like=switch_s, on_play=on_play)
    with Server(driver) as server:
        parent.send(server.endpoint)

        def stop_with_parent() -> None:
            with suppress(GoneError):
                parent.receive()
            server.stop()

        if os.name == "nt":  # There only the pipe tells that the parent has died.
            threading.Thread(target=stop_with_parent, daemon=True).start()
        server.serve()
