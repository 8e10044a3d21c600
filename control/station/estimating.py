"""From pilots to estimates and forecasts. Live and replayed rounds both come through here."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...dsp.arrays import ComplexArray, IntArray, RealArray
from ...dsp.channel import quasi_static
from ...dsp.channel.drift import remove_drift
from ...dsp.channel.estimation import Estimate, estimate_channels
from ...dsp.channel.prediction import correlation, forecast, in_phase, observed_motion
from ...dsp.channel.sounding import Observed, Plan, observe, plan_sounding
from ...dsp.sync.phase_tracking import common_jitter, follow_phases
from ...dsp.waveform.frame import WIDTH, antenna_streams
from ...dsp.waveform.multipath import TERMS, denoise
from ...firmware_ris import Panel
from ..config import Config
from ..messages.records import Forecast, Probes, Sounding, Uplink
from ..stages import Memories, Stage
from .surface import Basis, live_elements
from .turn import Turn

_TONES = slice(2, None, 4)  # These stand for the band when the phases are chosen.


def _estimator(
    channels: ComplexArray, patterns: ComplexArray, variance: float, groups: IntArray, shrink: bool
) -> tuple[Any, ...]:
    observed = Observed(channels, variance, noise=0.0)
    return tuple(vars(estimate_channels(observed, patterns, groups, shrink)).values())[:-1]


ESTIMATORS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "mmse": partial(_estimator, shrink=True),
    "least-squares": partial(_estimator, shrink=False),
}


def basis_of(config: Config, panel: Panel) -> Basis:
    """Return the terms in which the estimate describes the panel."""
    return Basis.of(panel) if config.sounding.source == "pilots" else Basis()


def sounding_plan(config: Config, panel: Panel, drifts: bool) -> Plan:
    """Return all the configurations. With tracking, each round picks its own from them."""
    settings = config.sounding
    return plan_sounding(
        live_elements(panel),
        settings.configurations,
        binary=panel.states is not None,
        reference_every=settings.reference_every if drifts and not tracks(config, panel) else 0,
    )


def tracks(config: Config, panel: Panel) -> bool:
    """Return whether there is a panel whose paths are learnt over the rounds."""
    return config.sounding.tracking and bool(live_elements(panel).any())


def _estimated(
    stage: Stage,
    memories: Memories,
    observed: Observed,
    patterns: ComplexArray,
    groups: IntArray,
    devices: Sequence[int],
) -> Estimate:
    """Return the stage's answer for one tone, having checked it."""
    answer = stage(
        memories,
        observed.channels,
        patterns,
        observed.variance,
        groups=groups,
        devices=np.array(devices),
    )
    (_, K, rx, tx), M = observed.channels.shape, len(groups)
    H_d, H_r, G, *variances = stage.parts(answer, "H_d", "H_r", "G", "var_d", "var_r", "var_g")
    var_d, var_r = (
        stage.numbers(name, [value] * K if np.isscalar(value) else value, float, K)
        for name, value in zip(("var_d", "var_r"), variances, strict=False)
    )
    var_g = float(stage.numbers("var_g", variances[2], float))
    if min(var_d.min(), var_r.min(), var_g) < 0:
        raise stage.fault("returned a variance below 0")
    return Estimate(
        H_d=stage.numbers("H_d", H_d, complex, K, rx, tx),
        H_r=stage.numbers("H_r", H_r, complex, K, M, tx),
        G=stage.numbers("G", G, complex, M, rx),
        var_d=var_d,
        var_r=var_r,
        var_g=var_g,
        noise=observed.noise,
    )


def _by_tone(observed: Observed) -> list[Observed]:
    """Return a flat observation as it is, and one with echoes as some tones across the band."""
    if observed.channels.ndim == 4:
        return [observed]
    tones, error = denoise(observed.channels.swapaxes(0, 1), observed.variance)
    chosen = zip(np.moveaxis(tones.swapaxes(0, 1), -1, 0)[_TONES], error.T[_TONES], strict=True)
    return [Observed(one, float(variance.mean()), observed.noise) for one, variance in chosen]


def _learn(
    turn: Turn, observed: Observed, sounding: Sounding, devices: Sequence[int], count: int
) -> bool:
    """Add a sounding to what is known. Return False if that takes all `count` configurations."""
    assert sounding.rows is not None
    firsts = np.sort(np.unique(sounding.rows, return_index=True)[1])
    rows, learnt, moved = sounding.rows[firsts], dict(turn.known.slow), []
    for device, seen in zip(devices, observed.channels[firsts].swapaxes(0, 1), strict=True):
        earlier = learnt.get(device)
        now = earlier and quasi_static.revisit(earlier, seen, rows, observed.variance)
        if now is None and len(rows) < count:
            return False
        moved += [device] * (earlier is not None and now is None)
        learnt[device] = now or replace(
            quasi_static.begin(seen, rows, observed.variance), moved=earlier is not None
        )
    if moved:
        which = f"device{'s' * (len(moved) > 1)} {', '.join(map(str, moved))}"
        turn.warnings.append(
            f"The panel's paths from {which} have changed, as after a move, and were learnt anew."
        )
    visited = np.zeros(count, int) if turn.known.visited is None else turn.known.visited.copy()
    visited[rows] = turn.index
    turn.known = replace(turn.known, slow=learnt, visited=visited)
    return True


