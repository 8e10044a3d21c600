"""The receiver for a non-coherent payload: each antenna's symbols, and the noise."""

from dataclasses import dataclass

import numpy as np

from ....dsp.arrays import ComplexArray
from ....dsp.receive.noncoherent import unequalised
from ....dsp.waveform.payload import Codec
from ...messages.findings import RoundLog
from ...messages.records import Uplink
from ...schemes.received import Received
from .output import ReceiverOutput, check_all_heard


@dataclass(frozen=True)
class _PlainAntennas:
    """See `Antennas`."""

    data: ComplexArray
    covariance: ComplexArray

    def symbols(self) -> ComplexArray:
        return self.data

    def noise(self) -> ComplexArray:
        return self.covariance

    def gains(self) -> None:
        return None

    def symbol_gains(self) -> None:
        return None


@dataclass(frozen=True, kw_only=True)
class NoncoherentReception(ReceiverOutput):
    """A payload with no estimate of the channels or of the sum."""

    antennas: _PlainAntennas

    def received(self, log: RoundLog) -> Received:
        return self._received(self.antennas)


def receive_noncoherently(uplink: Uplink, codec: Codec) -> NoncoherentReception:
    """Receive a payload, and give each device's SNR in its last part.

    Raises:
        FrameError: A frame is missing or damaged, or a device is not in it.
    """
    devices, symbols, noises = uplink.declared.devices.tolist(), [], []
    for number, part in enumerate(uplink.parts):
        found = unequalised(np.asarray(part.payload.iq), part.payload.frame, devices)
        check_all_heard(devices, found.snrs)
        symbols.append(found.symbols[:, : codec.part_symbols(number)])
        noises.append(found.noise)
    data = np.concatenate(symbols, axis=1, dtype=complex)
    antennas = _PlainAntennas(data, np.diag(np.mean(noises, axis=0)).astype(complex))
    return NoncoherentReception(uplink, codec, found.snrs, antennas=antennas)
