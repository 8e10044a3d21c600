"""Charts as files for a paper, drawn without a screen and whatever the matplotlib settings."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..errors import InputError
from ..traces.storage import write_atomically
from . import charts
from .history import History

_INK, _MUTED = "#1c2430", "#5b6676"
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
}


def _draw(axes: Axes, chart: charts.SvgChart) -> None:
    """Draw a chart of lines against the round."""
    for one in chart.known:
        line, size = ("--", 2.5) if one.look == "dashed" else ("-", 3.5)
        marker, size = ("o", size) if len(one.x) <= 40 else (".", size / 2)
        axes.plot(one.x, one.y, line, color=one.colour, marker=marker, ms=size, label=one.name)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axes.set(xlabel=chart.x_label, ylabel=chart.y_label)
    if chart.known:
        axes.set_ylim(chart.y_limits)
        spacing = {"borderaxespad": 0.2, "columnspacing": 0.8, "handlelength": 1.6}
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, **spacing)
    else:
        axes.text(0.5, 0.5, "Not known in any round", ha="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])


@contextmanager
def _figure(width_in: float, height_in: float) -> Iterator[Figure]:
    with matplotlib.style.context(["default", _STYLE]):
        yield Figure(figsize=(width_in, height_in))


def pdf(chart: charts.SvgChart) -> bytes:
    """Return one chart as a PDF file for a paper's column, with the fonts that publishers want."""
    content = io.BytesIO()
    with _figure(3.5, 2.4) as figure, matplotlib.rc_context({"font.size": 8, "pdf.fonttype": 42}):
        _draw(figure.add_axes((0.18, 0.17, 0.79, 0.72)), chart)
        figure.savefig(content, format="pdf", metadata={"CreationDate": None})
    return content.getvalue()


def write_curves(folder: Path, path: Path) -> Path:
    """Draw a run's accuracy and MSE side by side into a PNG file, and return its path."""
    history, content = History(folder), io.BytesIO()
    if not history.rows:
        raise InputError(f"{folder} holds no round file that can be read.")
    with _figure(9.6, 3.3) as figure:
        figure.set_layout_engine("constrained", wspace=0.06)
        for place, chart in enumerate((charts.accuracy, charts.mse), 1):
            _draw(figure.add_subplot(1, 2, place), chart(history.rows))
        figure.savefig(content, format="png", dpi=150)
    write_atomically(path, content.getvalue())
    return path
