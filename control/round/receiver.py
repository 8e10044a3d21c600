"""The base station's work on the payload. Live and replayed rounds both come through here."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ... import optimizer
from ...dsp.aircomp import Soft, designed_sum, soft_estimates
from ...dsp.arrays import ComplexArray, IntArray, RealArray
from ...dsp.detection import FrameError
from ...dsp.payload import Codec
from ...dsp.sic import FixedCombiner, stage_sinrs
from ...dsp.tracking import Tracked, track
from ...firmware_ris import Panel
from ..config import Config
from ..config.model import Screening
from ..screening.outliers import norm_ratios
from .planning import as_designed_for, basis_of, problem_from
from .records import Messages, Uplink


def assign_amplitudes(
    devices: Sequence[int], sizes: IntArray, scales: RealArray, buffers: RealArray, rules: Screening
) -> Messages:
    """Answer the devices' declarations with amplitudes that make the air's sum a weighted mean.

    The largest share gets the full amplitude. A scale that is out of line does not count as the
    largest, or one liar could turn everyone else down.
    """
    shares = scales * sizes / sizes.sum()
    credible = (norm_ratios(scales, sizes.astype(float)) <= rules.norm_ratio) | (
        rules.rule == "none"
    )
    unit = float(shares[credible].max())
    return Messages(np.array(devices), sizes, scales, buffers, np.minimum(shares / unit, 1), unit)


@dataclass(frozen=True)
class Reception:
    """What the payload burst alone gives. Rows follow the order of the devices that sent.

    Attributes:
        total: The estimate of the sum of amplitude times symbols.
        fixed: The paper's SIC receiver, if that is the one in use.
        sinrs: Each device's SINR at its stage of SIC, in decoding order.
        power_ratios: Each device's received power over the most that its beamformer explains.
    """

    frame: Tracked
    soft: Soft
    total: ComplexArray
    mse_predicted: float
    fixed: FixedCombiner | None
    sinrs: dict[int, float]
    power_ratios: RealArray


def _power_ratios(
    frame: Tracked,
    problem: optimizer.Problem,
    a: NDArray[np.complex128],
    values: NDArray[np.complex128],
) -> RealArray:
    power = np.mean(np.abs(frame.gains) ** 2, axis=(0, 1))
    seen = frame.noise @ power
    expected = np.linalg.norm(optimizer.channels(problem, a, values), axis=1)
    (_, elements, _), rx = problem.H_r.shape, problem.H_d.shape[1]
    through_g = problem.var_r * (np.sum(np.abs(problem.G) ** 2) + rx * elements * problem.var_g)
    error = (rx * problem.var_d + through_g) * np.sum(np.abs(a) ** 2, axis=1)
    error += rx * problem.var_g * np.sum(np.abs(problem.H_r @ a[..., None]) ** 2, axis=(1, 2))
    error += frame.noise.sum() * frame.error_var
    ratios = seen / (expected + 3 * np.sqrt(error / rx)) ** 2
    # A change in the receiver's gain moves all devices alike, and accuses none.
    return np.asarray(ratios / max(1.0, float(np.sort(ratios)[(len(ratios) - 1) // 2])))


def receive(uplink: Uplink, codec: Codec, panel: Panel, config: Config) -> Reception:
    """Find the payload's frame, and estimate the sum and each device's symbols.

    Raises:
        FrameError: The frame is missing or damaged, or a device is not in it.
    """
    beams, amplitudes = uplink.beams, uplink.messages.amplitudes
    devices = uplink.messages.devices.tolist()
    frame = track(uplink.payload.iq, uplink.payload.frame, devices)
    if silent := [device for device in devices if device not in frame.streams]:
        raise FrameError(f"device {silent[0]} is missing from the payload, or out of step", silent)
    problem = problem_from(uplink.estimate, config.design)
    a = beams.a.astype(np.complex128)
    values = basis_of(config, panel).values(beams.reflection).astype(np.complex128)
    b = optimizer.combiner(as_designed_for(problem, config.design), a, values)
    soft = soft_estimates(frame, amplitudes)
    tracked = config.receiver.combiner == "tracked"
    total = amplitudes @ soft.symbols if tracked else designed_sum(frame, b)
    fixed = None
    if config.receiver.sic == "paper":
        fixed = FixedCombiner(beams.f, tuple(devices[row] for row in beams.order))
    return Reception(
        frame=frame,
        soft=soft,
        total=total[: codec.symbol_count],
        mse_predicted=float(optimizer.mse(problem, a, b, values)),
        fixed=fixed,
        sinrs=stage_sinrs(frame, fixed),
        power_ratios=_power_ratios(frame, problem, a, values),
    )
