"""What each chart shows. `drawing` turns one into SVG for the pages, and `figures` into PDF."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...dsp.arrays import ComplexArray, IntArray, RealArray
from ..messages.results import BUDGET_PARTS
from .rows import Row, column, score

POINTS = 400
BLUE, ORANGE, GREEN, GREY = "#1f62c4", "#c8610a", "#1c7c4a", "#77818f"
# Okabe and Ito's colours, which stay apart for the colour-blind.
_PART_COLOURS = ("#56b4e9", "#d55e00", "#009e73", "#f0e442", "#0072b2", "#cc79a7", "#b4bac3")
PART_COLOURS = dict(zip(BUDGET_PARTS, _PART_COLOURS, strict=True))


@dataclass(frozen=True)
class Series:
    """Points of which NaN are unknown. With a `floor`, the area down to that is filled."""

    name: str
    colour: str
    x: RealArray
    y: RealArray
    look: Literal["solid", "dashed", "dots"] = "solid"
    floor: RealArray | None = None


@dataclass(frozen=True)
class SvgChart:
    """Some series on one pair of axes.

    Attributes:
        least_span: Of the y axis. A narrower one would make agreement look like a gap.
        y_range: None to fit the series.
        failed: The rounds to mark as failed.
        averaged: How many rounds each point is the mean of.
    """

    x_label: str
    y_label: str
    x_range: tuple[float, float]
    series: tuple[Series, ...]
    least_span: float = 0.0
    y_range: tuple[float, float] | None = None
    failed: tuple[int, ...] = ()
    averaged: int = 1

    @property
    def known(self) -> list[Series]:
        """The series that have a point."""
        return [one for one in self.series if np.isfinite(one.y).any()]

    @property
    def y_limits(self) -> tuple[float, float]:
        """The ends of the y axis. There must be a known series."""
        if self.y_range:
            return self.y_range
        values = np.concatenate([one.y[np.isfinite(one.y)] for one in self.known])
        low, high = float(values.min()), float(values.max())
        half = max(0.56 * (high - low), self.least_span / 2, 1e-6 * abs(high)) or 0.5
        return (low + high) / 2 - half, (low + high) / 2 + half


def decibels(power: RealArray) -> RealArray:
    """Return 10 log10 of each value, or NaN where that is not finite."""
    return np.asarray(10 * np.log10(np.where((power > 0) & np.isfinite(power), power, np.nan)))


def _starts(count: int) -> IntArray:
    """Return where each of at most `POINTS` runs of neighbours starts."""
    return np.arange(0, count, -(-count // POINTS))


def _thinned(values: RealArray) -> RealArray:
    """Return the mean of each run of neighbours, ignoring what is unknown."""
    starts, known = _starts(len(values)), np.isfinite(values)
    counts = np.add.reduceat(known.astype(float), starts)
    sums = np.add.reduceat(np.where(known, values, 0), starts)
    return np.asarray(sums / np.where(counts > 0, counts, np.nan))


def _by_round(
    rows: Sequence[Row],
    label: str,
    series: Sequence[Series],
    least_span: float = 0.0,
    y_range: tuple[float, float] | None = None,
) -> SvgChart:
    ends = rows[0].round - 0.5, rows[-1].round + 0.5
    failed = tuple(row.round for row in rows if row.status == "failed")
    averaged = -(-len(rows) // POINTS)
    return SvgChart("Round", label, ends, tuple(series), least_span, y_range, failed, averaged)


def _curve(rows: Sequence[Row], name: str) -> RealArray:
    return _thinned(column(rows, name))


def accuracy(rows: Sequence[Row]) -> SvgChart:
    """Return the test set's accuracy, or else the task's metric, beside that of error-free FL."""
    name, x = score(rows), _curve(rows, "round")
    series = (
        Series("Over the air", BLUE, x, _curve(rows, name)),
        Series("Error-free FL", ORANGE, x, _curve(rows, f"ideal_{name}"), "dashed"),
    )
    return _by_round(rows, f"Test {name}", series, 0.07 * (name == "accuracy"))


def mse(rows: Sequence[Row]) -> SvgChart:
    """Return the aggregate's MSE: against the truth, by the station itself, and for the design."""
    x = _curve(rows, "round")
    series = (
        Series("Measured", BLUE, x, decibels(_curve(rows, "mse_measured"))),
        Series("Estimated", GREEN, x, decibels(_curve(rows, "mse_estimated"))),
        Series("Predicted", ORANGE, x, decibels(_curve(rows, "mse_predicted")), "dashed"),
    )
    return _by_round(rows, "MSE (dB)", series, 3.0)


