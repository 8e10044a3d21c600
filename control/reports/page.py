"""A run's report: one HTML page that needs nothing beside it."""

import base64
import math
from functools import cache, partial
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from ... import __version__
from ..traces.storage import TraceError, open_hdf5, write_atomically
from . import figures, summary, views
from .history import Fate, History

REPORT_NAME = "report.html"
_SPECTRUM_VALUES = 1 << 18


def _number(value: float | None, decimals: int = 3) -> str:
    if value is None or not math.isfinite(value):
        return "\N{EN DASH}"
    text = f"{value:.2e}" if abs(value) >= 1e7 else f"{value:z,.{decimals}f}"
    return text.replace("-", "\N{MINUS SIGN}")


def _in_db(power: float) -> str:
    return _number(10 * math.log10(power) if power > 0 else None, 1)


def _image(svg: bytes) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(svg).decode()


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(number=_number, db=_in_db, image=_image, counted=summary.count)
    return environment.get_template("report.html")


def _spectrum(history: History) -> bytes | None:
    """Draw the start of the last payload. A capture that cannot be drawn becomes a warning."""
    if history.captured is None:
        return None
    played, path = history.captured
    digital = played.traits.orthogonal
    try:
        with open_hdf5(path) as file:
            stored = file.datasets["audit/burst-001/iq" if digital else "payload/iq"]
            iq = np.asarray(stored[:, : _SPECTRUM_VALUES // max(len(stored), 1)], np.complex128)
        if iq.ndim == 2 and iq.any() and np.isfinite(iq).all():
            rate_hz = played.config.radios.sample_rate_hz
            return figures.svg(partial(figures.draw_spectrum, iq=iq, rate_hz=rate_hz))
        cause = "holds no signal"
    except TraceError as error:
        cause = f"cannot be read ({str(error).removeprefix(f'{path}: ').rstrip('.')})"
    history.note(f"The payload's IQ in {path.name} {cause}, so no spectrum is shown.")
    return None


def _body(history: History) -> dict[str, Any]:
    if history.last is None:
        return {}
    heard, audited = history.heard[0] if history.heard else None, history.audited
    return {
        "way": summary.way_of_running(history.last),
        "source": summary.iq_source(history.last),
        "facts": summary.facts(history.last) | summary.air_time(history),
        "accuracy": figures.svg(partial(figures.draw_accuracy, history=history)),
        "mse": figures.svg(partial(figures.draw_mse, history=history)),
        "spectrum": _spectrum(history),
        "heard": heard,
        "pattern": views.pattern(heard) if heard else None,
        "constellations": views.constellations(audited) if audited else [],
        "timeline": views.timeline(history),
        "stages": views.stages(history),
        "rows": views.listed_rows(history),
    }


def write_page(history: History, name: str, path: Path, running: bool = False) -> None:
    """Write the page of a run that is called `name`. While that is running, it reloads itself."""
    body = _body(history)  # It comes first, as drawing the spectrum may add a warning.
    text = _template().render(
        body,
        history=history,
        name=name,
        version=__version__,
        headline=summary.headline(history),
        warnings=summary.warnings(history, running),
        running=running,
        Fate=Fate,
        evidence=views.EVIDENCE,
    )
    write_atomically(path, text.encode(errors="replace"))


def write_report(folder: Path, history: History | None = None) -> Path:
    """Write `report.html` and its two curves as PDF into a run's folder. Return the page's path.

    A round file that cannot be read becomes a warning on the page.
    """
    history = history or History(folder)
    write_page(history, folder.resolve().name, folder / REPORT_NAME)
    for name, draw in ((history.score, figures.draw_accuracy), ("mse", figures.draw_mse)):
        if history.rows:
            write_atomically(folder / f"{name}.pdf", figures.pdf(partial(draw, history=history)))
    return folder / REPORT_NAME
