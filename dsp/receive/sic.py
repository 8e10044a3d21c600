"""Digital successive interference cancellation over bursts of coded redundancy."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Bits, ComplexArray, RealArray
from ..channel.pilot_aided import Tracked
from ..coding import Decoder, Encoder, Message, symbols_needed
from ..waveform.frame import serialise, spread
from .combining import combiners, hermitian
from .constellations import constellations, head_of, symbol_count

MAX_SINR = 10**2.8  # Distortion that pilots do not show makes any higher value a guess.
HOPEFUL = 0.85  # The share of its need below which a message is not worth an attempt.


@dataclass(frozen=True)
class FixedCombiner:
    """The paper's receiver: one combiner f for all stages, and the design's decoding order."""

    f: ComplexArray
    order: tuple[int, ...]


@dataclass(frozen=True)
class _Stage:
    """The combiners for a frame in which the streams `present` are not cancelled yet.

    Attributes:
        weights: Unbiased combiners, shape (blocks, WIDTH, present, rx).
        sinr: Shape (blocks, WIDTH, present).
    """

    frame: Tracked
    present: Sequence[int]
    weights: ComplexArray
    sinr: RealArray

    @classmethod
    def of(cls, frame: Tracked, present: Sequence[int], fixed: FixedCombiner | None) -> "_Stage":
        gains = frame.gains[..., [frame.streams.index(stream) for stream in present]]
        # Channel error leaves part of every stream behind, cancelled or not.
        floor = 1 + float(frame.error_var.sum())
        if fixed is None:
            weights, error = combiners(frame.whitened(gains), floor)
            error = np.clip(floor * error, 1e-12, 1 - 1e-9)
            weights /= 1 - error[..., None]
            return cls(frame, present, frame.unwhitened(weights), (1 - error) / error)
        row = frame.weights(fixed.f)
        row = row / np.linalg.norm(row)
        through = row @ gains + np.float32(1e-15)
        power = np.abs(through[..., 0, :]).astype(np.float64) ** 2
        sinr = power / (power.sum(-1, keepdims=True) - power + floor)
        return cls(frame, present, row / through.swapaxes(-1, -2), sinr)

    def estimates(self, stream: int) -> tuple[ComplexArray, RealArray]:
        """Return one stream's symbols, and the variance of each."""
        frame, row = self.frame, [self.present.index(stream)]
        turn = frame.turn[:, :, [frame.streams.index(stream)]]
        values = (self.weights[..., row, :] @ frame.data) * turn.conj()
        variance = 1 / self.sinr[:, None, :, row[0]] + 1 / MAX_SINR
        variance = np.repeat(variance, frame.frame.block_symbols, axis=1)
        if frame.erased is not None:
            variance[frame.erased] = np.inf
        return serialise(values)[0], variance.ravel()


def _effective(sinr: RealArray) -> RealArray:
    """Return the constant SINR that has the same capacity, for each stream of the last axis."""
    return np.asarray(np.expm1(np.log1p(sinr).mean(axis=(0, 1))))


