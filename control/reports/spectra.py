"""A round's spectrum with its waterfall: of the band in silence, or else of the payload's IQ."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import matplotlib.image
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...dsp.arrays import ComplexArray, RealArray
from ..messages.records import Round
from ..traces.storage import TraceError, open_hdf5
from .charts import BLUE, Series, SvgChart
from .rows import Row

_BINS = 128
_LINES = 60
_MOST_VALUES = 1 << 18
_LEAST_SPAN_DB, _MOST_SPAN_DB = 12.0, 70.0


@dataclass(frozen=True)
class Spectrum:
    """A spectrum, and a waterfall whose newest line is at the top.

    Attributes:
        waterfall: A PNG file, whose colours span the chart's y axis.
        newest, oldest: The labels of its top and its bottom, in the `unit`.
    """

    caption: str
    chart: SvgChart
    waterfall: bytes
    unit: str
    newest: str
    oldest: str


def _drawn(level_db: RealArray, lines_db: RealArray, rate_hz: float) -> tuple[SvgChart, bytes]:
    """Return the chart of a spectrum, and the picture of some lines that are oldest first."""
    high = max(float(np.nanmax(lines_db)), float(level_db.max())) + 1
    low = min(max(float(level_db.min()) - 3, high - _MOST_SPAN_DB), high - _LEAST_SPAN_DB)
    khz = np.fft.fftshift(np.fft.fftfreq(len(level_db), 1e3 / rate_hz))
    half_bin = rate_hz / 2e3 / len(khz)
    ends = float(khz[0] - half_bin), float(khz[-1] + half_bin)
    series = Series("Spectrum", BLUE, khz, np.maximum(level_db, low))
    chart = SvgChart("Offset from the carrier (kHz)", "Level (dB)", ends, (series,), 0, (low, high))
    picture = io.BytesIO()
    matplotlib.image.imsave(picture, lines_db, low, high, "viridis", "png", "lower")
    return chart, picture.getvalue()


def of_silence(rows: Sequence[Row], rate_hz: float) -> Spectrum | None:
    """Return the band as it was sensed in the last of some rounds, if it was, over earlier ones."""
    last = rows[-1]
    if last.silence_db is None:
        return None
    first = max(rows[0].round, last.round - _LINES + 1)
    lines_db = np.full((last.round - first + 1, len(last.silence_db)), np.nan)
    for row in rows[-_LINES:]:
        sensed = row.silence_db is not None and row.silence_db.shape == last.silence_db.shape
        if sensed and first <= row.round <= last.round:
            lines_db[row.round - first] = row.silence_db
    floor_db = np.quantile(last.silence_db, 0.25)
    chart, picture = _drawn(last.silence_db - floor_db, lines_db - floor_db, rate_hz)
    caption = f"The band in silence, in dB above the noise floor of round {last.round:,}."
    return Spectrum(caption, chart, picture, "Round", f"{last.round:,}", f"{first:,}")


def spectrogram(iq: ComplexArray) -> RealArray:
    """Return the power in each half-overlapping segment and bin, from the lowest frequency up.

    It is a mean over the antennas, and its mean over the segments is Welch's estimate.
    """
    padded = np.pad(iq, ((0, 0), (0, max(_BINS - iq.shape[1], 0))))
    segments = sliding_window_view(padded, _BINS, axis=1)[:, :: _BINS // 2]
    power = np.mean(np.abs(np.fft.fft(segments * np.hanning(_BINS))) ** 2, axis=0)
    return np.fft.fftshift(power, axes=1)


def _payload_iq(played: Round, path: Path) -> ComplexArray:
    name = "audit/burst-001/iq" if played.traits.orthogonal else "payload/iq"
    try:
        with open_hdf5(path) as file:
            stored = file.datasets[name]
            iq = np.asarray(stored[:, : _MOST_VALUES // max(len(stored), 1)], np.complex128)
        if iq.ndim == 2 and iq.any() and np.isfinite(iq).all():
            return iq
        cause = "holds no signal"
    except TraceError as error:
        cause = f"cannot be read ({str(error).removeprefix(f'{path}: ').rstrip('.')})"
    raise TraceError(f"The payload's IQ in {path.name} {cause}, so no spectrum is shown.")


def of_payload(played: Round, path: Path) -> Spectrum:
    """Return the spectrum of the start of a round's payload, and how it changes within that.

    Raises:
        TraceError: The IQ cannot be drawn.
    """
    iq, rate_hz = _payload_iq(played, path), played.config.radios.sample_rate_hz
    power = spectrogram(iq)
    lines = np.array([part.mean(axis=0) for part in np.array_split(power, min(_LINES, len(power)))])
    level = power.mean(axis=0)
    level_db, lines_db = (10 * np.log10(one / (level.max() or 1) + 1e-12) for one in (level, lines))
    chart, picture = _drawn(level_db, lines_db, rate_hz)
    caption = f"The start of round {played.result.round:,}'s payload, in dB from its peak."
    return Spectrum(caption, chart, picture, "Time (ms)", f"{1e3 * iq.shape[1] / rate_hz:.3g}", "0")
