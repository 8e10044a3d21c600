"""The receiver for a non-coherent payload: each antenna's symbols, and the noise."""

from dataclasses import dataclass

import numpy as np

from ....dsp.arrays import ComplexArray
from ....dsp.receive.noncoherent import Unequalised, unequalised
from ....dsp.waveform.frame import WIDTH
from ....dsp.waveform.payload import Codec
from ...messages.findings import RoundLog
from ...messages.records import FrameCapture, Uplink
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


def _heard(capture: FrameCapture, devices: list[int]) -> Unequalised:
    found = unequalised(np.asarray(capture.iq), capture.frame, devices)
    check_all_heard(devices, found.snrs)
    return found


def receive_noncoherently(uplink: Uplink, codec: Codec) -> NoncoherentReception:
    """Receive a payload, and give each device's SNR in its last part.

    Raises:
        FrameError: A frame is missing or damaged, or a device is not in it.
    """
    devices, symbols, noises = uplink.declared.devices.tolist(), [], []
    for number, part in enumerate(uplink.parts):
        found = _heard(part.payload, devices)
        by_symbol = found.symbols.reshape(len(found.symbols), -1, WIDTH)
        for resent in part.payload.resent:
            rows, places = resent.delivered()
            again = _heard(resent, devices).symbols
            by_symbol[:, rows] = again.reshape(len(again), -1, WIDTH)[:, places]
        symbols.append(by_symbol.reshape(len(by_symbol), -1)[:, : codec.part_symbols(number)])
        noises.append(found.noise)
    data = np.concatenate(symbols, axis=1, dtype=complex)
    antennas = _PlainAntennas(data, np.diag(np.mean(noises, axis=0)).astype(complex))
    return NoncoherentReception(uplink, codec, found.snrs, antennas=antennas)
