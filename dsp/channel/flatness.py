"""Whether a channel is flat enough for flat frames, judged from flat sounding captures."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import ComplexArray
from ..sync.detection import FrameError, find_echoes
from ..waveform.frame import REACH, WIDTH, Frame, antenna_streams, demodulate
from ..waveform.multipath import best_delay, path

_ROWS = 64  # Antennas times bursts; more would add time and no certainty.
_TIMING = np.linspace(-0.1, 0.1, 41)  # The closed loop may leave a device this many samples off.


@dataclass(frozen=True)
class Multipath:
    """The power that one gain for the whole band misses, as a lower confidence bound.

    Attributes:
        over_channel: As a share of the devices' channels' power, each counted alike.
        over_noise: Over the noise of a data symbol, for a mean device at full power.
    """

    over_channel: float
    over_noise: float

    def matter(self, share: float = 0.01) -> bool:
        """Return whether they pass this share of the channel, and show above the noise."""
        return self.over_channel > share and self.over_noise > 0.1


def measure_multipath(iq: ComplexArray, frame: Frame, devices: Sequence[int], tx: int) -> Multipath:
    """Measure the echoes in captures (bursts, rx, n) of flat sounding frames.

    A delay that all devices share is not an echo, and pilots too weak to be found show none.

    Raises:
        ValueError: The frame has one section. It takes two to tell echoes from noise.
    """
    if frame.sections < 2:
        raise ValueError("telling echoes from noise takes 2 pilot sections or more")
    streams = antenna_streams(devices, tx)
    rows = iq[:: -(-len(iq) * iq.shape[1] // _ROWS)].reshape(-1, iq.shape[2])
    try:
        near = find_echoes(rows, frame, streams)
    except FrameError:
        return Multipath(0.0, 0.0)
    start = min(max(near, -REACH), rows.shape[1] - frame.samples + REACH)
    raw = demodulate(rows, frame, start)[0][:, :, frame.rows(streams)].transpose(2, 0, 1, 3)
    subcarriers = frame.slots[frame.rows(streams)] % WIDTH
    by_tone = raw.mean(axis=2) @ np.eye(WIDTH)[subcarriers]
    tried = best_delay(by_tone.reshape(-1, WIDTH)) + _TIMING
    delays = tried[(np.abs(by_tone @ path(-tried).T) ** 2).sum(axis=1).argmax(axis=1)]
    level = raw * np.take_along_axis(path(-delays), subcarriers, axis=1)[:, None, None]

    # Every section has its pilots on the same subcarriers, so echoes recur in `left` and noise does
    # not.
    left = (level - level.mean(axis=3, keepdims=True)).reshape(len(devices), -1, *raw.shape[2:])
    noise = left.var(axis=2, ddof=1).mean(axis=(1, 2)) + 1e-200
    chance = 7 / np.sqrt(left[0, :, 0].size)
    recurring = np.mean(np.abs(left.mean(axis=2)) ** 2, axis=(1, 2))
    missed = np.maximum(recurring - noise / frame.sections * (1 + chance) ** 1.5, 0)
    power = np.mean(np.abs(raw.reshape(len(devices), -1)) ** 2, axis=1) - noise
    boost = frame.pilot_symbols * WIDTH / subcarriers.shape[1]
    return Multipath(
        over_channel=float(np.mean(missed / np.maximum(power, missed + 1e-200))),
        over_noise=float(tx * missed.mean() / (boost * noise.mean())),
    )
