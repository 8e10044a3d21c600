"""AirComp, and its digital baseline. They have the `encode` and `decode` of a user's scheme."""

import numpy as np

from ...dsp.arrays import ComplexArray, IntArray, RealArray
from ...dsp.waveform.payload import Codec
from ..config import Config
from ..messages.records import SchemeTraits
from .received import Received


class AirComp:
    """All devices send their rotated and rounded updates at once, and the air forms the mean."""

    traits = SchemeTraits()
    codec_type = Codec

    def __init__(self, config: Config) -> None:
        """Take what the scheme needs of the settings, which for this one is nothing."""

    def encode(
        self, update: RealArray, rng: np.random.Generator, codec: Codec
    ) -> tuple[ComplexArray, float, IntArray]:
        """Return symbols of unit power, their scale, and the levels that answer an audit."""
        levels, scale = codec.quantise(update, rng)
        return codec.symbols(levels), scale, levels

    def decode(self, received: Received, codec: Codec) -> RealArray:
        """Return the weighted mean of the updates."""
        assert received.sum is not None
        return codec.vector(received.sum) * received.unit


class Digital(AirComp):
    """The devices send the same levels with an error-correcting code, one at a time.

    Each update is then known as after an audit, so there is no sum to decode.
    """

    traits = SchemeTraits(weighted=False, orthogonal=True)
