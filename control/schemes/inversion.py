"""The baselines that invert the channel: analog (Zhu, Wang and Huang, 2020), and one-bit votes
(Zhu, Du, Gunduz and Huang, 2021).

Behind a unit combiner u, device k has the gain g = |H_k^H u|^2 on each subcarrier. Where g is below
`payload.cutoff` of its mean, the device is silent. Elsewhere it sends at the power rho / g, so that
all arrive alike, and rho is the most that leaves each device within its limit over the band.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...dsp.arrays import BoolArray, ComplexArray, IntArray, RealArray
from ...dsp.waveform.payload import Codec, SignCodec
from ..config import Config
from ..messages.records import Declarations, SchemeTraits, SentDesign, Uplink
from ..stages import Memories
from .aircomp import AirComp
from .received import Received

_KEY = "payload.cutoff"


class Precoded(NamedTuple):
    """The amplitudes and precoders to send with, and the memories for the next round."""

    declared: Declarations
    design: SentDesign
    memories: Memories


class Inversion(AirComp):
    """Analog updates by truncated channel inversion."""

    traits = SchemeTraits(separable=False, inverting=True)

    def __init__(self, config: Config) -> None:
        self._cutoff, self._device_count = config.payload.cutoff, config.scene.devices

    def precode(
        self,
        declared: Declarations,
        design: SentDesign,
        H: ComplexArray,
        memories: Memories,
        first: bool,
    ) -> Precoded:
        """Invert the channel behind the design's combiner.

        A device that is silent on every subcarrier has the amplitude 0, and still sends pilots.

        Args:
            H: The estimated channels, shape (subcarriers, devices, rx, tx).
            first: Later parts of a payload keep the first one's amplitudes.
        """
        u = np.atleast_2d(design.b)
        u = u / (np.linalg.norm(u, axis=1, keepdims=True) + 1e-150)
        matched = np.einsum("nkrt,nr->knt", H.conj(), u)
        gains = np.sum(np.abs(matched) ** 2, axis=2) + 1e-300
        if first:
            memories = self._with_gains(memories, declared.devices, gains.mean(axis=1))
        active = gains >= self._cutoff * _mean_gains(memories, declared.devices)[:, None]
        if first and not active.any():
            return Precoded(replace(declared, amplitudes=np.zeros(len(gains))), design, memories)
        if first:
            declared = self._with_amplitudes(declared, active.any(axis=1))
        sending = declared.amplitudes > 0
        active = (active | ~active.any(axis=1, keepdims=True)) & sending[:, None]
        rho = 1 / np.mean(active / gains, axis=1).max()
        a = matched * np.where(sending[:, None], active * rho**0.5 / gains, gains**-0.5)[..., None]
        a, b = a.reshape(design.a.shape), (u / rho**0.5).reshape(design.b.shape)
        return Precoded(declared, replace(design, a=a, b=b), memories)

    def _with_gains(self, memories: Memories, devices: IntArray, gains: RealArray) -> Memories:
        blank = np.zeros(self._device_count)
        memory = memories.get(_KEY, {"sums": blank, "counts": blank})
        sums, counts = memory["sums"].copy(), memory["counts"].copy()
        sums[devices] += gains
        counts[devices] += 1
        return memories | {_KEY: {"sums": sums, "counts": counts}}

    def _with_amplitudes(self, declared: Declarations, sending: BoolArray) -> Declarations:
        """Give those that send the amplitudes for their weighted mean."""
        shares = sending * declared.scales * declared.sizes / declared.sizes[sending].sum()
        return replace(declared, amplitudes=shares / shares.max(), unit=float(shares.max()))


class Sign(Inversion):
    """Each entry's sign, inverted likewise, so that the air counts votes."""

    codec_type = SignCodec

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._step = config.payload.sign_step

    def decode(self, received: Received, codec: Codec) -> RealArray:
        """Return one step in the direction of each entry's majority."""
        assert received.sum is not None
        return np.asarray(np.sign(codec.vector(received.sum)) * received.unit)

    def _with_amplitudes(self, declared: Declarations, sending: BoolArray) -> Declarations:
        """Give those that send one vote each."""
        unit = self._step or float(np.median(declared.scales[sending]))
        return replace(declared, amplitudes=sending.astype(float), unit=unit)


def _mean_gains(memories: Memories, devices: IntArray) -> RealArray:
    """Return each device's mean gain over the rounds. That of all counts as one more round."""
    sums, counts = memories[_KEY]["sums"], memories[_KEY]["counts"]
    return np.asarray((sums[devices] + sums.sum() / counts.sum()) / (counts[devices] + 1))


def active_subcarriers(uplink: Uplink) -> BoolArray:
    """Return where each device sent data; shape (devices, subcarriers), with one if it is flat."""
    a = uplink.design.a
    sends = a.reshape(len(a), -1, a.shape[-1]).any(axis=2)
    return np.asarray(sends & (uplink.declared.amplitudes > 0)[:, None])


def weight_present(uplink: Uplink, symbols: int) -> RealArray:
    """Return the share of the devices' weight that sent each of a frame's first symbols."""
    weights = uplink.declared.sizes * (uplink.declared.amplitudes > 0)
    return np.resize(weights @ active_subcarriers(uplink) / weights.sum(), symbols)


def made_up_for(total: ComplexArray, uplink: Uplink) -> ComplexArray:
    """Scale each subcarrier's sum up by the weight of the devices that were silent on it."""
    present = weight_present(uplink, len(total))
    return np.asarray(total * ((present > 0) / np.maximum(present, 1e-30)))
