"""A scene's channels: the paper's block fading, a room, or those of a file."""

from dataclasses import replace

import numpy as np

from ..dsp.arrays import ComplexArray
from ..firmware_ris.panel import Panel
from .channel_file import ChannelFile
from .draws import Draw, gaussian, generator
from .geometry import Places, direct_factor, lines_of_sight
from .links import Channels, LinkSource
from .measured import measured_direct
from .medium import Medium
from .room import Room
from .settings import Impairments, Scene, SettingsError


def watts(dbm: float) -> float:
    """Convert a power from dBm."""
    return float(10 ** (dbm / 10 - 3))


def panel_of(elements: int, panel: Panel | None) -> Panel:
    """Return the given panel, or else an ideal one that is as square as can be."""
    if panel is not None and panel.elements != elements:
        raise SettingsError(f"elements is {elements}, but the panel has {panel.elements}.")
    return panel or Panel.ideal(elements)


def _source(scene: Scene, impairments: Impairments, panel: Panel, seed: int) -> LinkSource | None:
    if scene.channel_file is not None:
        return ChannelFile(scene.channel_file, scene, panel.elements)
    if scene.fading == "room":
        return Room(scene, impairments, (panel.rows, panel.columns), seed)
    return None


def medium_of(
    scene: Scene, impairments: Impairments, panel: Panel, transmitters: int, seed: int
) -> Medium | None:
    """Return what carries the first `transmitters` devices' samples; None for block fading."""
    source = _source(scene, impairments, panel, seed)
    pause_s = scene.pause_s if scene.fading == "room" else 0.0
    return Medium(source, transmitters, watts(scene.power_dbm), pause_s) if source else None


def _rician(sight: ComplexArray, factor: float, rng: np.random.Generator) -> ComplexArray:
    return np.asarray((np.sqrt(factor) * sight + gaussian(rng, sight.shape)) / np.sqrt(factor + 1))


def draw_channels(
    scene: Scene, elements: int, seed: int, round_index: int, panel: Panel | None = None
) -> Channels:
    """Return one round's channels at the carrier, in the paper's linear units.

    The devices' places depend on `seed` alone, and block fading on `round_index` too. A room has
    that round's places, and its scatterers as they are when the run begins.

    Args:
        panel: Gives a room's panel its rows and columns. Without it, it is as square as can be.
    """
    if source := _source(scene, Impairments(), panel_of(elements, panel), seed):
        return source.at(round_index, 0.0).at_carrier()
    sight = lines_of_sight(scene, Places.first(scene, seed), (1, elements))

    def faded(line: ComplexArray, factor: float, purpose: Draw) -> ComplexArray:
        return _rician(line, factor, generator(purpose, seed, round_index))

    if scene.direct_file is None:
        direct = faded(sight.H_d, direct_factor(scene), Draw.DIRECT)
    else:
        shape = scene.devices, scene.rx_antennas, scene.tx_antennas
        direct = measured_direct(scene.direct_file, shape, round_index)
    to_ris = faded(sight.H_r, scene.device_ris_rician_factor, Draw.TO_RIS)
    return replace(
        sight,
        H_d=np.sqrt(sight.power_d)[:, None, None] * direct,
        H_r=np.sqrt(sight.power_r)[:, None, None] * to_ris,
        G=np.sqrt(sight.power_g) * faded(sight.G, scene.ris_base_rician_factor, Draw.FROM_RIS),
    )