def estimate_from(
    turn: Turn, sounding: Sounding, devices: Sequence[int], panel: Panel, stage: Stage
) -> list[Estimate]:
    """Return the estimate, or with echoes one for each of some tones.

    With tracking it is of all rounds' soundings, and its variances include what will move before
    the payload. There is then none if a device needs a sounding of every configuration.
    """
    observed = observe(sounding.iq, sounding.frame, devices, turn.config.scene.tx_antennas)
    observed = remove_drift(observed, sounding.times.astype(float), sounding.reference)
    patterns, ageing = Basis.of(panel).values(sounding.reflections), np.zeros((2, len(devices)))
    if sounding.rows is not None:
        patterns = sounding_plan(turn.config, panel, drifts=False).patterns
        if not _learn(turn, observed, sounding, devices, len(patterns)):
            return []
        learnt, motion = [turn.known.slow[k] for k in devices], turn.known.motion
        kept = [correlation(motion[k], turn.probes + 1) if k in motion else 0.5 for k in devices]
        pairs, noise = list(zip(learnt, kept, strict=True)), observed.variance
        ageing = np.array(
            [(one.direct_variance(left), one.scatter - noise) for one, left in pairs]
        ).T
        # The coefficients of a channel with echoes hold the energy of all its tones.
        ageing *= TERMS / WIDTH if sounding.frame.wideband else 1
        ageing[1] = np.maximum(ageing[1], 0) / live_elements(panel).sum()
        channels = np.stack([one.channels(left) for one, left in pairs], axis=1)
        observed = Observed(channels, float(np.mean([one.error for one in learnt])), observed.noise)
    estimates = (
        _estimated(stage, turn.memories, tone, patterns, sounding.groups, devices)
        for tone in _by_tone(observed)
    )
    return [_aged(one, *ageing) if ageing.any() else one for one in estimates]


def _aged(estimate: Estimate, direct: RealArray, by_element: RealArray) -> Estimate:
    """Add the variances of what moves. An element's is shared out as G's power is."""
    through_g = max(float(np.mean(np.abs(estimate.G) ** 2)) + estimate.var_g, 1e-300)
    var_r = estimate.var_r + by_element / through_g
    return replace(estimate, var_d=estimate.var_d + direct, var_r=var_r)


def with_estimates(uplink: Uplink, estimates: Sequence[Estimate]) -> Uplink:
    """Return the uplink with the result of `estimate_from`."""
    names = vars(estimates[0]) if len(estimates) > 1 else ()
    by_tone = {name: np.array([getattr(one, name) for one in estimates]) for name in names}
    return replace(uplink, estimate=estimates[len(estimates) // 2], by_tone=by_tone)


def forecast_from(turn: Turn, probes: Probes, devices: Sequence[int]) -> Forecast:
    """Return each device's channel as it will be at the payload."""
    observed = observe(
        probes.iq, probes.frame, devices, turn.config.scene.tx_antennas, probes.start
    )
    series, noises = observed.channels.swapaxes(0, 1), np.full(len(devices), observed.variance)
    # What the payload's own pilots will turn back need not be foretold, and is no error.
    mode, times = turn.config.radios.mode, probes.times.astype(float)
    own_clocks = probes.start is not None and (mode != "shared-reference" or probes.offset)
    steered = own_clocks and mode != "sequential" and len(times) > 1
    frequency, walks = follow_phases(series, times) if steered else (None, np.zeros(len(devices)))
    if own_clocks or turn.config.receiver.combiner == "tracked":
        series = in_phase(series, together=not own_clocks)
    if probes.frame.wideband:
        series, error = denoise(series, observed.variance)
        noises = error.mean(axis=1)
    else:
        series = series[..., None]
    motion, found = dict(turn.known.motion), []
    for device, seen, noise, walk in zip(
        devices, series, noises.tolist(), walks.tolist(), strict=True
    ):
        if len(times) == 1:  # One probe shows no motion.
            found.append((seen[0], noise))
            continue
        motion[device] = observed_motion(seen, times, noise, motion.get(device), walk)
        found.append(forecast(seen, times, probes.payload_at, motion[device]))
    turn.known = replace(turn.known, motion=motion)
    H, variance = map(np.array, zip(*found, strict=True))
    streams, jitter = antenna_streams(devices, turn.config.scene.tx_antennas), 0.0
    if probes.start is not None and mode != "sequential":
        jitter = common_jitter(probes.iq, probes.frame, probes.start, streams)
    learnt = np.array([motion[device].walk for device in devices]) if steered else None
    return Forecast(np.moveaxis(H, -1, 0), variance, observed.noise, frequency, learnt, jitter)
