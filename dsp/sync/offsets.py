"""Measuring a transmitter's time, frequency and phase, and cancelling them before it sends.

Times are in samples of the receiver's stream, and frequencies in cycles a sample.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import ComplexArray, RealArray
from ..waveform.frame import (
    CARRIERS,
    FFT_SIZE,
    PREFIX,
    REACH,
    SYMBOL,
    WIDTH,
    Frame,
    demodulate,
    modulate,
)
from ..waveform.multipath import BASIS, denoise, middle, path
from ..waveform.resample import resample
from .detection import FrameError, LostSamplesError, find_frame, match, peak, scores

PROBE_SECTIONS = 16
MAX_FREQUENCY = 0.125

LONGEST_BEACON = 16
"""In usual ones. Over a longer chirp, two crystals' sample clocks would drift apart."""

_CHIRP_LENGTH = 1024
_CHIRP_SPAN = 0.6  # Of the sample rate.
_BEACON_FRAME = Frame.of_pilots(1, PROBE_SECTIONS)
_TAIL = 8
_RUN = 256
_SLACK = 2  # Samples by which a burst that was aimed may miss its time.


@dataclass(frozen=True)
class Offsets:
    """What one stream's pilots show, at the middle of their frame.

    Attributes:
        delay: How late the stream is. With multipath, a flat frame shows a strong path, and a
            wideband frame the middle of them all.
        frequency: Its carrier minus the receiver's.
        channel: Its channel once those two are removed, shape (rx,); (WIDTH, rx) if wideband.
        snr: Energy of all its pilots over the noise density, summed over the antennas.
        frequency_std: The Cramer-Rao bound on `frequency` at that SNR.
    """

    delay: float
    frequency: float
    channel: ComplexArray
    snr: float
    frequency_std: float


def _measure_wide(seen: ComplexArray, times: RealArray, period: int) -> Offsets:
    """Measure one stream's pilots (rx, sections, WIDTH), which recur every `period` samples."""
    sections = seen.shape[1]
    rates = np.fft.fftfreq(4 * sections, period)
    spectrum = (np.abs(np.fft.fft(seen, len(rates), axis=1)) ** 2).sum(axis=(0, 2))
    frequency, slope = float(rates[spectrum.argmax()]), 2 * np.pi * (times - times.mean(axis=0))
    for _ in range(3):  # The channel for this frequency, then a Gauss-Newton step against it.
        level = seen * np.exp(-2j * np.pi * frequency * times)
        mean = level.mean(axis=1)
        noise = float(level.var(axis=1, ddof=1).mean() + 1e-12 * np.mean(np.abs(mean) ** 2)) + 1e-60
        delay = middle(mean, noise / sections)
        channel = denoise(mean * path(-delay) @ BASIS.T, noise / sections, apart=0)[0]
        curvature = float(np.sum((np.abs(channel) ** 2).sum(axis=0) * slope**2)) + 1e-60
        pull = np.einsum("rn,rsn,sn->", (channel * path(delay)).conj(), level, slope)
        frequency += float(pull.imag) / curvature
    return Offsets(
        delay=delay,
        frequency=frequency,
        channel=channel.T,
        snr=sections * float(np.sum(np.abs(channel) ** 2)) / noise,
        frequency_std=float(np.sqrt(noise / (2 * curvature))),
    )


def measure(raw: ComplexArray, frame: Frame, stream: int) -> Offsets:
    """Return the maximum-likelihood delay, frequency and channel of one stream.

    The delay may be up to 4 samples, or 16 in a wideband frame, and the frequency half a cycle for
    each section.

    Args:
        raw: Raw channel estimates of all streams, from `demodulate`.
    """
    (own,) = frame.rows([stream])
    seen = raw[:, :, own].astype(np.complex128)
    times = frame.pilot_times[:, own]
    if frame.wideband:
        return _measure_wide(seen, times, frame.period * SYMBOL)
    subcarriers = CARRIERS[frame.slots[own] % WIDTH] / FFT_SIZE
    delays = np.arange(-4, 4.01, 0.25)
    rates = np.fft.fftfreq(4 * frame.sections, frame.period * SYMBOL)
    by_delay = seen @ np.exp(2j * np.pi * np.outer(subcarriers, delays))
    surface = (np.abs(np.fft.fft(by_delay, len(rates), axis=1)) ** 2).sum(axis=0)
    row, column = np.unravel_index(surface.argmax(), surface.shape)
    found = np.array([delays[column], rates[row]])

    slopes = (
        2 * np.pi * np.stack([np.broadcast_to(-subcarriers, times.shape), times]).reshape(2, -1)
    )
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