def ris_gain(rows: Sequence[Row]) -> SvgChart:
    """Return by how much the RIS lowers the MSE, against random phases."""
    series = Series("RIS gain", BLUE, _curve(rows, "round"), _curve(rows, "ris_gain_db"))
    return _by_round(rows, "RIS gain (dB)", [series], 3.0)


def _parts(rows: Sequence[Row]) -> RealArray:
    return np.array([[row.budget.get(name, 0.0) for row in rows] for name in BUDGET_PARTS])


def shares(rows: Sequence[Row]) -> dict[str, float]:
    """Return each cause's share of some rounds' error; none without a budget."""
    totals = _parts(rows).sum(axis=1)
    if not totals.sum() > 0:
        return {}
    return dict(zip(BUDGET_PARTS, (totals / totals.sum()).tolist(), strict=True))


def budget(rows: Sequence[Row]) -> SvgChart:
    """Return each cause's share of the estimated MSE, stacked, with a bar for each round."""
    starts, rounds = _starts(len(rows)), column(rows, "round")
    parts = np.add.reduceat(_parts(rows), starts, axis=1)
    total = parts.sum(axis=0)
    tops = np.repeat(100 * np.cumsum(parts, axis=0) / np.where(total > 0, total, np.nan), 2, axis=1)
    floors = np.vstack([0 * tops[:1], tops[:-1]])
    edges = np.stack([rounds[starts] - 0.5, np.maximum.reduceat(rounds, starts) + 0.5], 1).ravel()
    series = [
        Series(name, PART_COLOURS[name], edges, top, floor=floor)
        for name, top, floor in zip(BUDGET_PARTS, tops, floors, strict=True)
    ]
    return _by_round(rows, "Share (%)", series, y_range=(0, 100))


@dataclass(frozen=True)
class SumChart:
    """The first symbols of a received sum.

    Attributes:
        against: "true" or "audited"; None if neither sum is known, and the chart is the IQ plane.
        error_db: The power of their difference, over that of the known sum.
    """

    chart: SvgChart
    symbols: int
    against: str | None = None
    error_db: float | None = None


def received_sum(sums: Mapping[str, ComplexArray]) -> SumChart | None:
    """Return the real and imaginary parts of `Round.sums`, against those of the best known sum."""
    if (received := sums.get("received")) is None or not received.any():
        return None
    against, known = (
        ("true", sums["truly"]) if "truly" in sums else ("audited", sums.get("audited"))
    )
    if known is None or known.shape != received.shape or not known.any():
        reach = 1.1 * float(np.abs(received).max())
        dots = Series("Received", BLUE, received.real, received.imag, "dots")
        ends = -reach, reach
        return SumChart(SvgChart("In phase", "Quadrature", ends, (dots,), 0, ends), len(received))
    x, y = (np.concatenate([one.real, one.imag]).astype(float) for one in (known, received))
    reach = 1.1 * float(np.abs([x, y]).max())
    ends = -reach, reach
    series = (
        Series("No error", ORANGE, np.array(ends), np.array(ends), "dashed"),
        Series("Received", BLUE, x, y, "dots"),
    )
    chart = SvgChart(f"{against.title()} sum", "Received sum", ends, series, 0, ends)
    error_db = 10 * np.log10(max(np.sum((y - x) ** 2) / np.sum(x**2), 1e-12))
    return SumChart(chart, len(received), against, float(error_db))
