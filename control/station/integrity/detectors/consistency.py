"""Whether a device sent, in the payload, the update that it coded in the audit."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .....dsp.arrays import ComplexArray, RealArray
from .....dsp.receive.rebuild import Rebuilt, rebuild
from ....screening import thresholds
from ...receiver.coherent import Reception
from ..verdict import Observation, Verdict, in_db

_NEGATED = 4.0  # A negated payload differs from the update by so many times its power.


def _sampled_mismatches(
    reception: Reception, decoded: Mapping[int, ComplexArray]
) -> dict[int, list[float]]:
    """Return the least and the most `mismatch` of each decoded device, though others are unknown.

    It looks for the part of each update that is the device's alone. Updates are most alike in a
    few parameters, so the others count for more.
    """
    codec, symbols = reception.codec, np.stack(list(decoded.values()))
    updates = codec.vector(symbols).astype(float, copy=False)
    power = np.mean(updates**2, axis=0)
    even = updates / (power + thresholds.WHITENING_FLOOR * power.mean() + 1e-60)
    gram = even @ updates.T
    ridge = thresholds.DUAL_RIDGE * np.diag(np.diag(gram))
    duals = codec.unrounded(np.linalg.solve(gram + ridge, even))
    rows, found = [reception.frame.streams.index(device) for device in decoded], []
    for span, frame in reception.frames():
        claimed = (symbols[:, span] @ duals[:, span].conj().T).real
        own = np.diag(claimed) + 1e-30
        unmixing = reception.unmixing(span, frame)
        found.append(unmixing.shortfalls(rows, duals[:, span] / own[:, None], claimed / own) ** 2)
    return dict(zip(decoded, np.mean(found, axis=0).T.tolist(), strict=True))


def _are_bounded_only(reception: Reception, decoded: Mapping[int, ComplexArray]) -> bool:
    """Return whether the others' payloads can be neither subtracted nor nulled."""
    return 0 < len(decoded) < len(reception.frame.streams) > reception.frame.gains.shape[-2]


def _rebuilt(reception: Reception, decoded: Mapping[int, ComplexArray]) -> Rebuilt:
    """Set the payload beside what was decoded of it, be that all or a sample."""
    amplitudes = reception.uplink.declared.amplitudes
    if _are_bounded_only(reception, decoded):
        bounds = _sampled_mismatches(reception, decoded)
        return Rebuilt(None, {device: least for device, (least, _) in bounds.items()})
    parts = [
        rebuild(frame, amplitudes, {device: own[span] for device, own in decoded.items()})
        for span, frame in reception.frames()
    ]
    mismatch = {k: float(np.mean([part.mismatch[k] for part in parts])) for k in decoded}
    residuals = [part.residual for part in parts if part.residual is not None]
    return Rebuilt(max(residuals, default=None), mismatch)


def _mismatch_limit(update: RealArray, unit: float, usual: float) -> float:
    """Return a share of the update's power, in units of the payload's, whose energy is `unit`.

    In a whole model that is little, so it must also exceed what the radios do to a usual device.
    """
    own = thresholds.MISMATCH * (float(update @ update) / unit)
    least = max(thresholds.MISMATCH_OVER_USUAL * usual, thresholds.LEAST_MISMATCH)
    return min(thresholds.MISMATCH, max(own, least))


def two_faced(verdict: Verdict, seen: Observation) -> Verdict:
    """Flag a device whose part of the payload is not its decoded update."""
    if not seen.decoded:
        return verdict
    rebuilt, declared, judged = _rebuilt(seen.reception, seen.decoded), seen.declared, {}
    usual = sorted(rebuilt.mismatch.values())[(len(rebuilt.mismatch) - 1) // 2]
    for device, mismatch in rebuilt.mismatch.items():
        row = declared.devices.tolist().index(device)
        one = verdict.assessments[row].measured(mismatch=mismatch)
        if rebuilt.residual is not None:
            one = one.measured(residual_db=in_db(rebuilt.residual))
        unit = seen.context.codec.values * declared.scales[row] ** 2
        judged[row] = one.charged("two-faced", mismatch > _mismatch_limit(one.update, unit, usual))
    disagrees = (rebuilt.residual or 0) > thresholds.RESIDUAL
    return replace(verdict.revised(judged), sum_disagrees=disagrees)


def unchecked(
    reception: Reception, decoded: Mapping[int, ComplexArray], base: RealArray | float
) -> list[int]:
    """Return the decoded devices that are not flagged, and yet may have negated their payloads."""
    if not _are_bounded_only(reception, decoded):
        return []
    declared, codec, found = reception.uplink.declared, reception.codec, []
    for device, (least, most) in _sampled_mismatches(reception, decoded).items():
        scale = float(declared.scales[declared.devices.tolist().index(device)])
        update = codec.vector(decoded[device]) * scale - base
        limit = _mismatch_limit(update, codec.values * scale**2, usual=0)
        if least <= limit and most > _NEGATED * limit / thresholds.MISMATCH:
            found.append(device)
    return found
