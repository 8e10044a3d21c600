"""A room that lasts for a whole run: lines of sight that stay, and echoes that move.

Each entry of a link is a tapped delay line,

    h(t, delay) = sight d(delay) + sum_n sum_s g_ns exp(2j pi f cos(angle_ns) t) d(delay - delay_n)

with independent Gaussian g. Each tap's scatterers are evenly spread in angle, which gives Clarke's
correlation J0(2 pi f t), and the taps' powers fall exponentially with their delay.
"""

from dataclasses import dataclass

import numpy as np

from ..dsp.arrays import ComplexArray, RealArray
from .draws import Draw, gaussian, generator
from .geometry import Places, direct_factor, lines_of_sight
from .impairments import limits_of, phasor
from .links import Taps
from .measured import measured_direct
from .settings import Impairments, Scene, SettingsError

_TAPS, _SCATTERERS = 8, 16
_MOST_ENTRIES = 2**18  # In H_d and H_r together; each has a gain for every scatterer of every tap.


def _profile() -> tuple[RealArray, RealArray]:
    """Return the taps' delays, whose RMS spread is 1, and their shares of the scattered power."""
    delays = 0.5 * np.arange(_TAPS) ** 1.25  # Even steps would make the band repeat itself.
    shares = np.gradient(delays) * np.exp(-delays)
    shares /= shares.sum()
    return delays / np.sqrt(shares @ delays**2 - (shares @ delays) ** 2), shares


_DELAYS, _SHARES = _profile()


@dataclass(frozen=True)
class _Scatterers:
    """The line of sight and the scatterers of one device's link, or of G.

    Attributes:
        sight: Shape (a, b).
        gains: Shape (taps, a b, scatterers).
        shifts_hz: Shape (taps, scatterers, 1).
    """

    sight: ComplexArray
    gains: ComplexArray
    shifts_hz: RealArray

    @classmethod
    def drawn(
        cls,
        sight: ComplexArray,
        power: float,
        factor: float,
        doppler_hz: float,
        rng: np.random.Generator,
    ) -> "_Scatterers":
        steps = np.arange(_SCATTERERS)[:, None] + rng.uniform(size=(_TAPS, 1, 1))
        spread = np.sqrt(power / (factor + 1) * _SHARES / _SCATTERERS)[:, None, None]
        gains = spread * gaussian(rng, (_TAPS, sight.size, _SCATTERERS))
        return cls(
            (np.sqrt(power * factor / (factor + 1)) * sight).astype(np.complex64),
            gains.astype(np.complex64),
            doppler_hz * np.cos(np.pi * steps / _SCATTERERS),
        )

    def at(self, seconds: float) -> ComplexArray:
        """Return the taps, shape (taps, a, b)."""
        taps = self.gains @ phasor(2 * np.pi * self.shifts_hz * seconds)
        taps = taps.reshape(_TAPS, *self.sight.shape)
        taps[0] += self.sight
        return np.asarray(taps)


class Room:
    """A `LinkSource` that depends on nothing but the seed, the round and the time.

    Args:
        grid: The panel's rows and columns.
    """

    def __init__(
        self, scene: Scene, impairments: Impairments, grid: tuple[int, int], seed: int
    ) -> None:
        entries = scene.devices * scene.tx_antennas * (scene.rx_antennas + grid[0] * grid[1])
        if entries > _MOST_ENTRIES:
            raise SettingsError(
                f'With scene.fading = "room", H_d and H_r may have {_MOST_ENTRIES:,} entries, but '
                f"they have {entries:,}. Lower scene.devices, scene.tx_antennas or ris.elements."
            )
        self._scene, self._grid, self._seed = scene, grid, seed
        own = [impairments] * scene.devices
        if impairments.enabled:
            own = limits_of(impairments, scene.devices)[:-1]
        self._dopplers_hz = [limits.doppler_hz for limits in own]
        self._delays = np.outer([limits.delay_spread_s for limits in own], _DELAYS)
        self._delays_g = impairments.delay_spread_s * _DELAYS
        self._moves = sorted(scene.moves, key=lambda move: move.round)
        self.doppler_hz = max(self._dopplers_hz)
        self._furnish(0)

    def _furnish(self, done: int) -> None:
        """Draw the links after the first `done` moves. Only those with a moved end are new."""
        scene, seed, moves = self._scene, self._seed, self._moves[:done]
        places = Places.first(scene, seed)
        for number, move in enumerate(moves):
            places = places.after(move, scene, generator(Draw.MOVES, seed, number))
        sight = self._sight = lines_of_sight(scene, places, self._grid)

        def rng(purpose: Draw, link: int, *ends: int | str) -> np.random.Generator:
            return generator(purpose, seed, 1 + link, 1 + sum(move.what in ends for move in moves))

        self._direct, self._to_ris = [], []
        for k, doppler_hz in enumerate(self._dopplers_hz):
            direct = sight.H_d[k], sight.power_d[k], direct_factor(scene)
            self._direct.append(_Scatterers.drawn(*direct, doppler_hz, rng(Draw.DIRECT, k, k)))
            to_ris = sight.H_r[k], sight.power_r[k], scene.device_ris_rician_factor
            self._to_ris.append(
                _Scatterers.drawn(*to_ris, doppler_hz, rng(Draw.TO_RIS, k, k, "panel"))
            )
        # The wave passes through G^H, so G holds the conjugate of its phases.
        from_ris = sight.G.conj(), sight.power_g, scene.ris_base_rician_factor
        self._G = _Scatterers.drawn(*from_ris, 0.0, rng(Draw.FROM_RIS, 0, "panel")).at(0.0)
        echoing = self._delays.any(axis=1) * bool(sight.G.size)
        self._delays_r = self._delays + (echoing * places.detours_s(scene))[:, None]
        self._done = done

    def at(self, round_index: int, seconds: float) -> Taps:
        """Return the links at that time, after the moves up to that round."""
        scene, done = self._scene, sum(move.round <= round_index for move in self._moves)
        if done != self._done:
            self._furnish(done)
        sight = self._sight
        if scene.direct_file is None:
            H_d, delays_d = np.array([link.at(seconds) for link in self._direct]), self._delays
        else:
            shape = scene.devices, scene.rx_antennas, scene.tx_antennas
            measured = measured_direct(scene.direct_file, shape, round_index)
            H_d = (np.sqrt(sight.power_d)[:, None, None] * measured)[:, None]
            delays_d = self._delays[:, :1]
        H_r = np.array([link.at(seconds) for link in self._to_ris])
        delays = delays_d, self._delays_r, self._delays_g
        return Taps(H_d, H_r, self._G, *delays, sight.power_d, sight.power_r, sight.power_g)
