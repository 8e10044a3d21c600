"""What crosses the network: joining and leaving, the round's commands, and those for a radio.

    device                                   station
    Loading, while it reads its data    ->
    Hello                               ->
                                        <-   Welcome or Refusal
                                        <-   Directive
    Response                            ->
    Beat, when it has nothing to say   <->   Beat
                                        <-   Dismissal, on which it mutes and says Hello again

A session lasts from a Welcome to a Dismissal, on one connection. A device forgets its update with
its session, and the station keeps to one session for each device through a round.
"""

from dataclasses import dataclass
from typing import Any, TypeAlias

from ...dsp.arrays import ComplexArray, IntArray, RealArray
from ..messages.commands import Answer, BasicCommand, Extension, ReadyWithLength, Send
from .wire import WireError, from_bytes, to_bytes

MAGIC, VERSION = b"\xaf", 1
HEADER = MAGIC + bytes([VERSION])
SMALL_BYTES = 1 << 16
"""The limit on a message, but for the model or the update in it."""
BEATS = 4
"""How many beats fall within the other end's `network.timeout_s`."""


@dataclass(frozen=True)
class Unmute:
    """Start the transmitter's stream afresh."""


@dataclass(frozen=True)
class Mark:
    """Count the stream's samples from 0, as all radios do at about this moment."""


@dataclass(frozen=True)
class Transmit:
    """Send, if there is a `send`, and answer once nothing more can go wrong with the burst.

    Attributes:
        start, count: What the station captures. A stream in lockstep runs that far.
    """

    send: Send | None
    start: int
    count: int


@dataclass(frozen=True)
class Mute:
    """Mute the transmitter and end its stream."""


@dataclass(frozen=True)
class Describe:
    """Tell what the radio is."""


@dataclass(frozen=True)
class Reveal:
    """Send this round's update by wire. Only a device whose own file asks for scoring does."""


@dataclass(frozen=True)
class Earliest:
    """The answer to each load: the first index that its stream can still take."""

    index: int


@dataclass(frozen=True)
class Late:
    """The answer to `Transmit` when the burst's place had passed. Nothing was sent or lost."""


@dataclass(frozen=True)
class Fault:
    """The answer to a command that was not carried out. The transmitter is muted.

    Attributes:
        own: Its radio failed, or it will not do that. Otherwise it had muted for a silent station.
    """

    reason: str
    own: bool = True


@dataclass(frozen=True)
class Description:
    """The answer to `Describe`.

    Attributes:
        uncertainty: How many samples its stream's count may be off the moment of a `Mark`.
    """

    uncertainty: int
    radio: dict[str, str]


@dataclass(frozen=True)
class Revealed:
    """The answer to `Reveal`: a device's rows of `Truth`."""

    symbols: ComplexArray
    levels: IntArray
    exact: RealArray


Instruction: TypeAlias = (
    BasicCommand | Unmute | Mark | Transmit | Mute | Describe | Reveal | Extension
)
Report: TypeAlias = Answer | Earliest | Late | Fault | Description | Revealed | ReadyWithLength


@dataclass(frozen=True)
class Hello:
    """A device asks for a session.

    Attributes:
        session: Its number, which the device draws at first and then counts up.
        terms: Its release, its model, and the settings that must be the station's.
        data: A checksum of its examples, by which a change is noticed.
    """

    number: int
    session: int
    terms: dict[str, str]
    data: str
    timeout_s: float


@dataclass(frozen=True)
class Refusal:
    """Why there is no session. Unless it is final, the device goes on asking."""

    session: int
    reason: str
    final: bool


@dataclass(frozen=True)
class Loading:
    """A device is about to say `Hello`."""

    number: int


@dataclass(frozen=True)
class Welcome:
    """The session has begun."""

    session: int
    timeout_s: float


@dataclass(frozen=True)
class Beat:
    """The sender is still there."""

    session: int


@dataclass(frozen=True)
class Dismissal:
    """The session has ended, or the station knows of none such."""

    session: int
    reason: str


@dataclass(frozen=True)
class Directive:
    """An instruction. A device takes only rising sequence numbers."""

    session: int
    sequence: int
    instruction: Instruction


@dataclass(frozen=True)
class Response:
    """A report. The time that the device took over it tells the station the network's share."""

    session: int
    sequence: int
    busy_ms: int
    report: Report


@dataclass(frozen=True)
class RollCall:
    """`airfl doctor` asks a running station for its devices."""


@dataclass(frozen=True)
class Presence:
    """Whether one device has a session, and what is known of it or why it has none."""

    joined: bool
    detail: str


@dataclass(frozen=True)
class Roll:
    """The answer to `RollCall`, by device."""

    devices: tuple[Presence, ...]


# Hello and Refusal stay first and as they are, so that any two releases can name their difference.
ToStation: TypeAlias = Hello | Loading | Beat | Response | RollCall
ToDevice: TypeAlias = Refusal | Welcome | Beat | Directive | Dismissal | Roll


def pack(message: ToStation | ToDevice, direction: Any) -> bytes:
    """Return a message as one ZeroMQ frame. The direction is `ToStation` or `ToDevice`."""
    return HEADER + to_bytes(message, direction)


def unpack(frame: bytes, direction: Any) -> Any:
    """Return the message in a frame, or None if it holds none of this version."""
    try:
        return from_bytes(frame[len(HEADER) :], direction) if frame.startswith(HEADER) else None
    except WireError:
        return None


def other_version(frame: bytes) -> int | None:
    """Return the version of a frame that is of this protocol, but not of our version."""
    return frame[1] if len(frame) > 1 and frame[:1] == MAGIC and frame[1] != VERSION else None
