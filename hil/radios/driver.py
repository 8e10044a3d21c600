"""What the rig needs from each kind of radio. Indices here are a stream's own, uncorrected."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol

from ...dsp.arrays import ComplexArray
from ..frontend import RadioError, StreamError
from ..settings import SettingsError


class RadioStream(Protocol):
    """One direction of one radio, from `RadioDriver.open_*` until `end`."""

    def settle(self) -> None:
        """Wait until the stream has done all that it may for now, or runs steadily."""

    def forgive(self) -> None:
        """Forget the samples lost so far."""

    def position(self) -> int:
        """Return the best guess at the index that is on the air."""

    def earliest(self) -> int:
        """Return an index that is not yet on the air, nor on its way there."""

    def check(self) -> None:
        """Raise `StreamError` if samples were lost or late."""

    def end(self) -> None:
        """End the stream. Never raises."""


class Sender(RadioStream, Protocol):
    """A stream that transmits."""

    def send(self, start: int, dac: ComplexArray) -> None:
        """Begin to send `dac`, shape (channels, n) with a range of -1 to 1."""

    def hand_over(self, due: int) -> None:
        """Wait for the radio to take the burst, but not beyond index `due`."""

    def finish(self) -> None:
        """Wait until nothing more can go wrong with the burst."""


class Listener(RadioStream, Protocol):
    """A stream that receives."""

    def listen(self, start: int, count: int) -> None:
        """Ask for `count` samples from index `start`."""

    def collect(self) -> ComplexArray:
        """Return them, shape (channels, count) with a range of -1 to 1."""


class RadioDriver(Protocol):
    """One connected radio. Making one checks the settings against it, and transmits nothing.

    Attributes:
        cautions: What a user should know of it, by topic, as found on connecting.
    """

    rx_gain_db: float
    cautions: dict[str, str]

    def configure(self) -> None:
        """Mute the radio, tune it, and read each setting back."""

    def open_sender(self) -> Sender:
        """Unmute the transmit channels, and start their stream."""

    def open_listener(self) -> Listener:
        """Start the receive stream."""

    def set_rx_gain(self, gain_db: float) -> None:
        """Come as near to that gain as the radio can, and update `rx_gain_db`."""

    def mute(self) -> None:
        """Silence every transmit channel."""

    def describe(self) -> dict[str, Any]:
        """Return the radio's identity and settings as they were read from it."""


@contextmanager
def talking_to(label: str) -> Iterator[None]:
    """Turn what a radio library raises, which may be a bare Exception, into `StreamError`."""
    try:
        yield
    except (RadioError, SettingsError):
        raise
    except Exception as error:
        raise StreamError(f"{label} does not answer: {error}") from None


def require_within(key: str, value: float, low: float, high: float, who: str, fix: str) -> None:
    """Refuse a setting that the radio would reject or silently clip."""
    if not low <= value <= high:
        raise SettingsError(f"{key} is {value:g}, but {who} takes {low:g} to {high:g}. {fix}")


def require_near(key: str, asked: float, found: float, tolerance: float, who: str) -> None:
    """Refuse a setting that read back as something else."""
    if abs(found - asked) > tolerance:
        raise SettingsError(
            f"{key} is {asked:.10g}, but {who} set {found:.10g}. Choose a value that it can make."
        )
