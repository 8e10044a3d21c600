"""The retry policy: what is repeated after each kind of trouble, and how often.

    Trouble                    What is repeated            Limit
    LateError                  The exchange                MOST_DOUBLINGS of the lead
    SpoiltError                The exchange                MOST_RESENDS
    Symbols that were hit      Those of the payload        MOST_RESENDS
    GainMovedError             All that must be in phase   MOST_GAIN_STEPS
    HeldUpError                The probes and the payload  MOST_HOLD_UPS
    A lost frame or a fault    The attempt                 radios.retries, over the whole round

Work that is repeated returns its values and changes none, so there is nothing to roll back.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from itertools import count
from typing import TypeVar

from ....dsp.sync.detection import BusyBandError, FadingError, FrameError, LostSamplesError
from ....firmware_ris import BusyError, RisError
from ....hil.frontend import StreamError, XrunError
from ...messages.findings import Code, RoundLog

MOST_DOUBLINGS = 8
MOST_GAIN_STEPS = 12
MOST_HOLD_UPS = 1
FEWEST_RESENDS, MOST_RESENDS = 2, 12  # The more packets there are, the more are allowed.
_MOST_SPOILT = 2  # A device that has spoilt so many attempts misses the round.
_FAULTS = FrameError, StreamError, RisError
_CAUSES = {
    LostSamplesError: "lost-samples",
    XrunError: "lost-samples",
    BusyBandError: "interference",
    FadingError: "motion",
}

Result = TypeVar("Result")
Trouble = TypeVar("Trouble", bound=Exception)


class GainMovedError(Exception):
    """The receive gain has moved, which turns the phase of all that follows."""


class SpoiltError(Exception):
    """A packet has taken too many of a burst's pilots, or the noise needs a longer look."""


class HeldUpError(Exception):
    """This computer paused between the probes and the payload, so the precoders may be stale."""


class DepartureError(StreamError):
    """A device has left the round. That can happen only once to each, so it uses up no retry."""


def retry(
    work: Callable[[int], Result],
    troubles: type[Trouble] | tuple[type[Trouble], ...],
    recover: Callable[[Trouble, int], None],
) -> Result:
    """Call `work` until it meets none of the troubles.

    Args:
        work: Is given how often it has failed.
        recover: Prepares the next call, given the trouble and that count. It raises to give up.
    """
    failures = count()
    while True:
        failed = next(failures)
        try:
            return work(failed)
        except troubles as trouble:
            recover(trouble, failed + 1)


class Attempts:
    """A round's attempts at using the radios and the RIS. All of its work shares them.

    Args:
        reset: Brings the radios and the RIS to rest after a fault.

    Attributes:
        number: Of the attempt under way, from 0.
        fault: What ended the last attempt, once none is left.
    """

    def __init__(self, retries: int, reset: Callable[[Exception], None], log: RoundLog) -> None:
        self._retries, self._reset, self._log = retries, reset, log
        self._spoilt: Counter[int] = Counter()
        self.number = 0
        self.fault: Exception | None = None

    @property
    def barred(self) -> set[int]:
        """The devices that have spoilt too many attempts."""
        return {device for device, spoilt in self._spoilt.items() if spoilt >= _MOST_SPOILT}

    @property
    def has_spare(self) -> bool:
        """Whether another attempt can follow this one."""
        return self.number < self._retries

    def until_done(self, work: Callable[[int], Result], what: str = "") -> Result | None:
        """Return the result of `work`, as `retry` calls it; None once the attempts are used up."""

        def recover(error: Exception, _failures: int) -> None:
            if isinstance(error, BusyError):
                raise error
            self._reset(error)
            name = what or f"Attempt {self.number + 1}"
            finding = Code.RETRY(what=name, why=str(error).rstrip("."))
            causes = (cause for kind, cause in _CAUSES.items() if isinstance(error, kind))
            self._log.note(replace(finding, cause=next(causes, None)))
            self._spoilt.update(getattr(error, "streams", ()))
            if isinstance(error, DepartureError):
                return
            if not self.has_spare:
                self.fault = error
                raise error
            self.number += 1

        try:
            return None if self.fault else retry(work, _FAULTS, recover)
        except _FAULTS as error:
            if error is not self.fault:
                raise
            return None
