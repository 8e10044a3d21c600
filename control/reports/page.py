"""A run's report: one HTML page that needs nothing beside it."""

from pathlib import Path
from typing import Any

from ... import __version__
from ..traces.storage import TraceError, write_atomically
from . import charts, figures, spectra, summary, views
from .history import History
from .templating import render

REPORT_NAME = "report.html"


def _spectra(history: History) -> tuple[list[spectra.Spectrum], list[str]]:
    """Return the last spectrum of the band and of a payload, and a warning if that is damaged."""
    found: list[spectra.Spectrum] = []
    sensed = [place for place, row in enumerate(history.rows) if row.silence_db is not None]
    if sensed and history.last:
        rate_hz = history.last.config.radios.sample_rate_hz
        found += filter(None, [spectra.of_silence(history.rows[: sensed[-1] + 1], rate_hz)])
    if history.captured:
        try:
            found.append(spectra.of_payload(*history.captured))
        except TraceError as error:
            return found, [str(error)]
    return found, []


def _body(history: History) -> dict[str, Any]:
    if history.last is None:
        return {}
    heard, audited = history.heard[0] if history.heard else None, history.audited
    findings = (finding for row in history.rows for finding in row.findings.values())
    return {
        "way": summary.way_of_running(history.last),
        "source": summary.iq_source(history.last),
        "facts": summary.facts(history.last) | summary.air_time(history),
        "accuracy": charts.accuracy(history.rows),
        "mse": charts.mse(history.rows),
        "budget": charts.budget(history.rows),
        "shares": charts.shares(history.rows),
        "ris_gain": charts.ris_gain(history.rows),
        "received": charts.received_sum(heard.sums) if heard else None,
        "weak": {one.device for one in findings if one.code == "weak-device"},
        "heard": heard,
        "pattern": views.pattern(heard) if heard else None,
        "constellations": views.constellations(audited) if audited else [],
        "timeline": views.timeline(history),
        "stages": views.stages(history),
        "rows": views.listed_rows(history),
    }


def write_page(history: History, name: str, path: Path, running: bool = False) -> None:
    """Write the page of a run that is called `name`. While that is running, it reloads itself."""
    drawn, damage = _spectra(history)
    troubles, rest = summary.listed(history.troubles())
    text = render(
        "report.html",
        **_body(history),
        history=history,
        name=name,
        version=__version__,
        headline=summary.headline(history),
        concerns=summary.concerns(history, running) + damage,
        troubles=troubles,
        unlisted=rest,
        spectra=drawn,
        running=running,
        evidence=views.EVIDENCE,
    )
    write_atomically(path, text.encode(errors="replace"))


def write_report(folder: Path, history: History | None = None) -> Path:
    """Write `report.html` and its two curves as PDF into a run's folder. Return the page's path.

    A round file that cannot be read becomes a warning on the page.
    """
    history = history or History(folder)
    write_page(history, folder.resolve().name, folder / REPORT_NAME)
    for name, chart in ((history.score, charts.accuracy), ("mse", charts.mse)):
        if history.rows:
            write_atomically(folder / f"{name}.pdf", figures.pdf(chart(history.rows)))
    return folder / REPORT_NAME
