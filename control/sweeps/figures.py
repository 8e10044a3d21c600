"""A sweep's figure: means over seeds, their intervals, and where no design was feasible."""

import io
import math
import textwrap
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from ...dsp.arrays import RealArray
from ..config import Config
from .outcomes import AIR_TIME, FIRST_STEP, RESULTS, STEP
from .plan import Axis, SweepPlan
from .statistics import CONFIDENCE, Outcomes, Summary, is_logarithmic, step_count, summarise

MAX_PANELS, MAX_CURVES = 24, 24

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7F7F7F", "#5D3A9B")
_DASHES, _MARKERS = ("-", "--", "-.", ":"), "osD^vP"
_IDEAL: dict[str, Any] = {"color": "black", "linestyle": ":", "linewidth": 1.4}
_STYLE: Any = {"font.size": 9, "text.parse_math": False, "text.usetex": False, "axes.titlesize": 10}
_PRINT: Any = {"font.size": 8, "axes.titlesize": 8, "pdf.fonttype": 42}
_COLUMN_IN, _PAGE_IN = 3.5, 7.16
_AXIS_TITLES = {
    "round": "Round",
    "iteration": "Iteration",
    AIR_TIME: "Air time (s)",
    "scene.rx_antennas": "Receive antennas",
    "scene.devices": "Devices",
    "ris.elements": "RIS elements",
    "design.min_sinr_db": "Minimum SINR (dB)",
    "sounding.nmse": "NMSE of the channel estimates",
    "sounding.configurations": "Sounding configurations L",
}


def _text(value: float | str) -> str:
    return f"{value:g}" if isinstance(value, float) else textwrap.shorten(str(value), 60) or "..."


def _label(axes: list[Axis], places: tuple[int, ...]) -> str:
    """Name a curve or a panel by those of its axes that vary."""
    parts = [
        f"{axis.name} = " * (axis.numeric or not axis.labelled) + _text(axis.values[place])
        for axis, place in zip(axes, places, strict=True)
        if len(axis.values) > 1 or axis.labelled
    ]
    return ", ".join(parts)


def _combinations(axes: list[Axis]) -> list[tuple[int, ...]]:
    return list(product(*(range(len(axis.values)) for axis in axes)))


def _column(summaries: list[Summary], name: str) -> RealArray:
    return np.array([getattr(summary, name) for summary in summaries], float)


@dataclass(frozen=True)
class _Curve:
    x: RealArray
    summaries: list[Summary]
    combinations: list[tuple[int, ...]]


