"""The bursts that carry updates: the payload, an audit's redundancy, and a repeat."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...dsp.arrays import ComplexArray
from ...dsp.coding import Message
from ...dsp.receive.sic import Canceller, FixedCombiner, stage_sinrs
from ...dsp.waveform.frame import Frame
from ..config.random_streams import RandomStream
from ..messages.commands import LoadPayload, LoadRedundancy
from ..messages.records import Declarations, FrameCapture, Repeat, Uplink
from .attendance import Attendance
from .audit import Answers, Recovery, Request, conduct
from .frames import data_frame, payload_frame
from .link import Link
from .pieces import send_in_pieces
from .receiver import Reception, assign_amplitudes, receive_repeat
from .retries import Retries
from .sample import Sample, audit_chance, in_groups
from .surface import Surface
from .turn import Turn
from .verdict import Verdict

MAX_CAPTURE_BYTES = 2 << 30  # For the sounding, and for each part of the payload and the audit.


def send_payload(
    link: Link,
    ris: Surface,
    turn: Turn,
    declared: Declarations,
    a: ComplexArray,
    b: ComplexArray,
    part: int,
) -> FrameCapture:
    """Have the devices send one part of their updates at once, through the rows of `a`."""
    count, devices = turn.codec.part_symbols(part), declared.devices.tolist()
    frame = payload_frame(turn.config, count, link.drifts, turn.wideband, devices)
    rows = zip(devices, a, declared.amplitudes.tolist(), strict=True)
    bursts = {device: LoadPayload(frame, beam, amplitude, part) for device, beam, amplitude in rows}
    if link.steered:
        capture = send_in_pieces(link, turn.config, bursts, b)
    else:
        capture = FrameCapture(frame, link.send(bursts, combiner=b)[0], declared.devices)
    ris.verify()
    return turn.kept(replace(capture, part=part))


@dataclass(frozen=True)
class LiveFollowUp:
    """Asks the devices for more. After a fault the loop is closed again, and the payload stands."""

    link: Link
    ris: Surface
    retries: Retries
    turn: Turn

    def _reachable(self, uplink: Uplink, devices: Sequence[int], stopped: bool) -> list[int]:
        if stopped:  # All are found again, as others may be asked next.
            senders = uplink.declared.devices.tolist()
            found = self.link.open(self.turn.index, self.retries.number, senders)
            devices = [device for device in devices if device in found]
        return [device for device in devices if self.link.reaches(device)]

    def by_chance(self) -> bool:
        """See `FollowUp.by_chance`."""
        draw = audit_chance(self.turn, RandomStream.AUDIT).random()
        return draw < self.turn.config.audit.probability

    def _request(self, uplink: Uplink, attendance: Attendance) -> Request:
        retries, digital = self.retries, self.turn.config.payload.scheme == "digital"
        beams = dict(zip(uplink.declared.devices.tolist(), uplink.beams.a, strict=True))

        def request(
            coded: Mapping[int, Message], frame: Frame, sic: Canceller, part: int
        ) -> FrameCapture | None:
            def burst(stopped: bool) -> FrameCapture | None:
                senders = self._reachable(uplink, list(coded), stopped)
                if not senders:
                    return None
                bursts = {
                    n: LoadRedundancy(frame, beams[n], coded[n], sic.position, part)
                    for n in senders
                }
                capture = FrameCapture(
                    frame, self.link.send(bursts)[0], np.array(senders), part=part
                )
                spare = retries.number < self.turn.config.radios.retries
                found = attendance.call(capture, uplink, self.link.drifts, spare)
                if found is None:
                    return None
                sic.add(found)
                return self.turn.kept(capture)

            return retries.until_done(burst, "A coded burst" if digital else "An audit burst")

        return request

    def decode(
        self,
        uplink: Uplink,
        sinrs: Mapping[int, float],
        fixed: FixedCombiner | None,
        budget: int,
        attendance: Attendance,
    ) -> Answers:
        """Have a group send coded updates through an uplink's beams; see `audit.conduct`."""
        turn, wideband = self.turn, uplink.payload.frame.wideband
        layout = partial(data_frame, turn.config, wideband=wideband, devices=sorted(sinrs))
        return conduct(sinrs, fixed, turn.codec, budget, self._request(uplink, attendance), layout)

    def _budget(self, heard: Reception) -> tuple[int, str]:
        asked, payload = self.turn.config.audit.budget_payloads, heard.uplink.payload
        limits = {
            f"audit.budget_payloads = {asked:g}": round(asked * heard.codec.symbol_count),
            f"the limit of {MAX_CAPTURE_BYTES / 2**30:g} GiB of IQ for an audit": (
                MAX_CAPTURE_BYTES
                * heard.codec.parts
                * payload.frame.capacity
                // (8 * payload.iq.size)
            ),
        }
        return min(zip(limits.values(), limits, strict=True))

    def audit(self, heard: Reception, reason: str | None, verdict: Verdict) -> Recovery | None:
        """See `FollowUp.audit`."""
        if reason is None:
            return None
        (left, limit), attendance, groups = self._budget(heard), Attendance(), list[Answers]()
        with self.turn.timed("audit"):
            sample, last = Sample.of(self.turn, heard, verdict), heard.uplink.parts[-1]
            wanted_db = self.turn.config.design.min_sinr_db
            for group in in_groups(heard, sample.suspects + sample.drawn, wanted_db):
                sinrs = stage_sinrs(heard.frame.only(group), heard.fixed)
                groups.append(self.decode(last, sinrs, heard.fixed, left, attendance))
                left -= groups[-1].symbols
        if any(group.cut_short for group in groups):
            self.turn.warnings.append(f"The audit was cut short by {limit}.")
        senders, unanswered = last.declared.devices, attendance.unanswered(groups)
        return Recovery.gathered(reason, senders, groups, unanswered, sample.suspects)

    def repeat(self, heard: Reception, rows: list[int]) -> Reception | None:
        """See `FollowUp.repeat`."""
        config, first, beams = self.turn.config, heard.uplink.declared, heard.uplink.parts[-1].beams
        devices = first.devices[rows].tolist()
        declared = assign_amplitudes(
            devices, first.sizes[rows], first.scales[rows], first.buffers[rows], turn=None
        )

        def aligned(part: int) -> FrameCapture:
            self.link.align(dict(zip(devices, beams.a[rows], strict=True)), beams.b)
            return send_payload(
                self.link, self.ris, self.turn, declared, beams.a[rows], beams.b, part
            )

        def burst(stopped: bool) -> Reception | None:
            if self._reachable(heard.uplink, devices, stopped) != devices:
                return None
            parts = (partial(aligned, part) for part in range(heard.codec.parts))
            payloads = tuple(map(self.link.air.at_one_gain, parts))
            return receive_repeat(heard, Repeat(declared, payloads), self.ris.panel, config)

        with self.turn.timed("repeat"):
            return self.retries.until_done(burst, "Sending again without the flagged devices")
