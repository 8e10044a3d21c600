"""A round's bounded number of attempts at using the radios and the RIS."""

from collections import Counter
from collections.abc import Callable
from typing import TypeVar

from ...dsp.sync.detection import FrameError
from ...firmware_ris import BusyError, RisError
from ...hil.frontend import StreamError
from .link import Link
from .surface import Surface

Result = TypeVar("Result")


class DepartureError(StreamError):
    """A device has left the round. That can happen only once to each, so it uses up no retry."""


class Retries:
    """Repeats what fails, until `retries` are used up. All of a round's work shares them.

    Attributes:
        number: Of the attempt under way, from 0.
        fault: What ended the last attempt, once none is left.
    """

    def __init__(self, link: Link, ris: Surface, retries: int, warnings: list[str]) -> None:
        self._link, self._ris, self._retries, self._warnings = link, ris, retries, warnings
        self._blamed: Counter[int] = Counter()
        self.number = 0
        self.fault: Exception | None = None

    @property
    def barred(self) -> set[int]:
        """The devices that have spoilt two attempts."""
        return {device for device, count in self._blamed.items() if count >= 2}

    def until_done(self, work: Callable[[bool], Result], what: str = "") -> Result | None:
        """Return the result of `work`, which is told whether a fault has stopped the streams."""
        stopped = False
        while self.fault is None:
            try:
                return work(stopped)
            except BusyError:
                raise
            except (FrameError, StreamError, RisError) as error:
                self._failed(what or f"Attempt {self.number + 1}", error)
                stopped = True
        return None

    def _failed(self, what: str, error: Exception) -> None:
        self._link.stop()
        self._warnings.append(f"{what} failed: {str(error).rstrip('.')}.")
        if isinstance(error, RisError):
            self._ris.pause()
        self._blamed.update(getattr(error, "streams", ()))
        if isinstance(error, DepartureError):
            return
        if self.number == self._retries:
            self.fault = error
        else:
            self.number += 1
