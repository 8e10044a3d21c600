"""The values behind the pages' tables and small pictures, each of a bounded size."""

import colorsys
import math
from typing import Any

import numpy as np

from ...dsp.arrays import ComplexArray
from ..messages.records import Round
from .history import History
from .rows import Fate, Row

_CELLS = 50
_ROWS = 100
_CLOUDS = 12
_REACH = 2.0  # Of a constellation's axes; symbols have unit power.
_MODULATIONS = {2: "QPSK", 4: "16-QAM", 6: "64-QAM", 8: "256-QAM"}

# Each piece of evidence: its heading, its meaning, and the reason for which it can flag.
EVIDENCE = {
    "weight": ("Weight", "its share of all the examples that were declared", None),
    "scale_ratio": ("Scale", "declared scale over what its training explains", "scale"),
    "pilot_excess_db": ("Pilots (dB)", "pilot power over what its beamformer explains", None),
    "proven_excess_db": ("Power (dB)", "pilot power over what ageing can also explain", "power"),
    "data_excess_db": ("Data (dB)", "data power over the most that its pilots explain", None),
    "soft_sinr_db": ("Soft SINR (dB)", "quality of its estimate from the payload alone", None),
    "walks": ("Walks", "its update's norm over SGD's least noise; a few say little", None),
    "norm_ratio": ("Norm", "its update's norm over what its training explains", "norm"),
    "distance": ("Distance", "how far its update's direction is from a majority's", None),
    "distance_ratio": (
        "Direction",
        "that over the usual one, or 1 if it is explained",
        "direction",
    ),
    "heading_cosine": ("Heading", "its update's cosine to the sum of the recent steps", None),
    "contrary": ("Contrary", "evidence over rounds that it opposes that heading", "contrary"),
    "hint": ("Hint", "the same from the payloads alone, in standard deviations", None),
    "unanswered": ("Unanswered", "audits in a row that it has not answered", "silent"),
    "mismatch": ("Mismatch", "how far its payload is from the update that it coded", "two-faced"),
    "truncated": ("Truncated", "the share of the tones on which inversion left it silent", None),
    "residual_db": ("Residual (dB)", "what the rebuilt payload leaves, over the noise", None),
}


def timeline(history: History) -> list[list[tuple[str, Fate]]]:
    """Return each device's cells: a span of rounds, and the most notable verdict in it."""
    rows, step = history.rows, -(-len(history.rows) // _CELLS)
    lines: list[list[tuple[str, Fate]]] = [[] for _ in history.devices]
    for start in range(0, len(rows), step):
        span = rows[start : start + step]
        first, last = span[0].round, span[-1].round
        label = f"Round {first}" if first == last else f"Rounds {first} to {last}"
        for number, line in enumerate(lines):
            line.append((label, Fate(max(row.verdicts[number] for row in span))))
    return lines


def listed_rows(history: History) -> list[Row]:
    """Return every round of a short run, and an even spread of a long one."""
    count = len(history.rows)
    places = np.linspace(0, count - 1, min(count, _ROWS)).round().astype(int)
    return [history.rows[place] for place in places]


def stages(history: History) -> list[dict[str, Any]]:
    """Return each stage's median and longest time in ms, over the rounds that had that stage."""
    return [
        {
            "name": name,
            "median_ms": 1e3 * float(np.median(seconds)),
            "longest_ms": 1e3 * max(seconds),
            "rounds": len(seconds),
        }
        for name, seconds in sorted(history.stage_s.items(), key=lambda item: item[0] == "score")
    ]


def _colour(phase_rad: float) -> str:
    parts = colorsys.hls_to_rgb((0.6 + phase_rad / (2 * math.pi)) % 1, 0.55, 0.62)
    return "#" + "".join(f"{round(255 * part):02x}" for part in parts)


def _degrees(value: complex) -> int:
    return round(math.degrees(np.angle(value))) % 360


def pattern(played: Round) -> dict[str, Any] | None:
    """Return the acknowledged RIS state as coloured cells with their key; None without a RIS."""
    panel = played.panel
    if played.uplink is None or not panel.elements:
        return None

    def look(value: complex) -> tuple[str, str]:
        if value == 0:
            return "#1c2430", "absorbing"
        return _colour(float(np.angle(value))), f"{_degrees(value)}\N{DEGREE SIGN}"

    cells = [
        (None, "dead") if element in panel.dead else look(value)
        for element, value in enumerate(played.uplink.design.reflection)
    ]
    few = panel.states is not None and len(panel.states) <= 8
    keyed = panel.states if few and panel.states is not None else np.exp(0.25j * np.pi * np.r_[:8])
    key = [look(value) for value in keyed] + [(None, "dead")] * bool(panel.dead)
    return {"rows": panel.rows, "columns": panel.columns, "cells": cells, "key": key}


def _dots(symbols: ComplexArray, reach: float) -> str:
    """Return an SVG path of one dot for each symbol, in a square from -100 to 100."""
    places = np.rint(100 / reach * np.stack([symbols.real, -symbols.imag], axis=1)[:400])
    inside = places[np.abs(places).max(axis=1) <= 100].astype(int)
    return "".join(f"M{x} {y}h0" for x, y in inside)


def _cloud(symbols: ComplexArray, sent: ComplexArray | None, reach: float) -> dict[str, Any]:
    """Return a path of dots for each quadrant that they were sent in, and their error in dB."""
    if sent is None:
        return {"paths": [_dots(symbols, reach)], "error_db": None}
    quadrant = 2 * (sent.real > 0) + (sent.imag > 0)
    error = np.mean(np.abs(symbols - sent) ** 2) / np.mean(np.abs(sent) ** 2)
    paths = [_dots(symbols[quadrant == one], reach) for one in range(4)]
    return {"paths": paths, "error_db": 10 * math.log10(max(error, 1e-12))}


def constellations(played: Round) -> list[dict[str, Any]]:
    """Return a few audited devices' symbols, before and after the others are cancelled."""
    if played.uplink is None or played.audit is None:
        return []
    senders, shown = played.uplink.declared.devices.tolist(), []
    for device, bits in zip(senders, played.audit.bits_per_symbol.tolist(), strict=True):
        if (pair := played.constellations.get(device)) is None or not pair.size:
            continue
        reach = max(_REACH, 1.3 * float(np.quantile(np.abs(pair[0]), 0.9)))
        sent = pair[2] if len(pair) > 2 else None
        shown.append(
            {
                "device": device,
                "modulation": _MODULATIONS[bits],
                "result": played.result.devices[device],
                "before": _cloud(pair[0], sent, reach),
                "after": _cloud(pair[1], sent, reach),
            }
        )
    return shown[:_CLOUDS]
