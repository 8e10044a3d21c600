"""The layout of a round's frames, so that pilots take a small share however many devices send."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ....dsp.waveform.frame import Frame, antenna_streams
from ...config import Config

FEW = 16
"""Up to this many devices, each keeps its place among the pilots whether or not it sends."""

_BLOCK, _DRIFTING_BLOCK = 16, 4  # OFDM symbols of data between two sections of 2 pilot symbols.
_FEWEST_SECTIONS = 4  # To show a frequency.


@dataclass(frozen=True)
class FrameLayout:
    """Makes a run's frames. Where `senders` is None, a frame is for as many as can send at once.

    Attributes:
        selected: How many devices take part in a round, if not all do.
        wideband: The pilots are laid out for a channel with multipath.
        pilot_factor: The pilots are so many times as long, for a weak link.
    """

    devices: int
    selected: int | None
    tx: int
    pilot_sections: int
    block_symbols: int | None
    wideband: bool = False
    pilot_factor: int = 1

    @classmethod
    def of(cls, config: Config, wideband: bool = False) -> "FrameLayout":
        scene, sections = config.scene, config.sounding.pilot_sections
        sizes = scene.devices, config.selection.devices, scene.tx_antennas
        return cls(*sizes, sections, config.payload.block_symbols, wideband)

    def pilots(self, senders: Sequence[int] | None = None, least_sections: int = 1) -> Frame:
        """Return the frame in which each antenna of these devices sends pilots."""
        section = self._section(senders, self.tx)
        sections = max(self.pilot_sections, least_sections)
        return replace(section, sections=sections).lengthened(self.pilot_factor)

    def data(
        self, count: int, senders: Sequence[int] | None = None, spacing: int | None = None
    ) -> Frame:
        """Return a frame for `count` symbols, with pilots for each device or for each antenna."""
        section = self._section(senders, self.tx if self.wideband else 1)
        spacing = spacing or self._spacing(section, _BLOCK)
        spacing *= math.isqrt(self.pilot_factor)
        frame = Frame.of_data(section.streams, count, spacing, self.wideband)
        return replace(frame, members=section.members).lengthened(self.pilot_factor)

    def payload(self, count: int, drifts: bool, senders: Sequence[int] | None = None) -> Frame:
        """Return the frame for `count` payload symbols. Close pilots follow phase noise better."""
        section = self._section(senders, self.tx if self.wideband else 1)
        usual = self._spacing(section, _DRIFTING_BLOCK if drifts else _BLOCK)
        usual = max(usual, 2 * section.pilot_symbols * self.wideband)
        return self.data(count, senders, self.block_symbols or usual)

    def _section(self, senders: Sequence[int] | None, streams: int) -> Frame:
        """Return one section of pilots, for so many streams of each device."""
        if senders is None:
            return Frame.of_pilots((self.selected or self.devices) * streams, 1, self.wideband)
        if len(senders) == self.devices or (self.devices <= FEW and not self.selected):
            return Frame.of_pilots(self.devices * streams, 1, self.wideband)
        members = tuple(antenna_streams(senders, streams))
        return replace(Frame.of_pilots(len(members), 1, self.wideband), members=members)

    def _spacing(self, section: Frame, usual: int) -> int:
        """Return a block's length. A crowd's pilots take the share of a frame that a few's do."""
        return usual * section.pilot_symbols // 2 if self.devices > FEW else usual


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
