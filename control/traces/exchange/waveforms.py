"""What each device handed to its radio in a round, made again from the round's trace."""

from collections.abc import Iterator

import numpy as np

from ....dsp.arrays import ComplexArray, IntArray
from ....dsp.coding import Message
from ....dsp.detection import FrameError
from ....dsp.frame import Frame
from ....dsp.sounding import pilot_burst
from ...round.devices import Answers, Device, codec_for
from ...round.records import Round, Uplink
from ...round.replaying import hear_again

# A burst's label, its frame and its samples, shape (tx, n).
Wave = tuple[str, Frame, ComplexArray]


class Transmitters:
    """The devices of a round, as far as its truth or its audit tells what they sent.

    Attributes:
        decoded: The updates come from the audit, as the round has no truth.
        unknown: The senders whose updates are not to be had.
    """

    def __init__(self, played: Round, uplink: Uplink) -> None:
        self._played, self._uplink = played, uplink
        self._codec = codec_for(played.config, played.before.model, played.result.round)
        self._senders: list[int] = uplink.messages.devices.tolist()
        self._devices: dict[int, Device] = {}
        truth = played.truth
        self.decoded = truth is None or truth.symbols is None or truth.levels is None
        if truth and truth.symbols is not None and truth.levels is not None:
            for number, *sent in zip(self._senders, truth.symbols, truth.levels, strict=True):
                attack = played.config.attack.of(number, played.result.round)
                self._add(number, sent[0], sent[1], 10 ** (attack.excess_power_db / 20))
        else:
            for number, levels in self._decode().items():
                self._add(number, self._codec.symbols(levels), levels, 1.0)
        self.unknown = [number for number in self._senders if number not in self._devices]

    def _add(self, number: int, symbols: ComplexArray, levels: IntArray, boost: float) -> None:
        self._devices[number] = Device(number, 0, 1.0, np.zeros(0), symbols, levels, boost)

    def _decode(self) -> dict[int, IntArray]:
        try:
            hearing = hear_again(self._played, self._played.config) if self._played.audit else None
        except FrameError:
            return {}
        decoded = hearing.canceller.decoded if hearing and hearing.canceller else {}
        return {number: self._codec.from_bits(bits) for number, bits in decoded.items()}

    def _audit(self, row: int, number: int) -> Iterator[Wave]:
        if (audit := self._played.audit) is None:
            return
        answers = Answers(self._devices, {number: self._uplink.beams.a[row]}, self._codec)
        message, first = Message(self._codec.bit_count, int(audit.bits_per_symbol[row]), number), 0
        for place, heard in enumerate(audit.bursts, 1):
            if number in heard.senders:
                burst = answers.burst(number, message, heard.frame, first)
                yield f"audit burst {place}", heard.frame, burst
            first += heard.frame.capacity

    def waves(self) -> Iterator[tuple[int, str, list[Wave]]]:
        """Yield a device's number, a stage of the round, and the device's bursts in that stage."""
        uplink, tx = self._uplink, self._played.config.scene.tx_antennas
        for row, number in enumerate(self._senders):
            if uplink.sounding is not None:
                frame = uplink.sounding.frame
                yield number, "sounding", [("sounding", frame, pilot_burst(frame, number, tx))]
            if number in self._devices:
                frame, amplitude = uplink.payload.frame, uplink.messages.amplitudes[row]
                burst = self._devices[number].payload(frame, uplink.beams.a[row], amplitude)
                yield number, "payload", [("payload", frame, burst)]
                if bursts := list(self._audit(row, number)):
                    yield number, "audit", bursts
