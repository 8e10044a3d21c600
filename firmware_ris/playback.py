"""A driver's long work, in a thread, so that the controller goes on answering."""

import threading
from collections.abc import Callable, Iterable

from .panel import Pattern


class Playback:
    """Runs through what a driver yields. Only this thread uses the driver until it has ended.

    Attributes:
        codebook: What is played; None while it is only being stored in the panel.
        times: When each row was confirmed, so far.
        error: What the driver raised.
    """

    def __init__(
        self,
        work: Callable[[], Iterable[float] | None],
        stop: threading.Event,
        codebook: Pattern | None = None,
        settle_s: float = 0.0,
    ) -> None:
        self.codebook = codebook
        self.times: list[float] = []
        self.error: Exception | None = None
        self._stop = stop
        self._thread = threading.Thread(
            target=self._run, args=(work, settle_s), name="ris-playback", daemon=True
        )
        self._thread.start()

    def _run(self, work: Callable[[], Iterable[float] | None], settle_s: float) -> None:
        try:
            self.times.extend(work() or ())
        except Exception as error:
            self.error = error
        else:
            if self._stop.wait(settle_s):
                self.times.clear()

    def ended(self, wait_s: float = 0.0) -> bool:
        """Tell whether the work is over, after waiting up to `wait_s` for that."""
        self._thread.join(wait_s)
        return not self._thread.is_alive()

    def stop(self) -> None:
        """End the work after the pattern in hand. A play that is cut short has no `times`."""
        self._stop.set()
        self._thread.join()
