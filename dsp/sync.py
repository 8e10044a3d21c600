"""Measuring a transmitter's time, frequency and phase, and cancelling them before it sends.

Times are in samples of the receiver's stream, and frequencies in cycles a sample.
"""

from dataclasses import dataclass, replace

import numpy as np

from .arrays import ComplexArray
from .detection import FrameError, find_frame, match, peak
from .frame import CARRIERS, FFT_SIZE, SYMBOL, WIDTH, Frame, demodulate, modulate
from .resample import resample

PROBE_SECTIONS = 16
MAX_FREQUENCY = 0.125

_CHIRP_LENGTH = 1024
_CHIRP_RATE = 0.6 / _CHIRP_LENGTH
_CHIRP = np.exp(1j * np.pi * _CHIRP_RATE * (np.arange(_CHIRP_LENGTH) - _CHIRP_LENGTH / 2) ** 2)
_BEACON_FRAME = Frame.of_pilots(1, PROBE_SECTIONS)
_TAIL = 8


@dataclass(frozen=True)
class Offsets:
    """What one stream's pilots show, at the middle of their frame.

    Attributes:
        delay: How late the stream is.
        frequency: Its carrier minus the receiver's.
        channel: Its channel once those two are removed, shape (rx,).
        snr: Energy of all its pilots over the noise density, summed over the antennas.
        frequency_std: The Cramer-Rao bound on `frequency` at that SNR.
    """

    delay: float
    frequency: float
    channel: ComplexArray
    snr: float
    frequency_std: float


def measure(raw: ComplexArray, frame: Frame, stream: int) -> Offsets:
    """Return the maximum-likelihood delay, frequency and channel of one stream.

    The delay may be up to 4 samples, and the frequency half a cycle for each section.

    Args:
        raw: Raw channel estimates of all streams, from `demodulate`.
    """
    seen = raw[:, :, stream].astype(np.complex128)
    times = frame.pilot_times[:, stream]
    tones = CARRIERS[frame.slots[stream] % WIDTH] / FFT_SIZE
    delays = np.arange(-4, 4.01, 0.25)
    rates = np.fft.fftfreq(4 * frame.sections, frame.period * SYMBOL)
    by_delay = seen @ np.exp(2j * np.pi * np.outer(tones, delays))
    surface = (np.abs(np.fft.fft(by_delay, len(rates), axis=1)) ** 2).sum(axis=0)
    row, column = np.unravel_index(surface.argmax(), surface.shape)
    found = np.array([delays[column], rates[row]])

    slopes = 2 * np.pi * np.stack([np.broadcast_to(-tones, times.shape), times]).reshape(2, -1)
    centred = slopes - slopes.mean(axis=1, keepdims=True)
    inverse = np.linalg.inv(centred @ centred.T)
    seen = seen.reshape(len(seen), -1)
    for _ in range(4):  # Gauss-Newton on the phase that is left
        level = seen * np.exp(-1j * (found @ slopes))
        channel = level.mean(axis=1)
        energy = float(np.vdot(channel, channel).real) + 1e-60
        found += inverse @ centred @ (channel.conj() @ level).imag / energy
    noise = float(np.mean(np.abs(level - channel[:, None]) ** 2)) + 1e-12 * energy
    return Offsets(
        delay=float(found[0]),
        frequency=float(found[1]),
        channel=channel,
        snr=seen.shape[1] * energy / noise - len(seen),
        frequency_std=float(np.sqrt(inverse[1, 1] * noise / (2 * energy))),
    )


def beacon() -> ComplexArray:
    """Return the burst by which a transmitter is first found: two chirps, then pilots."""
    parts = [_CHIRP, _CHIRP.conj(), modulate(_BEACON_FRAME, 0)]
    return np.concatenate(parts).astype(np.complex64)


def find_beacon(iq: ComplexArray) -> tuple[float, float, Offsets]:
    """Return the time of the measurement, the beacon's delay as of then, and its offsets.

    A carrier offset moves the rising chirp's correlation peak one way and the falling chirp's the
    other, so two correlations replace a search over frequency. The pilots then refine both values.

    Raises:
        FrameError: There is no beacon.
    """
    iq = iq - iq.mean(axis=1, keepdims=True)
    up, down = (
        peak(match(iq, chirp[None].astype(np.complex64)), 1, len(iq))
        for chirp in (_CHIRP, _CHIRP.conj())
    )
    if up is None or down is None:
        raise FrameError("found no frame in the capture")
    coarse = _CHIRP_RATE * (down - _CHIRP_LENGTH - up) / 2
    first = max((up + down + 3 * _CHIRP_LENGTH) // 2 - 32, 0)
    window = iq[:, first : first + _BEACON_FRAME.samples + 64]
    window = window * np.exp(-2j * np.pi * coarse * np.arange(window.shape[1])).astype(np.complex64)
    start = find_frame(window, _BEACON_FRAME, [0])
    fine = measure(demodulate(window, _BEACON_FRAME, start)[0], _BEACON_FRAME, 0)
    arrival = first + start + fine.delay - 2 * _CHIRP_LENGTH
    middle = first + start + _BEACON_FRAME.samples / 2
    return middle, arrival, replace(fine, frequency=coarse + fine.frequency)


@dataclass(frozen=True)
class Clock:
    """A transmitter's crystal as the receiver sees it.

    Attributes:
        at: The time at which `offset` and `phase` hold.
        offset: A sample's index on arrival minus its index in the transmitter's stream.
        frequency: The transmitter's carrier minus the receiver's.
        carrier: The carrier itself. One crystal drives the mixer and the converter, so the
            sample clock is fast by frequency / carrier.
        phase: In radians.
    """

    at: float
    offset: float
    frequency: float
    carrier: float
    phase: float = 0.0

    def moved(self, at: float, delay: float = 0, frequency: float = 0, phase: float = 0) -> "Clock":
        """Return the clock carried forward to `at`, plus the errors that were seen there."""
        elapsed = at - self.at
        return Clock(
            at,
            self.offset - elapsed * self.frequency / self.carrier + delay,
            self.frequency + frequency,
            self.carrier,
            (self.phase + 2 * np.pi * self.frequency * elapsed + phase) % (2 * np.pi),
        )

    def precorrect(self, samples: ComplexArray, arrival: int) -> tuple[int, ComplexArray]:
        """Return where to start and what to send, so that `samples` arrive from `arrival` on.

        Args:
            samples: Shape (tx, n).
        """
        now = self.moved(arrival)
        step = 1 / (1 + self.frequency / self.carrier)
        start = int(np.floor(arrival - now.offset)) - _TAIL
        first = (start - arrival + now.offset) * step
        count = int(samples.shape[1] / step) + 2 * _TAIL + 1
        phase = now.phase + 2 * np.pi * self.frequency * (first + step * np.arange(count))
        return start, resample(samples, first, step, count) * np.exp(-1j * phase).astype(
            np.complex64
        )
