"""Other users of the band: packets, a tone, a steady neighbour and a recording.

The antennas receive sum_e sqrt(P_e) v_e s_e[n]. Emitter e has a waveform s_e of unit power, and a
direction v_e whose entries have modulus 1. Each waveform is a function of the receiver's sample
index n alone, so it is the same however that axis is cut into buffers and captures.
"""

import math
from collections.abc import Callable
from enum import IntEnum
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from ..dsp.arrays import ComplexArray
from .draws import Draw, gaussian, generator
from .filters import BAND_EDGE
from .impairments import phasor
from .recording import read_recording
from .settings import Interference, SettingsError

_Waveform: TypeAlias = Callable[[int, int], ComplexArray]
"""Takes a first index and a count, and returns samples of shape (emitters, count)."""

_HOP = 4096
_CHUNK = 2**16  # Samples that are made at once.
_PACKET_EMITTERS = 2
_NARROW = 0.1  # A narrowband packet's share of the sample rate.
_GFSK_SAMPLES, _GFSK_BT, _GFSK_INDEX = 8, 0.5, 0.5  # Bluetooth LE's shape, in samples a bit.
_TONE_OFFSETS = (0.05, 0.35)  # Of the sample rate: off DC, and among the subcarriers.
_WANDER_RATES_HZ, _WANDER_TERMS = (1.0, 10.0), 4


class _Interferer(IntEnum):
    PACKETS = 1
    TONE = 2
    NEIGHBOUR = 3
    RECORDING = 4


