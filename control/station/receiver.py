"""The base station's work on the payload. Live and replayed rounds both come through here."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...dsp.aircomp import Soft, designed_sum, mixing, soft_estimates
from ...dsp.arrays import ComplexArray, IntArray, RealArray
from ...dsp.detection import FrameError
from ...dsp.payload import Codec
from ...dsp.sic import FixedCombiner, stage_sinrs
from ...dsp.tracking import Tracked, track
from ...firmware_ris import Panel
from ..config import Config
from ..errors import InputError
from ..messages.records import Declarations, FrameCapture, Repeat, Uplink
from ..screening.outliers import scale_ratios
from .expectation import expectation
from .power import Excess, Look, excess_power
from .turn import Turn


def declared_ratios(sizes: IntArray, scales: RealArray, turn: Turn) -> RealArray:
    """Return each declared scale over the nearest one that honest training explains."""
    effort = turn.effort(sizes)
    return scale_ratios(scales * turn.codec.size**0.5, effort, turn.config.screening)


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
class Reception:
    """What the payload burst alone gives. Rows follow the order of the devices that sent.

    Attributes:
        total: The estimate of the sum of amplitude times symbols.
        leaks: The most of the other devices' symbols that each soft estimate can hold, over its
            own. It is reached when their updates are alike.
        fixed: The paper's SIC receiver, if that is the one in use.
        sinrs: Each device's SINR at its stage of SIC, in decoding order.
        power_ratios: Each device's received power over the most that its beamformer explains.
    """

    uplink: Uplink
    codec: Codec
    frame: Tracked
    soft: Soft
    leaks: RealArray
    total: ComplexArray
    mse_predicted: float
    fixed: FixedCombiner | None
    sinrs: dict[int, float]
    power_ratios: Excess


def follow(capture: FrameCapture, uplink: Uplink) -> Tracked:
    """Find a data frame that was sent through the round's beams, and follow its channels."""
    rows = np.isin(uplink.declared.devices, capture.senders)
    beams = uplink.beams.a[rows] if capture.frame.wideband else None
    return track(capture.iq, capture.frame, capture.senders.tolist(), beams)


def _leaks(frame: Tracked, amplitudes: RealArray) -> RealArray:
    sample = frame.gains[:: -(-len(frame.gains) // 2), ::2] * amplitudes.astype(np.float32)
    shares = np.abs(mixing(sample)).mean(axis=(0, 1))
    return np.asarray(shares.sum(axis=1) / np.maximum(np.diag(shares), 1e-12) - 1)


def receive(uplink: Uplink, codec: Codec, panel: Panel, config: Config) -> Reception:
    """Find the payload's frame, and estimate the sum and each device's symbols.

    Raises:
        FrameError: The frame is missing or damaged, or a device is not in it.
    """
    beams, amplitudes = uplink.beams, uplink.declared.amplitudes
    devices = uplink.declared.devices.tolist()
    frame = follow(uplink.payload, uplink)
    if silent := [device for device in devices if device not in frame.streams]:
        raise FrameError(f"device {silent[0]} is missing from the payload, or out of step", silent)
    expected = expectation(uplink, panel, config)
    soft = soft_estimates(frame, amplitudes)
    tracked = config.receiver.combiner == "tracked"
    total = amplitudes @ soft.symbols if tracked else designed_sum(frame, expected.combiner(frame))
    total = total[: codec.symbol_count]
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


def receive_repeat(first: Reception, repeat: Repeat, panel: Panel, config: Config) -> Reception:
    """Receive a payload that some of the first one's devices sent again, through the same beams."""
    uplink, estimate = first.uplink, first.uplink.estimate
    rows = np.flatnonzero(np.isin(uplink.declared.devices, repeat.declared.devices))
    own = {name: getattr(estimate, name)[rows] for name in ("H_d", "H_r", "var_d", "var_r")}
    order = np.searchsorted(rows, [row for row in uplink.beams.order if row in rows])
    beams = replace(uplink.beams, a=uplink.beams.a[rows], order=order)
    ahead = uplink.forecast
    ahead = ahead and replace(ahead, H=ahead.H[:, rows], variance=ahead.variance[rows])
    again = Uplink(
        repeat.declared, None, replace(estimate, **own), beams, repeat.payload, None, ahead
    )
    return receive(again, first.codec, panel, config)
