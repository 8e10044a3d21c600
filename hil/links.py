"""The links between devices, panel and base station at one instant: flat, or with multipath."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..dsp.arrays import ComplexArray, RealArray
from .draws import gaussian


@dataclass(frozen=True)
class Channels:
    """The three links of H_k = H_d[k] + G^H diag(reflection) H_r[k].

    Attributes:
        H_d: Shape (devices, rx, tx).
        H_r: Shape (devices, elements, tx).
        G: Shape (elements, rx).
        power_d, power_r, power_g: Mean power of one entry; the first two for each device.
    """

    H_d: ComplexArray
    H_r: ComplexArray
    G: ComplexArray
    power_d: RealArray
    power_r: RealArray
    power_g: float

    def through(self, reflection: ComplexArray) -> ComplexArray:
        """Return every H_k, shape (devices, rx, tx)."""
        return self.H_d + (self.G.conj().T * reflection) @ self.H_r

    def driven(self, devices: int, power: float) -> "Channels":
        """Return the first `devices` links as seen by a unit-power burst sent at `power` watts."""
        return replace(
            self,
            H_d=np.sqrt(power) * self.H_d[:devices],
            H_r=np.sqrt(power) * self.H_r[:devices],
            power_d=power * self.power_d[:devices],
            power_r=power * self.power_r[:devices],
        )

    def with_error(self, nmse: float, rng: np.random.Generator) -> "Channels":
        """Add independent Gaussian errors of `nmse` times each link's mean power."""

        def error(link: ComplexArray, power: RealArray | float) -> ComplexArray:
            return np.asarray(np.sqrt(nmse * power) * gaussian(rng, link.shape))

        return replace(
            self,
            H_d=self.H_d + error(self.H_d, self.power_d[:, None, None]),
            H_r=self.H_r + error(self.H_r, self.power_r[:, None, None]),
            G=self.G + error(self.G, self.power_g),
        )


@dataclass(frozen=True)
class Taps:
    """The three links as tapped delay lines.

    Tap t of the link from the panel to the base station is G[t]^H, so at an offset f from the
    carrier H_d(f) = sum_t H_d[:, t] exp(-2j pi f delay_t), and likewise H_r(f) and G(f)^H.

    Attributes:
        H_d: Shape (devices, taps, rx, tx).
        H_r: Shape (devices, taps, elements, tx).
        G: Shape (taps, elements, rx).
        delays_d, delays_r, delays_g: In seconds, shaped as their link is up to its taps.
        power_d, power_r, power_g: As in `Channels`, at the carrier.
    """

    H_d: ComplexArray
    H_r: ComplexArray
    G: ComplexArray
    delays_d: RealArray
    delays_r: RealArray
    delays_g: RealArray
    power_d: RealArray
    power_r: RealArray
    power_g: float

    @classmethod
    def flat(cls, links: Channels) -> "Taps":
        """Return links without echoes as one tap each."""
        none = np.zeros((len(links.H_d), 1))
        gains = links.H_d[:, None], links.H_r[:, None], links.G[None]
        return cls(*gains, none, none, np.zeros(1), links.power_d, links.power_r, links.power_g)

    def at_carrier(self) -> Channels:
        """Return the links in the middle of the band."""
        H_d, H_r = (link.sum(axis=1, dtype=np.complex128) for link in (self.H_d, self.H_r))
        G = self.G.sum(axis=0, dtype=np.complex128)
        return Channels(H_d, H_r, G, self.power_d, self.power_r, self.power_g)

    def on_tones(self, offsets_hz: RealArray) -> dict[str, ComplexArray]:
        """Return H_d, H_r and G at these offsets from the carrier, along a first axis."""
        return {
            "H_d": _response(self.H_d, self.delays_d, offsets_hz),
            "H_r": _response(self.H_r, self.delays_r, offsets_hz),
            "G": _response(self.G[None], -self.delays_g[None], offsets_hz)[:, 0],
        }

    @property
    def path_delays(self) -> RealArray:
        """The delay of each direct tap, then of each pair past the panel: (devices, paths)."""
        pairs = self.delays_r[:, :, None] + self.delays_g
        return np.hstack([self.delays_d, pairs.reshape(len(pairs), -1)])

    def paths(self, reflection: ComplexArray) -> ComplexArray:
        """Return the gains at `path_delays`, shape (devices, paths, rx, tx)."""
        devices, _, rx, tx = self.H_d.shape
        onward = self.G.conj().transpose(0, 2, 1) * np.asarray(reflection, self.G.dtype)
        pairs = onward.reshape(len(self.G) * rx, len(reflection)) @ self.H_r
        return np.concatenate([self.H_d, pairs.reshape(devices, -1, rx, tx)], axis=1)

    def through(self, reflection: ComplexArray, offsets_hz: RealArray) -> ComplexArray:
        """Return every H_k at these offsets from the carrier, shape (offsets, devices, rx, tx)."""
        return _response(self.paths(reflection), self.path_delays, offsets_hz)

    def driven(self, devices: int, power: float) -> "Taps":
        """Return the first `devices` links as seen by a unit-power burst sent at `power` watts."""
        return replace(
            self,
            H_d=power**0.5 * self.H_d[:devices],
            H_r=power**0.5 * self.H_r[:devices],
            delays_d=self.delays_d[:devices],
            delays_r=self.delays_r[:devices],
            power_d=power * self.power_d[:devices],
            power_r=power * self.power_r[:devices],
        )

    def plus(self, change: Channels) -> "Taps":
        """Return these links with `change` added to the first tap of each."""
        H_d, H_r, G = self.H_d.copy(), self.H_r.copy(), self.G.copy()
        H_d[:, 0] += change.H_d
        H_r[:, 0] += change.H_r
        G[0] += change.G
        return replace(self, H_d=H_d, H_r=H_r, G=G)


def _response(gains: ComplexArray, delays_s: RealArray, offsets_hz: RealArray) -> ComplexArray:
    """Turn (devices, taps, a, b) into (subcarriers, devices, a, b)."""
    turns = np.exp(-2j * np.pi * np.multiply.outer(offsets_hz, delays_s))
    return np.asarray(np.einsum("nkt,ktab->nkab", turns, gains, optimize=True))


class LinkSource(Protocol):
    """Where links with multipath come from."""

    @property
    def doppler_hz(self) -> float:
        """The largest Doppler shift of any link."""

    def at(self, round_index: int, seconds: float) -> Taps:
        """Return the links of a round, at a time on the run's clock. Its delays do not move."""