def _overlap_add(segment: Callable[[int], ComplexArray], hop: int) -> _Waveform:
    """Return the sum of segments of 2 hops, of which number i ends at sample (i + 1) hop."""
    cached = lru_cache(maxsize=2)(segment)

    def waveform(first: int, count: int) -> ComplexArray:
        parts = []
        for index in range(first // hop, (first + count - 1) // hop + 1):
            within = slice(max(first - index * hop, 0), first + count - index * hop)
            parts.append(cached(index)[:, hop:][:, within] + cached(index + 1)[:, :hop][:, within])
        return np.hstack(parts)

    return waveform


def _centre(rng: np.random.Generator, bandwidth: float) -> float:
    """Draw a frequency, in cycles a sample, that keeps this bandwidth inside the band if it can."""
    return rng.uniform(-1, 1) * max(BAND_EDGE - bandwidth / 2, 0)


def _band_limited(
    rng: np.random.Generator, count: int, centre: float, bandwidth: float
) -> ComplexArray:
    """Return Gaussian samples of unit power, with a flat spectrum over that bandwidth."""
    size = max(count, math.ceil(4 / bandwidth))
    inside = np.abs(np.fft.fftfreq(size) - centre) <= bandwidth / 2
    spectrum, bins = np.zeros(size, complex), int(inside.sum())
    spectrum[inside] = gaussian(rng, (bins,)) / math.sqrt(bins)
    return np.fft.ifft(spectrum, norm="forward")[:count]


def _wideband(rng: np.random.Generator, count: int) -> ComplexArray:
    return gaussian(rng, (count,))


def _narrowband(rng: np.random.Generator, count: int) -> ComplexArray:
    return _band_limited(rng, count, _centre(rng, _NARROW), _NARROW)


def _gfsk(rng: np.random.Generator, count: int) -> ComplexArray:
    lags = np.arange(-_GFSK_SAMPLES, _GFSK_SAMPLES + 1) / _GFSK_SAMPLES
    pulse = np.exp(-2 * (np.pi * _GFSK_BT * lags) ** 2 / math.log(2))
    bits = np.repeat(2.0 * rng.integers(2, size=count // _GFSK_SAMPLES + 4) - 1, _GFSK_SAMPLES)
    deviation = np.convolve(bits, pulse / pulse.sum(), "valid")[:count] * _GFSK_INDEX / 2
    frequency = _centre(rng, 1 / _GFSK_SAMPLES) + deviation / _GFSK_SAMPLES
    return phasor(2 * np.pi * (rng.random() + np.cumsum(frequency)))


_PACKET_KINDS = {
    "wideband": (_wideband,),
    "narrowband": (_narrowband,),
    "constant-envelope": (_gfsk,),
    "mixed": (_wideband, _narrowband, _gfsk),
}


def _packets(settings: Interference, rate_hz: float, key: tuple[int, ...]) -> _Waveform:
    """Packets start as a Poisson process, so the band is busy for 1 - exp(-duty) of the time."""
    shortest, longest = (seconds * rate_hz for seconds in settings.packet_s)
    hop, kinds = max(_HOP, math.ceil(longest)), _PACKET_KINDS[settings.packet_kind]

    def segment(index: int) -> ComplexArray:
        rng = generator(Draw.INTERFERENCE, _Interferer.PACKETS, *key, index)
        out = np.zeros((_PACKET_EMITTERS, 2 * hop), np.complex64)
        for _ in range(rng.poisson(settings.packet_duty * hop * 2 / (shortest + longest))):
            began = rng.uniform(0, hop)
            first, last = int(began), int(began + rng.uniform(shortest, longest))
            emitter, kind = rng.integers(_PACKET_EMITTERS), kinds[rng.integers(len(kinds))]
            out[emitter, first:last] += kind(rng, last - first)
        return out

    return _overlap_add(segment, hop)


def _neighbour(centre: float, bandwidth: float, key: tuple[int, ...]) -> _Waveform:
    """Independent segments fade into each other under a window whose squares add up to 1."""
    window = np.sin(np.pi * (np.arange(2 * _HOP) + 0.5) / (2 * _HOP))

    def segment(index: int) -> ComplexArray:
        rng = generator(Draw.INTERFERENCE, _Interferer.NEIGHBOUR, *key, index)
        return (window * _band_limited(rng, 2 * _HOP, centre, bandwidth)).astype(np.complex64)[None]

    return _overlap_add(segment, _HOP)


def _tone(tone_hz: float, wander_hz: float, rate_hz: float, key: tuple[int, ...]) -> _Waveform:
    """Its frequency is tone_hz plus a few slow sinusoids, whose sum has an RMS of wander_hz."""
    rng = generator(Draw.INTERFERENCE, _Interferer.TONE, *key)
    start, *phases = rng.uniform(0, 2 * np.pi, 1 + _WANDER_TERMS)
    rates_hz = rng.uniform(*_WANDER_RATES_HZ, _WANDER_TERMS)
    swing_hz = wander_hz * math.sqrt(2 / _WANDER_TERMS)

    def waveform(first: int, count: int) -> ComplexArray:
        seconds = (first + np.arange(count)) / rate_hz
        radians = start + 2 * np.pi * tone_hz * seconds
        if wander_hz:
            for hertz, phase in zip(rates_hz, phases, strict=True):
                radians += swing_hz / hertz * np.sin(2 * np.pi * hertz * seconds + phase)
        return phasor(radians)[None]

    return waveform


def _looped(samples: ComplexArray, key: tuple[int, ...]) -> _Waveform:
    start = int(generator(Draw.INTERFERENCE, _Interferer.RECORDING, *key).integers(len(samples)))
    return lambda first, count: samples[None, (start + first + np.arange(count)) % len(samples)]


class Interferers:
    """A run's interferers. The seed fixes their directions and where the steady ones lie.

    Args:
        noise: One antenna's thermal noise in W, from which the levels count.
    """

    def __init__(
        self, settings: Interference, antennas: int, noise: float, rate_hz: float, seed: int
    ) -> None:
        self._settings, self._rate_hz, self._seed = settings, rate_hz, seed
        rng = generator(Draw.INTERFERERS, seed)
        drawn_hz = rate_hz * rng.uniform(*_TONE_OFFSETS) * float(rng.choice([-1, 1]))
        self._tone_hz = drawn_hz if settings.tone_hz is None else settings.tone_hz
        if settings.tone_db is not None and abs(self._tone_hz) > rate_hz / 2:
            raise SettingsError(
                f"impairments.interference.tone_hz is {self._tone_hz:g}, but it counts from the "
                f"carrier, and radios.sample_rate_hz leaves {rate_hz / 2:g} Hz either side."
            )
        self._centre = _centre(rng, settings.neighbour_bandwidth)
        ways = math.sqrt(noise) * phasor(rng.uniform(0, 2 * np.pi, (antennas, 5)))
        self._ways = dict(zip(_Interferer, np.hsplit(ways, [2, 3, 4]), strict=True))
        self._recording = read_recording(settings.file, rate_hz) if settings.file else None
        self._on: list[tuple[ComplexArray, _Waveform]] = []
        self.begin(0, 0)

    def begin(self, round_index: int, attempt: int) -> None:
        """Draw the waveforms of an attempt at a round."""
        settings, rate_hz, key = self._settings, self._rate_hz, (self._seed, round_index, attempt)
        on = []
        if settings.packet_duty:
            on.append((_Interferer.PACKETS, settings.packet_db, _packets(settings, rate_hz, key)))
        if settings.tone_db is not None:
            tone = _tone(self._tone_hz, settings.tone_wander_hz, rate_hz, key)
            on.append((_Interferer.TONE, settings.tone_db, tone))
        if settings.neighbour_db is not None:
            neighbour = _neighbour(self._centre, settings.neighbour_bandwidth, key)
            on.append((_Interferer.NEIGHBOUR, settings.neighbour_db, neighbour))
        if self._recording is not None:
            on.append((_Interferer.RECORDING, settings.file_db, _looped(self._recording, key)))
        self._on = [(self._ways[who] * 10 ** (db / 20), waveform) for who, db, waveform in on]

    def add(self, out: ComplexArray, first: int) -> None:
        """Add them to `out`, shape (antennas, n), which begins at the receiver's sample `first`."""
        for low in range(0, out.shape[1], _CHUNK):
            part = out[:, low : low + _CHUNK]
            for ways, waveform in self._on:
                for way, samples in zip(ways.T, waveform(first + low, part.shape[1]), strict=True):
                    part += way[:, None] * samples
