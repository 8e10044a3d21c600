"""The templates that the report and the live page share, and how they write numbers."""

import base64
import math
from functools import cache
from pathlib import Path
from typing import Any

import jinja2

from ..messages.wording import named
from . import charts, drawing, summary
from .rows import Fate

TEMPLATES = Path(__file__).with_name("templates")


def _number(value: float | None, decimals: int = 3) -> str:
    if value is None or not math.isfinite(value):
        return "\N{EN DASH}"
    text = f"{value:.2e}" if abs(value) >= 1e7 else f"{value:z,.{decimals}f}"
    return text.replace("-", "\N{MINUS SIGN}")


def _in_db(power: float) -> str:
    return _number(10 * math.log10(power) if power > 0 else None, 1)


def _png(content: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(content).decode()


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATES),
        autoescape=True,
        auto_reload=False,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(number=_number, db=_in_db, png=_png, counted=summary.count)
    environment.filters.update(drawn=drawing.drawn, devices=named, likewise=summary.likewise)
    environment.globals.update(Fate=Fate, SIDE=drawing.SIDE, PART_COLOURS=charts.PART_COLOURS)
    return environment


def render(template: str, **values: Any) -> str:
    """Return a template's HTML, in which every value is escaped."""
    return _environment().get_template(template).render(values)
