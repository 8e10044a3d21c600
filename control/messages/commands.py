"""The base station's commands and the devices' answers.

Each is plain data. None holds an update or a sample: those travel only over the air. A burst takes
two commands, so that it is built before its place in the stream is claimed.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol, TypeAlias

from ...dsp.arrays import Bits, ComplexArray, IntArray, RealArray
from ...dsp.coding import Message
from ...dsp.sync.offsets import Clock
from ...dsp.waveform.frame import Frame
from ..config.uplink import PayloadSettings
from ..learning.state import ModelState


@dataclass(frozen=True)
class Train:
    """Train from this model, and keep the update for the bursts of this round.

    Attributes:
        learning_rate: The schedule's, for this round. None leaves it at the settings' own.
    """

    round: int
    model: ModelState
    learning_rate: float | None = None


@dataclass(frozen=True)
class Keep:
    """Send these entries of the update, given as packed bits, and keep the rest for later."""

    mask: Bits


@dataclass(frozen=True)
class LoadBeacon:
    """Build the chirps by which a transmitter is first found, for one antenna.

    Attributes:
        signature: Build the device's own sequence instead, as many are being found at once.
    """

    antenna: int
    signature: bool = False


@dataclass(frozen=True)
class LoadPilots:
    """Build sounding pilots, with a stream for each antenna, and repeat them back to back."""

    frame: Frame
    repeats: int = 1


@dataclass(frozen=True)
class LoadProbe:
    """Build one stream's pilots, through a precoder."""

    frame: Frame
    stream: int
    beam: ComplexArray


@dataclass(frozen=True)
class LoadPayload:
    """Build the burst of one part of the update, at this amplitude and through this precoder."""

    frame: Frame
    beam: ComplexArray
    amplitude: float
    part: int = 0


@dataclass(frozen=True)
class LoadRedundancy:
    """Fill a frame with the coded symbols of one part of the update, from symbol `first` on."""

    frame: Frame
    beam: ComplexArray
    message: Message
    first: int
    part: int = 0


@dataclass(frozen=True)
class LoadLongBeacon(LoadBeacon):
    """Build a beacon that is so many times as long, for a weak link."""

    factor: int = 1


@dataclass(frozen=True, kw_only=True)
class LoadRetransmission(LoadPayload):
    """Build a burst of just some OFDM symbols of that part, which are numbered from 0."""

    rows: IntArray


@dataclass(frozen=True)
class LoadBackedOff:
    """Build a burst so far below the power limit, pilots and all, to spare the amplifier."""

    load: LoadPilots | LoadProbe | LoadPayload | LoadRedundancy | LoadRetransmission
    back_off_db: float


@dataclass(frozen=True)
class Send:
    """Send the burst that is built.

    Attributes:
        at: The index of its first sample: in the receiver's stream, or without a clock in the
            device's own.
        clock: The offsets that the base station measured, for the device to cancel.
        part: The first sample of the burst to send, and the end. None sends it all.
    """

    at: int
    clock: Clock | None = None
    part: tuple[int, int] | None = None


@dataclass(frozen=True)
class Ready:
    """A device's answer to `Train`, or to the `Keep` that follows it.

    Attributes:
        size: The examples that it says it holds.
        scale: The RMS that it declares for its vector.
        buffers: Its model's buffers, such as batch norm's statistics.
    """

    size: int
    scale: float
    buffers: RealArray


@dataclass(frozen=True)
class ReadyWithLength(Ready):
    """That answer under a scheme of the user's, whose payload only the device can count.

    Attributes:
        symbols: The payload's length.
    """

    symbols: int


@dataclass(frozen=True)
class Nominated:
    """A device's answer to `Train` if only some entries are sent: its largest, as packed bits."""

    mask: Bits


@dataclass(frozen=True)
class Diverged:
    """A device's answer to `Train` when it has no finite update."""


@dataclass(frozen=True)
class Done:
    """A device's answer to any other command."""


LoadFrame: TypeAlias = LoadPilots | LoadProbe | LoadPayload | LoadRedundancy
BasicCommand: TypeAlias = Train | Keep | LoadBeacon | LoadFrame | Send
# A device on its own computer says whether it knows these.
Extension: TypeAlias = LoadLongBeacon | LoadRetransmission | LoadBackedOff
Load: TypeAlias = LoadBeacon | LoadFrame | Extension
Command: TypeAlias = BasicCommand | Extension
Answer: TypeAlias = Ready | Nominated | Diverged | Done


class Devices(Protocol):
    """The base station's only way to reach the devices."""

    def ask(self, commands: Mapping[int, Command]) -> dict[int, Answer]:
        """Give some devices a command each, and return their answers, by number."""

    def knows_extensions(self, device: int) -> bool:
        """Return whether a device can be given an `Extension`."""


def sent_count(payload: PayloadSettings, size: int) -> int:
    """Return how many of a model's weights are sent in a round."""
    return math.ceil(round(payload.keep * size, 6)) or 1
