"""The report's line charts, drawn without a screen and whatever the user's matplotlib settings."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ...dsp.arrays import ComplexArray, RealArray
from ..errors import InputError
from ..traces.storage import write_atomically
from .history import History

_POINTS = 400
_SEGMENT = 128
_INK, _MUTED, _BLUE, _ORANGE = "#1c2430", "#5b6676", "#1f62c4", "#c8610a"
_STYLE = {
    "font.size": 10,
    "font.sans-serif": ["DejaVu Sans"],
    "text.color": _INK,
    "axes.labelcolor": _MUTED,
    "axes.edgecolor": "#c3cad4",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e8ebf0",
    "xtick.color": _MUTED,
    "ytick.color": _MUTED,
    "legend.frameon": False,
    "svg.hashsalt": "airfl",
}


def decibels(power: RealArray) -> RealArray:
    """Return 10 log10 of each value, or NaN where that is not finite."""
    return np.asarray(10 * np.log10(np.where((power > 0) & np.isfinite(power), power, np.nan)))


def _thinned(values: RealArray) -> RealArray:
    """Return the means of at most `_POINTS` runs of neighbours, ignoring what is unknown."""
    starts = np.arange(0, len(values), -(-len(values) // _POINTS))
    known = np.isfinite(values)
    counts = np.add.reduceat(known.astype(float), starts)
    sums = np.add.reduceat(np.where(known, values, 0), starts)
    return np.asarray(sums / np.where(counts > 0, counts, np.nan))


def _pair(axes: Axes, history: History, lines: dict[str, RealArray], label: str) -> None:
    """Draw a result and its yardstick against the round."""
    rounds = _thinned(history.column("round"))
    marker = "o" if len(rounds) <= 40 else "."
    looks = ((_BLUE, "-", 4.5), (_ORANGE, "--", 2.5))
    for (name, values), (colour, line, size) in zip(lines.items(), looks, strict=True):
        if np.isfinite(values).any():
            size /= 1 if len(rounds) <= 40 else 2
            axes.plot(rounds, values, line, color=colour, marker=marker, ms=size, label=name)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axes.set(xlabel="Round", ylabel=label)
    if axes.lines:
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderaxespad=0.2)
    else:
        axes.text(0.5, 0.5, "Not known in any round", ha="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])


def _widen(axes: Axes, span: float) -> None:
    """Give the values at least this range. A narrower one would make agreement look like a gap."""
    low, high = axes.get_ylim()
    spare = max(span - (high - low), 0) / 2
    axes.set_ylim(low - spare, high + spare)


def draw_accuracy(axes: Axes, history: History) -> None:
    """Draw the test set's accuracy, or else the task's metric, beside that of error-free FL."""
    lines = {"Over the air": history.score, "Error-free FL": f"ideal_{history.score}"}
    curves = {name: _thinned(history.column(key)) for name, key in lines.items()}
    _pair(axes, history, curves, f"Test {history.score}")
    _widen(axes, 0.07 * (history.score == "accuracy"))


def draw_mse(axes: Axes, history: History) -> None:
    """Draw the aggregate's measured MSE beside the predicted one."""
    lines = {"Measured": "mse_measured", "Predicted": "mse_predicted"}
    curves = {name: decibels(_thinned(history.column(key))) for name, key in lines.items()}
    _pair(axes, history, curves, "MSE of the aggregate (dB)")
    _widen(axes, 3.0)


def spectrum(iq: ComplexArray, rate_hz: float) -> tuple[RealArray, RealArray]:
    """Return frequencies in Hz, and Welch's estimate of the power there, averaged over antennas."""
    padded = np.pad(iq, ((0, 0), (0, max(_SEGMENT - iq.shape[1], 0))))
    pieces = np.lib.stride_tricks.sliding_window_view(padded, _SEGMENT, axis=1)[:, :: _SEGMENT // 2]
    power = np.mean(np.abs(np.fft.fft(pieces * np.hanning(_SEGMENT))) ** 2, axis=(0, 1))
    return np.fft.fftshift(np.fft.fftfreq(_SEGMENT, 1 / rate_hz)), np.fft.fftshift(power)


def draw_spectrum(axes: Axes, iq: ComplexArray, rate_hz: float) -> None:
    """Draw a capture's spectrum, relative to its peak."""
    frequency_hz, power = spectrum(iq, rate_hz)
    level_db = decibels(np.maximum(power / power.max(), 1e-12))
    floor_db = min(float(level_db.min()) - 3, -10)
    axes.plot(frequency_hz / 1e3, level_db, color=_BLUE, linewidth=1.2)
    axes.fill_between(frequency_hz / 1e3, floor_db, level_db, color=_BLUE, alpha=0.08, linewidth=0)
    axes.set(xlabel="Offset from the carrier (kHz)", ylabel="Power density (dB from peak)")
    axes.set(xlim=(-rate_hz / 2e3, rate_hz / 2e3), ylim=(floor_db, -0.06 * floor_db))


@contextmanager
def _figure(width_in: float, height_in: float) -> Iterator[Figure]:
    with matplotlib.style.context(["default", _STYLE]):
        yield Figure(figsize=(width_in, height_in))


def svg(draw: Callable[[Axes], None]) -> bytes:
    """Return one chart as an SVG file."""
    content = io.BytesIO()
    with _figure(4.8, 3.1) as figure:
        draw(figure.add_axes((0.16, 0.155, 0.81, 0.745)))
        figure.savefig(content, format="svg", metadata={"Date": None})
    return content.getvalue()


def pdf(draw: Callable[[Axes], None]) -> bytes:
    """Return one chart as a PDF file for a paper's column, with the fonts that publishers want."""
    content = io.BytesIO()
    with _figure(3.5, 2.4) as figure, matplotlib.rc_context({"font.size": 8, "pdf.fonttype": 42}):
        draw(figure.add_axes((0.18, 0.17, 0.79, 0.72)))
        figure.savefig(content, format="pdf", metadata={"CreationDate": None})
    return content.getvalue()


def write_curves(folder: Path, path: Path) -> Path:
    """Draw a run's accuracy and MSE side by side into a PNG file, and return its path."""
    history, content = History(folder), io.BytesIO()
    if not history.rows:
        raise InputError(f"{folder} holds no round file that can be read.")
    with _figure(9.6, 3.3) as figure:
        figure.set_layout_engine("constrained", wspace=0.06)
        for place, draw in enumerate((draw_accuracy, draw_mse), 1):
            draw(figure.add_subplot(1, 2, place), history)
        figure.savefig(content, format="png", dpi=150)
    write_atomically(path, content.getvalue())
    return path
