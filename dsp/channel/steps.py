"""How much the channel steps at each moment of a burst that repeats one frame of pilots.

Device k's channel is exp(j phi_k(t)) (d_k(t) + p_k(t)). The direct path d moves smoothly, and may
be far stronger than the panel's part p, which is constant between switches. So the smooth motion
is subtracted, and each step is split in two: the turn that the oscillator's phase phi could have
made, and the rest, which it could not.
"""

from collections.abc import Sequence

import numpy as np
import scipy.ndimage
import scipy.special

from ..arrays import ComplexArray, IntArray, RealArray
from ..sync.detection import FrameError, match, peak
from ..waveform.frame import Frame, demodulate, modulate

_ANTENNAS = 4  # More would cost time and memory, and add little.
_CHUNK = 2**17  # Samples of each antenna that are demodulated at once.
_LOOKS, _LOOK_SAMPLES = 16, 1280
_SMOOTH_DWELLS = 3


def first_frame(iq: ComplexArray, frame: Frame, streams: Sequence[int]) -> int:
    """Return where the first whole frame starts in `iq` (rx, n), which frames fill throughout."""
    period, length = frame.samples, min(frame.samples, _LOOK_SAMPLES)
    starts = period * np.linspace(0, iq.shape[1] // period - 2, _LOOKS).astype(int)
    looks = np.concatenate([iq[:, at : at + period + length - 1] for at in np.unique(starts)])
    templates = np.stack([modulate(frame, stream)[:length] for stream in streams])
    score = match(looks - looks.mean(axis=1, keepdims=True), templates)
    lag = peak(score, len(streams), len(looks))
    if lag is None:
        raise FrameError("timed sounding found no frame; the pilots are missing or too weak")
    return lag


def pooled_pilots(
    iq: ComplexArray, frame: Frame, streams: Sequence[int], pool: int
) -> ComplexArray:
    """Return raw pilots, averaged over bins of `pool` sections; (streams, bins, rx, pilots).

    Args:
        iq: Shape (rx, n), starting with a frame. Only the strongest few antennas are used.
    """
    strongest = np.argsort(-iq[:, :: max(1, iq.shape[1] // 4096)].var(axis=1))[:_ANTENNAS]
    rx, end = len(strongest), iq.shape[1] // frame.samples * frame.samples
    chunk = pool * frame.samples * max(1, _CHUNK // (pool * frame.samples))
    parts = []
    for first in range(0, end, chunk):
        frames = iq[strongest, first : min(first + chunk, end)].reshape(-1, frame.samples)
        if not np.isfinite(frames).all():
            raise FrameError("timed sounding has NaN or infinity in its capture")
        raw = demodulate(frames, frame, 0)[0][:, :, frame.rows(streams)]
        raw = raw.reshape(rx, -1, *raw.shape[2:])
        bins = raw.shape[1] // pool
        parts.append(raw[:, : bins * pool].reshape(rx, bins, pool, *raw.shape[2:]).mean(axis=2))
    return np.concatenate(parts, axis=1).transpose(2, 1, 0, 3)


def _across_the_band(pilots: ComplexArray, lag: int) -> ComplexArray:
    """Reduce a stream's pilots (bins, rx, pilots) to the few shapes in which they change."""
    means = scipy.ndimage.uniform_filter1d(pilots, lag, axis=0)
    change = (means[lag:] - means[:-lag]).reshape(-1, pilots.shape[2]).astype(np.complex128)
    powers, shapes = np.linalg.eigh(change.conj().T @ change)
    noise = np.quantile(powers, 0.3)
    kept = powers >= min(2 * noise + 0.03 * powers[-1], powers[-1])
    return np.asarray(pilots @ shapes[:, kept]).reshape(len(pilots), -1)


class Steps:
    """Compares the channels of neighbouring runs of bins.

    Args:
        pilots: From `pooled_pilots`, with each device's `tx` streams together.
        dwell: In bins.

    Attributes:
        sizes: How many real numbers are in each part of `energy`.
    """

    def __init__(self, pilots: ComplexArray, tx: int, dwell: float) -> None:
        self.bins = pilots.shape[1]
        self._sums = []
        for first in range(0, len(pilots), tx):
            own = np.hstack([_across_the_band(p, round(dwell)) for p in pilots[first : first + tx]])
            spin = np.angle(np.vdot(own[:-1], own[1:]))
            own *= np.exp(-1j * spin * np.arange(self.bins))[:, None]
            rises = np.diff(own, axis=0, prepend=own[:1])
            rises[0] = rises[1]
            rises -= scipy.ndimage.gaussian_filter1d(rises, _SMOOTH_DWELLS * dwell, axis=0)
            both = np.stack([own, rises.cumsum(axis=0)])
            self._sums.append(np.pad(both.cumsum(axis=1), ((0, 0), (1, 0), (0, 0))))
        self.sizes = np.ravel([(1, 2 * sums.shape[2] - 1) for sums in self._sums])

    def energy(self, a: IntArray, b: IntArray, c: IntArray, d: IntArray) -> RealArray:
        """Return the energy of each step from bins [a, b) to bins [c, d); (steps, 2 * devices).

        Each device has its turn, then the rest. White noise gives the same for runs of any length.
        """
        parts = []
        for sums in self._sums:
            before = (sums[:, b] - sums[:, a]) / (b - a)[:, None]
            after = (sums[:, d] - sums[:, c]) / (d - c)[:, None]
            channel, step = before[0] + after[0], after[1] - before[1]
            power = np.maximum(np.sum(np.abs(channel) ** 2, axis=1), 1e-300)
            turn = np.sum(channel.conj() * step, axis=1).imag ** 2 / power
            parts += [turn, np.maximum(np.sum(np.abs(step) ** 2, axis=1) - turn, 0)]
        return np.asarray(np.stack(parts, axis=1) / (1 / (b - a) + 1 / (d - c))[:, None])

    def noise(self, energy: RealArray) -> RealArray:
        """Return each part's noise for one real number, from steps of which few are switches."""
        middle = 2 * scipy.special.gammaincinv(self.sizes / 2, 0.5)
        return np.asarray(np.median(energy, axis=0) / middle)
