"""A frame's data on each antenna, for a receiver that does not know the channel.

The pilots serve only to find the frame, to show that it is whole, and to measure the noise. None of
that asks the channel to be flat, or to stand still for longer than from one section to the next.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import ComplexArray, RealArray
from ..channel.pilot_aided import check_steady, fit_pilots
from ..sync.detection import find_frame
from ..waveform.frame import WIDTH, Frame, demodulate, serialise

_DEVIATIONS = 6.0  # By which pilots must stand out of the noise for their device to count as heard.


class Unequalised(NamedTuple):
    """What a frame holds.

    Attributes:
        symbols: Shape (rx, capacity).
        noise: The noise power of a symbol on each antenna, shape (rx,).
        snrs: Of each device that was heard: its SNR at full power, summed over the antennas.
    """

    symbols: ComplexArray
    noise: RealArray
    snrs: dict[int, float]


def _noise_by_differences(raw: ComplexArray) -> RealArray:
    """Return each antenna's noise in (rx, sections, streams, pilots), from how the pilots change.

    A stream's phase step is fitted on one half of its pilots and applied to the other, so that the
    fit takes no noise with it.
    """
    half = raw.shape[-1] // 2
    halves = raw[..., : 2 * half].reshape(*raw.shape[:-1], half, 2).astype(complex)
    before, after = halves[:, :-1], halves[:, 1:]
    step = np.angle(np.sum(after * before.conj(), axis=(0, 3), keepdims=True))[..., ::-1]
    powers = np.mean(np.abs(after - before * np.exp(1j * step)) ** 2, axis=(2, 3, 4)) / 2
    return np.asarray(np.median(powers, axis=1))


def unequalised(iq: ComplexArray, frame: Frame, devices: Sequence[int]) -> Unequalised:
    """Find a flat frame of these devices, and return its data as each antenna received it.

    Raises:
        FrameError: There is no frame, or samples were lost in it.
    """
    raw, data = demodulate(iq, frame, find_frame(iq, frame, devices))
    boost = frame.pilot_symbols * WIDTH / raw.shape[-1]
    # Multipath adds to the first estimate, and motion to the second.
    by_fit = np.median(fit_pilots(raw, frame)[1].mean(axis=0), axis=1)
    floor = 1e-8 * float(np.mean(np.abs(raw).astype(float) ** 2)) + 1e-60
    noise = np.maximum(np.minimum(by_fit, boost * _noise_by_differences(raw)), floor)

    whitened = raw[:, :, frame.rows(devices)] * np.sqrt(boost / noise)[:, None, None, None]
    pilots = whitened.transpose(2, 1, 0, 3).reshape(len(devices), frame.sections, -1)
    check_steady(pilots, devices)
    excess = np.mean(np.abs(pilots) ** 2, axis=(1, 2)) - 1
    heard = excess > _DEVIATIONS / np.sqrt(pilots[0].size)
    snrs = (len(iq) * excess / boost).tolist()
    found = {device: snr for device, snr, yes in zip(devices, snrs, heard, strict=True) if yes}
    return Unequalised(serialise(data), noise, found)
