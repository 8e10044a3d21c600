"""Channel estimation from a sounding of every RIS configuration, afresh in each round."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ....dsp.arrays import ComplexArray, IntArray, RealArray
from ....dsp.channel.drift import remove_drift
from ....dsp.channel.estimation import Estimate, estimate_channels
from ....dsp.channel.sounding import Observed, Plan, observe
from ....dsp.sync.detection import FrameError
from ....dsp.waveform.multipath import denoise
from ...messages.records import ChannelHistory, Sounding
from ...stages import Memories, Stage
from ..context import RoundContext
from ..link.ris import Basis
from ..radio.interface import Acquisition, AirInterface, SoundingSchedule
from .estimator import Csi

_SUBCARRIERS = slice(2, None, 4)  # These stand for the band when the phases are chosen.
# A round sounds again for at most two reasons, a move and multipath, and then sounds everything.
_SOUND_EVERYTHING = False, True, True


def _estimator(
    channels: ComplexArray, patterns: ComplexArray, variance: float, groups: IntArray, shrink: bool
) -> tuple[Any, ...]:
    observed = Observed(channels, variance, noise=0.0)
    return tuple(vars(estimate_channels(observed, patterns, groups, shrink)).values())[:-1]


ESTIMATORS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "mmse": partial(_estimator, shrink=True),
    "least-squares": partial(_estimator, shrink=False),
}


class Smoothed(NamedTuple):
    """The channels under some patterns, with all that earlier rounds add to them.

    Attributes:
        ageing: By device, the variance by which the direct path and each element's will have
            moved at the payload; shape (2, devices).
    """

    observed: Observed
    patterns: ComplexArray
    history: ChannelHistory
    ageing: RealArray


@dataclass(frozen=True)
class PerRoundEstimator:
    """Sounds, and has a stage separate the links.

    Attributes:
        plan: All the configurations.
        always_wideband: Wideband frames are the run's from the start, and no sign of a change.
    """

    stage: Stage
    plan: Plan
    basis: Basis
    tx: int
    always_wideband: bool

    def estimate(self, radio: AirInterface, found: Acquisition, context: RoundContext) -> Csi:
        """See `ChannelEstimator.estimate`."""
        devices, history, log = found.devices, context.state.known, context.log
        for everything in _SOUND_EVERYTHING:
            if radio.wideband and not (history.echoes or self.always_wideband):
                history = ChannelHistory(echoes=True)  # What flat pilots showed is of no more use.
            with log.timed("sound"):
                schedules = self._schedules(devices, history, everything, radio, context.index)
                sounding = radio.sound(devices, *schedules)
            with log.timed("estimate"):
                if sounding:
                    history = history.under(radio.link, rx=sounding.iq.shape[1])
                if sounding and (smoothed := self._smoothed(sounding, devices, history, context)):
                    memories = dict(context.state.memories)
                    estimates = self._estimates(smoothed, sounding.groups, devices, memories)
                    known = estimates, sounding.groups, smoothed.history, memories
                    return Csi(devices, found.reflection, *known, sounding)
        raise FrameError("the sounding lacks configurations that the tracker needs")

    def _schedules(
        self,
        devices: Sequence[int],
        history: ChannelHistory,
        everything: bool,
        radio: AirInterface,
        index: int,
    ) -> tuple[SoundingSchedule, SoundingSchedule]:
        """Return the configurations that must be sounded, and all of them."""
        whole = SoundingSchedule(self.plan.patterns, self.plan.groups, self.plan.reference)
        return whole, whole

    def _smoothed(
        self,
        sounding: Sounding,
        devices: Sequence[int],
        history: ChannelHistory,
        context: RoundContext,
    ) -> Smoothed | None:
        """Return what a sounding shows; None if that takes a sounding of every configuration."""
        observed = observe(sounding.iq, sounding.frame, devices, self.tx)
        observed = remove_drift(observed, sounding.times.astype(float), sounding.reference)
        patterns = self.basis.values(sounding.reflections)
        return Smoothed(observed, patterns, history, np.zeros((2, len(devices))))

    def _estimates(
        self, smoothed: Smoothed, groups: IntArray, devices: Sequence[int], memories: Memories
    ) -> list[Estimate]:
        estimates = (
            _estimated(self.stage, memories, one, smoothed.patterns, groups, devices)
            for one in _by_subcarrier(smoothed.observed)
        )
        return [_aged(one, *smoothed.ageing) if smoothed.ageing.any() else one for one in estimates]


def _estimated(
    stage: Stage,
    memories: Memories,
    observed: Observed,
    patterns: ComplexArray,
    groups: IntArray,
    devices: Sequence[int],
) -> Estimate:
    """Return the stage's answer for one subcarrier, having checked it."""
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


def _by_subcarrier(observed: Observed) -> list[Observed]:
    """Return a flat observation as it is, and a wideband one as some subcarriers."""
    if observed.channels.ndim == 4:
        return [observed]
    response, error = denoise(observed.channels.swapaxes(0, 1), observed.variance)
    chosen = zip(
        np.moveaxis(response.swapaxes(0, 1), -1, 0)[_SUBCARRIERS],
        error.T[_SUBCARRIERS],
        strict=True,
    )
    return [Observed(one, float(variance.mean()), observed.noise) for one, variance in chosen]


def _aged(estimate: Estimate, direct: RealArray, by_element: RealArray) -> Estimate:
    """Add the variances of what moves. An element's is shared out as G's power is."""
    through_g = max(float(np.mean(np.abs(estimate.G) ** 2)) + estimate.var_g, 1e-300)
    var_r = estimate.var_r + by_element / through_g
    return replace(estimate, var_d=estimate.var_d + direct, var_r=var_r)
