"""The digital baseline: coded FedAvg, one device at a time.

Each device has the panel set for itself, sends at full power through its best beam, and is asked
for redundancy until its CRC passes, as in an audit. So the mean is exact, but for rounding.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...dsp.arrays import ComplexArray
from ..messages.commands import Ready
from ..messages.records import FrameCapture, Uplink
from .attempt import Attempt
from .attendance import Attendance
from .audit import Answers, Recovery
from .bursts import LiveFollowUp
from .estimating import with_estimates
from .frames import data_frame
from .receiver import Arrival

_PATIENCE = 80  # The most that one device may send, in lengths of an analog payload.


def _full_power(a: ComplexArray) -> ComplexArray:
    a = a + 1e-30
    return np.asarray(a / np.linalg.norm(a, axis=-1, keepdims=True))


def hear_in_turn(
    air: Attempt, ready: Mapping[int, Ready], asking: LiveFollowUp
) -> tuple[Arrival, Recovery]:
    """Make one attempt at decoding each device's update."""
    turn, senders = air.turn, air.synchronise(ready)
    channel, attendance, groups = air.sound(senders), Attendance(), list[Answers]()
    declared = replace(air.declare(ready, senders), amplitudes=np.ones(len(senders)), unit=1.0)
    frame = data_frame(turn.config, 1, turn.wideband, senders)
    nothing = np.zeros((turn.config.scene.rx_antennas, 0), np.complex64)
    payload, rows = FrameCapture(frame, nothing, declared.devices), list[ComplexArray]()
    for row, device in enumerate(senders):
        own = channel.only(row)
        setting = air.configure(air.design_phases(own))
        probed = air.probe([device])
        beams = air.design_beams(setting, probed)
        rows.append(_full_power(beams.a[0]))
        a, order = np.array(rows + rows[-1:] * (len(senders) - len(rows))), np.arange(len(senders))
        beams = replace(beams, a=a, order=order, feasible=None)
        uplink = Uplink(declared, channel.sounding, channel.estimates[0], beams, payload)
        H, noise = air.channels(own, probed, beams)
        snrs = np.linalg.norm(H[:, 0] @ rows[-1].reshape(len(H), -1, 1), axis=(1, 2)) ** 2 / noise
        expected = {device: float(np.expm1(np.log1p(snrs).mean()))}
        budget = _PATIENCE * turn.codec.symbol_count
        with turn.timed("transmit"):
            groups.append(asking.decode(uplink, expected, None, budget, attendance))
        air.ris.verify()
    uplink = with_estimates(uplink, channel.estimates)
    recovery = Recovery.gathered("digital", declared.devices, groups, attendance.unanswered(groups))
    return Arrival(uplink, turn.codec, recovery.sinrs), recovery
