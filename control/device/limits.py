"""What a device checks before it obeys. No command can name a frequency or a gain of the radio's,
and these checks keep one from reaching past either through the samples."""

import math
from collections.abc import Iterator
from dataclasses import is_dataclass

import numpy as np

from ...dsp.sync.offsets import LONGEST_BEACON, Clock
from ...dsp.waveform.frame import WIDTH, Frame
from ..config import Config
from ..learning.state import ModelState
from ..messages.commands import (
    Command,
    Keep,
    LoadBackedOff,
    LoadLongBeacon,
    LoadRetransmission,
    Send,
    Train,
    sent_count,
)

LONGEST_BURST = 1 << 26
"""In samples, over all antennas."""

_MOST_POWER = 1.01
_MOST_OFFSET = 0.13  # Of the sample rate. Any more would leave the band that the radio is tuned to.
_LATEST = 2**48  # Samples.


class ForbiddenError(ValueError):
    """A command is outside what this device's file allows."""


def _require(holds: object, what: str) -> None:
    if not holds:
        raise ForbiddenError(f"it refuses {what}")


def _counts(value: object) -> Iterator[int]:
    if isinstance(value, int):
        yield value
    elif isinstance(value, tuple) or is_dataclass(value):
        for inner in value if isinstance(value, tuple) else vars(value).values():
            yield from _counts(inner)


def _check_clock(clock: Clock, config: Config) -> None:
    carrier = config.radios.carrier_hz / config.radios.sample_rate_hz
    _require(math.isclose(clock.carrier, carrier), "a correction for another carrier")
    _require(abs(clock.frequency) <= min(_MOST_OFFSET, carrier / 2), "to move out of its band")
    _require(max(abs(clock.at), abs(clock.offset)) < _LATEST, "a time that is out of range")


def _check_frame(frame: Frame, repeats: int, config: Config) -> None:
    tx = config.scene.tx_antennas
    _require(0 < frame.streams <= config.scene.devices * tx, "a frame for other devices")
    _require(frame.pilot_symbols and frame.sections and repeats, "an empty frame")
    longest = LONGEST_BURST // tx
    _require(frame.samples * repeats <= longest, f"a burst of more than {longest:,} samples")


def check(command: Command, config: Config, model: ModelState) -> None:
    """Raise `ForbiddenError` unless the command is one that an honest station could give."""
    if isinstance(command, Send):
        _require(abs(command.at) < _LATEST, "a time that is out of range")
        _require(not command.part or 0 <= command.part[0] < command.part[1], "an empty part")
        if command.clock is not None:
            _check_clock(command.clock, config)
        return
    if isinstance(command, LoadBackedOff):
        _require(command.back_off_db >= 0, "more than the power that its gain gives")
        command = command.load
    if isinstance(command, LoadLongBeacon):
        _require(1 <= command.factor <= LONGEST_BEACON, "a beacon of that length")
    if isinstance(command, LoadRetransmission):
        rows = command.rows
        fits = rows.ndim == 1 and 0 < WIDTH * rows.size <= command.frame.capacity
        _require(fits and 0 <= rows.min() <= rows.max() < LONGEST_BURST, "to send those symbols")
    if isinstance(command, Keep):
        size, mask = len(model.weights), command.mask
        named = np.unpackbits(mask, count=size).sum() if mask.ndim == 1 else None
        _require(named == sent_count(config.payload, size), "other entries than payload.keep gives")
    _require(min(_counts(command), default=0) >= 0, "a negative count")
    if isinstance(command, Train):
        shapes = ((one.weights.shape, one.buffers.shape) for one in (command.model, model))
        _require(len({*shapes}) == 1, "a model of another size than its own")
        rate = command.learning_rate
        _require(rate is None or 0 < rate <= config.learning.learning_rate, "that learning rate")
    if (frame := getattr(command, "frame", None)) is not None:
        _check_frame(frame, getattr(command, "repeats", 1), config)
    if (beam := getattr(command, "beam", None)) is not None:
        fits = beam.size and beam.shape[-1:] == (config.scene.tx_antennas,)
        _require(fits, "a beam for other antennas")
        with np.errstate(over="ignore"):
            power = np.mean(np.sum(np.abs(beam) ** 2, axis=-1))
        amplitude = abs(getattr(command, "amplitude", 1))
        _require(max(power, amplitude) <= _MOST_POWER, "more than the power that its gain gives")
