"""What the devices say of themselves: their scales and their sizes."""

from dataclasses import replace

import numpy as np

from ....messages.findings import Code
from ....screening import thresholds
from ....screening.outliers import out_of_line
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


def large_sizes(verdict: Verdict, seen: Observation) -> Verdict:
    """As a run begins, name the devices that a declared size gives much weight and leeway."""
    declared = seen.declared
    large = declared.sizes > thresholds.LARGE_SIZE * np.median(declared.sizes)
    if seen.context.index > 1 or not large.any():
        return verdict
    names = ", ".join(f"device {device}" for device in declared.devices[large])
    finding = Code.LARGE_SIZE(devices=names, share=declared.weights[large].sum())
    return replace(verdict, findings=(*verdict.findings, finding))
