"""Splitting a round's measured error by its causes."""

import numpy as np

from ....dsp.receive.error import SumError
from ....dsp.waveform.frame import WIDTH
from ...messages.link import TRACE_OF_PACKETS, LinkState
from ...messages.records import Uplink
from ...messages.results import BUDGET_PARTS
from ..receiver.coherent import Reception
from .channels import ChannelComparison

_BY_CHANCE = 3.0  # One round's estimation error may be so many times its variance.


def _estimation_variance(uplink: Uplink, expected: float) -> float:
    """Return what the noise in the last pilots explains of the devices' summed gain errors."""
    probes, ahead, design = uplink.probes, uplink.forecast, uplink.design
    b_power = float(np.mean(np.sum(np.abs(design.b) ** 2, axis=-1)))
    if probes is None or ahead is None:
        return b_power * expected
    powers = np.sum(np.abs(design.a) ** 2, axis=-1).reshape(len(design.a), -1).mean(axis=1)
    entry = design.a.shape[-1] * ahead.noise / (probes.frame.pilot_symbols * probes.frame.sections)
    # Wideband pilots show each subcarrier, from a few paths.
    entry /= WIDTH / 8 if probes.frame.wideband else WIDTH
    return float(b_power * entry * (powers @ uplink.declared.amplitudes**2))


def _split(error: SumError, by_estimation: float, closed_loop: bool) -> dict[str, float]:
    """Split one part's error: what the channel's change adds, and then what was planned for."""
    parts, (turned, stretched) = dict.fromkeys(BUDGET_PARTS, 0.0), error.deviation
    # Estimation error and ageing stretch a gain as much as they turn it. An oscillator only turns.
    drift = turned - stretched if closed_loop and turned > _BY_CHANCE * stretched else 0.0
    change = turned + stretched - drift
    estimation = change if change < _BY_CHANCE * by_estimation else by_estimation
    extra = max(error.total - error.as_designed, 0)
    causes = {"oscillators": drift, "estimation": estimation, "ageing": change - estimation}
    for name, size in causes.items():
        parts[name] += extra * size / (turned + stretched + 1e-300)
    names = "noise", "distortion", "oscillators", "estimation"
    for name, size in zip(names, error.added, strict=True):
        parts[name] += (error.total - extra) * size / (sum(error.added) + 1e-300)
    return parts


def _move(parts: dict[str, float], source: str, target: str, ratio: float) -> None:
    """Move the share of one part that a channel which is `ratio` times better would not have."""
    moved = parts[source] * (1 - 1 / ratio)
    parts[source], parts[target] = parts[source] - moved, parts[target] + moved


def error_budget(
    received: Reception, link: LinkState, channels: ChannelComparison, exact: float | None
) -> dict[str, float]:
    """Return the parts of the sum's MSE.

    Args:
        exact: The MSE itself, if an audit has shown what every device sent.
    """
    heard, each = link.conditions, []
    rows = zip(received.uplink.parts, received.errors, received.snapshots, strict=True)
    for uplink, error, (_, expected) in rows:
        variance = float(expected.error_var @ uplink.declared.amplitudes**2)
        each.append(_split(error, _estimation_variance(uplink, variance), bool(heard.offsets)))
        if any(one.best_back_off_db for one in link.amplifiers.values()):
            each[-1]["distortion"] *= error.coherence
    parts = {name: float(np.mean([one[name] for one in each])) for name in BUDGET_PARTS}
    if heard.steady_level:
        _move(parts, "noise", "interference", channels.whitening)
    _move(parts, "noise", "distortion", channels.back_off)
    if (heard.tones or link.occupancy > TRACE_OF_PACKETS) and not heard.offsets:
        _move(parts, "oscillators", "interference", np.inf)  # These radios have one oscillator.
    if exact is None:
        return parts
    explained = sum(parts.values())
    scale = min(exact / explained, 1) if explained else 1
    return {name: size * scale for name, size in parts.items()} | {
        "unexplained": max(exact - explained, 0)
    }
