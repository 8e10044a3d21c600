"""What the receiver gives, under any scheme."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from ....dsp.arrays import ComplexArray
from ....dsp.sync.detection import FrameError
from ....dsp.waveform.payload import Codec
from ...messages.findings import RoundLog
from ...messages.records import Uplink
from ...schemes.received import Antennas, Received


@dataclass(frozen=True)
class ReceiverOutput:
    """A payload once it is in. Rows follow the order of the devices that sent.

    Attributes:
        sinrs: Each device's SINR at its stage of SIC, in decoding order; or its SNR without SIC.
        total: The estimate of the sum of amplitude times symbols, if the scheme has a combiner.
    """

    uplink: Uplink
    codec: Codec
    sinrs: dict[int, float]
    total: ComplexArray | None = None
    mse_predicted: float | None = None

    def _received(self, antennas: Antennas) -> Received:
        """Return what a scheme's `decode` is given, with arrays that it may change."""
        declared = self.uplink.declared
        return Received(
            size=self.codec.values,
            devices=declared.devices.copy(),
            weights=declared.weights,
            scales=declared.scales.copy(),
            sum=None if self.total is None else self.total.copy(),
            unit=declared.unit,
            _antennas=antennas,
        )

    def received(self, log: RoundLog) -> Received:
        """Return the payload as a scheme's `decode` sees it."""
        raise TypeError("devices that send one at a time leave no payload to decode")


def check_all_heard(devices: Sequence[int], heard: Collection[int]) -> None:
    """Raise `FrameError` unless a payload holds the pilots of all these devices."""
    if silent := [device for device in devices if device not in heard]:
        raise FrameError(f"device {silent[0]} is missing from the payload, or out of step", silent)
