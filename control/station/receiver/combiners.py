"""Combiners: from a frame's antennas to the estimate of the sum of amplitude times symbols."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from ....dsp.arrays import ComplexArray
from ....dsp.channel.pilot_aided import Tracked
from ....dsp.receive.combining import Soft, designed_sum, fixed_gain, tracked_gain
from ....dsp.waveform.frame import WIDTH
from ...messages.records import Uplink
from ...schemes.inversion import active_subcarriers, made_up_for
from ...stages import Stage
from .expectation import Expectation


class Demodulated(NamedTuple):
    """One part of a payload, with each device's soft estimate and what was expected of it."""

    uplink: Uplink
    frame: Tracked
    soft: Soft
    expected: Expectation


class Combined(NamedTuple):
    """The estimate of the sum, and the mean gain of the devices' symbols in it.

    Attributes:
        b: The combiner; None for the MMSE one from the frame's own pilots.
    """

    total: ComplexArray
    gain: float
    b: ComplexArray | None = None


Combiner: TypeAlias = Callable[[Demodulated], Combined]


def _behind(part: Demodulated, b: ComplexArray) -> Combined:
    uplink = part.uplink
    gain = fixed_gain(part.frame, b, uplink.declared.amplitudes, active_subcarriers(uplink))
    return Combined(designed_sum(part.frame, b), gain, b)


def tracked(part: Demodulated) -> Combined:
    """The MMSE combiner for the channels that the frame's own pilots show."""
    amplitudes = part.uplink.declared.amplitudes
    return Combined(amplitudes @ part.soft.symbols, tracked_gain(part.frame, amplitudes))


def designed(part: Demodulated) -> Combined:
    """The design's b, as in the paper."""
    return _behind(part, part.expected.combiner(part.frame))


def _made_up(uplink: Uplink) -> ComplexArray:
    return made_up_for(np.ones(WIDTH, complex), uplink)


def inverting(part: Demodulated) -> Combined:
    """The b behind which a scheme has inverted the channel, with silent devices made up for."""
    total, gain, b = designed(part)
    assert b is not None
    return Combined(made_up_for(total, part.uplink), gain, b * _made_up(part.uplink)[:, None])


COMBINERS: dict[str, Combiner] = {"tracked": tracked, "designed": designed}


@dataclass(frozen=True)
class OwnCombiner:
    """A user's function of the gains and the noise, called for each block and subcarrier."""

    stage: Stage

    def __call__(self, part: Demodulated) -> Combined:
        frame, stage = part.frame, self.stage
        level, noise = np.sqrt(frame.noise), frame.covariances()
        turn = frame.turn.mean(axis=-1)[:, :, None]  # Each device's phase in each block.
        gains = (frame.gains * turn * level[:, None]).swapaxes(2, 3)
        b = np.empty(frame.gains.shape[:3], complex)
        for place in np.ndindex(*b.shape[:2]):
            b[place] = stage.numbers(
                "b", stage({}, gains[place], noise[place[1]]), complex, len(level)
            )
        with np.errstate(over="ignore", invalid="ignore"):
            combined = _behind(part, b)
        if not np.isfinite(combined.total).all():
            raise stage.fault("returned a b that takes the sum past single precision")
        return combined
