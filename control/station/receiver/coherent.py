"""The receiver for a coherent payload: the sum, and a soft estimate of each device's symbols."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ....dsp.arrays import ComplexArray, RealArray
from ....dsp.channel.pilot_aided import Tracked
from ....dsp.receive.combining import Soft, mixing, soft_estimates
from ....dsp.receive.error import Intended, SumError, measure_error
from ....dsp.receive.sic import FixedCombiner, stage_sinrs
from ....dsp.receive.snapshot import ChannelSnapshot
from ....dsp.receive.unmixing import Unmixing
from ....dsp.waveform.frame import serialise
from ....dsp.waveform.payload import Codec
from ...config.uplink import DesignSettings
from ...errors import InputError
from ...messages.findings import Code, RoundLog
from ...messages.records import Uplink
from ...schemes.received import Received
from ..link.ris import Basis
from .combiners import Combiner, Demodulated
from .expectation import expectation
from .output import ReceiverOutput, check_all_heard

_MOST_CORRECTION = 20.0


@dataclass(frozen=True, kw_only=True)
class Reception(ReceiverOutput):
    """What a coherent payload also gives of each device.

    Attributes:
        frame: That of its last part.
        leaks: The most of the other devices' symbols that each soft estimate can hold, over its
            own. It is reached when their updates are alike.
        fixed: The paper's SIC receiver, if that is the one in use.
        snapshots: For each part, the channels that its pilots showed, and the expected ones.
        gain: That of the devices' symbols in `total`; 1 if the step is not to be corrected for it.
        errors: For each part, the error of its sum as measured without the truth.
    """

    total: ComplexArray
    frame: Tracked
    soft: Soft
    leaks: RealArray
    fixed: FixedCombiner | None
    snapshots: tuple[tuple[ChannelSnapshot, ChannelSnapshot], ...]
    gain: float
    errors: tuple[SumError, ...]

    @property
    def correction(self) -> float:
        """What `total` is multiplied by for the step."""
        return 1 / max(self.gain, 1 / _MOST_CORRECTION)

    def frames(self) -> Iterator[tuple[slice, Tracked]]:
        """Yield each part's span of the symbols and its frame. All but the last are read again."""
        for number, part in enumerate(self.uplink.parts[:-1]):
            yield self.codec.span(number), part.follow(part.payload)
        yield self.codec.span(self.codec.parts - 1), self.frame

    def unmixing(self, span: slice, frame: Tracked) -> Unmixing:
        """Return what one of those parts shows of each device, if there are too few antennas."""
        return Unmixing.of(frame, self.uplink.declared.amplitudes, self.soft.symbols[:, span])

    def received(self, log: RoundLog) -> Received:
        if self.gain < 1 / _MOST_CORRECTION:
            log.note_once(Code.BIAS_LEFT(gain=self.gain, most=_MOST_CORRECTION))
        received = self._received(_CoherentAntennas(self, log))
        return replace(received, sum=self.total * self.correction)


@dataclass(frozen=True)
class _CoherentAntennas:
    """See `Antennas`. The frames are scaled to unit noise, which is undone here."""

    reception: Reception
    log: RoundLog

    def symbols(self) -> ComplexArray:
        parts = [
            serialise(frame.data)[:, : span.stop - span.start] * np.sqrt(frame.noise)[:, None]
            for span, frame in self.reception.frames()
        ]
        return np.concatenate(parts, axis=1)

    def noise(self) -> ComplexArray:
        powers = [frame.noise for _, frame in self.reception.frames()]
        return np.diag(np.mean(powers, axis=0)).astype(complex)

    def gains(self) -> ComplexArray:
        if self.reception.frame.frame.wideband:
            self.log.note_once(Code.GAINS_AVERAGED())
        parts = [
            np.einsum("brk,bk->kr", frame.gains.mean(axis=1), frame.turn[:, 0].mean(axis=-1))
            * (np.sqrt(frame.noise) / len(frame.gains))
            for _, frame in self.reception.frames()
        ]
        return np.asarray(np.mean(parts, axis=0) * self._amplitudes)

    def symbol_gains(self) -> ComplexArray:
        parts = []
        for span, frame in self.reception.frames():
            gains = np.einsum("bnrk,bks->bsnkr", frame.gains, frame.turn[:, 0])
            gains = gains.reshape(-1, *gains.shape[-2:])[: span.stop - span.start]
            parts.append(gains * (np.sqrt(frame.noise) * self._amplitudes))
        return np.concatenate(parts)

    @property
    def _amplitudes(self) -> RealArray:
        return self.reception.uplink.declared.amplitudes[:, None]


