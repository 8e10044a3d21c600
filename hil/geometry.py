"""Who stands where, and the path losses and lines of sight that follow from it."""

from dataclasses import dataclass, replace

import numpy as np

from ..dsp.arrays import ComplexArray, RealArray
from .draws import Draw, generator
from .links import Channels
from .settings import Move, Scene

_LIGHT_M_S = 299_792_458.0


@dataclass(frozen=True)
class Places:
    """Where the devices and the panel are.

    Attributes:
        devices_m: Shape (devices, 3).
        bearings: Along which each device's array lies, in radians.
        phases: Of each device's lines of sight to the base station and to the panel, (devices, 2).
    """

    devices_m: RealArray
    bearings: RealArray
    phases: ComplexArray
    ris_m: RealArray

    @classmethod
    def drawn(cls, scene: Scene, rng: np.random.Generator) -> "Places":
        """Scatter the devices over the square of ground under the base station."""
        uniform = rng.uniform(-0.5, 0.5, (scene.devices, 5))
        ground = np.array(scene.base_station_m[:2]) + scene.side_m * uniform[:, :2]
        bearings, phases = 2 * np.pi * uniform[:, 2], np.exp(2j * np.pi * uniform[:, 3:])
        return cls(np.pad(ground, ((0, 0), (0, 1))), bearings, phases, np.array(scene.ris_m))

    @classmethod
    def first(cls, scene: Scene, seed: int) -> "Places":
        """Return the places before anything is moved."""
        places = cls.drawn(scene, generator(Draw.PLACES, seed))
        given = scene.positions_m
        return places if given is None else replace(places, devices_m=np.array(given))

    def after(self, move: Move, scene: Scene, rng: np.random.Generator) -> "Places":
        """Return the places once something is moved. A moved device is also turned."""
        new = Places.drawn(scene, rng)
        devices_m, bearings, phases = (
            self.devices_m.copy(),
            self.bearings.copy(),
            self.phases.copy(),
        )
        if move.what == "panel":
            phases[:, 1] = new.phases[:, 1]
            return replace(self, phases=phases, ris_m=np.array(move.to_m))
        k = move.what
        devices_m[k] = new.devices_m[k] if move.to_m is None else move.to_m
        bearings[k], phases[k] = new.bearings[k], new.phases[k]
        return Places(devices_m, bearings, phases, self.ris_m)

    def detours_s(self, scene: Scene) -> RealArray:
        """Return how much longer each device's way past the panel takes than its direct one."""
        base, length = np.array(scene.base_station_m), np.linalg.norm
        around = length(self.devices_m - self.ris_m, axis=1) + length(self.ris_m - base)
        return np.asarray(
            np.maximum(around - length(self.devices_m - base, axis=1), 0) / _LIGHT_M_S
        )


def _link(
    ends: RealArray,
    grid: tuple[int, int],
    size: int,
    axes: RealArray,
    loss_db: float,
    exponent: float,
) -> tuple[float, ComplexArray]:
    """Return the path gain and the line of sight between an upright grid and a line of `size`.

    Both have half-wavelength spacing. The grid's entries count by rows, from the top.

    Args:
        ends: Their positions, shape (2, 3).
        axes: The bearing along which each lies, in radians.
    """
    ray = ends[1] - ends[0]
    distance = max(float(np.linalg.norm(ray)), 1.0)  # The model holds from one metre on.
    cosines = (ray[0] * np.cos(axes) + ray[1] * np.sin(axes)) / distance
    rows, columns = np.indices(grid).reshape(2, -1)
    ahead = cosines[0] * columns - ray[2] / distance * rows
    turns = np.subtract.outer(ahead, cosines[1] * np.arange(size))
    return 10 ** (-loss_db / 10) * distance**-exponent, np.exp(1j * np.pi * turns)


def lines_of_sight(scene: Scene, places: Places, grid: tuple[int, int]) -> Channels:
    """Return each link's line of sight, of unit modulus, with the link's mean power beside it.

    The base station's array lies along x, and the rows of the panel's `grid` along y.
    """
    base, ris = np.array(scene.base_station_m), places.ris_m
    rx, tx, loss_db = scene.rx_antennas, scene.tx_antennas, scene.loss_at_1_m_db

    def from_devices(
        end: RealArray, shape: tuple[int, int], axis: float, exponent: float, phase: ComplexArray
    ) -> tuple[RealArray, ComplexArray]:
        links = [
            _link(np.array([end, place]), shape, tx, np.array([axis, bearing]), loss_db, exponent)
            for place, bearing in zip(places.devices_m, places.bearings, strict=True)
        ]
        gains, sights = zip(*links, strict=True)
        return np.array(gains), np.array(sights) * phase[:, None, None]

    direct, reflected = places.phases.T
    power_d, sight_d = from_devices(base, (1, rx), 0.0, scene.direct_exponent, direct)
    power_r, sight_r = from_devices(ris, grid, np.pi / 2, scene.device_ris_exponent, reflected)
    power_g, sight_g = _link(
        np.array([ris, base]),
        grid,
        rx,
        np.array([np.pi / 2, 0.0]),
        loss_db,
        scene.ris_base_exponent,
    )
    if scene.snr_db is not None:
        wanted = 10 ** ((scene.snr_db + scene.noise_dbm - scene.power_dbm) / 10)
        power_d, power_r = np.full(scene.devices, wanted), power_r * wanted / power_d
    power_d = power_d * 10 ** (-scene.blockage_db / 10)
    return Channels(sight_d, sight_r, sight_g, power_d, power_r, power_g)


def direct_factor(scene: Scene) -> float:
    """Return the direct path's Rician factor."""
    return scene.direct_rician_factor if scene.direct_fading == "rician" else 0.0
