"""Power control: the amplitude with which each device sends its symbols."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ....dsp.arrays import RealArray
from ...config.poisoning import ScreeningSettings
from ...messages.records import Declarations
from ...screening.outliers import scale_ratios
from ..context import RoundContext


def at_full_power(senders: Sequence[int], context: RoundContext) -> Declarations:
    """Gather what these devices have declared, and give each the amplitude 1."""
    sizes, scales, buffers = (
        np.array([getattr(context.ready[device], name) for device in senders])
        for name in ("size", "scale", "buffers")
    )
    return Declarations(np.array(senders), sizes, scales, buffers, np.ones(len(senders)), 1.0)


def declared_ratios(
    declared: Declarations, context: RoundContext, rules: ScreeningSettings
) -> RealArray:
    """Return each declared scale over the nearest one that honest training explains."""
    lengths = declared.scales * context.codec.values**0.5
    return scale_ratios(lengths, context.training.noise(declared.sizes), rules)


def for_weighted_mean(
    senders: Sequence[int], context: RoundContext, rules: ScreeningSettings | None = None
) -> Declarations:
    """Give these devices the amplitudes that make the air's sum their weighted mean.

    The largest share gets the full amplitude. A scale that is out of line does not count as the
    largest, or one liar could turn everyone else down. Such a device is held down, and flagged.

    Args:
        rules: None if every scale is to be believed.
    """
    declared = at_full_power(senders, context)
    shares = declared.scales * declared.sizes / declared.sizes.sum()
    credible = shares
    if rules is not None:
        credible = shares[declared_ratios(declared, context, rules) <= rules.norm_ratio]
    unit = float(credible.max())
    return replace(declared, amplitudes=np.minimum(shares / unit, 1), unit=unit)
