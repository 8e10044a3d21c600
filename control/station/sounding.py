"""Learning the channel: pilots under the RIS's configurations, and the estimate from them."""

from collections.abc import Callable, Sequence
from dataclasses import astuple
from functools import partial
from typing import Any

import numpy as np

from ...dsp.arrays import ComplexArray, IntArray
from ...dsp.drift import remove_drift
from ...dsp.estimation import Estimate, estimate_channels
from ...dsp.frame import Frame
from ...dsp.sounding import Observed, Plan, observe, plan_sounding
from ...firmware_ris import Panel
from ..config import Config
from ..messages.commands import LoadPilots
from ..messages.records import Sounding
from ..stages import Memories, Stage
from .link import Link
from .surface import Basis, Surface, live_elements


def _estimator(
    channels: ComplexArray, patterns: ComplexArray, variance: float, groups: IntArray, shrink: bool
) -> tuple[Any, ...]:
    observed = Observed(channels, variance, noise=0.0)
    return astuple(estimate_channels(observed, patterns, groups, shrink))[:-1]


ESTIMATORS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "mmse": partial(_estimator, shrink=True),
    "least-squares": partial(_estimator, shrink=False),
}


def basis_of(config: Config, panel: Panel) -> Basis:
    """Return the terms in which the estimate describes the panel."""
    return Basis.of(panel) if config.sounding.source == "pilots" else Basis()


def sounding_plan(config: Config, panel: Panel, drifts: bool) -> tuple[Plan, Frame]:
    """Return the configurations to sound, and the frame that is sent under each."""
    settings, scene = config.sounding, config.scene
    plan = plan_sounding(
        live_elements(panel),
        settings.configurations,
        binary=panel.states is not None,
        reference_every=settings.reference_every if drifts else 0,
    )
    return plan, Frame.of_pilots(scene.devices * scene.tx_antennas, settings.pilot_sections)


def sound(link: Link, ris: Surface, devices: Sequence[int], plan: Plan, frame: Frame) -> Sounding:
    """Capture the devices' pilots under each configuration of the plan, which the RIS holds."""
    reflections, captures = [], []
    for index in range(len(plan.patterns)):
        reflections.append(ris.step(index))
        captures.append(link.send(dict.fromkeys(devices, LoadPilots(frame))))
    ris.verify()
    iq, times = (np.array(column) for column in zip(*captures, strict=True))
    return Sounding(frame, iq, times, np.array(reflections), plan.groups, plan.reference)


def estimate_from(
    sounding: Sounding,
    devices: Sequence[int],
    tx: int,
    panel: Panel,
    stage: Stage,
    memories: Memories,
) -> Estimate:
    """Estimate the channels of `devices` from the captures and the acknowledged RIS states."""
    observed = observe(sounding.iq, sounding.frame, devices, tx)
    observed = remove_drift(observed, sounding.times.astype(float), sounding.reference)
    patterns = Basis.of(panel).values(sounding.reflections)
    answer = stage(
        memories,
        observed.channels,
        patterns,
        observed.variance,
        groups=sounding.groups,
        devices=np.array(devices),
    )
    (_, K, rx, _), M = observed.channels.shape, panel.elements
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
