"""What a capture holds while no device sends, and the whitening of its steady part.

A steady interferer makes the noise's covariance C over the antennas differ from a multiple of the
identity, and so does a noisy antenna. After W = C^(-1/2) the noise is white again. Every estimator,
design and combiner for white noise is then the right one, if it is given W y and so sees W H.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.ndimage

from ..arrays import BoolArray, ComplexArray, RealArray
from ..waveform.frame import CARRIERS, FFT_SIZE, OCCUPANCY, SYMBOL
from .tones import Tone, cancel_tones

_IDLE_SHARE = 0.15  # The band is taken to be free of packets for at least this share of the time.
_PACKET = 2.5  # A block with this many times the power of the quieter ones holds a packet.
# So many blocks in a row, so far below those, show that even the quieter ones hold packets.
_GAP, _GAP_DEPTH = 2, 20.0
_TOLERANCE = 1.15  # Noise that is this uneven costs under 0.1 dB.
_DYNAMIC_RANGE = 1e-8
_RESOLVED = 0.8  # The share of samples that differ from the one before, in noise that shows.
_UNSTEADY = 1.7
_UNEVEN = 1.5  # Of the strongest subcarrier's noise over a quiet one's.
_MOST_SHAPED = 8  # With more antennas, a null over the whole band costs next to nothing.


def _quiet_blocks(blocks: ComplexArray) -> BoolArray:
    power = np.mean(np.abs(blocks - blocks.mean(axis=2, keepdims=True)) ** 2, axis=(0, 2))
    loud = power > _PACKET * np.quantile(power, _IDLE_SHARE)
    near = scipy.ndimage.binary_dilation(loud) if loud.any() else loud
    return np.asarray(~loud if near.mean() > 1 - _IDLE_SHARE / 2 else ~near)


def _subcarriers(blocks: ComplexArray) -> ComplexArray:
    return np.asarray(scipy.fft.fft(blocks[..., :FFT_SIZE], norm="ortho")[..., CARRIERS])


def _covariance(blocks: ComplexArray) -> ComplexArray:
    rows = _subcarriers(blocks).reshape(len(blocks), -1).astype(complex)
    return np.asarray(rows @ rows.conj().T / rows.shape[1])


def _chance_spread(rx: int, samples: int) -> float:
    """Return the ratio of white noise's extreme eigenvalues, by Marchenko and Pastur's law."""
    edge = min((rx / samples) ** 0.5, 0.9)
    return float(((1 + edge) / (1 - edge)) ** 2 * _TOLERANCE)


def _whitener(covariance: ComplexArray, samples: int) -> ComplexArray | None:
    """Return C^(-1/2), scaled to 1 in the quietest directions; None for white noise."""
    values, vectors = np.linalg.eigh(covariance)
    values = np.maximum(values, _DYNAMIC_RANGE * values[-1] + 1e-70)
    white = values <= values[0] * _chance_spread(len(values), samples)
    if white.all():
        return None
    gains = np.where(white, 1, np.sqrt(values[white].mean() / values))
    return np.asarray((vectors * gains) @ vectors.conj().T)


def _after(covariance: ComplexArray, whitener: ComplexArray | None) -> ComplexArray:
    return covariance if whitener is None else whitener @ covariance @ whitener.conj().T


def power_spectrum_db(iq: ComplexArray, bins: int = 128) -> RealArray:
    """Return a capture's spectrum, as a mean over its antennas, from the lowest frequency up.

    White noise has its own power in each bin.
    """
    blocks = iq[:, : iq.shape[1] // bins * bins].reshape(-1, bins)
    window = np.hanning(bins).astype(np.float32)
    powers = np.mean(np.abs(scipy.fft.fft(blocks * window)) ** 2, axis=0) / (window @ window)
    return np.asarray(10 * np.log10(np.fft.fftshift(powers).astype(float) + 1e-30))


def whitened(iq: ComplexArray, whitener: ComplexArray | None) -> ComplexArray:
    """Return W y for a capture (rx, n). A whitener of None is the identity."""
    return iq if whitener is None else np.asarray(whitener.astype(np.complex64) @ iq)


@dataclass(frozen=True)
class Silence:
    """The band while no device sends.

    Attributes:
        noise: The stretches without a packet, less the tones; shape (rx, blocks, SYMBOL).
        covariance: Of that on the data subcarriers, shape (rx, rx).
        loud: Which of all the blocks hold a packet.
        packet_level: Their mean power over the noise's.
        coarse: The converter is too coarse for the noise, or an antenna is dead, so the covariance
            is not the one that a signal would meet.
    """

    noise: ComplexArray
    covariance: ComplexArray
    tones: list[Tone]
    loud: BoolArray
    packet_level: float
    coarse: bool

    @classmethod
    def of(cls, iq: ComplexArray) -> "Silence":
        """Measure a silent capture (rx, n) of some thousand samples."""
        iq = iq[:, : iq.shape[1] // SYMBOL * SYMBOL]
        coarse = bool(np.mean(iq[:, 1:1024] == iq[:, :1023], axis=1).max() > 1 - _RESOLVED)
        blocks = iq.reshape(len(iq), -1, SYMBOL)
        # A strong interferer would hide weaker tones and packets from other directions.
        quiet = blocks[:, _quiet_blocks(blocks)]
        rough = None if coarse else _whitener(_covariance(quiet), quiet[0].size)
        rest, tones = cancel_tones(whitened(iq, rough), iq.shape[1])
        if tones and not coarse:  # They were in that covariance, and distorted the levels.
            rest = whitened(rest, None if rough is None else np.linalg.inv(rough))
            blocks = rest.reshape(blocks.shape)
            quiet = blocks[:, _quiet_blocks(blocks)]
            rough = _whitener(_covariance(quiet), quiet[0].size)
            known = [tone.frequency for tone in tones]
            rest, tones = cancel_tones(whitened(iq, rough), iq.shape[1], known)
        blocks = rest.reshape(blocks.shape)
        idle, power = _quiet_blocks(blocks), blocks.var(axis=2).mean(axis=0)
        floor = power[idle].mean()
        gap = scipy.ndimage.maximum_filter1d(power, _GAP).min()
        levels = power / ((gap if 0 < gap < floor / _GAP_DEPTH else floor) + 1e-35)
        loud = levels > _PACKET
        if coarse:  # A few flips of the lowest bit are no packet.
            loud &= np.mean(blocks[..., 1:] != blocks[..., :-1], axis=2).max(axis=0) > _RESOLVED
        noise = blocks[:, idle]
        if rough is not None:
            noise = whitened(noise.reshape(len(iq), -1), np.linalg.inv(rough)).reshape(noise.shape)
        level = float(levels[loud].mean()) if loud.any() else 0.0
        return cls(noise, _covariance(noise), tones, loud, level, coarse)

    @property
    def occupancy(self) -> float:
        """The share of the time that packets fill."""
        return float(self.loud.mean())

    def _samples(self) -> int:
        return int(self.noise.shape[1]) * len(CARRIERS)

    def is_white_after(self, whitener: ComplexArray | None) -> bool:
        """Return whether an earlier whitener still serves."""
        if self.coarse:
            return True
        values = np.linalg.eigvalsh(_after(self.covariance, whitener))
        allowed = _chance_spread(len(values), self._samples()) * _TOLERANCE
        return bool(values[-1] <= max(values[0], _DYNAMIC_RANGE * values[-1]) * allowed)

    def power_after(self, whitener: ComplexArray | None) -> float:
        """Return the noise's mean power on the data subcarriers, behind a whitener."""
        return float(np.trace(_after(self.covariance, whitener)).real / len(self.covariance))

    def spectrum_after(self, whitener: ComplexArray | None) -> ComplexArray | None:
        """Return a data symbol's covariance on each subcarrier; None if they are much alike."""
        if self.coarse or len(self.noise) > _MOST_SHAPED:
            return None
        rows = _subcarriers(self.noise).transpose(2, 0, 1).astype(complex)
        each = _after(rows @ rows.conj().swapaxes(1, 2) / rows.shape[2], whitener) * OCCUPANCY
        powers = np.trace(each, axis1=1, axis2=2).real
        chance = 1 + 6 / np.sqrt(rows[0].size)
        return each if powers.max() > _UNEVEN * chance * np.quantile(powers, 0.25) else None

    def whitener(self) -> ComplexArray | None:
        """Return W; None if the noise is white."""
        return None if self.coarse else _whitener(self.covariance, self._samples())

    def interferer_level(self) -> float:
        """Return the power of a steady interferer at one antenna, over the noise's; 0 for none.

        It shows as correlation between the antennas, which their own noise does not have.
        """
        if self.coarse or len(self.covariance) == 1:
            return 0.0
        scale = np.diag(self.covariance).real ** -0.5
        values = np.linalg.eigvalsh(self.covariance * np.outer(scale, scale))
        least = max(values[0], _DYNAMIC_RANGE)
        if values[-1] < 2 * least * _chance_spread(len(values), self._samples()):
            return 0.0
        return float(1 / least - 1)

    def is_unsteady(self) -> bool:
        """Return whether even the quieter stretches are mostly far above their quietest.

        Thermal noise is steady, so they then hold interference too.
        """
        lowest, usual = np.quantile(self.noise.var(axis=2).mean(axis=0), [0.03, 0.5])
        return bool(usual > _UNSTEADY * lowest and not self.coarse)

    def antenna_levels(self) -> RealArray:
        """Return each antenna's own noise, which the others do not share, over the quietest's."""
        if self.coarse:
            return np.ones(len(self.covariance))
        own = 1 / np.diag(np.linalg.pinv(self.covariance, hermitian=True)).real
        return np.asarray(own / own.min())