def _leaks(frame: Tracked, amplitudes: RealArray) -> RealArray:
    sample = frame.gains[:: -(-len(frame.gains) // 2), ::2] * amplitudes.astype(np.float32)
    shares = np.abs(mixing(sample)).mean(axis=(0, 1))
    return np.asarray(shares.sum(axis=1) / np.maximum(np.diag(shares), 1e-12) - 1)


@dataclass(frozen=True)
class CoherentReceiver:
    """Demodulates and combines. `expectation` describes `follows_pilots` and `inverting`.

    Attributes:
        paper_sic: SIC uses the design's one f, and not a combiner for each stage.
        unbiased: The step is divided by the mean gain of the devices' symbols in the sum.
    """

    combiner: Combiner
    basis: Basis
    settings: DesignSettings
    follows_pilots: bool
    inverting: bool
    paper_sic: bool
    unbiased: bool

    def receive(self, uplink: Uplink, codec: Codec, thermal: float = 0.0) -> Reception:
        """Receive a payload part by part, so that only one is in memory at a time.

        Args:
            thermal: A data symbol's noise, if it was measured in silence.

        Raises:
            FrameError: A frame is missing or damaged, or a device is not in it.
        """
        if not uplink.later:
            return self._receive_part(uplink, codec, thermal)
        total = np.empty(codec.symbol_count, np.complex64)
        symbols = np.empty((len(uplink.design.a), len(total)), np.complex64)
        rows, snapshots, mse = [], list[tuple[ChannelSnapshot, ChannelSnapshot]](), 0.0
        gains, errors = [], list[SumError]()
        for number, part in enumerate(uplink.parts):
            one, span = self._receive_part(part, codec, thermal), codec.span(number)
            total[span], symbols[:, span] = one.total, one.soft.symbols[:, : len(one.total)]
            rows.append((one.soft.error_var, one.soft.ceiling, one.leaks))
            snapshots += one.snapshots
            mse += (one.mse_predicted or 0) / codec.parts
            gains.append(one.gain)
            errors += one.errors
        error_var, ceiling, leaks = np.array(rows, float).swapaxes(0, 1)
        return replace(
            one,
            uplink=uplink,
            total=total,
            mse_predicted=mse,
            soft=Soft(symbols, error_var.mean(axis=0), ceiling.mean(axis=0)),
            leaks=leaks.max(axis=0),
            snapshots=tuple(snapshots),
            gain=float(np.mean(gains)),
            errors=tuple(errors),
        )

    def _receive_part(self, uplink: Uplink, codec: Codec, thermal: float) -> Reception:
        devices, amplitudes = uplink.declared.devices.tolist(), uplink.declared.amplitudes
        capture = replace(uplink.payload, iq=(iq := np.asarray(uplink.payload.iq)))
        frame = uplink.follow(capture)
        check_all_heard(devices, frame.streams)
        expected = expectation(
            uplink, self.basis, self.settings, self.follows_pilots, self.inverting
        )
        soft = soft_estimates(frame, amplitudes)
        total, gain, b = self.combiner(Demodulated(uplink, frame, soft, expected))
        total = total[: codec.part_symbols(uplink.payload.part)]
        # Jitter costs in proportion to the sum's power, which alike updates raise.
        ahead, fixed = uplink.forecast, self._fixed_combiner(uplink)
        jitter = ahead.jitter * float(np.mean(np.abs(total) ** 2)) if ahead else 0.0
        predicted = ChannelSnapshot.expected(expected.gains, expected.error)
        through = np.einsum("nr,nkr->nk", expected.b.conj(), expected.gains)
        intended = Intended(expected.gains, through, expected.combiner(frame))
        streams = capture.streams(uplink.design.a.shape[-1])
        error = measure_error(iq, frame, streams, amplitudes, b, intended, total, thermal)
        return Reception(
            uplink=uplink,
            codec=codec,
            sinrs=stage_sinrs(frame, fixed),
            total=total,
            mse_predicted=expected.mse + jitter,
            frame=frame,
            soft=soft,
            leaks=_leaks(frame, amplitudes),
            fixed=fixed,
            snapshots=((ChannelSnapshot.of(frame), predicted),),
            gain=gain if self.unbiased else 1.0,
            errors=(error,),
        )

    def _fixed_combiner(self, uplink: Uplink) -> FixedCombiner | None:
        if not self.paper_sic:
            return None
        if uplink.payload.frame.wideband:
            raise InputError(
                'The round was sent tone by tone, so it has no f for receiver.sic "paper".'
            )
        order = uplink.declared.devices[uplink.design.order]
        return FixedCombiner(uplink.design.f, tuple(order.tolist()))
