"""Bringing an imported capture to a round's units."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ....dsp.arrays import ComplexArray
from ....dsp.channel.pilot_aided import fit_pilots
from ....dsp.sync.detection import FrameError, find_frame
from ....dsp.waveform.frame import WIDTH, Frame, demodulate
from ....dsp.waveform.multipath import BASIS
from ...errors import InputError
from ...messages.records import FrameCapture, Round, Uplink
from ...station.build import basis_of
from ...station.receiver.expectation import expectation
from ...traces.exchange.search import Found

_SAME_CHANNEL = 0.8
_CREDIBLE = 1.12  # 1 dB. A tool that rescales samples seldom knows to change airfl:scale.

Source = Literal["option", "sigmf", "recorded-pilots", "recorded-estimate"]


@dataclass(frozen=True)
class Gain:
    """What multiplies every antenna's samples, and where that comes from.

    Attributes:
        match: The correlation of the capture's channels with the round's, from 0 to 1.
    """

    value: complex
    source: Source
    match: float
    warnings: tuple[str, ...]


def _channels(iq: ComplexArray, start: int, frame: Frame, streams: list[int]) -> ComplexArray:
    """Return what each stream's pilots show, shape (streams, rx, sections, terms)."""
    fit, _ = fit_pilots(demodulate(iq, frame, start)[0], frame)
    return fit[frame.rows(streams), ..., : None if frame.wideband else 1].astype(np.complex128)


def _expected(played: Round, uplink: Uplink, heard: FrameCapture) -> ComplexArray:
    """Return what `_channels` should show in one section, by the round's estimate."""
    rows = np.isin(uplink.declared.devices, heard.senders)
    if uplink.forecast is None or not heard.frame.wideband:
        expected = expectation(uplink, basis_of(played.config, played.panel), played.config.design)
        return np.asarray(expected.gains[0, rows, :, None])
    subcarriers = uplink.forecast.H[:, rows].transpose(1, 3, 2, 0)
    return np.asarray(np.concatenate(subcarriers) @ BASIS.T / np.sqrt(WIDTH * subcarriers.shape[1]))


def _reference(played: Round, uplink: Uplink, heard: FrameCapture) -> tuple[ComplexArray, Source]:
    """Return the round's channels. Its own frame shows them far better than its sounding did."""
    frame, streams = heard.frame, heard.streams(played.config.scene.tx_antennas)
    try:
        start = find_frame(np.asarray(heard.iq), frame, streams)
    except FrameError:
        if uplink.estimate is None:
            raise InputError(
                "The round's own capture holds no frame, and its scheme made no estimate, so there "
                "is nothing to scale another capture by."
            ) from None
        expected = _expected(played, uplink, heard)[:, :, None]
        return np.repeat(expected, frame.sections, axis=2), "recorded-estimate"
    return _channels(np.asarray(heard.iq), start, frame, streams), "recorded-pilots"


def choose_gain(
    played: Round,
    uplink: Uplink,
    heard: FrameCapture,
    found: Found,
    given: float | None,
    stated: float | None,
) -> Gain:
    """Return the gain for a capture that takes the place of `heard`.

    It is the user's `given` scale; or the file's `stated` one, if the pilots bear it out; or else
    the one that gives the pilots the power and the mean phase that they had in the round.
    """
    reference, source = _reference(played, uplink, heard)
    seen = _channels(
        found.iq, found.lead, heard.frame, heard.streams(played.config.scene.tx_antennas)
    )
    wanted, got = float(np.linalg.norm(reference)), float(np.linalg.norm(seen))
    overlap = complex(np.vdot(seen, reference))
    match = min(abs(overlap) / (wanted * got), 1.0) if wanted else 0.0
    value = wanted / got * complex(np.exp(1j * np.angle(overlap)))
    warnings = []
    if match < _SAME_CHANNEL:
        warnings.append(
            f"The capture shows another channel than the round's (correlation {match:.2f}). "
            "Check that it is of this round, with its antennas in order. The designed combiner, "
            "the paper's SIC and the power check all rely on the round's channel."
        )
    if given is not None:
        value, source = given, "option"
    elif stated is not None and 1 / _CREDIBLE < stated / abs(value) < _CREDIBLE:
        value, source = stated, "sigmf"
    elif stated is not None:
        warnings.append(
            f"The file's airfl:scale is {stated:g}, but its pilots call for {abs(value):.4g}, "
            "which was used. Give --scale to insist."
        )
    return Gain(complex(value), source, match, tuple(warnings))
