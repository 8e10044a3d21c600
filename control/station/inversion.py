"""The baselines that invert the channel: analog (Zhu, Wang and Huang, 2020), and one-bit votes
(Zhu, Du, Gunduz and Huang, 2021).

Behind a unit combiner u, device k has the gain g = |H_k^H u|^2 on each tone. Where g is below
`payload.cutoff` of its mean, the device is silent. Elsewhere it sends at the power rho / g, so that
all arrive alike, and rho is the most that leaves each device within its limit over the band.
"""

from dataclasses import replace

import numpy as np

from ...dsp.arrays import BoolArray, ComplexArray, IntArray, RealArray
from ..messages.records import Declarations, SentDesign, Uplink
from .designing import SkippedError
from .turn import Turn

_KEY = "payload.cutoff"


def _mean_gains(turn: Turn, devices: IntArray, gains: RealArray, renew: bool) -> RealArray:
    """Return each device's mean gain over the rounds. That of all counts as one more round."""
    blank = {"sums": np.zeros(turn.config.scene.devices)}
    memory = turn.memories.get(_KEY, blank | {"counts": blank["sums"]})
    sums, counts = memory["sums"].copy(), memory["counts"].copy()
    if renew:
        sums[devices] += gains
        counts[devices] += 1
        turn.memories[_KEY] = {"sums": sums, "counts": counts}
    return np.asarray((sums[devices] + sums.sum() / counts.sum()) / (counts[devices] + 1))


def _declared(turn: Turn, declared: Declarations, sending: BoolArray) -> Declarations:
    """Give those that send their amplitudes: equal for votes, and else for a weighted mean."""
    payload = turn.config.payload
    if payload.scheme == "sign":
        unit = payload.sign_step or float(np.median(declared.scales[sending]))
        return replace(declared, amplitudes=sending.astype(float), unit=unit)
    shares = sending * declared.scales * declared.sizes / declared.sizes[sending].sum()
    return replace(declared, amplitudes=shares / shares.max(), unit=float(shares.max()))


def invert(
    turn: Turn, declared: Declarations, beams: SentDesign, H: ComplexArray, first: bool
) -> tuple[Declarations, SentDesign]:
    """Return the amplitudes and beams of truncated inversion, behind the design's combiner.

    A device that is silent on every tone has the amplitude 0, and still sends its pilots.

    Args:
        H: The estimated channels, shape (tones, devices, rx, tx).
        first: Later parts of a payload keep the first one's amplitudes.

    Raises:
        SkippedError: Every device is silent.
    """
    u = np.atleast_2d(beams.b)
    u = u / (np.linalg.norm(u, axis=1, keepdims=True) + 1e-150)
    matched = np.einsum("nkrt,nr->knt", H.conj(), u)
    gains = np.sum(np.abs(matched) ** 2, axis=2) + 1e-300
    usual = _mean_gains(turn, declared.devices, gains.mean(axis=1), renew=first)
    active = gains >= turn.config.payload.cutoff * usual[:, None]
    if first and not active.any():
        turn.if_it_stands.append("Every device's channel is below payload.cutoff.")
        raise SkippedError
    declared = _declared(turn, declared, active.any(axis=1)) if first else declared
    sending = declared.amplitudes > 0
    active = (active | ~active.any(axis=1, keepdims=True)) & sending[:, None]
    rho = 1 / np.mean(active / gains, axis=1).max()
    a = matched * np.where(sending[:, None], active * rho**0.5 / gains, gains**-0.5)[..., None]
    a, b = a.reshape(beams.a.shape), (u / rho**0.5).reshape(beams.b.shape)
    return declared, replace(beams, a=a, b=b, feasible=None)


def heard_on(uplink: Uplink) -> BoolArray:
    """Return on which tones each device sent data; shape (devices, tones), or one tone if flat."""
    a = uplink.beams.a
    sends = a.reshape(len(a), -1, a.shape[-1]).any(axis=2)
    return np.asarray(sends & (uplink.declared.amplitudes > 0)[:, None])


def made_up_for(total: ComplexArray, uplink: Uplink) -> ComplexArray:
    """Scale each tone's sum up by the weight of the devices that were silent on that tone."""
    weights = uplink.declared.sizes * (uplink.declared.amplitudes > 0)
    present = weights @ heard_on(uplink) / weights.sum()
    return np.asarray(total * np.resize((present > 0) / np.maximum(present, 1e-30), len(total)))
