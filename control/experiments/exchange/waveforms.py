"""What each device handed to its radio in a round, made again from the round's trace."""

from collections import Counter
from collections.abc import Iterator

from ....dsp.arrays import ComplexArray, IntArray
from ....dsp.coding import Message
from ....dsp.sync.detection import FrameError
from ....dsp.waveform.frame import Frame
from ...device.bursts import Modulator
from ...device.update import Update
from ...messages.commands import LoadBackedOff, LoadFrame, LoadPayload, LoadPilots, LoadRedundancy
from ...messages.records import FrameCapture, Round, Uplink
from ..recorded_round import run_recorded

# A burst's label, its frame and its samples, shape (tx, n).
Wave = tuple[str, Frame, ComplexArray]


def part_name(stage: str, heard: FrameCapture) -> str:
    """Return the name of one part of a payload. The first has none of its own."""
    return f"{stage}-part-{heard.part + 1:03d}" if heard.part else stage


class Transmitters:
    """The devices of a round, as far as its truth or its audit tells what they sent.

    Attributes:
        decoded: The updates come from the audit, as the round has no truth.
        unknown: The senders whose updates are not to be had.
    """

    def __init__(self, played: Round, uplink: Uplink) -> None:
        self._played, self._uplink = played, uplink
        assert played.codec is not None
        self._codec = played.codec
        self._senders: list[int] = uplink.declared.devices.tolist()
        self._updates: dict[int, Update] = {}
        truth = played.truth
        self.decoded = truth is None or truth.symbols is None or truth.levels is None
        if truth and truth.symbols is not None and truth.levels is not None:
            for number, *sent in zip(self._senders, truth.symbols, truth.levels, strict=True):
                attack = played.config.attack.of(number, played.result.round)
                boost = 10 ** (attack.excess_power_db / 20)
                self._updates[number] = Update(self._codec, sent[0], sent[1], boost)
        else:
            for number, levels in self._decode().items():
                self._updates[number] = Update(self._codec, self._codec.symbols(levels), levels)
        self.unknown = [number for number in self._senders if number not in self._updates]

    def _decode(self) -> dict[int, IntArray]:
        played = self._played
        try:
            recovery = run_recorded(played, played.config).recovery if played.audit else None
        except FrameError:
            return {}
        return recovery.decoded if recovery else {}

    def _audit(self, row: int, number: int) -> Iterator[tuple[str, LoadFrame]]:
        if (audit := self._played.audit) is None:
            return
        sent, beam = Counter[int](), self._uplink.parts[-1].design.a[row]
        for place, heard in enumerate(audit.bursts, 1):
            if number in heard.senders:
                bits = self._codec.part_bits(part := heard.part), int(audit.bits_per_symbol[row])
                command = LoadRedundancy(
                    heard.frame, beam, Message(*bits, number), sent[part], part
                )
                yield f"audit burst {place}", command
            if audit.groups[self._senders.index(heard.senders[0])] == audit.groups[row]:
                sent[heard.part] += heard.frame.capacity

    def _commands(self, row: int, number: int) -> Iterator[tuple[str, list[tuple[str, LoadFrame]]]]:
        uplink, repeat = self._uplink, self._played.repeat
        if uplink.sounding is not None:
            yield "sounding", [("sounding", LoadPilots(uplink.sounding.frame))]
        if uplink.probes is not None:
            yield "probes", [("probe", LoadPilots(uplink.probes.frame))]
        if number not in self._updates:
            return
        payloads = [("payload", one) for one in uplink.parts]
        if repeat is not None and number in repeat.declared.devices:
            payloads += [("repeat", one) for one in repeat.parts]
        for stage, sent in payloads:
            if (capture := sent.payload).iq.size:
                own = sent.declared.devices.tolist().index(number)
                precoder, amplitude = sent.design.a[own], sent.declared.amplitudes[own]
                command = LoadPayload(capture.frame, precoder, amplitude, capture.part)
                yield part_name(stage, capture), [(stage, command)]
        if bursts := list(self._audit(row, number)):
            yield "audit", bursts

    def waves(self) -> Iterator[tuple[int, str, list[Wave]]]:
        """Yield a device's number, a stage of the round, and the device's bursts in that stage."""
        tx = self._played.config.scene.tx_antennas
        for row, number in enumerate(self._senders):
            build = Modulator(number, tx, self._updates.get(number)).samples
            back_off_db = self._played.after.known.link.back_off_db(number)
            for stage, commands in self._commands(row, number):
                waves = [
                    (label, one.frame, build(LoadBackedOff(one, back_off_db)))
                    for label, one in commands
                ]
                yield number, stage, waves
