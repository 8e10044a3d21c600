"""The one interface between the control process and anything that makes IQ."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from ..dsp.arrays import ComplexArray


class RadioError(RuntimeError):
    """A radio cannot be used, and trying again will not help."""

    exit_status = 1


class StreamError(RadioError):
    """Samples were lost or late, so every measured offset is void. Starting again may help."""


class XrunError(StreamError):
    """A buffer overflowed or ran empty, as this computer did not keep up with a stream."""


class LateError(StreamError):
    """A burst or capture was asked for too late. The streams go on, so a later one can follow."""


@dataclass(frozen=True)
class Burst:
    """What one transmitter sends.

    Attributes:
        start: Index of the first sample in that transmitter's own stream.
        samples: Shape (tx, n). A mean power of 1, summed over the antennas, is the power limit.
    """

    start: int
    samples: ComplexArray


@dataclass(frozen=True)
class Capture:
    """What the base station's radio received.

    Attributes:
        iq: Complex64, shape (rx, n), in any linear unit that does not depend on the receive gain.
        peak: The largest I or Q value as a fraction of the converter's range; 0 without one.
    """

    iq: ComplexArray
    peak: float = 0.0


@dataclass(frozen=True)
class Rig:
    """What a front end declares about itself.

    Attributes:
        transmitters: How many there are; they are numbered from 0.
        uncertainty: A burst sent at index n of a transmitter's stream arrives within this many
            samples, early or late, of index n of the receiver's stream.
        aligned: All transmitters share one time, frequency and phase base, so only the common
            arrival time is unknown and there is nothing to correct at the transmitters.
    """

    transmitters: int
    uncertainty: int
    aligned: bool


class FrontEnd(Protocol):
    """Some transmitters and one receiver, each with its own running count of samples.

    A front end neither measures nor corrects offsets. Between `start` and `stop`, each stream
    runs without a gap, so an offset that was measured once can be carried forward.
    """

    @property
    def rig(self) -> Rig:
        """The number of transmitters and what is known of their timing."""

    def start(self, round_index: int, attempt: int) -> frozenset[int]:
        """Start the streams afresh and return the transmitters that are working.

        Rounds count from 1 and attempts from 0. Raises `StreamError` if the receiver is away.
        """

    def now(self) -> int:
        """Return the earliest index, in any stream, that is safe to ask `exchange` for.

        All samples from this index on are on the air after this call, so they see the RIS
        pattern that was acknowledged before it. Nothing is kept waiting for the exchange.
        """

    def exchange(self, bursts: Mapping[int, Burst], start: int, count: int) -> Capture:
        """Send `bursts`, keyed by transmitter, and capture `count` samples from index `start`.

        Raises `StreamError` after an overflow, an underflow, a late burst or a radio's drop-out.
        """

    def change_gain(self, step_db: float) -> float:
        """Move the receive gain by about `step_db`, and return the step that was made."""

    def stop(self) -> None:
        """Mute every transmitter and end the streams. Safe to call at any time."""

    def describe(self) -> dict[str, Any]:
        """Return the settings in force, as JSON values, for the trace."""