def stage_sinrs(frame: Tracked, fixed: FixedCombiner | None) -> dict[int, float]:
    """Return each stream's SINR at its own stage, in decoding order.

    Without a fixed order the strongest goes first, which maximises the lowest SINR.
    """
    blocks = slice(None, None, -(-len(frame.gains) // 2))
    whiteners = None if frame.whiteners is None else frame.whiteners[2::4]
    sample = replace(frame, gains=frame.gains[blocks, 2::4], whiteners=whiteners)
    left = list(frame.streams) if fixed is None else [s for s in fixed.order if s in frame.streams]
    result = {}
    while left:
        sinr = _effective(_Stage.of(sample, left, fixed).sinr)
        first = int(sinr.argmax()) if fixed is None else 0
        result[left.pop(first)] = float(sinr[first])
    return result


@dataclass(frozen=True)
class _Burst:
    first: int
    frame: Tracked
    sinrs: dict[int, float]

    @property
    def count(self) -> int:
        return self.frame.frame.capacity

    @property
    def useful(self) -> float:
        """How many of its symbols were not erased."""
        erased = self.frame.erased
        return self.count if erased is None else self.count * (1 - float(erased.mean()))


class Canceller:
    """Decodes the messages that devices send at once, as their redundancy comes in.

    A message is cancelled only after its CRC has passed. Until then it stays as interference.

    Attributes:
        decoded: The bits of each device whose CRC passed, in the order of decoding.
    """

    def __init__(self, messages: Mapping[int, Message], fixed: FixedCombiner | None) -> None:
        self._messages = dict(messages)
        self._fixed = fixed
        self._decoders = {device: Decoder(message) for device, message in messages.items()}
        self._bursts: list[_Burst] = []
        self.decoded: dict[int, Bits] = {}
        self._head: Tracked | None = None

    @property
    def pending(self) -> list[int]:
        """The devices that are not decoded yet."""
        return [device for device in self._messages if device not in self.decoded]

    @property
    def position(self) -> int:
        """How many symbols of each device's stream have gone by."""
        return sum(burst.count for burst in self._bursts)

    @property
    def first_frame(self) -> Tracked | None:
        """The first frame that it took, whose data may have been overwritten."""
        return self._bursts[0].frame if self._bursts else None

    def constellations(self) -> dict[int, ComplexArray]:
        """Return the first frame's first symbols, as `constellations.constellations` does."""
        if self._head is None:
            return {}
        count = symbol_count(self._head)
        sent = {
            k: Encoder(self._messages[k], bits).symbols(0, count)
            for k, bits in self.decoded.items()
        }
        return constellations(self._head, sent)

    @property
    def first_sinrs(self) -> dict[int, float]:
        """Each device's SINR at its stage, in the first frame."""
        return self._bursts[0].sinrs if self._bursts else {}

    def needed(self, device: int, sinr: float) -> float:
        """Return how many symbols the device's whole message takes at this SINR."""
        message = self._messages[device]
        return symbols_needed(message.bit_count, message.bits_per_symbol, min(sinr, MAX_SINR))

    def outlook(self, device: int) -> tuple[float, float | None]:
        """Return the share of its need that a device will have at its stage, and its last SINR."""
        heard = [(b.useful, b.sinrs[device]) for b in self._bursts if device in b.sinrs]
        share = sum(count / self.needed(device, sinr) for count, sinr in heard)
        return share, heard[-1][1] if heard else None

    def add(self, frame: Tracked) -> None:
        """Take a frame that is full of the next symbols, and decode what can be.

        The frame's data are overwritten as streams are cancelled.
        """
        burst = _Burst(self.position, frame, stage_sinrs(frame, self._fixed))
        self._bursts.append(burst)
        self._head = self._head or head_of(frame)
        for device in self.decoded:
            self._cancel(device, [burst])
        while self._decode_one():
            pass

    def _prospects(self) -> tuple[list[tuple[_Burst, _Stage]], dict[int, float]]:
        stages, share = [], dict.fromkeys(self.pending, 0.0)
        for burst in self._bursts:
            if present := [device for device in share if device in burst.frame.streams]:
                stages.append((burst, stage := _Stage.of(burst.frame, present, self._fixed)))
                for device, sinr in zip(present, _effective(stage.sinr), strict=True):
                    share[device] += burst.useful / self.needed(device, float(sinr))
        return stages, share

    def shares(self) -> dict[int, float]:
        """Return the share of its need that each pending device has, amid the others pending."""
        return self._prospects()[1]

    def _decode_one(self) -> bool:
        """Try each pending device that has nearly enough redundancy, until one decodes."""
        stages, share = self._prospects()
        order = self._fixed.order if self._fixed else sorted(share, key=lambda d: -share[d])
        for device in (device for device in order if share.get(device, 0) >= HOPEFUL):
            symbols = np.zeros(self.position, np.complex64)
            noise = np.full(self.position, np.inf, np.float32)
            for burst, stage in stages:
                if device in stage.present:
                    span = slice(burst.first, burst.first + burst.count)
                    symbols[span], noise[span] = stage.estimates(device)
            bits = self._decoders[device].attempt(symbols, noise)
            if bits is not None:
                self.decoded[device] = bits
                self._cancel(device, self._bursts)
                return True
        return False

    def _cancel(self, device: int, bursts: Sequence[_Burst]) -> None:
        """Subtract a decoded stream, after using its symbols as pilots to refine its channel."""
        if not self.pending:
            return
        encoder = Encoder(self._messages[device], self.decoded[device])
        for burst in bursts:
            frame = burst.frame
            if device not in frame.streams:
                continue
            column = frame.streams.index(device)
            sent = spread(frame.frame, encoder.symbols(burst.first, burst.count)[None])
            sent = sent * frame.turn[:, :, [column]]
            if frame.erased is not None:
                sent *= ~frame.erased[:, None, None]
            frame.data[...] -= frame.gains[..., [column]] * sent
            # The streams that remain disturb this estimate, so it is weighed against the pilots'.
            disturbance = np.mean(np.abs(frame.data[0]) ** 2) / burst.count
            weight = frame.error_var[column] / (frame.error_var[column] + disturbance + 1e-30)
            correction = (frame.data @ hermitian(sent)).sum(axis=(0, 1)) / burst.count
            frame.data[...] -= (weight * correction).astype(np.complex64) * sent
