"""A beam pattern as a table and as a figure."""

import io
import textwrap
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..traces.tables import Value, as_csv
from .beam_pattern import BeamPattern

_HEADINGS = ("device", "horizontal_deg", "vertical_deg", "panel_db", "received_db", "floor_db")
_STYLE: Any = {"font.size": 9, "text.parse_math": False, "text.usetex": False}
_RANGE_DB = 30


def beam_table(pattern: BeamPattern) -> bytes:
    """Return CSV with a row for each device and beam."""
    rows: list[list[Value]] = [list(_HEADINGS)]
    for place, device in enumerate(pattern.devices):
        for up, across in np.ndindex(pattern.panel_db.shape[:2]):
            values = (
                pattern.horizontal_deg[across],
                pattern.vertical_deg[up],
                pattern.panel_db[up, across, place],
                pattern.received_db[up, across, place],
                pattern.floor_db[place],
            )
            rows.append([device, *(round(float(value), 2) for value in values)])
    return as_csv(rows)


def _draw_cut(axes: Axes, pattern: BeamPattern, place: int) -> None:
    """Draw the line of beams through the strongest one."""
    own, received = pattern.panel_db[..., place], pattern.received_db[..., place]
    if len(pattern.horizontal_deg) == 1:
        angles, own, received = pattern.vertical_deg, own[:, 0], received[:, 0]
        label = "Vertical angle (degrees)"
    else:
        up = int(own.max(axis=1).argmax())
        angles, own, received = pattern.horizontal_deg, own[up], received[up]
        label = f"Horizontal angle (degrees), at {pattern.vertical_deg[up]:.0f} vertical"
    axes.plot(angles, own, ".-", color="#0072B2", label="The panel alone")
    axes.plot(angles, received, ".--", color="#D55E00", label="With the direct path")
    axes.axhline(pattern.floor_db[place], color="black", linestyle=":", label="Floor")
    axes.set(xlabel=label, ylabel="SNR (dB)")
    axes.grid(alpha=0.3)


def _draw_map(figure: Figure, axes: Axes, pattern: BeamPattern, place: int) -> None:
    own = pattern.panel_db[..., place]
    angles = pattern.horizontal_deg, pattern.vertical_deg
    mesh = axes.pcolormesh(*angles, own, shading="nearest", vmin=own.max() - _RANGE_DB)
    axes.set(xlabel="Horizontal angle (degrees)", ylabel="Vertical angle (degrees)")
    axes.set(xlim=(-90, 90), ylim=(-90, 90))
    figure.colorbar(mesh, ax=axes, label="SNR of the panel alone (dB)")


def beam_figure(pattern: BeamPattern) -> bytes:
    """Return a PNG with a row for each device: a cut through its peak, and a map of all beams."""
    columns, rows = 1 + (min(pattern.panel_db.shape[:2]) > 1), len(pattern.devices)
    name = textwrap.shorten("".join(c for c in pattern.panel.name if c.isprintable()), 60)
    with rc_context(_STYLE):
        figure = Figure((max(5 * columns, 6.5), 2.7 * rows + 0.8), layout="constrained")
        grid = figure.subplots(rows, columns, squeeze=False)
        for place, (device, row) in enumerate(zip(pattern.devices, grid, strict=True)):
            _draw_cut(row[0], pattern, place)
            lost = "" if pattern.peak(place) else ": no beam stands out of the floor"
            row[0].set_title(f"Device {device}{lost}")
            if columns > 1:
                _draw_map(figure, row[1], pattern, place)
        figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
        figure.suptitle(f"Beam pattern of {name or 'the panel'}")
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=120)
    return image.getvalue()
