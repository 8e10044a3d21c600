"""The paper's propagation model: geometry, path loss and block fading."""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from ..dsp.arrays import ComplexArray, RealArray
from .measured import measured_direct
from .settings import Scene


class Draw(IntEnum):
    """What a stream of random numbers is for, so that no two uses share one."""

    PLACES = 7001
    DIRECT = 7002
    TO_RIS = 7003
    FROM_RIS = 7004
    ERROR = 7005
    AIR = 7006
    STREAMS = 7007


def generator(purpose: Draw, *key: int) -> np.random.Generator:
    """Return a generator that depends on nothing but its arguments."""
    return np.random.Generator(np.random.SFC64([int(purpose), *key]))


def gaussian(rng: np.random.Generator, shape: tuple[int, ...]) -> ComplexArray:
    """Return circular Gaussian values of unit power."""
    return rng.normal(0, 0.5**0.5, (*shape, 2)).view(np.complex128)[..., 0]


def watts(dbm: float) -> float:
    """Convert a power from dBm."""
    return float(10 ** (dbm / 10 - 3))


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


def _link(
    ends: RealArray, shape: tuple[int, int], axes: RealArray, loss_db: float, exponent: float
) -> tuple[float, ComplexArray]:
    """Return the path gain and the line of sight between two half-wavelength line arrays.

    Args:
        ends: Their positions, shape (2, 3).
        axes: The bearing along which each lies, in radians.
    """
    ray = ends[1] - ends[0]
    distance = max(float(np.linalg.norm(ray)), 1.0)  # The model holds from one metre on.
    cosines = (ray[0] * np.cos(axes) + ray[1] * np.sin(axes)) / distance
    turns = np.subtract.outer(cosines[0] * np.arange(shape[0]), cosines[1] * np.arange(shape[1]))
    return 10 ** (-loss_db / 10) * distance**-exponent, np.exp(1j * np.pi * turns)


def _rician(sight: ComplexArray, factor: float, rng: np.random.Generator) -> ComplexArray:
    return np.asarray((np.sqrt(factor) * sight + gaussian(rng, sight.shape)) / np.sqrt(factor + 1))


def draw_channels(scene: Scene, elements: int, seed: int, round_index: int) -> Channels:
    """Return one round's channels in the paper's linear units.

    The devices' places depend on `seed` alone, and the fading on `round_index` too.
    """
    base, ris = np.array(scene.base_station_m), np.array(scene.ris_m)
    rx, tx, loss_db = scene.rx_antennas, scene.tx_antennas, scene.loss_at_1_m_db
    uniform = generator(Draw.PLACES, seed).uniform(-0.5, 0.5, (scene.devices, 5))
    places = np.pad(base[:2] + scene.side_m * uniform[:, :2], ((0, 0), (0, 1)))
    if scene.positions_m is not None:
        places = np.array(scene.positions_m)
    bearings, phases = 2 * np.pi * uniform[:, 2], np.exp(2j * np.pi * uniform[:, 3:])

    def from_devices(
        end: RealArray, size: int, axis: float, exponent: float, phase: ComplexArray
    ) -> tuple[RealArray, ComplexArray]:
        links = [
            _link(np.array([end, place]), (size, tx), np.array([axis, bearing]), loss_db, exponent)
            for place, bearing in zip(places, bearings, strict=True)
        ]
        gains, sights = zip(*links, strict=True)
        return np.array(gains), np.array(sights) * phase[:, None, None]

    # The base station's array lies along x, and the RIS along y.
    power_d, sight_d = from_devices(base, rx, 0.0, scene.direct_exponent, phases[:, 0])
    power_r, sight_r = from_devices(
        ris, elements, np.pi / 2, scene.device_ris_exponent, phases[:, 1]
    )
    power_g, sight_g = _link(
        np.array([ris, base]),
        (elements, rx),
        np.array([np.pi / 2, 0.0]),
        loss_db,
        scene.ris_base_exponent,
    )
    if scene.snr_db is not None:
        wanted = 10 ** ((scene.snr_db + scene.noise_dbm - scene.power_dbm) / 10)
        power_d, power_r = np.full(scene.devices, wanted), power_r * wanted / power_d
    power_d = power_d * 10 ** (-scene.blockage_db / 10)

    if scene.direct_file is None:
        factor = scene.direct_rician_factor if scene.direct_fading == "rician" else 0.0
        direct = _rician(sight_d, factor, generator(Draw.DIRECT, seed, round_index))
    else:
        direct = measured_direct(scene.direct_file, (scene.devices, rx, tx), round_index)
    to_ris = _rician(
        sight_r, scene.device_ris_rician_factor, generator(Draw.TO_RIS, seed, round_index)
    )
    from_ris = _rician(
        sight_g, scene.ris_base_rician_factor, generator(Draw.FROM_RIS, seed, round_index)
    )
    return Channels(
        H_d=np.sqrt(power_d)[:, None, None] * direct,
        H_r=np.sqrt(power_r)[:, None, None] * to_ris,
        G=np.sqrt(power_g) * from_ris,
        power_d=power_d,
        power_r=power_r,
        power_g=power_g,
    )
