"""Sweeping a steering codebook over the air.

Beam (u, v) gives the element in row r and column c the phase -2 pi a (u c - v r), where a is the
spacing in wavelengths. It sends a wave that comes from the front to the direction whose sines are
u to the right and v upwards, seen from the front. For any other wave, the sines of both ends add.

Each beam is also sent with all its phases turned by 180 degrees. Half the difference of the two
channels is the panel's own part, without the direct path.
"""

from dataclasses import dataclass

import numpy as np

from ...dsp.arrays import RealArray
from ...dsp.channel.panel_response import energy
from ...firmware_ris import Panel
from ...firmware_ris.panel import Pattern
from ..config import Config
from ..errors import InputError
from .assembly import FrontEndFactory
from .panel_probing import SEQUENCE, PanelProber, Progress, open_prober
from .rig import scattering_patterns

MAX_BEAMS = 4096

_SECTIONS = 16
_NULLS = 2  # Pairs of probes in each sequence that switch nothing, to show the floor.
_FEWEST_SEQUENCES = 6
_CLEAR_DB = 15.0  # The floor's own peaks stay below this, over its mean.


@dataclass(frozen=True)
class BeamPattern:
    """Each beam's SNR in dB, for one pair of antennas; shape (vertical, horizontal, devices).

    Attributes:
        received_db: With the direct path.
        panel_db: Of the panel's own part.
        floor_db: What noise, drift and motion leave in `panel_db`, for each device.
    """

    panel: Panel
    horizontal_deg: RealArray
    vertical_deg: RealArray
    devices: tuple[int, ...]
    received_db: RealArray
    panel_db: RealArray
    floor_db: RealArray

    def peak(self, place: int) -> tuple[int, int] | None:
        """Return the strongest beam of `devices[place]`; None if it is lost in the floor."""
        levels = self.panel_db[..., place]
        if levels.max() < self.floor_db[place] + _CLEAR_DB:
            return None
        return divmod(int(levels.argmax()), len(self.horizontal_deg))


def _sines(count: int) -> RealArray:
    return np.asarray((np.arange(count) - count // 2) * 2 / count)


def _nearest(panel: Panel, phases: RealArray) -> Pattern:
    """Return the pattern for some phases. What all states share steers nothing, and is left out."""
    if panel.states is None:
        return phases
    return Panel(1, 1, panel.states - panel.states.mean()).nearest_codes(phases)


def _decibels(power: RealArray) -> RealArray:
    return np.asarray(10 * np.log10(np.maximum(power, 1e-30)))


def _sweep(prober: PanelProber, phases: RealArray) -> tuple[RealArray, RealArray, RealArray]:
    """Return the received and the panel's SNRs (beams, K) for phases (beams, M), and the floor."""
    panel, received, own, floors = prober.panel, [], [], []
    reference = _nearest(panel, np.angle(scattering_patterns(panel, 1)[0]) + 0.1)
    sequences = max(-(-len(phases) // (SEQUENCE // 2 - _NULLS)), _FEWEST_SEQUENCES)
    for some in np.array_split(phases, sequences):
        pairs = _nearest(panel, np.stack([some, some + np.pi], axis=1).reshape(-1, panel.elements))
        probes = np.vstack([pairs, np.tile(reference, (2 * _NULLS, 1))])
        seen = prober.probe("Sweeping the beams", reference, probes, _SECTIONS)
        noise = prober.noise * seen.probed.shape[-1]
        halves = energy(seen.change[::2] - seen.change[1::2]) / (4 * noise)
        received.append(energy(seen.probed[: len(pairs) : 2]) / noise)
        own.append(halves[:-_NULLS])
        floors.append(halves[-_NULLS:])
    return np.vstack(received), np.vstack(own), np.vstack(floors).mean(axis=0)


def sweep_beams(
    config: Config,
    front_end: FrontEndFactory | None = None,
    *,
    horizontal: int | None = None,
    vertical: int | None = None,
    spacing: float = 0.5,
    progress: Progress | None = None,
) -> BeamPattern:
    """Measure each beam of a grid that is even in the sines of the angles. This transmits.

    Args:
        horizontal, vertical: How many angles. Unset: two for each column, and one for each row.
        spacing: From one element to the next, in wavelengths.
    """
    if not 0 < spacing <= 10:
        raise InputError(f"The spacing must be above 0 and at most 10 wavelengths, not {spacing}.")

    def counts(panel: Panel) -> tuple[int, int]:
        across = 2 * panel.columns if horizontal is None else horizontal
        up = panel.rows if vertical is None else vertical
        if min(across, up) < 1 or across * up > MAX_BEAMS:
            raise InputError(
                f"A sweep takes 1 to {MAX_BEAMS:,} beams, but {across} horizontal by {up} vertical "
                "angles were asked for."
            )
        return across, up

    with open_prober(config, front_end, progress, counts) as prober:
        panel = prober.panel
        u, v = map(_sines, counts(panel))
        rows, columns = np.indices((panel.rows, panel.columns)).reshape(2, -1)
        turns = spacing * (u[:, None] * columns - v[:, None, None] * rows)
        # The small common phase keeps a regular pattern off the edge between two states.
        received, own, floor = _sweep(prober, 0.1 - 2 * np.pi * turns.reshape(-1, panel.elements))
    return BeamPattern(
        panel=panel,
        horizontal_deg=np.degrees(np.arcsin(u)),
        vertical_deg=np.degrees(np.arcsin(v)),
        devices=tuple(prober.devices),
        received_db=_decibels(received).reshape(len(v), len(u), -1),
        panel_db=_decibels(own).reshape(len(v), len(u), -1),
        floor_db=_decibels(floor),
    )
