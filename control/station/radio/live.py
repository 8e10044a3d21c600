"""A round's use of real or simulated radios, and of the RIS."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from ....dsp.arrays import ComplexArray, IntArray, RealArray
from ....dsp.channel.link_snr import PilotSnrs
from ....dsp.coding import Message
from ....dsp.receive.sic import Canceller, FixedCombiner
from ....dsp.sync.detection import FrameError, NoFrameError
from ....dsp.waveform.frame import Frame
from ....firmware_ris import RisError
from ....hil.settings import Radios
from ...messages.commands import LoadPayload, LoadPilots, LoadRedundancy
from ...messages.findings import Code, Finding
from ...messages.link import LinkState
from ...messages.records import Declarations, FrameCapture, Probes, SentDesign, Sounding, Uplink
from ...messages.stored import Spool
from ..context import RoundContext
from ..link.frames import FrameLayout
from ..link.limits import check_payload, check_sounding, longest_pilots
from ..link.retry import MOST_HOLD_UPS, Attempts, HeldUpError, retry
from ..link.ris import Surface
from ..sync.synchroniser import Synchroniser
from .adaptation import LinkAdaptation
from .dtx import DtxDetector
from .harq import HarqResult, run_harq
from .interface import (
    Acquisition,
    AuditPlan,
    Phases,
    Result,
    RisSetting,
    SentPayload,
    SoundingSchedule,
)
from .pilot_length import WeakPilotsError
from .retransmission import with_retransmissions
from .sounding import MultipathError, Sounder

_HOLD_UP_S = 0.1
_PROBE_SECTIONS = 4


@dataclass(frozen=True)
class Equipment:
    """What stays from round to round.

    Attributes:
        patterns: Settings of the RIS under which devices are found. Each attempt takes another.
        scratch: The folder in which the captures of a payload with several parts wait.
        senses: The band and the amplifiers are measured.
    """

    sync: Synchroniser
    ris: Surface
    sounder: Sounder
    frames: FrameLayout
    patterns: ComplexArray
    radios: Radios
    scratch: Path | None
    senses: bool

    @contextmanager
    def open(self, context: RoundContext) -> Iterator["LiveRadio"]:
        """Yield the radio for one round, and leave every transmitter muted."""
        self.sync.air.air_s = 0.0
        try:
            yield LiveRadio(self, context)
        finally:
            self.sync.stop()


class LiveRadio:
    """See `AirInterface`, which describes the public methods."""

    def __init__(self, equipment: Equipment, context: RoundContext) -> None:
        self._equipment, self._sync, self._ris = equipment, equipment.sync, equipment.ris
        self._index, self._codec, self._log = context.index, context.codec, context.log
        self._attempts = Attempts(equipment.radios.retries, self._reset, context.log)
        self._dtx, self._spool = DtxDetector(), Spool(equipment.scratch)
        self._sync.wideband = equipment.frames.wideband or context.state.known.echoes
        before, tx = context.state.known.link, equipment.sounder.tx
        self._adaptation = LinkAdaptation(
            self._sync, equipment.radios, before, tx, equipment.senses
        )
        self._pilots, self._sounded, self._unheard = self._adaptation.pilots, False, False

    @property
    def wideband(self) -> bool:
        return self._sync.wideband

    @property
    def tracks_cfo(self) -> bool:
        return self._sync.tracks_cfo

    @property
    def fault(self) -> Exception | None:
        return self._attempts.fault

    @property
    def link(self) -> LinkState:
        return self._adaptation.state

    def attempt(self, work: Callable[[], Result]) -> Result | None:
        def once(failures: int) -> Result:
            self._adaptation.begin(again=failures > 0)
            try:
                return work()
            except FrameError as error:
                self._unheard = isinstance(error, NoFrameError) or bool(error.streams)
                raise self._adaptation.explained(error) from None

        return self._attempts.until_done(once)

    def acquire(self, devices: Sequence[int]) -> Acquisition:
        if self._ris.revive():
            self._log.note(Code.RIS_RESTARTED())
        attempt, patterns = self._attempts.number, self._equipment.patterns
        self._ris.load(patterns[[attempt % len(patterns)]])
        reflection, self._dtx = self._ris.step(0), DtxDetector()
        allowed = [device for device in devices if device not in self._attempts.barred]
        if not (found := self._sync.acquire(self._index, attempt, allowed)):
            raise NoFrameError(
                "found no frame from any device; check the cables, gains and frequency"
            )
        self._adaptation.back_off(found, self._index)
        if self._unheard and not self._sounded:  # Nothing has measured the pilots' SNR.
            self._find_pilot_length(found, patterns[[attempt % len(patterns)]])
        missing = [Code.UNHEARD(device) for device in devices if device not in found]
        return Acquisition(found, reflection, (*self._sync.findings(), *missing))

    def sound(
        self, devices: Sequence[int], needed: SoundingSchedule, whole: SoundingSchedule
    ) -> Sounding | None:
        sounder, place = self._equipment.sounder, (self._index, self._attempts.number)
        self._sounded = True

        def once(_failures: int) -> Sounding:
            frame = self._frames.pilots(devices)
            check_sounding(frame, len(whole.patterns), sounder.rx)
            sound = partial(sounder.sound, frame, devices, needed, whole, place)
            return self._sync.air.at_one_gain(partial(sound, self._log, self._pilots))

        def lengthen(_error: WeakPilotsError, _count: int) -> None:
            self._find_pilot_length(devices, whole.patterns)

        try:
            return retry(once, WeakPilotsError, lengthen)
        except MultipathError:
            self._sync.wideband = True
            self._sync.lock()
            return None

    def configure(self, phases: RealArray, codes: IntArray | None) -> RisSetting:
        return RisSetting(phases, *self._ris.apply(phases, codes))

    def verify_ris(self) -> None:
        self._ris.verify()

    def promptly(self, work: Callable[[], Result], probed: bool) -> Result:
        air = self._sync.air

        def timed() -> Result:
            air.time_waits()
            return work()

        def once(hold_ups: int) -> Result:
            result = air.at_one_gain(timed)
            lost_s = float(np.ptp(air.waits_s or [0]))
            if lost_s >= _HOLD_UP_S and (probed or self._sync.steers):
                if hold_ups < MOST_HOLD_UPS:
                    raise HeldUpError(lost_s)
                self._log.note(Code.HELD_UP_AGAIN(seconds=lost_s))
            return result

        def recover(held_up: HeldUpError, _count: int) -> None:
            self._log.note(Code.HELD_UP(seconds=held_up.args[0]))

        result = retry(once, HeldUpError, recover)
        if air.doublings:
            self._log.note_once(Code.LONGER_LEAD(factor=2**air.doublings))
        return result

    def probe(self, devices: Sequence[int], count: int, part: int) -> Probes:
        sync = self._sync
        frame = sync.air.band.outlasting(self._frames.pilots(devices, _PROBE_SECTIONS))
        bursts = dict.fromkeys(devices, LoadPilots(frame))
        first = sync.send(bursts)
        sync.retime(first.iq, frame, devices, first.due)
        captures = [first, *(sync.send(bursts) for _ in range(count - 1))]
        iq, times = np.array([one.iq for one in captures]), np.array([one.due for one in captures])
        payload = self._frames.payload(self._codec.part_symbols(), sync.drifts, devices)
        gap = float(np.diff(times).mean()) if len(times) > 1 else frame.samples
        middle = times[-1] + gap + (payload.samples - frame.samples) / 2
        return Probes(frame, iq, times, middle, sync.start, sync.unexpected_cfo)

    def retune(self, probes: Probes, cfos: Mapping[int, float]) -> None:
        half = probes.frame.samples / 2
        self._sync.retune(cfos, probes.times[0] + half, probes.times[-1] + half)

    def send_payload(
        self, declared: Declarations, design: SentDesign, part: int, phases: Phases
    ) -> SentPayload:
        sync, devices = self._sync, declared.devices.tolist()
        combiner = None if phases is Phases.ANY else design.b
        if phases is Phases.ALIGN:
            sync.align(dict(zip(devices, design.a, strict=True)), combiner)
        frame = self._frames.payload(self._codec.part_symbols(part), sync.drifts, devices)
        check_payload(frame, self._equipment.sounder.rx)
        rows = zip(devices, design.a, declared.amplitudes.tolist(), strict=True)
        bursts = {k: LoadPayload(frame, precoder, level, part) for k, precoder, level in rows}
        layout = partial(self._frames.payload, drifts=sync.drifts, senders=devices)
        capture = sync.send_payload(bursts, combiner)
        capture = with_retransmissions(capture, bursts, combiner, sync, layout)
        self._ris.verify()
        return SentPayload(declared, design, self._kept(replace(capture, part=part)))

    def conclude(self, uplink: Uplink, mse: float | None) -> tuple[Finding, ...]:
        return self._adaptation.conclude(uplink, mse)

    def empty_frame(self, devices: Sequence[int]) -> Frame:
        return self._frames.data(1, devices)

    def send_again(
        self, first: Uplink, devices: list[int], work: Callable[[], Result]
    ) -> Result | None:
        def once(failures: int) -> Result | None:
            return work() if self._reachable(first, devices, failures) == devices else None

        return self._attempts.until_done(once, "Sending again without the flagged devices")

    def audit_plan(self, wanted: AuditPlan | None) -> AuditPlan | None:
        return wanted

    def harq(
        self,
        uplink: Uplink,
        sinrs: Mapping[int, float],
        fixed: FixedCombiner | None,
        budget: int,
        what: str,
    ) -> HarqResult:
        def request(
            messages: Mapping[int, Message], frame: Frame, sic: Canceller, part: int
        ) -> FrameCapture | None:
            burst = partial(self._redundancy, uplink, messages, frame, sic, part)
            return self._attempts.until_done(burst, what)

        layout = partial(self._frames.data, senders=sorted(sinrs))
        return run_harq(sinrs, fixed, self._codec, budget, request, layout)

    def unanswered(self, groups: Sequence[HarqResult]) -> list[int]:
        return self._dtx.unanswered(groups)

    @property
    def _frames(self) -> FrameLayout:
        frames = self._equipment.frames
        return replace(frames, wideband=self.wideband, pilot_factor=self._pilots.factor)

    def _find_pilot_length(self, devices: Sequence[int], patterns: ComplexArray) -> None:
        sounder = self._equipment.sounder
        usual = self._equipment.frames.pilots(devices)

        def look() -> PilotSnrs:
            return sounder.pilot_snrs(self._frames.pilots(devices), devices, patterns)

        most = longest_pilots(usual, max(len(patterns), 4), sounder.rx)
        self._pilots.search(partial(self._sync.air.at_one_gain, look), devices, most)

    def _reset(self, fault: Exception) -> None:
        self._sync.stop()
        if isinstance(fault, RisError):
            self._ris.pause()

    def _kept(self, capture: FrameCapture) -> FrameCapture:
        """Return a capture to hold on to. One of many waits on disk."""
        if self._codec.parts == 1:
            return capture
        resent = tuple(map(self._kept, capture.resent))
        return replace(capture, iq=self._spool.keep(np.asarray(capture.iq)), resent=resent)

    def _reachable(self, uplink: Uplink, devices: Sequence[int], failures: int) -> list[int]:
        """Return those of some devices that can send. After a fault the loop is closed again."""
        if failures:  # All are found again, as others may be asked next.
            senders = uplink.declared.devices.tolist()
            found = self._sync.acquire(self._index, self._attempts.number, senders)
            devices = [device for device in devices if device in found]
        return [device for device in devices if self._sync.reaches(device)]

    def _redundancy(
        self,
        uplink: Uplink,
        messages: Mapping[int, Message],
        frame: Frame,
        sic: Canceller,
        part: int,
        failures: int,
    ) -> FrameCapture | None:
        """Capture one burst of coded symbols, and add it to the canceller."""
        if not (senders := self._reachable(uplink, list(messages), failures)):
            return None
        precoders = dict(zip(uplink.declared.devices.tolist(), uplink.design.a, strict=True))
        bursts = {
            k: LoadRedundancy(frame, precoders[k], messages[k], sic.position, part) for k in senders
        }
        capture = replace(self._sync.record(frame, self._sync.send(bursts), senders), part=part)
        found = self._dtx.follow(capture, uplink, self._sync.drifts, self._attempts.has_spare)
        if found is None:
            return None
        sic.add(found)
        return self._kept(capture)
