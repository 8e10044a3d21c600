"""All devices send at once and in phase, so that the air adds their symbols.

design the phases -> set the RIS -> for each part: (probe -> design the precoders -> transmit)
                  -> receive
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...messages.findings import Code
from ...messages.records import Declarations, Uplink
from ...schemes.inversion import weight_present
from ...schemes.scheme import Scheme
from ..context import RoundContext
from ..csi.estimator import Csi
from ..notes import Notes, SkippedError
from ..radio.interface import AirInterface, RisSetting
from ..receiver.coherent import CoherentReceiver, Reception
from .access import Delivery, MultipleAccess
from .power_control import for_weighted_mean
from .precoding import Aimed, Configured, Precoder


def _with_gaps_filled(received: Reception, context: RoundContext) -> Reception:
    """With whole models, take a device that was silent on a subcarrier to have changed nothing.

    To scale the others up, as for updates, would raise noise that is large beside the change, and
    would leave a hole in the model where nobody sent.
    """
    uplink, codec = received.uplink, context.codec
    parts = enumerate(uplink.parts)
    present = np.concatenate([weight_present(one, codec.part_symbols(n)) for n, one in parts])
    if not present.all():
        context.log.note_once(Code.NOBODY_SENT(share=np.mean(present == 0)))
    if not isinstance(context.base, np.ndarray):
        return received
    unchanged = codec.unrounded(context.base) / (uplink.declared.unit * received.correction)
    return replace(received, total=present * received.total + (1 - present) * unchanged)


@dataclass(frozen=True)
class CoherentAccess(MultipleAccess):
    """See `MultipleAccess`.

    Attributes:
        power_control: Gives some devices their amplitudes.
    """

    scheme: Scheme
    power_control: Callable[[Sequence[int], RoundContext], Declarations]
    precoder: Precoder
    receiver: CoherentReceiver

    def deliver(
        self, radio: AirInterface, csi: Csi, notes: Notes, context: RoundContext
    ) -> Delivery:
        configured, notes = self.precoder.configure(radio, csi, notes, context)
        declared = self.power_control(csi.devices, context)

        def send(part: int, earlier: list[Uplink], notes: Notes) -> tuple[Uplink, Notes]:
            aimed, notes = self.precoder.aim(radio, csi.devices, configured, part, notes, context)
            with context.log.timed("transmit"):
                wanted = earlier[0].declared if earlier else declared
                wanted, aimed, notes = self._by_scheme(wanted, aimed, csi, notes, first=not part)
                sent = radio.send_payload(wanted, aimed.design, part, aimed.phases)
            uplink = Uplink(sent.declared, None, None, sent.design, sent.capture, *aimed[1:])
            return csi.added_to(uplink), notes

        uplink, notes = self._in_parts(radio, send, notes, context)
        with context.log.timed("aggregate"):
            received = self.receiver.receive(uplink, context.codec, radio.link.conditions.noise)
        if self.scheme.traits.inverting:
            received = _with_gaps_filled(received, context)
        return Delivery(received, notes)

    def repeat(
        self, radio: AirInterface, first: Delivery, rows: list[int], context: RoundContext
    ) -> Delivery | None:
        last = first.received.uplink.parts[-1]
        devices, was = last.declared.devices[rows].tolist(), last.design
        declared = for_weighted_mean(devices, context)
        ris = RisSetting(was.phases, was.reflection, was.sequence)
        configured = Configured(ris, was.only(rows))

        def send(part: int, _earlier: list[Uplink], notes: Notes) -> tuple[Uplink, Notes]:
            aimed, notes = self.precoder.aim(
                radio, devices, configured, part, notes, context, False
            )
            sent = radio.send_payload(declared, aimed.design, part, aimed.phases)
            again = last.repeated(sent.declared, sent.capture)
            forecast = aimed.forecast or again.forecast
            return replace(again, design=sent.design, probes=aimed.probes, forecast=forecast), notes

        def deliver() -> Delivery:
            uplink, notes = self._in_parts(radio, send, first.notes, context)
            return Delivery(self.receiver.receive(uplink, context.codec), notes)

        with context.log.timed("repeat"):
            return radio.send_again(last, devices, deliver)

    def _in_parts(
        self,
        radio: AirInterface,
        send: Callable[[int, list[Uplink], Notes], tuple[Uplink, Notes]],
        notes: Notes,
        context: RoundContext,
    ) -> tuple[Uplink, Notes]:
        """Send each part in turn, given its number and those before it."""
        parts: list[Uplink] = []
        for part in range(context.codec.parts):
            work = partial(send, part, parts, notes)
            uplink, notes = radio.promptly(work, self.precoder.probes(radio))
            parts.append(uplink)
        return replace(parts[0], later=tuple(parts[1:])), notes

    def _by_scheme(
        self, declared: Declarations, aimed: Aimed, csi: Csi, notes: Notes, first: bool
    ) -> tuple[Declarations, Aimed, Notes]:
        """Let the scheme put its own amplitudes and precoders in place of the design's."""
        design = aimed.design
        if not self.scheme.traits.audited:  # It has no SIC constraints to hold.
            design = replace(design, feasible=None)
        if self.scheme.precode is not None:
            H, _ = self.precoder.channels(csi, aimed)
            declared, design, kept = self.scheme.precode(declared, design, H, notes.memories, first)
            notes = replace(notes, memories=kept)
            if not declared.amplitudes.any():
                raise SkippedError(notes.with_findings(Code.ALL_TRUNCATED()))
        return declared, aimed._replace(design=design), notes
