"""The bursts that carry updates: the payload, an audit's redundancy, and a repeat."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...dsp.arrays import ComplexArray
from ...dsp.coding import Message
from ...dsp.frame import Frame
from ...dsp.sic import Canceller
from ..config.chance import Chance
from ..messages.commands import LoadPayload, LoadRedundancy
from ..messages.records import Audit, Declarations, FrameCapture, Repeat
from .attendance import Attendance
from .audit import Recovery, Request, conduct
from .frames import data_frame, payload_frame
from .link import Link
from .pieces import send_in_pieces
from .receiver import Reception, assign_amplitudes, receive_repeat
from .retries import Retries
from .sample import Sample, audit_chance, in_groups
from .surface import Surface
from .turn import Turn
from .verdict import Verdict

MAX_CAPTURE_BYTES = 2 << 30  # For each of sounding, payload and audit.


def send_payload(
    link: Link, ris: Surface, turn: Turn, declared: Declarations, a: ComplexArray, b: ComplexArray
) -> FrameCapture:
    """Have the devices send their updates at once, through the rows of `a`."""
    count, devices = turn.codec.symbol_count, declared.devices.tolist()
    frame = payload_frame(turn.config, count, link.drifts, turn.wideband, devices)
    rows = zip(devices, a, declared.amplitudes.tolist(), strict=True)
    bursts = {device: LoadPayload(frame, beam, amplitude) for device, beam, amplitude in rows}
    if link.steered:
        capture = send_in_pieces(link, turn.config, bursts, b)
    else:
        capture = FrameCapture(frame, link.send(bursts, combiner=b)[0], declared.devices)
    ris.verify()
    return capture


@dataclass(frozen=True)
class LiveFollowUp:
    """Asks the devices for more. After a fault the loop is closed again, and the payload stands."""

    link: Link
    ris: Surface
    retries: Retries
    turn: Turn

    def _reachable(self, heard: Reception, devices: Sequence[int], stopped: bool) -> list[int]:
        if stopped:  # All are found again, as others may be asked next.
            senders = heard.uplink.declared.devices.tolist()
            found = self.link.open(self.turn.index, self.retries.number, senders)
            devices = [device for device in devices if device in found]
        return [device for device in devices if self.link.reaches(device)]

    def by_chance(self) -> bool:
        """See `FollowUp.by_chance`."""
        draw = audit_chance(self.turn, Chance.AUDIT).random()
        return draw < self.turn.config.audit.probability

    def _request(self, heard: Reception, attendance: Attendance) -> Request:
        uplink, retries = heard.uplink, self.retries
        beams = dict(zip(uplink.declared.devices.tolist(), uplink.beams.a, strict=True))

        def request(
            coded: Mapping[int, Message], frame: Frame, sic: Canceller
        ) -> FrameCapture | None:
            def burst(stopped: bool) -> FrameCapture | None:
                senders = self._reachable(heard, list(coded), stopped)
                if not senders:
                    return None
                bursts = {
                    n: LoadRedundancy(frame, beams[n], coded[n], sic.position) for n in senders
                }
                capture = FrameCapture(frame, self.link.send(bursts)[0], np.array(senders))
                spare = retries.number < self.turn.config.radios.retries
                found = attendance.call(capture, uplink, self.link.drifts, spare)
                if found is None:
                    return None
                sic.add(found)
                return capture

            return retries.until_done(burst, "An audit burst")

        return request

    def _budget(self, heard: Reception) -> tuple[int, str]:
        asked, payload = self.turn.config.audit.budget_payloads, heard.uplink.payload
        limits = {
            f"audit.budget_payloads = {asked:g}": round(asked * heard.codec.symbol_count),
            f"the limit of {MAX_CAPTURE_BYTES / 2**30:g} GiB of IQ for an audit": (
                MAX_CAPTURE_BYTES * payload.frame.capacity // payload.iq.nbytes
            ),
        }
        return min(zip(limits.values(), limits, strict=True))

    def audit(self, heard: Reception, reason: str | None, verdict: Verdict) -> Recovery | None:
        """See `FollowUp.audit`."""
        if reason is None:
            return None
        config, wideband, attendance = self.turn.config, heard.frame.frame.wideband, Attendance()
        (left, limit), request, parts = self._budget(heard), self._request(heard, attendance), []
        with self.turn.timed("audit"):
            sample = Sample.of(self.turn, heard, verdict)
            groups = in_groups(heard, sample.suspects + sample.drawn, config.design.min_sinr_db)
            for group in groups:
                layout = partial(data_frame, config, wideband=wideband, devices=group)
                own = heard.frame.only(group)
                parts.append(conduct(own, heard.fixed, heard.codec, left, request, layout))
                left -= parts[-1].symbols
        if any(part.cut_short for part in parts):
            self.turn.warnings.append(f"The audit was cut short by {limit}.")
        senders = heard.uplink.declared.devices
        bits, labels = np.full(len(senders), 2), np.full(len(senders), -1)
        for label, part in enumerate(parts):
            rows = np.isin(senders, list(part.bits_per_symbol))
            bits[rows], labels[rows] = list(part.bits_per_symbol.values()), label
        bursts = tuple(burst for part in parts for burst in part.bursts)
        marks = (np.isin(senders, one) for one in (sample.suspects, attendance.unanswered(parts)))
        return Recovery.of(Audit(reason, bits, bursts, labels, *marks), parts)

    def repeat(self, heard: Reception, rows: list[int]) -> Reception | None:
        """See `FollowUp.repeat`."""
        config, first, beams = self.turn.config, heard.uplink.declared, heard.uplink.beams
        devices = first.devices[rows].tolist()
        declared = assign_amplitudes(
            devices, first.sizes[rows], first.scales[rows], first.buffers[rows], turn=None
        )

        def aligned() -> FrameCapture:
            self.link.align(dict(zip(devices, beams.a[rows], strict=True)), beams.b)
            return send_payload(self.link, self.ris, self.turn, declared, beams.a[rows], beams.b)

        def burst(stopped: bool) -> Reception | None:
            if self._reachable(heard, devices, stopped) != devices:
                return None
            payload = self.link.air.at_one_gain(aligned)
            return receive_repeat(heard, Repeat(declared, payload), self.ris.panel, config)

        with self.turn.timed("repeat"):
            return self.retries.until_done(burst, "Sending again without the flagged devices")
