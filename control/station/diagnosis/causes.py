"""Findings that name a cause of the error, what it costs, and what to do about it."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from ....dsp.channel.sounding import observe, pattern_effect
from ....dsp.waveform.frame import WIDTH
from ....dsp.waveform.multipath import TERMS
from ...messages.findings import Code, Finding
from ...messages.link import TRACE_OF_PACKETS, LinkState
from ...messages.records import Uplink
from .channels import ChannelComparison

_NOISY_ANTENNA = 4.0
_LEAST_BACK_OFF_DB = 1.0
_WEAK_DB, _WEAK_COST_DB = 12.0, 3.0  # A fade seldom reaches the first, on all antennas.
_FAINT_PANEL, _UNSEEN = 0.05, 0.01  # Of the noise: as it is estimated, and as it is bounded.
_FAINT_FOCUSED = 0.1  # Of the direct path.
_FEWEST_BURSTS = 6
_MOTION_SHARE = 0.7
_CLIPPED_SAMPLES, _CLIPPED_LOOKED_AT = 8, 1 << 13
_MOST_COST_DB = 60.0
_ALL_DISTORTION = "All distortion together"
_ELSEWHERE = "Another frequency may be quieter."

Budget = Mapping[str, float]


def _db(ratio: float) -> float:
    return 10 * math.log10(ratio)


def _cost_db(budget: Budget, part: str, ratio: float = math.inf) -> float | None:
    """Return how far the MSE falls if one of its parts does by this ratio."""
    if not (total := sum(budget.values())):
        return None
    return min(_db(total / max(total - budget[part] * (1 - 1 / ratio), 1e-300)), _MOST_COST_DB)


def of_the_band(
    link: LinkState, budget: Budget, channels: ChannelComparison | None
) -> Iterator[Finding]:
    """Yield what silence showed. Packets and tones are taken out, so their cost is not known."""
    heard = link.conditions
    if link.occupancy > TRACE_OF_PACKETS:
        yield Code.PACKETS(share=link.occupancy).costing(None, _ELSEWHERE)
    if heard.tones:
        (hertz, level), more = heard.tones[0], len(heard.tones) - 1
        named = f"a tone at {hertz / 1e3:+.1f} kHz" + f" and {more} more" * bool(more)
        advice = _ELSEWHERE
        for device, (_, cfo_hz) in heard.offsets.items():
            if abs(cfo_hz - hertz) < 200:
                advice = f"It lies at device {device}'s CFO, as its LO leak would."
        yield Code.TONES(tones=named, level_db=_db(level)).costing(None, advice)
    if heard.steady_level:
        finding = Code.STEADY_INTERFERER(level_db=_db(heard.steady_level))
        yield finding.costing(_cost_db(budget, "interference"), _ELSEWHERE)
    elif (level := max(heard.antenna_levels, default=1)) > _NOISY_ANTENNA:
        antenna = heard.antenna_levels.index(level)
        finding = replace(Code.NOISY_ANTENNA(antenna=antenna, level_db=_db(level)), antenna=antenna)
        cost_db = _cost_db(budget, "noise", channels.whitening) if channels else None
        yield finding.costing(cost_db, "Check its cable and its gain, and what lies near it.")


def of_the_amplifiers(uplink: Uplink, link: LinkState, budget: Budget) -> Iterator[Finding]:
    """Yield each device that is, or should be, turned down. They share one cost."""
    for device in uplink.declared.devices.tolist():
        state = link.amplifiers.get(device)
        if state is None or state.best_back_off_db < _LEAST_BACK_OFF_DB:
            continue
        advice = "A more linear amplifier would let it send at full power."
        if (short_db := state.best_back_off_db - state.back_off_db) >= _LEAST_BACK_OFF_DB:
            advice = (
                f"Lower its gain by {short_db:.1f} dB: radios.max_back_off_db, or an older airfl "
                "on the device, keeps it from backing off further."
            )
        sdr_db = -_db(state.distortion[0] + 1e-12)
        finding = Code.COMPRESSION(device, sdr_db=sdr_db, back_off_db=state.back_off_db)
        yield finding.costing(_cost_db(budget, "distortion"), advice, _ALL_DISTORTION)


def of_the_converter(uplink: Uplink, budget: Budget) -> Iterator[Finding]:
    """Yield an antenna whose highest value recurs, as behind a front end that reports no peak."""
    iq = uplink.payload.iq
    if not isinstance(iq, np.ndarray) or not iq.size:
        return
    parts = np.abs(iq[:, :_CLIPPED_LOOKED_AT].real)
    tops = parts.max(axis=1, keepdims=True)
    # A coarse converter's values recur too, but its highest less often than the one below.
    counts = np.sum(parts >= tops * (1 - 1e-6), axis=1)
    below = np.sum(parts >= tops * 0.97, axis=1) - counts
    clipped = counts * (counts >= _CLIPPED_SAMPLES) * (counts > below) * (below > 0)
    if clipped.any():
        antenna = int(clipped.argmax())
        finding = Code.CLIPPING(antenna=antenna, share=clipped[antenna] / parts.shape[1])
        advice = "Lower the receive gain, or have the front end report each capture's peak."
        cost_db = _cost_db(budget, "distortion")
        yield replace(finding, antenna=antenna).costing(cost_db, advice, _ALL_DISTORTION)


def _idle_level(uplink: Uplink, link: LinkState) -> float | None:
    """Return a bound on the patterns' effect over the noise, if the sounding shows none."""
    if (sounding := uplink.sounding) is None or len(sounding.iq) < _FEWEST_BURSTS:
        return None
    devices, tx = uplink.declared.devices.tolist(), uplink.design.a.shape[-1]
    seen = observe(sounding.iq, sounding.frame, devices, tx)
    effect, deviation = pattern_effect(seen)
    bound = max(effect, 0) + 3 * deviation
    # The coefficients of a channel with multipath hold the energy of all its subcarriers.
    noise = (link.conditions.noise or seen.noise) * (
        WIDTH / TERMS if sounding.frame.wideband else 1
    )
    # A panel that is too faint to be seen may still matter once its elements add in phase.
    focused = bound * len(uplink.design.reflection) / float(np.mean(np.abs(seen.channels) ** 2))
    sensitive = bound < _UNSEEN * noise and focused < _FAINT_FOCUSED
    return bound / noise if sensitive and effect < 3 * deviation else None


def of_the_channel(
    uplink: Uplink, link: LinkState, channels: ChannelComparison, budget: Budget
) -> Iterator[Finding]:
    """Yield a weak device, a RIS without an effect, and motion."""
    links_db = channels.link_snrs_db
    below_db = float(np.median(links_db) - links_db.min())
    cost_db = _cost_db(budget, "noise", channels.weakest)
    if below_db > _WEAK_DB and _db(channels.weakest) > _WEAK_COST_DB:
        device = int(uplink.declared.devices[links_db.argmin()])
        advice = "If that lasts, raise its gain, check its antenna, or move it."
        yield Code.WEAK_DEVICE(device, below_db=below_db).costing(cost_db, advice)
    level = channels.panel_level
    if level is not None and level < _FAINT_PANEL and (level := _idle_level(uplink, link)):
        advice = "Check that it is powered, works at this frequency, and faces the radios."
        yield Code.IDLE_PANEL(below_db=-_db(level)).costing(None, advice)
    if budget and budget["ageing"] > _MOTION_SHARE * sum(budget.values()):
        advice = "Keep the room still, shorten the loop, or add antennas."
        yield Code.MOTION().costing(_cost_db(budget, "ageing"), advice)
