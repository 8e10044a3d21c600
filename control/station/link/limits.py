"""How much IQ one step of a round may capture. It is checked before a run, and again in each round,
since frames grow once multipath is found."""

from ....dsp.waveform.frame import Frame
from ...errors import InputError

MAX_CAPTURE_BYTES = 2 << 30


def _check(frame: Frame, count: int, rx: int, advice: str) -> None:
    if (size := 8 * rx * count * frame.samples) > MAX_CAPTURE_BYTES:
        layout = " Frames for multipath are longer than flat ones." if frame.wideband else ""
        raise InputError(
            f"With scene.rx_antennas = {rx}, a round would capture {size / 2**30:.1f} GiB; the "
            f"limit is {MAX_CAPTURE_BYTES >> 30} GiB. {advice}.{layout}"
        )


def check_sounding(frame: Frame, bursts: int, rx: int) -> None:
    """Refuse a sounding that would not fit in memory."""
    _check(frame, bursts, rx, "Lower ris.elements or sounding.configurations")


def longest_pilots(frame: Frame, bursts: int, rx: int) -> int:
    """Return how many times as long a sounding's frame can be made. Its work takes 4 copies."""
    return max(MAX_CAPTURE_BYTES // (4 * 8 * rx * bursts * frame.samples), 1)


def check_payload(frame: Frame, rx: int) -> None:
    """Refuse one part of a payload that would not fit in memory."""
    _check(frame, 1, rx, "Lower payload.part_weights")
