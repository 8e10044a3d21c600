"""Combiners: from a frame's antennas to the estimate of the sum of amplitude times symbols."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from ....dsp.arrays import ComplexArray
from ....dsp.channel.pilot_aided import Tracked
from ....dsp.receive.combining import Soft, designed_sum
from ....dsp.waveform.frame import serialise
from ...messages.records import Uplink
from ...schemes.inversion import made_up_for
from ...stages import Stage
from .expectation import Expectation


class Demodulated(NamedTuple):
    """One part of a payload, with each device's soft estimate and what was expected of it."""

    uplink: Uplink
    frame: Tracked
    soft: Soft
    expected: Expectation


Combiner: TypeAlias = Callable[[Demodulated], ComplexArray]


def tracked(part: Demodulated) -> ComplexArray:
    """The MMSE combiner for the channels that the frame's own pilots show."""
    return np.asarray(part.uplink.declared.amplitudes @ part.soft.symbols)


def designed(part: Demodulated) -> ComplexArray:
    """The design's b, as in the paper."""
    return designed_sum(part.frame, part.expected.combiner(part.frame))


def inverting(part: Demodulated) -> ComplexArray:
    """The b behind which a scheme has inverted the channel, with silent devices made up for."""
    return made_up_for(designed(part), part.uplink)


COMBINERS: dict[str, Combiner] = {"tracked": tracked, "designed": designed}


@dataclass(frozen=True)
class OwnCombiner:
    """A user's function of the gains and the noise, called for each block and subcarrier."""

    stage: Stage

    def __call__(self, part: Demodulated) -> ComplexArray:
        frame, stage = part.frame, self.stage
        level, noise = np.sqrt(frame.noise), np.diag(frame.noise).astype(complex)
        turn = frame.turn.mean(axis=-1)[:, :, None]  # Each device's phase in each block.
        gains = (frame.gains * turn * level[:, None]).swapaxes(2, 3)
        b = np.empty(frame.gains.shape[:3], complex)
        for place in np.ndindex(*b.shape[:2]):
            b[place] = stage.numbers("b", stage({}, gains[place], noise), complex, len(level))
        with np.errstate(over="ignore", invalid="ignore"):
            total = serialise(frame.weights(b) @ frame.data)[0]
        if not np.isfinite(total).all():
            raise stage.fault("returned a b that takes the sum past single precision")
        return np.asarray(total)
