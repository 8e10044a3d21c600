"""The values that pass between a round's stages, and that its trace holds."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...dsp.arrays import BoolArray, ComplexArray, IntArray, RealArray
from ...dsp.channel.estimation import Estimate
from ...dsp.channel.pilot_aided import Tracked, track
from ...dsp.channel.prediction import Motion
from ...dsp.channel.quasi_static import QuasiStaticChannel
from ...dsp.receive.retransmission import clean_copies, patch, with_erasures
from ...dsp.sync.detection import FrameError
from ...dsp.waveform.frame import Frame, antenna_streams
from ...dsp.waveform.payload import Codec
from ...firmware_ris import Panel
from ..config import Config
from ..learning.state import ModelState, Scores
from ..screening.reputation import Reputation
from ..stages import Memories
from .link import LinkState
from .results import RoundResult
from .stored import OnDisk


@dataclass(frozen=True)
class SchemeTraits:
    """What a scheme asks of the air and of the base station. The defaults are AirComp's.

    Attributes:
        coherent: The channel is sounded, and the devices send through precoders, in phase.
        weighted: The base station sets each amplitude so that the air forms the weighted mean.
        separable: Each device's update can be told apart, so the devices are screened.
        orthogonal: The devices send one at a time.
        inverting: It chooses its own precoders and combiner, by channel inversion.
    """

    coherent: bool = True
    weighted: bool = True
    separable: bool = True
    orthogonal: bool = False
    inverting: bool = False

    @property
    def audited(self) -> bool:
        """Whether the updates are summed in the air, and can also be recovered by SIC."""
        return self.separable and not self.orthogonal


@dataclass(frozen=True)
class Declarations:
    """What the devices that send have declared, and the amplitudes given them; a row for each.

    Attributes:
        devices: Their numbers. Estimates and designs have their rows in this order too.
        sizes: The examples that each says it holds.
        scales: The RMS that each declares for its vector.
        buffers: Each one's model buffers, such as batch norm's statistics.
        amplitudes: The base station's answer: what each multiplies its unit-power symbols by.
        unit: The weighted value that an amplitude of 1 stands for.
    """

    devices: IntArray
    sizes: IntArray
    scales: RealArray
    buffers: RealArray
    amplitudes: RealArray
    unit: float

    @property
    def weights(self) -> RealArray:
        """Each device's share of the examples."""
        return np.asarray(self.sizes / self.sizes.sum())


@dataclass(frozen=True)
class Sounding:
    """The captures under each RIS configuration.

    Attributes:
        iq: Shape (bursts, rx, n).
        times: When each burst was due, in samples.
        reflections: What the RIS controller acknowledged for each, shape (bursts, M).
        rows: With tracking, each burst's number among all configurations.
        each_seen: Whether a timed sounding's IQ would have shown any one missed switch.
    """

    frame: Frame
    iq: ComplexArray
    times: IntArray
    reflections: ComplexArray
    groups: IntArray
    reference: BoolArray
    rows: IntArray | None = None
    each_seen: bool | None = None


@dataclass(frozen=True)
class Probes:
    """Pilots under the chosen phases, just before the payload.

    Attributes:
        iq: Shape (bursts, rx, n).
        times: When each burst was due, in samples.
        payload_at: When the payload's middle was expected.
        start: Where the frame starts in each capture, if the closed loop put it there.
        offset: The carriers were apart in spite of a shared reference.
    """

    frame: Frame
    iq: ComplexArray
    times: IntArray
    payload_at: float
    start: int | None
    offset: bool = False


@dataclass(frozen=True)
class Forecast:
    """Each device's whole channel at the payload, as the probes predict it.

    Attributes:
        H: Shape (subcarriers, devices, rx, tx). A flat channel has one subcarrier.
        variance: Of the error in one entry, ageing included; shape (devices,).
        frequency, walk: If the oscillators are steered: what is left of each one's carrier offset,
            and how fast its phase wanders, as in `phase_tracking`. H has the last probe's phases.
        jitter: The variance of the receiver's fast phase noise.
    """

    H: ComplexArray
    variance: RealArray
    noise: float
    frequency: RealArray | None = None
    walk: RealArray | None = None
    jitter: float = 0.0

    def estimate(self, subcarrier: int) -> Estimate:
        """Return one subcarrier as the estimate of a channel without a RIS."""
        devices, rx, tx = self.H.shape[1:]
        none = np.zeros((devices, 0, tx), complex), np.zeros((0, rx), complex)
        return Estimate(
            self.H[subcarrier], *none, self.variance, np.zeros(devices), 0.0, self.noise
        )

    def only(self, rows: IntArray) -> "Forecast":
        """Return the channels of some of the devices."""
        return replace(self, H=self.H[:, rows], variance=self.variance[rows])


