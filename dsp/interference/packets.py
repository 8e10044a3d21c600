"""Other users' packets: finding the OFDM symbols that they hit, and mending the pilots.

Two parts of a symbol hold no signal, whatever the devices send: the difference between the middle
of its cyclic prefix and its end, and its guard subcarriers. Anything that lasts a symbol shows in
the first, however narrow its band. A short pulse shows in the second.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.special

from ..arrays import BoolArray, ComplexArray, RealArray
from ..waveform.frame import CARRIERS, FFT_SIZE, REACH, SYMBOL, WIDTH, Frame, pilot_grid

INNER_PREFIX = slice(4, 12)
"""The samples of the prefix that neither a residual delay nor mild multipath reaches."""

_WINDOW = slice(REACH, REACH + FFT_SIZE)
_GUARDS = np.arange(CARRIERS.max() + 2, FFT_SIZE + CARRIERS.min() - 1)
_TO_GUARDS = np.exp(-2j * np.pi / FFT_SIZE * np.outer(np.arange(FFT_SIZE), _GUARDS)) / FFT_SIZE**0.5
_FALSE_ALARM = 1e-6
# Phase noise, multipath and amplifiers leak some of the signal into those two parts. In a single
# symbol that reaches this many times its usual share, and it is taken to be at least the next.
_LEAKAGE_PEAK = 12.0
_LEAST_LEAKAGE = np.array([1e-5, 3e-3])
_SLACK = 0.3  # For what the whitening and the cancelling of tones leave.
_LONE_SUBCARRIER = 0.15  # Of a symbol's power.
_LEAST_CLEAN = 0.3  # The share of the pilots from which the others are mended.
_BLANKED_BLOCK, _BLANKED_OVER = 32, 4.0


def prefix_differences(symbols: ComplexArray) -> ComplexArray:
    """Return the inner prefix less its copy at the end, for symbols shaped (..., SYMBOL)."""
    return np.asarray(symbols[..., INNER_PREFIX] - symbols[..., FFT_SIZE:][..., INNER_PREFIX])


def _mean_power(values: ComplexArray) -> RealArray:
    parts = np.ascontiguousarray(values).view(values.real.dtype)
    return np.asarray(np.einsum("rsn,rsn->s", parts, parts) / (len(values) * values.shape[2]))


class SymbolPowers(NamedTuple):
    """Each symbol's power, and that of its two empty parts, shape (2, symbols)."""

    total: RealArray
    empty: RealArray

    @property
    def level(self) -> float:
        """The power of a usual symbol."""
        return float(np.sort(self.total)[len(self.total) // 2])

    @classmethod
    def of(cls, symbols: ComplexArray) -> "SymbolPowers":
        """Measure symbols (rx, count, SYMBOL). White noise has the same power in all three."""
        guards = symbols[..., _WINDOW] @ _TO_GUARDS.astype(np.complex64)
        empty = _mean_power(prefix_differences(symbols)) / 2, _mean_power(guards)
        return cls(_mean_power(symbols), np.array(empty))


@dataclass(frozen=True)
class PacketDetector:
    """Tells the symbols that hold more than noise and leakage.

    Attributes:
        usual, most: The noise's power in the two empty parts: its mean, and what chance can make.
    """

    usual: RealArray
    most: RealArray

    @classmethod
    def trained(cls, noise: ComplexArray) -> "PacketDetector":
        """Learn from noise (rx, count, SYMBOL). The more narrowband it is, the more it varies."""
        empty = SymbolPowers.of(noise).empty.astype(float)
        usual, terms = empty.mean(axis=1), len(noise) * np.array([8, len(_GUARDS)])
        shape = np.clip(usual**2 / (empty.var(axis=1) + 1e-70), 1, terms)
        return cls(
            usual, usual * (scipy.special.gammainccinv(shape, _FALSE_ALARM) / shape + _SLACK)
        )

    def leakage(self, powers: SymbolPowers) -> RealArray:
        """Return the share of the power that is in each empty part, in the cleaner symbols."""
        shares = (powers.empty - self.usual[:, None]) / (powers.total + 1e-35)
        return np.asarray(np.sort(shares, axis=1)[:, len(powers.total) // 3])

    def sees_only_noise(self, powers: SymbolPowers) -> bool:
        """Return whether no symbol has more in its empty parts than noise can make."""
        return bool((powers.empty <= self.most[:, None]).all())

    def hits(
        self, symbols: ComplexArray, powers: SymbolPowers, leakage: RealArray, beside: BoolArray
    ) -> BoolArray:
        """Return which symbols were hit. Next to a hit, half of the evidence is enough.

        Args:
            beside: Whether a packet is on the air just before the first, and just after the last.
        """
        signal = np.maximum(
            powers.total, powers.level
        )  # A faint symbol has its neighbours' echoes.
        leaked = np.outer(_LEAKAGE_PEAK * np.maximum(leakage, _LEAST_LEAKAGE), signal)
        allowed = (self.most - self.usual)[:, None] + leaked + 1e-35
        evidence = ((powers.empty - self.usual[:, None]) / allowed).max(axis=0)
        sure: BoolArray = evidence > 1
        if not (sure.any() or beside.any()):
            return sure
        # A carrier that lies on a subcarrier shows only where it starts and ends.
        spectra = np.sum(np.abs(scipy.fft.fft(symbols[..., _WINDOW])[..., CARRIERS]) ** 2, axis=0)
        likely = (evidence > 0.5) | (spectra.max(axis=1) > _LONE_SUBCARRIER * spectra.sum(axis=1))
        seeds = np.r_[beside[0], sure, beside[1]]
        return np.asarray(scipy.ndimage.binary_propagation(seeds, mask=np.pad(likely, 1))[1:-1])


def mend_pilots(symbols: ComplexArray, hit: BoolArray, frame: Frame, first: int = 0) -> bool:
    """Overwrite each pilot symbol that was hit by what the nearest clean section shows.

    Args:
        symbols: Shape (rx, count, SYMBOL), from the symbol `first` of a frame. A frame of pilots
            alone may repeat.

    Returns:
        False if too few pilots are clean for that.
    """
    section, place = np.divmod(first + np.arange(len(hit)), frame.period)
    targets, sources = [], []
    for own in (np.flatnonzero(place == n) for n in np.unique(place[hit])):
        if place[own[0]] >= frame.pilot_symbols:
            continue
        clean, spoilt = own[~hit[own]], own[hit[own]]
        if len(clean) < _LEAST_CLEAN * len(own):
            return False
        targets.append(spoilt)
        sources.append(clean[np.searchsorted((clean[1:] + clean[:-1]) / 2, spoilt)])
    if not targets:
        return True
    target, source = np.concatenate(targets), np.concatenate(sources)
    grid = pilot_grid(frame).reshape(frame.sections, -1, WIDTH)
    wanted, seen = (grid[section[one] % frame.sections, place[one]] for one in (target, source))
    spectra = scipy.fft.fft(symbols[:, source, _WINDOW])
    spectra[..., CARRIERS] *= wanted / seen
    symbols[:, target] = scipy.fft.ifft(spectra)[..., (np.arange(SYMBOL) - REACH) % FFT_SIZE]
    return True


def blank_packets(iq: ComplexArray, burst: int) -> ComplexArray:
    """Return a capture with zeros where a packet is far stronger than a burst of unknown timing.

    Args:
        burst: Its length, which must be more than a packet's.
    """
    count = iq.shape[1] // _BLANKED_BLOCK
    power = _mean_power(iq[:, : count * _BLANKED_BLOCK].reshape(len(iq), count, -1))
    level = scipy.ndimage.percentile_filter(power, 35, burst // _BLANKED_BLOCK).max()
    if not (loud := power > _BLANKED_OVER * level).any():
        return iq
    loud = np.repeat(scipy.ndimage.binary_dilation(loud), _BLANKED_BLOCK)
    return np.where(np.pad(loud, (0, iq.shape[1] - len(loud)), "edge"), np.complex64(0), iq)
