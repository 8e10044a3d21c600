"""Telling the subcarriers of an OFDM measurement that carried a signal from those that did not.

Many tools report every bin of the FFT. The guard bands and the carrier's own bin then hold zeros,
noise, or a huge spur. A fade is weak too, but its sides slope, and it may be anywhere in the band.
"""

import numpy as np
from numpy.typing import NDArray

from ..dsp.arrays import RealArray

_FEWEST = 8  # With fewer subcarriers, no level is typical.
_SPUR_DB = 20
_CLIFF_DB = 10
# How far below the typical subcarrier a stretch must be: a band of three or more, a narrower one at
# the middle or the ends, where either order of the bins has its guards, and one anywhere else.
_BAND_DB, _GUARD_DB, _ANYWHERE_DB = 15, 20, 40


def empty_tones(power: RealArray) -> NDArray[np.bool_]:
    """Return which subcarriers hold no channel, by their mean power over time and antennas."""
    count, empty = len(power), power == 0
    if count < _FEWEST or empty.all():
        return np.asarray(empty)
    level_db = 10 * np.log10(np.maximum(power / power.max(), 1e-99))
    # Up to a fifth of the bins may be spurs, and up to four fifths empty.
    strong_db = np.quantile(level_db[~empty], 0.8, method="lower")
    level_db -= np.median(level_db[level_db > strong_db - _GUARD_DB])
    empty |= level_db > _SPUR_DB
    weak = empty | (level_db < -_BAND_DB)
    around = np.roll(np.arange(count), -int(weak.argmin()))
    for run in np.split(around, np.flatnonzero(np.diff(weak[around])) + 1)[1::2]:
        depth_db = -np.median(np.where(empty[run], -999, level_db[run]))
        sides_db = level_db[[run[0] - 1, (run[-1] + 1) % count]].min()
        guard = np.isin([0, count // 2, count - 1], run).any()
        needed_db = _BAND_DB if len(run) > 2 else _GUARD_DB if guard else _ANYWHERE_DB
        empty[run] |= depth_db >= needed_db and sides_db + depth_db >= _CLIFF_DB
    return np.asarray(empty)
