"""All that a round asks of the air. Live radios do it, and a round file answers as they did."""

from collections.abc import Callable, Mapping, Sequence
from enum import Enum, auto
from typing import NamedTuple, Protocol, TypeVar

from ....dsp.arrays import BoolArray, ComplexArray, IntArray, RealArray
from ....dsp.receive.sic import FixedCombiner
from ....dsp.waveform.frame import Frame
from ...messages.findings import Finding
from ...messages.link import LinkState
from ...messages.records import Declarations, FrameCapture, Probes, SentDesign, Sounding, Uplink
from .harq import HarqResult

Result = TypeVar("Result")


class Phases(Enum):
    """What the devices' phases need for a payload."""

    ANY = auto()  # The scheme is not coherent.
    ALIGN = auto()  # They are to be measured, and turned to 0 after the design's combiner.
    PRECODED = auto()  # Precoders from a prediction have each device's phase in them.


class Acquisition(NamedTuple):
    """The devices that can be heard, under which setting of the RIS, and what was found of them."""

    devices: list[int]
    reflection: ComplexArray
    findings: tuple[Finding, ...] = ()


class SoundingSchedule(NamedTuple):
    """The RIS configurations of one sounding, in order. `Sounding` describes the other fields."""

    patterns: ComplexArray
    groups: IntArray
    reference: BoolArray
    rows: IntArray | None = None


class RisSetting(NamedTuple):
    """What the RIS was asked for, and what its controller acknowledged under `sequence`."""

    phases: RealArray
    reflection: ComplexArray
    sequence: int


class SentPayload(NamedTuple):
    """One part of a payload: the amplitudes and design that were on the air, and its capture."""

    declared: Declarations
    design: SentDesign
    capture: FrameCapture


class AuditPlan(NamedTuple):
    """Why an audit is called, the groups that answer in turn, and who was picked for a cause."""

    reason: str
    groups: list[list[int]]
    suspects: list[int]


class AirInterface(Protocol):
    """The air, for one round. What is returned is what was on it, whatever was asked for."""

    @property
    def wideband(self) -> bool:
        """Whether the frames are laid out for multipath. A sounding may change that."""

    @property
    def tracks_cfo(self) -> bool:
        """Whether the transmitters' carriers are apart, so that their phases turn."""

    @property
    def fault(self) -> Exception | None:
        """What ended the last attempt, once none is left."""

    @property
    def link(self) -> LinkState:
        """How the link is adapted. That is settled once a capture has been made."""

    def attempt(self, work: Callable[[], Result]) -> Result | None:
        """Return what `work` gives, beginning again after a fault; None if no attempt is left."""

    def acquire(self, devices: Sequence[int]) -> Acquisition:
        """Start the streams, and find these devices.

        Raises:
            FrameError: None can be heard.
        """

    def sound(
        self, devices: Sequence[int], needed: SoundingSchedule, whole: SoundingSchedule
    ) -> Sounding | None:
        """Capture pilots under the configurations that are needed, or under all if that is quick.

        Returns:
            None if the first pilots showed multipath. The frames are wideband from then on.
        """

    def configure(self, phases: RealArray, codes: IntArray | None) -> RisSetting:
        """Set the RIS."""

    def verify_ris(self) -> None:
        """Raise `StateLostError` unless the RIS has kept its setting."""

    def promptly(self, work: Callable[[], Result], probed: bool) -> Result:
        """Return what some exchanges give, once they ran at one gain and without a long pause."""

    def probe(self, devices: Sequence[int], count: int, part: int) -> Probes | None:
        """Capture the devices' pilots so many times, just before one part of the payload."""

    def retune(self, probes: Probes, cfos: Mapping[int, float]) -> None:
        """Have the devices cancel the CFO that the probes showed."""

    def send_payload(
        self, declared: Declarations, design: SentDesign, part: int, phases: Phases
    ) -> SentPayload:
        """Have the devices send one part of their updates at once."""

    def conclude(self, uplink: Uplink, mse: float | None) -> tuple[Finding, ...]:
        """Learn from a payload and its predicted MSE, and return the findings on the link.

        Raises:
            BusyBandError: Interference leaves little of the sum.
        """

    def empty_frame(self, devices: Sequence[int]) -> Frame:
        """Return the frame that stands for the payload of devices that send one at a time."""

    def send_again(
        self, first: Uplink, devices: list[int], work: Callable[[], Result]
    ) -> Result | None:
        """Return what `work` gives, in which some devices send again; None if they cannot."""

    def audit_plan(self, wanted: AuditPlan | None) -> AuditPlan | None:
        """Return the audit that takes place when this one is wanted."""

    def harq(
        self,
        uplink: Uplink,
        sinrs: Mapping[int, float],
        fixed: FixedCombiner | None,
        budget: int,
        what: str,
    ) -> HarqResult:
        """Decode the updates of a group, which sends through an uplink's precoders; see `run_harq`.

        Args:
            what: Names a burst that fails.
        """

    def unanswered(self, groups: Sequence[HarqResult]) -> list[int]:
        """Return the devices that sent no code, although the radios were seen to work."""
