"""The base station's work on the payload. Live and replayed rounds both come through here."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...dsp.arrays import ComplexArray, IntArray, RealArray
from ...dsp.channel.pilot_aided import Tracked, track
from ...dsp.receive.combining import Soft, designed_sum, mixing, soft_estimates
from ...dsp.receive.sic import FixedCombiner, stage_sinrs
from ...dsp.sync.detection import FrameError
from ...dsp.waveform.payload import Codec
from ...firmware_ris import Panel
from ..config import Config
from ..config.uplink import INVERTING
from ..errors import InputError
from ..messages.records import Declarations, FrameCapture, Repeat, Uplink
from ..screening.outliers import scale_ratios
from .expectation import expectation
from .inversion import made_up_for
from .power import Excess, Look, excess_power
from .turn import Turn


def declared_ratios(sizes: IntArray, scales: RealArray, turn: Turn) -> RealArray:
    """Return each declared scale over the nearest one that honest training explains."""
    effort = turn.effort(sizes)
    return scale_ratios(scales * turn.codec.values**0.5, effort, turn.config.screening)


def assign_amplitudes(
    devices: Sequence[int],
    sizes: IntArray,
    scales: RealArray,
    buffers: RealArray,
    turn: Turn | None,
) -> Declarations:
    """Answer the devices' declarations with amplitudes that make the air's sum a weighted mean.

    The largest share gets the full amplitude. A scale that is out of line does not count as the
    largest, or one liar could turn everyone else down. Such a device is held down, and flagged.

    Args:
        turn: None if the scales have been screened already.
    """
    shares = scales * sizes / sizes.sum()
    credible = np.ones(len(shares), bool)
    if turn is not None and turn.config.screening.rule != "none":
        credible = declared_ratios(sizes, scales, turn) <= turn.config.screening.norm_ratio
    unit = float(shares[credible].max())
    return Declarations(
        np.array(devices), sizes, scales, buffers, np.minimum(shares / unit, 1), unit
    )


@dataclass(frozen=True)
class Arrival:
    """What every scheme gives. Rows follow the order of the devices that sent.

    Attributes:
        sinrs: Each device's SINR at its stage of SIC, in decoding order.
        total: The estimate of the sum of amplitude times symbols; None if they sent in turn.
    """

    uplink: Uplink
    codec: Codec
    sinrs: dict[int, float]
    total: ComplexArray | None = None
    mse_predicted: float | None = None


@dataclass(frozen=True, kw_only=True)
class Reception(Arrival):
    """What a payload also gives of each device.

    Attributes:
        frame: That of its last part.
        leaks: The most of the other devices' symbols that each soft estimate can hold, over its
            own. It is reached when their updates are alike.
        fixed: The paper's SIC receiver, if that is the one in use.
        power_ratios: Each device's received power over the most that its beamformer explains.
    """

    total: ComplexArray
    frame: Tracked
    soft: Soft
    leaks: RealArray
    fixed: FixedCombiner | None
    power_ratios: Excess

    def frames(self) -> Iterator[tuple[slice, Tracked]]:
        """Yield each part's span of the symbols and its frame. All but the last are read again."""
        for number, part in enumerate(self.uplink.parts[:-1]):
            yield self.codec.span(number), follow(part.payload, part)
        yield self.codec.span(self.codec.parts - 1), self.frame


def follow(capture: FrameCapture, uplink: Uplink) -> Tracked:
    """Find a data frame that was sent through an uplink's beams, and follow its channels."""
    rows = np.isin(uplink.declared.devices, capture.senders)
    beams = uplink.beams.a[rows] if capture.frame.wideband else None
    return track(np.asarray(capture.iq), capture.frame, capture.senders.tolist(), beams)