def check_arrival(iq: ComplexArray, frame: Frame, streams: Sequence[int], due: int) -> None:
    """Check that a burst which was aimed at sample `due` arrived there.

    A wideband frame may be REACH further off, as it is when the clocks were last set by a flat one.

    Raises:
        FrameError: There is no frame, or it is off its time.
    """
    if abs(find_frame(iq, frame, streams) - due) <= _SLACK + REACH * frame.wideband:
        return
    # The strongest path of all need not be the one that each stream was aimed by.
    own = (scores(iq, frame, [stream], _SLACK) for stream in streams)
    if frame.wideband or any(s[due : due + 2 * _SLACK + 1].max() < s.max() / 8 for s in own):
        raise LostSamplesError("a burst arrived off its time, so samples were lost")


def _same_path(rising: RealArray, falling: RealArray, up: int, down: int) -> int:
    """Return where the falling chirp's scores have the path that the rising one's have at `up`.

    Among echoes of like strength, the two peaks may belong to different paths.
    """
    reach = PREFIX + _SLACK
    near = np.pad(rising, reach)[up : up + 2 * reach + 1]
    around = np.pad(falling, 2 * reach)[down : down + 4 * reach + 1]
    shift = int(np.correlate(around, near).argmax()) - reach
    return down + shift if abs(shift) > _SLACK else down


def _chirp(length: int) -> ComplexArray:
    return np.exp(1j * np.pi * (_CHIRP_SPAN / length) * (np.arange(length) - length / 2) ** 2)


def beacon_samples(factor: int = 1) -> int:
    """Return the length of `beacon`."""
    return factor * (2 * _CHIRP_LENGTH + _BEACON_FRAME.samples)


def beacon(factor: int = 1) -> ComplexArray:
    """Return the burst by which a transmitter is first found: two chirps, then pilots.

    Args:
        factor: Makes each part so many times as long, for a weak link.
    """
    chirp = _chirp(_CHIRP_LENGTH * factor)
    parts = [chirp, chirp.conj(), modulate(_BEACON_FRAME.lengthened(factor), 0)]
    return np.concatenate(parts).astype(np.complex64)


def find_beacon(iq: ComplexArray, factor: int = 1) -> tuple[float, float, Offsets]:
    """Return the time of the measurement, the beacon's delay as of then, and its offsets.

    A carrier offset moves the rising chirp's correlation peak one way and the falling chirp's the
    other, so two correlations replace a search over frequency. The pilots then refine both values.

    Raises:
        FrameError: There is no beacon.
    """
    length, frame = _CHIRP_LENGTH * factor, _BEACON_FRAME.lengthened(factor)
    iq, chirp = iq - iq.mean(axis=1, keepdims=True), _chirp(length).astype(np.complex64)
    rising, falling = (match(iq, one[None]) for one in (chirp, chirp.conj()))
    up, down = peak(rising, 1, len(iq)), peak(falling, 1, len(iq))
    if up is None or down is None:
        raise FrameError("found no frame in the capture")
    down = _same_path(rising, falling, up, down)
    coarse = _CHIRP_SPAN / length * (down - length - up) / 2
    first = max((up + down + 3 * length) // 2 - 32, 0)
    window = iq[:, first : first + frame.samples + 64]
    window = window * np.exp(-2j * np.pi * coarse * np.arange(window.shape[1])).astype(np.complex64)
    start = find_frame(window, frame, [0])
    fine = measure(demodulate(window, frame, start)[0], frame, 0)
    arrival = first + start + fine.delay - 2 * length
    at = first + start + frame.samples / 2
    return at, arrival, replace(fine, frequency=coarse + fine.frequency)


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
        """Return the clock carried forward to `at`, plus the errors that were seen there.

        A new delay moves the samples, and leaves the carrier where it was.
        """
        elapsed = at - self.at
        return Clock(
            at,
            self.offset - elapsed * self.frequency / self.carrier + delay,
            self.frequency + frequency,
            self.carrier,
            (self.phase + 2 * np.pi * self.frequency * (elapsed - delay) + phase) % (2 * np.pi),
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
        rate, moved = -2 * np.pi * self.frequency, resample(samples, first, step, count)
        # A steady turn is a slow one times a fast one, which spares an exponential for each sample.
        slow = np.exp(1j * (rate * (first + step * np.arange(0, count, _RUN)) - now.phase))
        fast = np.exp(1j * rate * step * np.arange(_RUN))
        moved *= np.outer(slow.astype(np.complex64), fast.astype(np.complex64)).ravel()[:count]
        return start, moved
