"""A chart as SVG paths and tick labels, for the templates.

The paths lie in a square that stretches to its box, and the labels are HTML, so a chart is legible
at any size. It takes about a millisecond, which lets the live page redraw all of them at each step.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from matplotlib.ticker import MaxNLocator

from ...dsp.arrays import RealArray
from .charts import Series, SvgChart

SIDE = 1000
_MARKED_POINTS = 40


@dataclass(frozen=True)
class Stroke:
    """One SVG path, whose `look` is solid, dashed, dots, markers or area."""

    colour: str
    look: str
    path: str


@dataclass(frozen=True)
class Drawing:
    """A chart in a square of `SIDE`, with y downwards.

    Attributes:
        x_ticks, y_ticks: The place and the label of each.
        failed, cursor: The places of the failed rounds, and of the round that is shown.
    """

    strokes: list[Stroke]
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    failed: list[int]
    cursor: float | None


def _placed(values: RealArray, ends: tuple[float, float]) -> RealArray:
    return np.asarray(np.round(SIDE * (values - ends[0]) / (ends[1] - ends[0]), 1))


def _ticks(ends: tuple[float, float], whole: bool) -> list[tuple[float, str]]:
    bins = 5 if max(ends) < 1000 else 4  # Longer labels need more room.
    locator = MaxNLocator(bins, integer=whole, steps=[1, 2, 5, 10], min_n_ticks=1 if whole else 2)
    values = np.asarray(locator.tick_values(*sorted(ends)))
    return [
        (place, f"{value:z,.6g}".replace("-", "\N{MINUS SIGN}"))
        for place, value in zip(_placed(values, ends).tolist(), values.tolist(), strict=True)
        if 0 <= place <= SIDE
    ]


def _points(x: RealArray, y: RealArray) -> list[str]:
    return [f"{a:zg} {b:zg}" for a, b in zip(x.tolist(), y.tolist(), strict=True)]


def _strokes(
    series: Series, x_ends: tuple[float, float], y_ends: tuple[float, float]
) -> Iterator[Stroke]:
    x, y = _placed(series.x, x_ends), _placed(series.y, y_ends)
    known = np.flatnonzero(np.isfinite(y))
    runs = np.split(known, np.flatnonzero(np.diff(known) > 1) + 1)
    if series.floor is not None:
        floor = _placed(series.floor, y_ends)
        outlines = (_points(x[run], y[run]) + _points(x[run], floor[run])[::-1] for run in runs)
        yield Stroke(series.colour, "area", "".join(f"M{' '.join(one)}z" for one in outlines))
    elif series.look == "dots":
        yield Stroke(
            series.colour, "dots", "".join(f"M{at}h0" for at in _points(x[known], y[known]))
        )
    else:
        lines = "".join(f"M{' '.join(_points(x[run], y[run]))}" for run in runs)
        yield Stroke(series.colour, series.look, lines)
        # A point between two unknown ones has no line, so it needs a marker.
        few = len(x) <= _MARKED_POINTS and series.look == "solid"
        marked = known if few else [run[0] for run in runs if len(run) == 1]
        markers = "".join(f"M{at}h0" for at in _points(x[marked], y[marked]))
        yield Stroke(series.colour, "markers", markers)


def drawn(chart: SvgChart, cursor: int | None = None) -> Drawing | None:
    """Return a chart's drawing with a cursor on one round, or None if no point is known."""
    if not chart.known:
        return None
    x_ends, y_ends = chart.x_range, chart.y_limits[::-1]
    return Drawing(
        [stroke for one in chart.known for stroke in _strokes(one, x_ends, y_ends) if stroke.path],
        _ticks(x_ends, whole=chart.x_label == "Round"),
        _ticks(y_ends, whole=False),
        sorted({round(place) for place in _placed(np.array(chart.failed), x_ends).tolist()}),
        None if cursor is None else float(_placed(np.array(cursor), x_ends)),
    )
