"""The layout of a round's frames, so that pilots take a small share however many devices send."""

from collections.abc import Sequence
from dataclasses import replace

from ...dsp.waveform.frame import Frame, antenna_streams
from ..config import Config

FEW = 16
"""Up to this many devices, each keeps its place among the pilots whether or not it sends."""

_BLOCK, _DRIFTING_BLOCK = 16, 4  # OFDM symbols of data between two sections of 2 pilot symbols.
_FEWEST_SECTIONS = 4  # To show a frequency.


def _section(config: Config, devices: Sequence[int] | None, tx: int, wideband: bool) -> Frame:
    """Return one section of pilots for `tx` streams of each device; None is as many as can send."""
    everyone, selected = config.scene.devices, config.selection.devices
    if devices is None:
        return Frame.of_pilots((selected or everyone) * tx, 1, wideband)
    if len(devices) == everyone or (everyone <= FEW and not selected):
        return Frame.of_pilots(everyone * tx, 1, wideband)
    members = tuple(antenna_streams(devices, tx))
    return replace(Frame.of_pilots(len(members), 1, wideband), members=members)


def pilot_frame(
    config: Config, wideband: bool, least_sections: int = 1, devices: Sequence[int] | None = None
) -> Frame:
    """Return the frame in which each antenna of these devices sends pilots."""
    section = _section(config, devices, config.scene.tx_antennas, wideband)
    return replace(section, sections=max(config.sounding.pilot_sections, least_sections))


def probe_frame(
    transmitters: int, senders: Sequence[int], sections: int, wideband: bool, tx: int = 1
) -> Frame:
    """Return the closed loop's frame of pilots, with `tx` streams for each sender.

    A stream's energy follows the frame's length, so a crowd's longer sections can be fewer.
    """
    if transmitters <= FEW:
        return Frame.of_pilots(transmitters * tx, sections, wideband)
    members = tuple(antenna_streams(senders, tx))
    section = Frame.of_pilots(len(members), 1, wideband)
    sections = max(2 * sections // section.pilot_symbols, _FEWEST_SECTIONS)
    return replace(section, sections=sections, members=members)


def data_frame(
    config: Config,
    count: int,
    wideband: bool,
    devices: Sequence[int] | None = None,
    spacing: int | None = None,
) -> Frame:
    """Return a frame for `count` symbols, with pilots for each device or for each antenna."""
    section = _section(config, devices, config.scene.tx_antennas if wideband else 1, wideband)
    spacing = spacing or _spacing(config, section, _BLOCK)
    frame = Frame.of_data(section.streams, count, spacing, wideband)
    return replace(frame, members=section.members)


def _spacing(config: Config, section: Frame, usual: int) -> int:
    """Return a block's length. A crowd's pilots take the share of a frame that a few's do."""
    return usual * section.pilot_symbols // 2 if config.scene.devices > FEW else usual


def payload_frame(
    config: Config,
    count: int,
    drifts: bool,
    wideband: bool = False,
    devices: Sequence[int] | None = None,
) -> Frame:
    """Return the frame for `count` payload symbols. Close pilots follow phase noise better."""
    section = data_frame(config, count, wideband, devices)
    usual = _spacing(config, section, _DRIFTING_BLOCK if drifts else _BLOCK)
    usual = max(usual, 2 * section.pilot_symbols * wideband)
    return data_frame(config, count, wideband, devices, config.payload.block_symbols or usual)
