"""The bursts that carry updates: the payload, an audit's redundancy, and a repeat."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...dsp.arrays import ComplexArray
from ...dsp.coding import Message
from ...dsp.frame import Frame
from ...dsp.sic import Canceller
from ..messages.commands import LoadPayload, LoadRedundancy
from ..messages.records import Declarations, FrameCapture, Repeat
from .audit import Recovery, conduct, take
from .frames import payload_frame
from .link import Link
from .pieces import send_in_pieces
from .receiver import Reception, assign_amplitudes, receive_repeat
from .retries import Retries
from .surface import Surface
from .turn import Turn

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

    def _reachable(self, devices: Sequence[int], stopped: bool) -> list[int]:
        if stopped:
            devices = self.link.open(self.turn.index, self.retries.number, devices)
        return [device for device in devices if self.link.reaches(device)]

    def audit(self, heard: Reception, reason: str | None) -> Recovery | None:
        """See `FollowUp.audit`."""
        if reason is None:
            return None
        uplink, asked = heard.uplink, self.turn.config.audit.budget_payloads
        beams = dict(zip(uplink.declared.devices.tolist(), uplink.beams.a, strict=True))

        def request(
            coded: Mapping[int, Message], frame: Frame, sic: Canceller
        ) -> FrameCapture | None:
            def burst(stopped: bool) -> FrameCapture | None:
                senders = self._reachable(list(coded), stopped)
                if not senders:
                    return None
                bursts = {
                    n: LoadRedundancy(frame, beams[n], coded[n], sic.position) for n in senders
                }
                capture = FrameCapture(frame, self.link.send(bursts)[0], np.array(senders))
                take(sic, capture, uplink)
                return capture

            return self.retries.until_done(burst, "An audit burst")

        limits = {
            f"audit.budget_payloads = {asked:g}": round(asked * heard.codec.symbol_count),
            f"the limit of {MAX_CAPTURE_BYTES / 2**30:g} GiB of IQ for an audit": (
                MAX_CAPTURE_BYTES * uplink.payload.frame.capacity // uplink.payload.iq.nbytes
            ),
        }
        limit = min(limits, key=limits.__getitem__)
        with self.turn.timed("audit"):
            found = conduct(reason, heard.frame, heard.fixed, heard.codec, limits[limit], request)
        if found.cut_short:
            self.turn.warnings.append(f"The audit was cut short by {limit}.")
        return found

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
            if self._reachable(devices, stopped) != devices:
                return None
            payload = self.link.air.at_one_gain(aligned)
            return receive_repeat(heard, Repeat(declared, payload), self.ris.panel, config)

        with self.turn.timed("repeat"):
            return self.retries.until_done(burst, "Sending again without the flagged devices")
