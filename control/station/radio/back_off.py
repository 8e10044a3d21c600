"""Turning down a device whose amplifier compresses, as far as lowers the total error."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ....dsp.channel.compression import BACK_OFFS_DB, FRAME, measure_distortion
from ....dsp.sync.detection import FrameError, find_frame
from ...messages.commands import LoadProbe
from ...messages.link import AmplifierState
from ...messages.records import Uplink
from ..sync.synchroniser import Synchroniser

_MEASURED_EVERY = 50  # Rounds.
_MOST_IN_A_ROUND = 8  # Devices, each of which takes an exchange.
# Distortion counts more than once: a device that sends below its limit also has another gain than
# its pilots showed, and the one that is weakest sets the level of all.
_DISTORTION_WEIGHT = 3.0
_STRONG = 0.01  # Distortion over the signal.
_WORTH_A_CHANGE = 1.05

Amplifiers = dict[int, AmplifierState]


def _best_back_off_db(state: AmplifierState, most_db: float) -> float:
    noise = 10 ** (BACK_OFFS_DB / 10) / state.snr
    error = (noise + _DISTORTION_WEIGHT * state.distortion)[most_db >= BACK_OFFS_DB]
    best_db = float(BACK_OFFS_DB[error.argmin()])
    now = np.interp(state.back_off_db, BACK_OFFS_DB[: len(error)], error, right=np.inf)
    return best_db if now > _WORTH_A_CHANGE * error.min() else state.back_off_db


def _measured(
    sync: Synchroniser, device: int, tx: int, index: int, step: int = 0
) -> AmplifierState | None:
    """Measure at one of BACK_OFFS_DB, which the curve then counts from. None if packets hid it."""
    precoder = np.eye(tx, dtype=complex)[0] * 10 ** (-BACK_OFFS_DB[step] / 20)
    iq, _, hit = sync.send({device: LoadProbe(FRAME, 0, precoder)})
    hit = hit & sync.air.band.has_packets  # Otherwise the distortion itself was taken for one.
    try:
        start = find_frame(iq, FRAME, [0])
    except FrameError:  # So weak a link is limited by its noise.
        return AmplifierState(np.zeros(len(BACK_OFFS_DB)), index, 1.0)
    if hit.mean() > 0.5:
        return None
    distortion, snr = measure_distortion(iq, start, hit, sync.air.band.noise)
    return AmplifierState(distortion, index, snr)


def _curve(sync: Synchroniser, device: int, tx: int, index: int) -> AmplifierState | None:
    """Measure at full power. Strong distortion blurs the curve's foot, so look there again."""
    if (state := _measured(sync, device, tx, index)) is None or state.distortion[0] < _STRONG:
        return state
    step = int(np.argmax(state.distortion < _STRONG / 2))
    if not step or (foot := _measured(sync, device, tx, index, step)) is None:
        return state
    return replace(state, distortion=np.r_[state.distortion[:step], foot.distortion[:-step]])


def choose_back_offs(
    sync: Synchroniser,
    known: Amplifiers,
    devices: Sequence[int],
    tx: int,
    index: int,
    most_db: float,
) -> Amplifiers:
    """Measure the amplifiers that are due, and have every device send at its best back-off."""
    air, known = sync.air, dict(known)
    air.back_offs_db = {}
    last = {k: known[k].measured_in if k in known else -_MEASURED_EVERY for k in devices}
    due = sorted((k for k in devices if index - last[k] >= _MEASURED_EVERY), key=last.__getitem__)
    for device in due[:_MOST_IN_A_ROUND]:
        if state := _curve(sync, device, tx, index):
            earlier = known.get(device, state)
            known[device] = replace(state, snr=earlier.snr, back_off_db=earlier.back_off_db)
    for device in known.keys() & set(devices):
        allowed_db = most_db if air.knows_extensions(device) else 0.0
        air.back_offs_db[device] = _best_back_off_db(known[device], allowed_db)
        best_db = _best_back_off_db(known[device], BACK_OFFS_DB[-1])
        known[device] = replace(
            known[device], back_off_db=air.back_offs_db[device], best_back_off_db=best_db
        )
    return known


def with_snrs(known: Amplifiers, uplink: Uplink, thermal: float) -> Amplifiers:
    """Return the amplifiers with each device's SNR under the round's RIS phases and combiner.

    Args:
        thermal: The noise in silence, if it is known. That of the pilots has distortion in it.
    """
    estimate, design = uplink.forecast or uplink.estimate, uplink.design
    if estimate is None or not uplink.payload.iq.size:
        return known
    # The design has b^H H a near 1, so the power that a device needed shows its channel's gain.
    noise = (thermal or estimate.noise) * np.mean(np.sum(np.abs(design.b) ** 2, axis=-1))
    powers = np.sum(np.abs(design.a) ** 2, axis=-1).reshape(len(design.a), -1).mean(axis=1)
    after = dict(known)
    for device, power in zip(uplink.declared.devices.tolist(), powers, strict=True):
        if device in known and power * noise > 0:
            snr = 10 ** (known[device].back_off_db / 10) / (power * noise)
            after[device] = replace(known[device], snr=float(np.sqrt(snr * known[device].snr)))
    return after
