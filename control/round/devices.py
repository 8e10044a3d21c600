"""The devices' side of a round: training, misbehaving, and making bursts."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import TYPE_CHECKING

import numpy as np

from ...dsp.arrays import ComplexArray, IntArray, RealArray
from ...dsp.coding import Encoder, Message
from ...dsp.frame import Frame, modulate
from ...dsp.payload import Codec
from ..config import Config
from ..learning.state import ModelState

if TYPE_CHECKING:
    from ..learning.trainer import Trainer

_STRENGTH = {"scale": 10.0, "noise": 3.0}


class Chance(IntEnum):
    """What a round draws at random."""

    DEVICE = 101
    PHASES = 102
    AUDIT = 103

    def generator(self, config: Config, *keys: int) -> np.random.Generator:
        """Return a generator that depends on the seed and `keys` alone, so that runs resume."""
        return np.random.default_rng([self.value, config.seed, *keys])


def codec_for(config: Config, model: ModelState, round_index: int) -> Codec:
    """Return the payload mapping that every party derives for this round."""
    return Codec(len(model.weights), config.payload.bits, f"{config.seed} {round_index}")


@dataclass(frozen=True)
class Device:
    """One device with its update ready. Only `size`, `scale` and `buffers` are told to anyone.

    Attributes:
        scale: The RMS that it declares.
        symbols: Its payload, at unit power if it is honest.
        levels: The grid levels with which it answers an audit.
        boost: What it multiplies its whole payload burst by; 1 if it is honest.
    """

    number: int
    size: int
    scale: float
    buffers: RealArray
    symbols: ComplexArray
    levels: IntArray
    boost: float

    def payload(self, frame: Frame, beam: ComplexArray, amplitude: float) -> ComplexArray:
        """Return its payload burst, shape (tx, n)."""
        wave = modulate(frame, self.number, np.float32(amplitude) * self.symbols)
        return np.outer((self.boost * beam).astype(np.complex64), wave)


def prepare(
    trainer: "Trainer", config: Config, model: ModelState, number: int, round_index: int
) -> Device | None:
    """Train one device and quantise its update. Return None if its training diverged."""
    attack = config.attack.of(number, round_index)
    kind = attack.kind
    trained = trainer.train(model, number, round_index, flip_labels=kind == "label-flip")
    if not (np.isfinite(trained.weights).all() and np.isfinite(trained.buffers).all()):
        return None
    rng = Chance.DEVICE.generator(config, round_index, number)
    honest = trained.weights.astype(np.float64) - model.weights
    strength = attack.strength or _STRENGTH.get(kind, 1.0)
    sent = honest
    if kind == "noise":
        sent = honest + strength * np.sqrt(np.mean(honest**2)) * rng.standard_normal(len(honest))
    elif kind != "none":
        sent = honest * (-strength if kind in ("sign-flip", "two-faced") else strength)

    codec = codec_for(config, model, round_index)
    base = model.weights if config.payload.content == "model" else 0.0
    levels, scale = codec.quantise(base + sent, rng)
    symbols = codec.symbols(levels)
    if kind == "two-faced":
        levels, claimed = codec.quantise(base + honest, rng)
        symbols, scale = symbols * np.float32(scale / claimed), claimed
    return Device(
        number=number,
        size=trainer.sizes[number],
        scale=scale * attack.declared_scale,
        buffers=trained.buffers,
        symbols=symbols,
        levels=levels,
        boost=10 ** (attack.excess_power_db / 20),
    )


class Answers:
    """The devices' coded answers to one audit."""

    def __init__(
        self, devices: Mapping[int, Device], beams: Mapping[int, ComplexArray], codec: Codec
    ) -> None:
        self._devices, self._beams, self._codec = devices, beams, codec
        self._encoders: dict[int, Encoder] = {}

    def burst(self, number: int, message: Message, frame: Frame, first: int) -> ComplexArray:
        """Return a device's burst that fills `frame` with its coded symbols from `first` on."""
        if number not in self._encoders:
            self._encoders[number] = Encoder(
                message, self._codec.to_bits(self._devices[number].levels)
            )
        wave = modulate(frame, number, self._encoders[number].symbols(first, frame.capacity))
        return np.outer(self._beams[number].astype(np.complex64), wave)
