"""A round file as a radio. It can give what the live round asked for, and no more."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ....dsp.arrays import IntArray, RealArray
from ....dsp.receive.sic import FixedCombiner
from ....dsp.waveform.frame import Frame
from ...messages.findings import Code, Finding
from ...messages.link import LinkState
from ...messages.records import Audit, Declarations, Probes, SentDesign, Sounding, Uplink
from ..context import RoundContext
from .harq import HarqResult, replay_harq
from .interface import (
    Acquisition,
    AuditPlan,
    Phases,
    Result,
    RisSetting,
    SentPayload,
    SoundingSchedule,
)


class RecordedRadio:
    """See `AirInterface`. Where a round asks for what was not recorded, the log says so."""

    tracks_cfo = False
    fault = None

    def __init__(
        self,
        uplink: Uplink,
        audit: Audit | None,
        repeat: Uplink | None,
        link: LinkState,
        context: RoundContext,
    ) -> None:
        self.link = link
        self._uplink, self._audit, self._repeat = uplink, audit, repeat
        self._codec, self._log = context.codec, context.log
        self._playing = uplink  # Whose probes and payload are asked for next.
        self.wideband = uplink.payload.frame.wideband

    def attempt(self, work: Callable[[], Result]) -> Result:
        return work()

    def acquire(self, devices: Sequence[int]) -> Acquisition:
        return Acquisition(self._uplink.declared.devices.tolist(), self._uplink.design.reflection)

    def sound(
        self, devices: Sequence[int], needed: SoundingSchedule, whole: SoundingSchedule
    ) -> Sounding | None:
        return self._uplink.sounding

    def configure(self, phases: RealArray, codes: IntArray | None) -> RisSetting:
        design = self._uplink.design
        return RisSetting(design.phases, design.reflection, design.sequence)

    def verify_ris(self) -> None:
        """The live round did."""

    def promptly(self, work: Callable[[], Result], probed: bool) -> Result:
        return work()

    def probe(self, devices: Sequence[int], count: int, part: int) -> Probes | None:
        return self._playing.parts[part].probes

    def retune(self, probes: Probes, cfos: Mapping[int, float]) -> None:
        """The capture holds what the live round made of them."""

    def send_payload(
        self, declared: Declarations, design: SentDesign, part: int, phases: Phases
    ) -> SentPayload:
        sent = self._playing.parts[part]
        if not np.allclose(declared.amplitudes, sent.declared.amplitudes, rtol=1e-6, atol=0):
            self._log.note_once(Code.OTHER_AMPLITUDES())
        return SentPayload(sent.declared, sent.design, sent.payload)

    def conclude(self, uplink: Uplink, mse: float | None) -> tuple[Finding, ...]:
        return ()

    def empty_frame(self, devices: Sequence[int]) -> Frame:
        return self._uplink.payload.frame

    def send_again(
        self, first: Uplink, devices: list[int], work: Callable[[], Result]
    ) -> Result | None:
        if self._repeat is None or self._repeat.declared.devices.tolist() != devices:
            self._log.note(Code.WOULD_REPEAT(devices=", ".join(map(str, devices))))
            return None
        self._playing = self._repeat
        return work()

    def audit_plan(self, wanted: AuditPlan | None) -> AuditPlan | None:
        audit, senders = self._audit, self._uplink.declared.devices
        if audit is None:
            if wanted is not None:
                self._log.note(Code.WOULD_AUDIT(reason=wanted.reason))
            return None
        if wanted is None:
            self._log.note(Code.WOULD_NOT_AUDIT())
        groups = [devices for devices, _ in audit.by_group(senders)]
        return AuditPlan(audit.reason, groups, senders[audit.suspects].tolist())

    def harq(
        self,
        uplink: Uplink,
        sinrs: Mapping[int, float],
        fixed: FixedCombiner | None,
        budget: int,
        what: str,
    ) -> HarqResult:
        audit, senders = self._audit, self._uplink.declared.devices.tolist()
        assert audit is not None
        bits = {k: int(audit.bits_per_symbol[senders.index(k)]) for k in sorted(sinrs)}
        bursts = [burst for burst in audit.bursts if burst.senders[0] in bits]
        return replay_harq(bits, bursts, self._uplink.parts[-1], fixed, self._codec)

    def unanswered(self, groups: Sequence[HarqResult]) -> list[int]:
        assert self._audit is not None
        return list(self._uplink.declared.devices[self._audit.unanswered].tolist())