@dataclass(frozen=True)
class SentDesign:
    """The design that went on the air.

    Attributes:
        a: Shape (devices, tx), where a norm of 1 is the power limit. With multipath it is
            (devices, subcarriers, tx), the limit holds for the mean over subcarriers, and b is
            (subcarriers, rx).
        feasible: None with multipath, where no one f serves all subcarriers.
        phases: What was asked of the RIS.
        order: Rows of `a`, first decoded first.
        reflection: What the RIS controller acknowledged, under its number `sequence`.
    """

    a: ComplexArray
    b: ComplexArray
    f: ComplexArray
    phases: RealArray
    order: IntArray
    feasible: bool | None
    reflection: ComplexArray
    sequence: int

    def only(self, rows: IntArray | list[int]) -> "SentDesign":
        """Return the design for some of the devices, given in rising order."""
        order = np.searchsorted(rows, [row for row in self.order if row in rows])
        return replace(self, a=self.a[rows], order=order)


@dataclass(frozen=True)
class FrameCapture:
    """The capture of one data frame, and the devices that were asked to send in it.

    Attributes:
        pieces: If the oscillators were steered: when each segment began and ended, (segments, 2).
            The capture is those segments, joined.
        part: The part of the update that it carries.
        erased: Its OFDM symbols of data that other users' packets hit, numbered from 0.
        resent: The captures in which those were sent again.
        rows: In such a capture, the first transmission's number for each OFDM symbol of data.
        noise: Its covariance on each subcarrier, shape (WIDTH, rx, rx), if they differ.
    """

    frame: Frame
    iq: ComplexArray | OnDisk
    senders: IntArray
    pieces: IntArray | None = None
    part: int = 0
    erased: IntArray | None = None
    resent: tuple["FrameCapture", ...] = ()
    rows: IntArray | None = None
    noise: ComplexArray | None = None

    def delivered(self) -> tuple[IntArray, IntArray]:
        """Return the symbols that a retransmission has delivered, and where it holds each."""
        assert self.rows is not None
        return clean_copies(self.rows, self.rows[:0] if self.erased is None else self.erased)

    def undelivered(self) -> IntArray:
        """Return the symbols that were hit, and that no retransmission has delivered."""
        missing = np.zeros(0, int) if self.erased is None else self.erased
        for resent in self.resent:
            missing = np.setdiff1d(missing, resent.delivered()[0])
        return missing

    def streams(self, antennas: int) -> list[int]:
        """Return the senders' streams of pilots, given how many antennas a device has."""
        return antenna_streams(self.senders.tolist(), antennas if self.frame.wideband else 1)


@dataclass(frozen=True)
class Uplink:
    """All that the base station knows once the payload is in.

    Attributes:
        sounding: None under the paper's error model, where `estimate` is given and not measured.
        estimate: From the sounding; with multipath, for the middle of the band. None if the scheme
            is not coherent.
        by_tone: With multipath, the estimates for subcarriers across the band, stacked by field.
        payload: Its first part. It holds no sample if the devices sent one at a time.
        later: Its other parts, each with the probes and precoders of its own time.
    """

    declared: Declarations
    sounding: Sounding | None
    estimate: Estimate | None
    design: SentDesign
    payload: FrameCapture
    probes: Probes | None = None
    forecast: Forecast | None = None
    by_tone: dict[str, NDArray[Any]] = field(default_factory=dict)
    later: tuple["Uplink", ...] = ()

    @property
    def parts(self) -> list["Uplink"]:
        """Each part of the payload, as an uplink of its own."""
        return [self, *(replace(one, estimate=self.estimate) for one in self.later)]

    def follow(self, capture: FrameCapture) -> Tracked:
        """Find a data frame that was sent through these precoders, and follow its channels.

        What packets hit is replaced by what was sent again, or else is marked as erased.
        """
        rows = np.isin(self.declared.devices, capture.senders)
        precoders = self.design.a[rows] if capture.frame.wideband else None
        frame = track(np.asarray(capture.iq), capture.frame, capture.senders.tolist(), precoders)
        amplitudes = self.declared.amplitudes[np.isin(self.declared.devices, frame.streams)]
        for resent in capture.resent:
            again, (symbols, places) = self.follow(resent), resent.delivered()
            if not set(frame.streams) <= set(again.streams):
                raise FrameError("a device is missing from the symbols that were sent again")
            patch(frame, symbols, again.only(frame.streams), places, amplitudes)
        if capture.noise is not None:
            frame = frame.in_noise(capture.noise)
        if capture.erased is None or capture.resent:
            return frame
        return with_erasures(frame, capture.erased)

    def repeated(self, declared: Declarations, payload: FrameCapture) -> "Uplink":
        """Return the uplink of some of the devices, sent again through the same precoders."""
        rows = np.flatnonzero(np.isin(self.declared.devices, declared.devices))
        estimate = self.estimate and self.estimate.only(rows.tolist())
        forecast = self.forecast and self.forecast.only(rows)
        return Uplink(declared, None, estimate, self.design.only(rows), payload, None, forecast)


