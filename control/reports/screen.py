"""The live page's panels, for one round of a watched run."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from ..messages.results import DeviceResult
from ..traces.roundfile import read_round
from ..traces.storage import TraceError
from . import charts, spectra, summary, views
from .rows import Fate, Row, score
from .templating import render
from .troubles import Trouble, gathered, ranked
from .watched import Stamp, WatchedRun

_ALL_LISTED, _LISTED_OF_A_CROWD, _WEAKEST = 10, 6, 2


@dataclass(frozen=True)
class _Detail:
    """What only a round's whole file tells, without its model."""

    played: dict[str, Any]
    rate_hz: float
    payload: spectra.Spectrum | str


def _notable(devices: Sequence[DeviceResult]) -> list[int]:
    """Return all of a few devices. Of a crowd, the flagged and the weakest always have a place."""
    numbers = range(len(devices))
    if len(devices) <= _ALL_LISTED:
        return list(numbers)
    links = {k: one.link_snr_db for k, one in enumerate(devices) if one.link_snr_db is not None}
    weakest = sorted(links, key=links.__getitem__)
    by_fate = sorted(numbers, key=lambda k: -Fate.of(devices[k]))
    troubled = [k for k in by_fate if Fate.of(devices[k]) >= Fate.LEFT_OUT]
    first = troubled[: _LISTED_OF_A_CROWD - _WEAKEST]
    return list(dict.fromkeys([*first, *weakest, *by_fate]))[:_LISTED_OF_A_CROWD]


@lru_cache(maxsize=32)
def _detail(path: Path, _stamp: Stamp, sensed: bool) -> _Detail:
    """Read a round. The stamp keeps a file that was written again from being taken as known."""
    played = read_round(path, captures=False)
    payload: spectra.Spectrum | str = "No payload was received."
    if played.uplink and not played.has_iq:
        payload = "The band was not sensed, and this round's IQ was not recorded."
    elif played.uplink and not sensed:
        try:
            payload = spectra.of_payload(played, path)
        except TraceError as error:
            payload = str(error)
    values = {
        "result": played.result,
        "sent": played.uplink is not None,
        "source": summary.iq_source(played),
        "way": summary.way_of_running(played),
        "notable": _notable(played.result.devices),
        "received": charts.received_sum(played.sums),
        "pattern": views.pattern(played),
        "has_ris": bool(played.panel.elements),
    }
    return _Detail(values, played.config.radios.sample_rate_hz, payload)


def _troubles(rows: Sequence[Row], index: int) -> tuple[list[Trouble], list[str]]:
    """Return a round's own troubles, and then those that have passed, the latest first."""
    found = gathered(((row.round, row.findings) for row in rows), latest=True)
    past = sorted((one for one in found if one.worded_in < index), key=lambda one: -one.worded_in)
    return summary.listed(ranked(one for one in found if one.worded_in == index) + ranked(past))


def _flags(rows: Sequence[Row]) -> list[int]:
    """Return the devices that were flagged in any of some rounds."""
    marked = (row.verdicts for row in rows if Fate.FLAGGED in row.verdicts)
    return sorted({k for own in marked for k, fate in enumerate(own) if fate == Fate.FLAGGED})


def panels(run: WatchedRun, index: int | None) -> str:
    """Return the HTML of a round, within the whole run's curves. None is for a run without one."""
    rows, faults = run.rows, summary.capped(run.faults)
    if index is None or not rows:
        return render("panels.html", rows=[], faults=faults)
    file, so_far = run.files[index], [row for row in rows if row.round <= index]
    detail, fault = None, file.fault
    if file.row:
        try:
            detail = _detail(file.path, file.stamp, file.row.silence_db is not None)
        except TraceError as error:
            fault = str(error).replace(str(file.path), file.path.name)
    troubles, unlisted = _troubles(so_far, index)
    findings = file.row.findings.values() if file.row else ()
    return render(
        "panels.html",
        rows=rows,
        index=index,
        row=file.row,
        faults=faults if fault in ("", *faults) else [fault, *faults],
        played=detail and detail.played,
        score=score(rows),
        accuracy=charts.accuracy(rows),
        mse=charts.mse(rows),
        budget=charts.budget(rows),
        shares=charts.shares([file.row]) if file.row else {},
        ris_gain=charts.ris_gain(rows),
        spectrum=detail and (spectra.of_silence(so_far, detail.rate_hz) or detail.payload),
        troubles=troubles,
        unlisted=unlisted,
        flagged=_flags(so_far),
        weak={one.device for one in findings if one.code == "weak-device"},
    )