def _leaks(frame: Tracked, amplitudes: RealArray) -> RealArray:
    sample = frame.gains[:: -(-len(frame.gains) // 2), ::2] * amplitudes.astype(np.float32)
    shares = np.abs(mixing(sample)).mean(axis=(0, 1))
    return np.asarray(shares.sum(axis=1) / np.maximum(np.diag(shares), 1e-12) - 1)


def _receive_part(uplink: Uplink, codec: Codec, panel: Panel, config: Config) -> Reception:
    beams, amplitudes = uplink.beams, uplink.declared.amplitudes
    devices = uplink.declared.devices.tolist()
    frame = follow(uplink.payload, uplink)
    if silent := [device for device in devices if device not in frame.streams]:
        raise FrameError(f"device {silent[0]} is missing from the payload, or out of step", silent)
    expected = expectation(uplink, panel, config)
    soft = soft_estimates(frame, amplitudes)
    tracked = config.receiver.combiner == "tracked"
    total = amplitudes @ soft.symbols if tracked else designed_sum(frame, expected.combiner(frame))
    total = total[: codec.part_symbols(uplink.payload.part)]
    if config.payload.scheme in INVERTING:
        total = made_up_for(total, uplink)
    # Jitter costs in proportion to the sum's power, which alike updates raise.
    jitter = uplink.forecast.jitter * float(np.mean(np.abs(total) ** 2)) if uplink.forecast else 0.0
    fixed = None
    if config.receiver.sic == "paper" and frame.frame.wideband:
        raise InputError(
            'The round was sent tone by tone, so it has no f for receiver.sic "paper".'
        )
    if config.receiver.sic == "paper":
        fixed = FixedCombiner(beams.f, tuple(devices[row] for row in beams.order))
    return Reception(
        uplink=uplink,
        codec=codec,
        frame=frame,
        soft=soft,
        leaks=_leaks(frame, amplitudes),
        total=total,
        mse_predicted=expected.mse + jitter,
        fixed=fixed,
        sinrs=stage_sinrs(frame, fixed),
        power_ratios=excess_power(Look.of(frame), Look.expected(expected.gains, expected.error)),
    )


def _receive(uplink: Uplink, codec: Codec, panel: Panel, config: Config) -> Reception:
    """Receive a payload part by part, so that only one is in memory at a time."""
    if not uplink.later:
        return _receive_part(uplink, codec, panel, config)
    total = np.empty(codec.symbol_count, np.complex64)
    symbols, rows, mse = np.empty((len(uplink.beams.a), len(total)), np.complex64), [], 0.0
    for number, part in enumerate(uplink.parts):
        one, span = _receive_part(part, codec, panel, config), codec.span(number)
        total[span], symbols[:, span] = one.total, one.soft.symbols[:, : len(one.total)]
        rows.append((one.soft.error_var, one.soft.ceiling, one.leaks, one.power_ratios.proven))
        mse += (one.mse_predicted or 0) / codec.parts
    error_var, ceiling, leaks, proven = np.array(rows).swapaxes(0, 1)
    return replace(
        one,
        uplink=uplink,
        total=total,
        mse_predicted=mse,
        soft=Soft(symbols, error_var.mean(axis=0), ceiling.mean(axis=0)),
        leaks=leaks.max(axis=0),
        power_ratios=Excess(one.power_ratios.seen, proven.max(axis=0)),
    )


def receive(uplink: Uplink, codec: Codec, panel: Panel, config: Config) -> Arrival:
    """Find the payload's frames, and estimate the sum and, but for a baseline, each device's part.

    Raises:
        FrameError: A frame is missing or damaged, or a device is not in it.
    """
    heard = _receive(uplink, codec, panel, config)
    if config.payload.scheme in INVERTING:
        return Arrival(uplink, codec, heard.sinrs, heard.total, heard.mse_predicted)
    return heard


def receive_repeat(first: Reception, repeat: Repeat, panel: Panel, config: Config) -> Reception:
    """Receive a payload that some of the first one's devices sent again, through its last beams."""
    uplink = first.uplink.parts[-1]
    rows = np.flatnonzero(np.isin(uplink.declared.devices, repeat.declared.devices))
    order = np.searchsorted(rows, [row for row in uplink.beams.order if row in rows])
    beams = replace(uplink.beams, a=uplink.beams.a[rows], order=order)
    ahead, estimate = uplink.forecast, uplink.estimate.only(rows.tolist())
    ahead = ahead and replace(ahead, H=ahead.H[:, rows], variance=ahead.variance[rows])
    again, *later = (
        Uplink(repeat.declared, None, estimate, beams, payload, None, ahead)
        for payload in repeat.payloads
    )
    return _receive(replace(again, later=tuple(later)), first.codec, panel, config)
