"""What the estimated channel says of the RIS and of each device, by comparing it with others."""

from dataclasses import dataclass

import numpy as np

from ....dsp.arrays import ComplexArray, RealArray
from ....dsp.channel.reach import lowest_mse
from ....dsp.waveform.sequences import words
from ....firmware_ris import Panel
from ...messages.link import LinkState
from ...messages.records import Uplink
from ..link.ris import Basis
from ..pool.selection import snrs_db

_RANDOM_PATTERNS = 8


@dataclass(frozen=True)
class ChannelComparison:
    """Each ratio is the lowest MSE of the round's channel, over that of a better one.

    Attributes:
        link_snrs_db: See `DeviceResult.link_snr_db`.
        ris_gain_db: None without a RIS.
        whitening: Over the channel with the quietest antenna's noise alone on each.
        back_off: Over the one in which every device may send at full power.
        weakest: Over the one in which the weakest device is as strong as a usual one.
        panel_level: All that the RIS is estimated to reflect to one antenna, over the noise.
    """

    link_snrs_db: RealArray
    ris_gain_db: float | None
    whitening: float
    back_off: float
    weakest: float
    panel_level: float | None


def _random_values(panel: Panel, basis: Basis) -> ComplexArray:
    """Return the same few random settings of the RIS in every round."""
    draws = words("random phases", _RANDOM_PATTERNS * panel.elements).reshape(_RANDOM_PATTERNS, -1)
    if panel.states is None:
        return np.asarray(np.exp(2j * np.pi * draws / 2**32))
    return basis.values(panel.states)[draws % len(panel.states)]


def compare_channels(
    uplink: Uplink, link: LinkState, panel: Panel, basis: Basis
) -> ChannelComparison | None:
    """Compare the sounding's channel with some that it could have been; None without one."""
    if (estimate := uplink.estimate) is None:
        return None
    back_offs_db = np.array([link.back_off_db(k) for k in uplink.declared.devices.tolist()])
    links_db = snrs_db(estimate) + back_offs_db
    values = np.vstack([basis.values(uplink.design.reflection), _random_values(panel, basis)])
    by_panel = (estimate.G.conj().T * values[:, None])[:, None] @ estimate.H_r
    chosen, *random = (estimate.H_d + by_panel) / np.sqrt(estimate.noise)
    lifts_db = np.where(links_db == links_db.min(), np.median(links_db) - links_db, 0)
    better = [
        chosen if link.whitener is None else np.linalg.inv(link.whitener) @ chosen,
        *(chosen * 10 ** (db[:, None, None] / 20) for db in (back_offs_db, lifts_db)),
    ]
    has_panel = bool(panel.elements)
    mse, *others = lowest_mse(np.array([chosen, *better, *random[: len(random) * has_panel]]))
    whitening, back_off, weakest = np.maximum(mse / np.array(others[:3]), 1).tolist()
    gain_db = float(np.mean(10 * np.log10(np.array(others[3:]) / mse))) if has_panel else None

    # The estimates are drawn towards 0, so their variances count too.
    g_power = np.mean(np.abs(estimate.G) ** 2, axis=1) + estimate.var_g
    r_power = np.mean(np.abs(estimate.H_r) ** 2, axis=2) + estimate.var_r[:, None]
    level = float((r_power @ g_power).max() / estimate.noise) if has_panel else None
    return ChannelComparison(links_db, gain_db, whitening, back_off, weakest, level)
