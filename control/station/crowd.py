"""What the payload tells of single devices when there are more of them than antennas."""

from collections.abc import Mapping

import numpy as np

from ...dsp.arrays import ComplexArray, RealArray
from ...dsp.unmixing import Unmixing
from .receiver import Reception

_RIDGE = 0.01  # Keeps two copies of one update from making each other's duals huge.


def _unmixing(heard: Reception) -> Unmixing:
    soft = heard.soft.symbols[:, : heard.codec.symbol_count]
    return Unmixing.of(heard.frame, heard.uplink.declared.amplitudes, soft)


def along_heading(heard: Reception, heading: RealArray) -> tuple[RealArray, RealArray]:
    """Return each payload's cosine to the heading, and its score; see `Unmixing.departures`."""
    along = heard.codec.unrounded(heading)
    length = float(np.linalg.norm(along)) * len(along) ** 0.5
    return _unmixing(heard).departures(along / (length or 1.0))


def sampled_mismatches(heard: Reception, decoded: Mapping[int, ComplexArray]) -> dict[int, float]:
    """Return a lower bound on the `mismatch` of each decoded device, though others are unknown.

    It looks for the part of each update that is the device's alone. Updates are most alike in a
    few parameters, so the others count for more.
    """
    codec, symbols = heard.codec, np.stack(list(decoded.values()))
    updates = codec.vector(symbols)
    power = np.mean(updates**2, axis=0)
    even = updates / (power + 0.1 * power.mean() + 1e-60)
    gram = even @ updates.T
    duals = codec.unrounded(np.linalg.solve(gram + _RIDGE * np.diag(np.diag(gram)), even))
    claimed = (symbols @ duals.conj().T).real
    own = np.diag(claimed) + 1e-30
    rows = [heard.frame.streams.index(device) for device in decoded]
    found = _unmixing(heard).shortfalls(rows, duals / own[:, None], claimed / own)
    return dict(zip(decoded, (found**2).tolist(), strict=True))
