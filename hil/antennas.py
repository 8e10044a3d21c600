"""The base station's antennas: their gains, their noise, and the interference that reaches them.

Antenna i gives g_i (signal_i + interference_i) + n_i. Its gain lies before its noise, as that of a
lossy cable does.
"""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..dsp.arrays import ComplexArray, RealArray
from .impairments import thermal_noise
from .interference import Interferers
from .links import Channels, Taps
from .scene import watts
from .settings import Impairments, Scene, SettingsError

_Links = TypeVar("_Links", Channels, Taps)


def _amplitudes(impairments: Impairments, name: str, antennas: int) -> RealArray:
    """Return a list of decibels as an amplitude for each antenna, shape (antennas, 1)."""
    given_db = getattr(impairments, name)
    if len(given_db) > antennas:
        raise SettingsError(
            f"impairments.{name} has {len(given_db)} entries, but scene.rx_antennas is {antennas}."
        )
    padded_db = np.pad(np.array(given_db, float), (0, antennas - len(given_db)))
    return np.asarray(10 ** (padded_db[:, None] / 20), np.float32)


class ReceiveArray:
    """A capture starts as `noise`, has the devices' signals added, and goes through `collect`.

    Attributes:
        gains: Each antenna's amplitude gain, shape (antennas, 1).
    """

    def __init__(self, scene: Scene, impairments: Impairments, rate_hz: float, seed: int) -> None:
        count, self._thermal = scene.rx_antennas, watts(scene.noise_dbm)
        self.gains = _amplitudes(impairments, "antenna_gain_db", count)
        self._input_noise = _amplitudes(impairments, "antenna_noise_db", count) / self.gains
        self._unequal = any(impairments.antenna_gain_db + impairments.antenna_noise_db)
        self._interferers = None
        if (others := impairments.interference).present:
            self._interferers = Interferers(others, count, self._thermal, rate_hz, seed)

    def begin(self, round_index: int, attempt: int) -> None:
        """Draw the interference of an attempt at a round."""
        if self._interferers:
            self._interferers.begin(round_index, attempt)

    def noise(self, rng: np.random.Generator, count: int) -> ComplexArray:
        """Return the noise referred to the antennas' inputs, n_i / g_i: (antennas, count)."""
        out = thermal_noise(rng, (len(self.gains), count), self._thermal)
        if self._unequal:
            out *= self._input_noise
        return out

    def collect(self, signal: ComplexArray, first: int) -> ComplexArray:
        """Add the interference from the receiver's sample `first`, and the gains, in place."""
        if self._interferers:
            self._interferers.add(signal, first)
        if self._unequal:
            signal *= self.gains
        return signal

    def behind(self, links: _Links) -> _Links:
        """Return the links as they are behind the antennas' gains."""
        if not self._unequal:
            return links
        return replace(links, H_d=links.H_d * self.gains, G=links.G * self.gains[:, 0])
