"""A scheme in its place in a run. A built-in one and a user's go through the same two calls."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...dsp.arrays import ComplexArray, IntArray, RealArray
from ...dsp.waveform.payload import Codec, OpaqueCodec, SignCodec
from ..config.uplink import PayloadSettings
from ..learning.state import ModelState
from ..messages.commands import sent_count
from ..messages.records import SchemeTraits
from ..stages import Memories, Stage
from .inversion import Precoded
from .received import Received

_ROUNDING = 1e-4  # What single precision can add to a mean power.
_SCALES = 1e-60, 1e60


class Encoded(NamedTuple):
    """One device's payload, the scale that it declares, and the levels that answer an audit."""

    symbols: ComplexArray
    scale: float
    levels: IntArray


@dataclass(frozen=True)
class Scheme:
    """Both ends of a scheme.

    Attributes:
        compression: A user's function, which each device applies to its update before all else.
        precode: Chooses the precoders, if the scheme does not take the design's.
    """

    traits: SchemeTraits
    encoder: Stage
    decoder: Stage
    codec_type: type[Codec]
    settings: PayloadSettings
    seed: int
    compression: Stage | None = None
    precode: Callable[..., Precoded] | None = None

    def base(self, model: ModelState) -> RealArray | float:
        """Return what a device's vector holds besides its update."""
        return model.weights.astype(np.float64) if self.settings.content == "model" else 0.0

    def codec(
        self,
        size: int,
        round_index: int,
        support: IntArray | None = None,
        symbols: int = 0,
        parts: int | None = None,
    ) -> Codec:
        """Return the payload mapping that every party derives for this round.

        Args:
            symbols: The payload's length, which only a scheme of the user's has to tell.
            parts: For a recorded round, which may be from a release that sent one frame of any
                size.
        """
        settings, key = self.settings, f"{self.seed} {round_index}"
        if self.codec_type is OpaqueCodec:
            parts = parts or max(-(-2 * symbols // settings.part_weights), 1)
            return OpaqueCodec(size, 0, key, parts, support, symbols)
        parts = parts or -(-sent_count(settings, size) // settings.part_weights)
        bits = 1 if self.codec_type is SignCodec else settings.bits
        return self.codec_type(size, bits, key, parts, support)

    def encode(
        self,
        vector: RealArray,
        rng: np.random.Generator,
        codec: Codec,
        memories: Memories,
        **place: int,
    ) -> Encoded:
        """Return a device's payload for the entries of its vector that are sent."""
        values = codec.selected(vector)
        if not self.encoder.is_own:
            return Encoded(*self.encoder(memories, values, rng, codec=codec.dense))
        return _checked(self.encoder, self.encoder(memories, values, rng, **place))

    def decode(self, received: Received, codec: Codec, memories: Memories, index: int) -> RealArray:
        """Return the vector that a payload stands for, with zeros for what was not sent."""
        if not self.decoder.is_own:
            return codec.whole(self.decoder(memories, received, codec=codec.dense))
        answer = self.decoder(memories, received, round=index)
        return codec.whole(self.decoder.numbers("the step", answer, float, received.size))


def _checked(stage: Stage, answer: Any) -> Encoded:
    """Return a user's `symbols` or `(symbols, scale)`, if a device may send that."""
    with_scale = isinstance(answer, tuple) and len(answer) == 2 and hasattr(answer[0], "__len__")
    given, declared = answer if with_scale else (answer, 1.0)
    symbols = stage.numbers("the symbols", given, complex, None)
    scale = float(stage.numbers("the scale", declared, float))
    if not len(symbols):
        raise stage.fault("returned no symbols")
    with np.errstate(over="ignore"):
        power = float(np.mean(np.abs(symbols) ** 2))
    if power > 1 + _ROUNDING:
        raise stage.fault(
            f"returned too much power: its symbols have a mean power of {power:.6g}, and the limit "
            "is 1"
        )
    if not 0 <= scale <= _SCALES[1]:
        raise stage.fault(f"returned the scale {scale:g}, not one from 0 to {_SCALES[1]:g}")
    return Encoded(symbols.astype(np.complex64), max(scale, _SCALES[0]), np.zeros(0, np.uint16))
