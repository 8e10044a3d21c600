"""The samples that a device builds on command."""

import numpy as np

from ...dsp.arrays import ComplexArray
from ...dsp.channel.sounding import pilot_burst
from ...dsp.coding import Encoder, Message
from ...dsp.sync.multiuser import signature
from ...dsp.sync.offsets import beacon
from ...dsp.waveform.frame import WIDTH, Frame, beamformed, modulate
from ..messages.commands import (
    Load,
    LoadBackedOff,
    LoadBeacon,
    LoadLongBeacon,
    LoadPayload,
    LoadPilots,
    LoadProbe,
    LoadRetransmission,
)
from .update import Update


class Modulator:
    """Builds one device's bursts. Without an update it can build only pilots."""

    def __init__(self, number: int, antennas: int, update: Update | None = None) -> None:
        self._number, self._antennas, self.update = number, antennas, update
        self._encoders: dict[tuple[Message, int], Encoder] = {}
        self._pilots: dict[Frame, ComplexArray] = {}

    def samples(self, command: Load) -> ComplexArray:
        """Return a burst, shape (tx, n)."""
        if isinstance(command, LoadBackedOff):
            return self.samples(command.load) * np.float32(10 ** (-command.back_off_db / 20))
        if isinstance(command, LoadBeacon):
            factor = command.factor if isinstance(command, LoadLongBeacon) else 1
            beam = np.eye(self._antennas, dtype=np.float32)[command.antenna]
            return np.outer(beam, signature(self._number) if command.signature else beacon(factor))
        if isinstance(command, LoadPilots):
            if command.frame not in self._pilots:
                self._pilots[command.frame] = pilot_burst(
                    command.frame, self._number, self._antennas
                )
            once = self._pilots[command.frame]
            return np.tile(once, command.repeats) if command.repeats > 1 else once
        if isinstance(command, LoadProbe):
            return np.outer(command.beam, modulate(command.frame, command.stream))
        update, frame = self.update, command.frame
        assert update is not None, "a payload or an audit comes only after training"
        if isinstance(command, LoadPayload):
            symbols = update.symbols[update.codec.span(command.part)]
            if isinstance(command, LoadRetransmission):
                places = (WIDTH * command.rows[:, None] + np.arange(WIDTH)).ravel()
                symbols = symbols.take(places, mode="clip") * (places < len(symbols))
            beam, data = command.beam, np.float32(command.amplitude) * symbols
            return np.float32(update.boost) * beamformed(frame, self._number, beam, data)
        if (key := (command.message, command.part)) not in self._encoders:
            bits = update.codec.to_bits(update.levels, command.part)
            self._encoders = {key: Encoder(command.message, bits)}
        data = self._encoders[key].symbols(command.first, frame.capacity)
        return beamformed(frame, self._number, command.beam, data)