class Chart:
    """Which axis of the grid runs along x, which make panels, and which make curves."""

    def __init__(self, plan: SweepPlan, outcomes: Outcomes) -> None:
        self._plan, self._outcomes = plan, outcomes
        by_name = {axis.name: axis for axis in plan.axes}
        self._along = by_name.pop(str(plan.figure.x), None)
        self._panels = [by_name.pop(name) for name in plan.figure.panels]
        self._curves = list(by_name.values())
        self._legend: dict[str, Line2D] = {}

    def too_large(self) -> str | None:
        """Return why the figure could not be read, if so."""
        panels = len(_combinations(self._panels)) * len(self._plan.figure.y)
        curves = len(_combinations(self._curves))
        if panels <= MAX_PANELS and curves <= MAX_CURVES:
            return None
        return (
            f"No figure was drawn: it would have {panels} panels of {curves} curves, and the "
            f"limit is {MAX_PANELS} of {MAX_CURVES}. Change [figure] panels, and sweep again."
        )

    def _curve(self, panel: tuple[int, ...], curve: tuple[int, ...], result: str) -> _Curve:
        plan, outcomes, along = self._plan, self._outcomes, self._along
        names = [axis.name for axis in self._panels + self._curves]
        fixed = dict(zip(names, panel + curve, strict=True))

        def at(place: int) -> tuple[int, ...]:
            return tuple(fixed.get(axis.name, place) for axis in plan.axes)

        if along is None:
            count = max(step_count(plan, outcomes, one) for one in plan.configs)
            steps = range(max(count, 1))
            summaries = [summarise(plan, outcomes, at(0), result, step) for step in steps]
            x = np.array(steps, float) + FIRST_STEP[plan.kind]
            if plan.figure.x == AIR_TIME:
                x = _column([summarise(plan, outcomes, at(0), AIR_TIME, n) for n in steps], "mean")
            return _Curve(x, summaries, [at(0)])
        x = np.array(along.values if along.numeric else range(len(along.values)), float)
        ordered = [at(int(place)) for place in np.argsort(x)]
        summaries = [summarise(plan, outcomes, one, result, None) for one in ordered]
        return _Curve(np.sort(x), summaries, ordered)

    def _styles(self) -> Iterator[dict[str, Any]]:
        """Colour goes by the first axis and dashes by the others, if there are enough."""
        sizes = [len(axis.values) for axis in self._curves if len(axis.values) > 1] or [1]
        others = math.prod(sizes[1:])
        paired = sizes[0] <= len(_COLOURS) and others <= len(_DASHES)
        for index in range(math.prod(sizes)):
            colour, dash = divmod(index, others) if paired else divmod(index, len(_COLOURS))[::-1]
            yield {"color": _COLOURS[colour], "linestyle": _DASHES[dash], "marker": _MARKERS[dash]}

    def _plot(
        self, axes: Axes, curve: _Curve, style: dict[str, Any], rank: int, in_db: bool
    ) -> None:
        mean, low, high, infeasible = (
            _column(curve.summaries, name) for name in ("mean", "low", "high", "infeasible")
        )
        if in_db:
            mean, low, high = (10 * np.log10(np.where(x > 0, x, np.nan)) for x in (mean, low, high))
        colour, x = style["color"], curve.x
        marked = np.arange(len(x)) % math.ceil(len(x) / 12) == 0 if self._along is None else x == x
        axes.plot(x, mean, **style, markersize=4, linewidth=1.3, markevery=list(marked))
        axes.fill_between(x, low, high, color=colour, alpha=0.13, linewidth=0)
        alone = np.isfinite(mean) & ~np.isfinite(np.r_[np.nan, mean[:-1]])
        alone &= ~np.isfinite(np.r_[mean[1:], np.nan])
        axes.vlines(x[alone], low[alone], high[alone], color=colour, alpha=0.5)
        hollow: dict[str, Any] = {"linestyle": "", "marker": "o", "markerfacecolor": "white"}
        cross: dict[str, Any] = {"linestyle": "", "marker": "x"}
        if (partly := marked & (infeasible > 0) & np.isfinite(mean)).any():
            axes.plot(x[partly], mean[partly], color=colour, markersize=7, zorder=3, **hollow)
            self._legend["some designs infeasible"] = Line2D([], [], color="grey", **hollow)
        if (never := marked & (infeasible == 1)).any():
            height = np.full(never.sum(), 0.03 + 0.035 * rank)
            axes.plot(x[never], height, color=colour, transform=axes.get_xaxis_transform(), **cross)
            axes.update_datalim(np.c_[x, x], updatey=False)
            self._legend["none feasible"] = Line2D([], [], color="grey", **cross)

    def _references(
        self, axes: Axes, panel: tuple[int, ...], result: str, shown: list[Any]
    ) -> None:
        """Draw error-free FL beside accuracy, and the required SINR beside the reached one."""
        if result in ("accuracy", "metric") and self._plan.figure.x != AIR_TIME:
            curves = (
                self._curve(panel, one, f"ideal_{result}") for one in _combinations(self._curves)
            )
            ideals = {_column(one.summaries, "mean").tobytes(): one.x for one in curves}
            for means, x in ideals.items():
                if np.isfinite(ideal := np.frombuffer(means)).any():
                    self._legend["error-free FL"] = axes.plot(x, ideal, zorder=4, **_IDEAL)[0]
        configs = (self._plan.configs[places] for places in shown)
        required = {one.design.min_sinr_db for one in configs if isinstance(one, Config)}
        if result == "worst_sinr_db" and len(required) == 1:
            line = axes.axhline(required.pop(), color="dimgrey", linestyle=":")
            self._legend["required SINR"] = line

    def _scales(self, axes: Axes) -> None:
        along, plain = self._along, FuncFormatter(lambda value, _: f"{value:g}")
        timed = self._plan.figure.x == AIR_TIME
        if self._plan.figure.log_x:
            axes.set_xscale("log" if along or timed else "symlog")
            axes.xaxis.set_major_formatter(plain)
            axes.xaxis.set_minor_formatter(NullFormatter())
        elif along is None and not timed:
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        if along and not along.numeric:
            axes.set_xticks(range(len(along.values)), [_text(value) for value in along.values])
        elif along and len(along.values) <= 12:
            axes.set_xticks([float(x) for x in along.values], [_text(x) for x in along.values])
            axes.set_xticks([], minor=True)
        axes.grid(alpha=0.25)

    def _panel(self, axes: Axes, panel: tuple[int, ...], result: str) -> None:
        shown, drawn = [], False
        styled = zip(_combinations(self._curves), self._styles(), strict=True)
        for rank, (places, style) in enumerate(styled):
            curve = self._curve(panel, places, result)
            self._plot(axes, curve, style, rank, is_logarithmic(result))
            shown += curve.combinations
            drawn |= any(summary.n for summary in curve.summaries)
        self._references(axes, panel, result, shown)
        self._scales(axes)
        points = [self._outcomes[places, seed] for places in shown for seed in self._plan.seeds]
        lacking = [one for one in points if not one.settled]
        note: dict[str, Any] = {"transform": axes.transAxes, "color": "firebrick", "fontsize": 8}
        if len(lacking) == len(points):
            reason = textwrap.fill(f"{lacking[0].status.title()}: {lacking[0].reason}"[:300], 50)
            axes.text(0.5, 0.5, reason, ha="center", va="center", **note)
        elif lacking:
            text = f"{len(lacking)} of {len(points)} points failed"
            axes.text(0.98, 0.98, text, ha="right", va="top", **note)
        if not drawn:
            axes.set_yticks([])

    def draw(self, for_print: bool = False) -> Figure:
        """Return the figure. Each result has a row of panels, or more if they do not fit.

        Args:
            for_print: As wide as a paper's column or page, and with no title: the caption is that.
        """
        plan, panels = self._plan, _combinations(self._panels)
        columns = len(panels) if len(panels) <= 3 else 2 if len(panels) == 4 else 3
        columns = min(len(plan.figure.y), 2) if len(panels) == 1 else columns
        cells = list(product(plan.figure.y, panels))
        rows = math.ceil(len(cells) / columns)
        size = max(4.3 * columns, 7), 3.1 * rows + 1.2
        if for_print:
            size = _COLUMN_IN if columns == 1 else _PAGE_IN, 2.2 * rows + 0.6
        figure = Figure(size, layout="constrained")
        x = plan.figure.x or STEP[plan.kind]
        for index, (result, panel) in enumerate(cells):
            axes = figure.add_subplot(rows, columns, index + 1)
            self._panel(axes, panel, result)
            axes.set(xlabel=_AXIS_TITLES.get(x, x), ylabel=RESULTS[plan.kind][result])
            axes.set_title(textwrap.fill(_label(self._panels, panel), 50))
        styled = zip(_combinations(self._curves), self._styles(), strict=True)
        entries = [(_label(self._curves, one), Line2D([], [], **style)) for one, style in styled]
        # matplotlib hides a label that starts with an underscore.
        named = {f" {label}": line for label, line in [*entries, *self._legend.items()] if label}
        if named:
            fitting = int(13 * figure.get_figwidth() / (max(map(len, named)) + 8))
            lines = math.ceil(len(named) / max(1, min(fitting, 4)))
            figure.legend(
                list(named.values()),
                list(named),
                loc="outside lower center",
                ncols=math.ceil(len(named) / lines),
                frameon=False,
                handlelength=3,
            )
        seeds = len(plan.seeds)
        spread = f"Means over {seeds} seeds, with {CONFIDENCE:.0%} confidence intervals"
        title = textwrap.fill(plan.title, 85)
        if not for_print:
            figure.suptitle(f"{title}\n{spread if seeds > 1 else 'One seed, so no interval'}")
        return figure

    def _saved(self, for_print: bool, **options: Any) -> bytes:
        image = io.BytesIO()
        with rc_context(_STYLE | (_PRINT if for_print else {})), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            self.draw(for_print).savefig(image, **options)
        return image.getvalue()

    def png(self) -> bytes:
        """Return the figure as a PNG file's content."""
        return self._saved(False, format="png", dpi=110, metadata={"Software": None})

    def pdf(self) -> bytes:
        """Return it as a PDF file's, with the TrueType fonts that publishers ask for."""
        return self._saved(True, format="pdf", metadata={"CreationDate": None})
