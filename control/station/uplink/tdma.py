"""The devices send coded updates one at a time (TDMA), as in digital FedAvg.

Each has the RIS set for itself, sends at full power through its best precoder, and is asked for
redundancy until its CRC passes, as in an audit. So the mean is exact, but for rounding.
"""

from dataclasses import dataclass, replace

import numpy as np

from ....dsp.arrays import ComplexArray
from ...messages.records import FrameCapture, Uplink
from ..context import RoundContext
from ..csi.estimator import Csi
from ..notes import Notes
from ..radio.harq import Recovery
from ..radio.interface import AirInterface
from ..receiver.output import ReceiverOutput
from .access import Delivery, MultipleAccess
from .power_control import at_full_power
from .precoding import Precoder

_PATIENCE = 80  # The most that one device may send, in lengths of an analog payload.


def _normalised(a: ComplexArray) -> ComplexArray:
    a = a + 1e-30
    return np.asarray(a / np.linalg.norm(a, axis=-1, keepdims=True))


def _effective_snr(H: ComplexArray, a: ComplexArray, noise: float) -> float:
    """Return the flat SNR with the capacity of one device's channels (subcarriers, rx, tx)."""
    snrs = np.linalg.norm(H @ a.reshape(-1, H.shape[-1], 1), axis=(1, 2)) ** 2 / noise
    return float(np.expm1(np.log1p(snrs).mean()))


@dataclass(frozen=True)
class TimeDivision(MultipleAccess):
    """See `MultipleAccess`."""

    precoder: Precoder
    rx: int

    def deliver(
        self, radio: AirInterface, csi: Csi, notes: Notes, context: RoundContext
    ) -> Delivery:
        senders, declared = csi.devices, at_full_power(csi.devices, context)
        no_samples = np.zeros((self.rx, 0), np.complex64)
        payload = FrameCapture(radio.empty_frame(senders), no_samples, declared.devices)
        budget, precoders, groups = _PATIENCE * context.codec.symbol_count, [], []
        for row, device in enumerate(senders):
            own = csi.only(row)
            configured, notes = self.precoder.configure(radio, own, notes, context)
            aimed, notes = self.precoder.aim(radio, [device], configured, 0, notes, context)
            precoders.append(_normalised(aimed.design.a[0]))
            a = np.array(precoders + precoders[-1:] * (len(senders) - len(precoders)))
            design = replace(aimed.design, a=a, order=np.arange(len(senders)), feasible=None)
            uplink = Uplink(declared, None, None, design, payload)
            H, noise = self.precoder.channels(own, aimed)
            expected = {device: _effective_snr(H[:, 0], precoders[-1], noise)}
            with context.log.timed("transmit"):
                groups.append(radio.harq(uplink, expected, None, budget, "A coded burst"))
            radio.verify_ris()
        recovery = Recovery.of("digital", declared.devices, groups, radio.unanswered(groups))
        received = ReceiverOutput(csi.added_to(uplink), context.codec, recovery.sinrs)
        return Delivery(received, notes, recovery)
