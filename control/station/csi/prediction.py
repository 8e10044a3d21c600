"""Channel prediction: probes under the chosen phases, carried forward to the payload."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ....dsp.channel.prediction import forecast, in_phase, observed_motion
from ....dsp.channel.sounding import observe
from ....dsp.sync.phase_tracking import common_jitter, follow_phases
from ....dsp.waveform.frame import antenna_streams
from ....dsp.waveform.multipath import denoise
from ...messages.findings import RoundLog
from ...messages.records import ChannelHistory, Forecast, Probes
from ..radio.interface import AirInterface


class Prediction(NamedTuple):
    """Some probes, what they predict, and the history with the motion that they showed."""

    probes: Probes
    forecast: Forecast
    history: ChannelHistory


@dataclass(frozen=True)
class Predictor:
    """Probes, and predicts each device's whole channel.

    Attributes:
        probes: How many come before a payload. Wideband frames always have one.
        free_running: The radios share no reference.
        simultaneous: Each device has a transmitter of its own.
        follows_pilots: The combiner is solved again from the payload's pilots.
    """

    probes: int
    tx: int
    free_running: bool
    simultaneous: bool
    follows_pilots: bool

    def count(self, radio: AirInterface) -> int:
        """Return how many probes come before the next payload."""
        return self.probes or int(radio.wideband)

    def predict(
        self,
        radio: AirInterface,
        devices: Sequence[int],
        history: ChannelHistory,
        part: int,
        log: RoundLog,
    ) -> Prediction | None:
        """Look at the channel just before one part of the payload, if the round has probes."""
        if not (count := self.count(radio)):
            return None
        with log.timed("probe"):
            probes = radio.probe(devices, count, part)
        if probes is None:
            return None
        with log.timed("beams"):
            prediction = self._from_probes(probes, devices, history)
        if (cfos := prediction.forecast.frequency) is not None:
            radio.retune(probes, dict(zip(devices, cfos, strict=True)))
        return prediction

    def _from_probes(
        self, probes: Probes, devices: Sequence[int], history: ChannelHistory
    ) -> Prediction:
        observed = observe(probes.iq, probes.frame, devices, self.tx, probes.start)
        series, times = observed.channels.swapaxes(0, 1), probes.times.astype(float)
        phases_turn = probes.start is not None and (self.free_running or probes.offset)
        steered = phases_turn and self.simultaneous and len(times) > 1
        cfos, walks = follow_phases(series, times) if steered else (None, np.zeros(len(devices)))
        # What the payload's own pilots will turn back need not be predicted, and is no error.
        if phases_turn or self.follows_pilots:
            series = in_phase(series, together=not phases_turn)
        if probes.frame.wideband:
            series, error = denoise(series, observed.variance)
            noises = error.mean(axis=1)
        else:
            series, noises = series[..., None], np.full(len(devices), observed.variance)

        motion, found = dict(history.motion), []
        rows = zip(devices, series, noises.tolist(), walks.tolist(), strict=True)
        for device, seen, noise, walk in rows:
            if len(times) == 1:  # One probe shows no motion.
                found.append((seen[0], noise))
                continue
            motion[device] = observed_motion(seen, times, noise, motion.get(device), walk)
            found.append(forecast(seen, times, probes.payload_at, motion[device]))
        H, variance = map(np.array, zip(*found, strict=True))

        jitter = 0.0
        if probes.start is not None and self.simultaneous:
            streams = antenna_streams(devices, self.tx)
            jitter = common_jitter(probes.iq, probes.frame, probes.start, streams)
        learnt = np.array([motion[device].walk for device in devices]) if steered else None
        ahead = Forecast(np.moveaxis(H, -1, 0), variance, observed.noise, cfos, learnt, jitter)
        return Prediction(probes, ahead, replace(history, motion=motion))
