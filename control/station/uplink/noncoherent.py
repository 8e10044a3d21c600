"""All devices send at once and at full power, with no knowledge of the channel or of their phase.

Each uses its first antenna. The RIS keeps the setting under which the devices were found.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...messages.records import SentDesign, Uplink
from ..context import RoundContext
from ..csi.estimator import Csi
from ..notes import Notes
from ..radio.interface import AirInterface, Phases
from ..receiver.noncoherent import receive_noncoherently
from .access import Delivery, MultipleAccess
from .power_control import at_full_power


@dataclass(frozen=True)
class NoncoherentAccess(MultipleAccess):
    """See `MultipleAccess`."""

    rx: int
    tx: int

    def deliver(
        self, radio: AirInterface, csi: Csi, notes: Notes, context: RoundContext
    ) -> Delivery:
        declared, count = at_full_power(csi.devices, context), len(csi.devices)
        design = SentDesign(
            a=np.tile(np.eye(self.tx, dtype=complex)[0], (count, 1)),
            b=np.zeros(self.rx, complex),
            f=np.zeros(self.rx, complex),
            phases=np.angle(csi.reflection) % (2 * np.pi),
            order=np.arange(count),
            feasible=None,
            reflection=csi.reflection,
            sequence=0,
        )
        parts = []
        with context.log.timed("transmit"):
            for part in range(context.codec.parts):
                send = partial(radio.send_payload, declared, design, part, Phases.ANY)
                sent = radio.promptly(send, probed=False)
                parts.append(Uplink(sent.declared, None, None, sent.design, sent.capture))
        with context.log.timed("aggregate"):
            uplink = replace(parts[0], later=tuple(parts[1:]))
            return Delivery(receive_noncoherently(uplink, context.codec), notes)
