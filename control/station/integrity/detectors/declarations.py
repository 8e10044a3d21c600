"""What the devices say of themselves: their scales and their sizes."""

from dataclasses import replace

import numpy as np

from .....dsp.arrays import BoolArray, IntArray
from ....messages.findings import Code
from ....screening import thresholds
from ....screening.outliers import MIN_DEVICES, least_caught, out_of_line
from ...uplink.power_control import declared_ratios
from ..verdict import Observation, Verdict


def false_scale(verdict: Verdict, seen: Observation) -> Verdict:
    """Flag a declared scale that honest training does not explain."""
    ratios = declared_ratios(seen.declared, seen.context, seen.rules)
    judged = {
        row: one.measured(scale_ratio=ratio).charged("scale", out_of_line(ratio, seen.rules))
        for row, (one, ratio) in enumerate(zip(verdict.assessments, ratios, strict=True))
    }
    return verdict.revised(judged)


def _large(sizes: IntArray) -> BoolArray:
    """Return which sizes are far above the usual one. A size of 0 is not known yet."""
    known = sizes[sizes > 0]
    return sizes > thresholds.LARGE_SIZE * (np.median(known) if len(known) else 0)


def large_sizes(verdict: Verdict, seen: Observation) -> Verdict:
    """Name a device that a declared size gives much weight and leeway, as soon as that shows."""
    before = np.array([one.size for one in seen.context.state.reputations])
    sizes = before.copy()
    sizes[seen.declared.devices] = seen.declared.sizes
    new = _large(sizes) & ~(_large(before) & (sizes <= before))
    if not new.any():
        return verdict
    names = ", ".join(f"device {device}" for device in np.flatnonzero(new))
    finding = Code.LARGE_SIZE(devices=names, share=sizes[new].sum() / sizes.sum())
    return replace(verdict, findings=(*verdict.findings, finding))


def blindness(verdict: Verdict, seen: Observation) -> Verdict:
    """As a run begins, say so if the updates are far shorter than the settings let one expect."""
    declared, context = seen.declared, seen.context
    if context.index > 1 or len(declared.sizes) < MIN_DEVICES:
        return verdict
    lengths = declared.scales * context.codec.values**0.5
    times = least_caught(lengths, context.training.noise(declared.sizes), seen.rules)
    if times < thresholds.BLIND or not np.median(lengths):
        return verdict
    return replace(verdict, findings=(*verdict.findings, Code.NEARLY_BLIND(times=times)))