@dataclass(frozen=True)
class Audit:
    """An audit's captures, and why it was called. The arrays have an entry for each sender.

    Attributes:
        bits_per_symbol: Of its QAM.
        groups: The group that it answered in, from 0; -1 if it was not asked.
        suspects: It was picked for a cause, and not drawn or asked with all.
        unanswered: It was silent or sent no code, and the radios were not to blame.
    """

    reason: str
    bits_per_symbol: IntArray
    bursts: tuple[FrameCapture, ...]
    groups: IntArray
    suspects: BoolArray
    unanswered: BoolArray

    def by_group(self, senders: IntArray) -> list[tuple[list[int], list[FrameCapture]]]:
        """Return each group's devices and its bursts, given the payload's senders."""
        groups = (senders[self.groups == n].tolist() for n in range(self.groups.max() + 1))
        return [(own, [one for one in self.bursts if one.senders[0] in own]) for own in groups]


@dataclass(frozen=True)
class Truth:
    """What a real base station could not know. It serves scoring alone.

    Attributes:
        symbols: Each sender's payload before its amplitude and beamformer.
        levels: The grid levels with which each sender answers an audit.
        updates: Each sender's change to the model, before rounding.
        memories: What each device's attack keeps for the next round, by device.
        channel: The software channel's links and offsets.
        ideal_memories: What the error-free twin's server optimiser keeps for the next round.
    """

    ideal_model: ModelState | None
    ideal_scores: Scores
    symbols: ComplexArray | None
    levels: IntArray | None
    updates: RealArray | None
    memories: dict[int, Memories]
    channel: dict[str, NDArray[Any]]
    ideal_memories: Memories = field(default_factory=dict)


@dataclass(frozen=True)
class ChannelHistory:
    """What the base station has learnt of the channel in earlier rounds.

    Attributes:
        echoes: The pilots have shown multipath, so it works subcarrier by subcarrier.
        slow, motion: By device, what is slow in its channel, and how the rest moves.
        visited: The last round in which each configuration was sounded.
        link: The whitening and the back-offs through which those channels were seen.
    """

    echoes: bool = False
    slow: dict[int, QuasiStaticChannel] = field(default_factory=dict)
    motion: dict[int, Motion] = field(default_factory=dict)
    visited: IntArray | None = None
    link: LinkState = field(default_factory=LinkState)

    def under(self, link: LinkState, rx: int) -> "ChannelHistory":
        """Return the history as it would have been seen through another state of the link."""
        slow, motion = dict(self.slow), dict(self.motion)
        for device in slow.keys() | motion.keys():
            if (change := link.change_since(self.link, device, rx)) is None:
                continue
            if device in slow:
                slow[device] = slow[device].mixed(change)
            if device in motion:
                motion[device] = motion[device].scaled(float(np.sum(np.abs(change) ** 2)) / rx)
        return replace(self, slow=slow, motion=motion, link=link)


@dataclass(frozen=True)
class ServerState:
    """All that the base station hands from one round to the next."""

    model: ModelState
    reputations: tuple[Reputation, ...]
    memories: Memories = field(default_factory=dict)
    known: ChannelHistory = field(default_factory=ChannelHistory)


@dataclass(frozen=True)
class Round:
    """One round, whole.

    Attributes:
        own_task: The model and data were the user's, so the configuration cannot rebuild them.
        uplink: None if no payload was received.
        repeat: The payload once more, from the devices that were not flagged.
        traits: Of the scheme. A file holds them, as a scheme of the user's cannot be asked.
        inputs: A digest of the data, of each file and of each user's stage that the run took in.
        constellations: For each audited device, the rows of `dsp.receive.constellations`.
        radios: The front end's settings and the measured clock offsets.
        trusted: What the trusted examples answered the rule; None if they were not asked.
        codec: The mapping of its payload, if it had one.
        has_iq: False if `record.iq` left the captures out of its file.
        gradient_norm: What screening took the norm of one example's gradient to be. None if
            the devices trained in their own way.
        sums: The first few hundred symbols of the sum, to be drawn: as "received", as rebuilt from
            the "audited" updates if all were decoded, and as they "truly" were if that is known.
    """

    config: Config
    panel: Panel
    own_task: bool
    before: ServerState
    after: ServerState
    uplink: Uplink | None
    audit: Audit | None
    repeat: Uplink | None
    result: RoundResult
    truth: Truth | None
    inputs: dict[str, str] = field(default_factory=dict)
    constellations: dict[int, NDArray[np.complex64]] = field(default_factory=dict)
    radios: dict[str, Any] = field(default_factory=dict)
    stage_s: dict[str, float] = field(default_factory=dict)
    trusted: dict[str, Any] | None = None
    gradient_norm: float | None = 1.0
    codec: Codec | None = None
    has_iq: bool = True
    traits: SchemeTraits = SchemeTraits()
    sums: dict[str, NDArray[np.complex64]] = field(default_factory=dict)
