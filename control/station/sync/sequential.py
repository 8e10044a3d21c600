"""One transmitter plays each device in turn, and the captures are added."""

from collections.abc import Mapping

import numpy as np

from ....dsp.arrays import ComplexArray
from ....dsp.channel.pilot_aided import track
from ....dsp.waveform.multipath import path
from ...messages.commands import LoadFrame, LoadPayload
from ..link.exchange import MARGIN, Cue, Heard
from .free_running import FreeRunning
from .synchroniser import Synchroniser


class Sequential(Synchroniser):
    """For a transmitter that shares the receiver's time, frequency and phase."""

    @property
    def steers(self) -> bool:
        return False

    def transmitter_of(self, device: int) -> int:
        return 0

    def send(
        self,
        bursts: Mapping[int, LoadFrame],
        combiner: ComplexArray | None = None,
        cue: Cue | None = None,
    ) -> Heard:
        turns = self.air.together(lambda: [self._exchange({k: one}) for k, one in bursts.items()])
        total = np.zeros_like(turns[0].iq)
        for (device, burst), (iq, *_) in zip(bursts.items(), turns, strict=True):
            total += iq if combiner is None else self._in_phase(iq, device, burst, combiner)
        return Heard(total, turns[0].due, np.logical_or.reduce([one.hit for one in turns]))

    def _in_phase(
        self, iq: ComplexArray, device: int, burst: LoadFrame, combiner: ComplexArray
    ) -> ComplexArray:
        """Return one device's capture, at phase 0 after the combiner."""
        return iq


class SequentialFreeRunning(Sequential, FreeRunning):
    """For a transmitter on its own crystal. Each capture is turned by its own pilots."""

    def align(self, precoders: Mapping[int, ComplexArray], combiner: ComplexArray | None) -> None:
        if not self.wideband:
            super().align(self._first_antennas(), None)

    def _in_phase(
        self, iq: ComplexArray, device: int, burst: LoadFrame, combiner: ComplexArray
    ) -> ComplexArray:
        phase = np.angle(np.vdot(combiner, self._effective_channel(iq, device, burst)))
        return np.asarray(iq * np.complex64(np.exp(-1j * phase)))

    def _effective_channel(self, iq: ComplexArray, device: int, burst: LoadFrame) -> ComplexArray:
        """Return a device's channel through its precoder: (rx,), or (subcarriers, rx)."""
        if not (burst.frame.wideband and isinstance(burst, LoadPayload)):
            return self._measure(iq, burst.frame, [device])[device].channel
        seen = track(iq, burst.frame, [device], burst.beam[None])
        gains = seen.gains[..., 0].mean(axis=0) * np.sqrt(seen.noise) * seen.turn.mean()
        return np.asarray(gains * path(seen.start - MARGIN)[:, None])
