"""What the payload tells of single devices when there are more of them than antennas."""

from collections.abc import Mapping

import numpy as np

from ...dsp.arrays import ComplexArray, RealArray
from ...dsp.channel.pilot_aided import Tracked
from ...dsp.receive.unmixing import Unmixing
from .receiver import Reception

_RIDGE = 0.01  # Keeps two copies of one update from making each other's duals huge.


def _unmixing(heard: Reception, span: slice, frame: Tracked) -> Unmixing:
    return Unmixing.of(frame, heard.uplink.declared.amplitudes, heard.soft.symbols[:, span])


def along_heading(heard: Reception, heading: RealArray) -> tuple[RealArray, RealArray]:
    """Return each payload's cosine to the heading, and its score; see `Unmixing.departures`."""
    span = heard.codec.span(heard.codec.parts - 1)  # One part is enough for a hint.
    along = heard.codec.unrounded(heading)[span]
    length = float(np.linalg.norm(along)) * len(along) ** 0.5
    return _unmixing(heard, span, heard.frame).departures(along / (length or 1.0))


def sampled_mismatches(heard: Reception, decoded: Mapping[int, ComplexArray]) -> dict[int, float]:
    """Return a lower bound on the `mismatch` of each decoded device, though others are unknown.

    It looks for the part of each update that is the device's alone. Updates are most alike in a
    few parameters, so the others count for more.
    """
    codec, symbols = heard.codec, np.stack(list(decoded.values()))
    updates = codec.vector(symbols).astype(float, copy=False)
    power = np.mean(updates**2, axis=0)
    even = updates / (power + 0.1 * power.mean() + 1e-60)
    gram = even @ updates.T
    duals = codec.unrounded(np.linalg.solve(gram + _RIDGE * np.diag(np.diag(gram)), even))
    rows, found = [heard.frame.streams.index(device) for device in decoded], []
    for span, frame in heard.frames():
        claimed = (symbols[:, span] @ duals[:, span].conj().T).real
        own = np.diag(claimed) + 1e-30
        unmixing = _unmixing(heard, span, frame)
        found.append(unmixing.shortfalls(rows, duals[:, span] / own[:, None], claimed / own) ** 2)
    return dict(zip(decoded, np.mean(found, axis=0).tolist(), strict=True))
