"""A payload from free oscillators: in pieces, each of which aligns the devices for the next."""

import math
from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from ...dsp.arrays import ComplexArray
from ...dsp.waveform.frame import SYMBOL
from ..config import Config
from ..messages.commands import LoadPayload
from ..messages.records import FrameCapture
from .exchange import MARGIN
from .link import Link

_PIECE_S = 0.05  # About a Pluto's own delay, below which shorter pieces gain little.


def _count(config: Config, samples: int, devices: int) -> int:
    """Return the number of pieces. With an antenna for each device, the receiver needs no help."""
    followed = config.receiver.combiner == "tracked" and config.scene.rx_antennas >= devices
    piece_s = config.payload.piece_s or (math.inf if followed else _PIECE_S)
    return max(math.ceil(samples / config.radios.sample_rate_hz / piece_s), 1)


def send_in_pieces(
    link: Link, config: Config, bursts: Mapping[int, LoadPayload], b: ComplexArray
) -> FrameCapture:
    """Send one frame in pieces, and join their captures. They overlap by a symbol at each joint."""
    frame, beams = next(iter(bursts.values())).frame, {k: one.beam for k, one in bursts.items()}
    count = min(_count(config, frame.samples, len(bursts)), frame.sections // 2)
    sections = np.linspace(0, frame.sections, count + 1).round().astype(int).tolist()
    joints = [min(section * frame.period * SYMBOL, frame.samples) for section in sections]
    whole = np.zeros((config.scene.rx_antennas, frame.samples + 2 * MARGIN), np.complex64)

    def send() -> list[tuple[int, int]]:
        times = []
        for (first, end), done in zip(pairwise(joints), sections[1:], strict=True):
            part = max(first - SYMBOL, 0), min(end + SYMBOL, frame.samples)
            iq, due = link.send(bursts, part=part)
            kept = first + MARGIN if first else 0
            whole[:, kept : part[1] + 2 * MARGIN] = iq[:, kept - part[0] :]
            times.append((due + first - part[0], due + end - part[0]))
            if end < frame.samples:
                link.steer(whole, frame, done, due - part[0], beams, b)
        return times

    return FrameCapture(frame, whole, np.array(list(bursts)), np.array(link.air.together(send)))
