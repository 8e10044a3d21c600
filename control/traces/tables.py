"""CSV in which users' text stays text."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import TypeAlias

Value: TypeAlias = int | float | str | None

# Where a spreadsheet would see a formula, also if it splits cells at semicolons or tabs.
_FORMULA = re.compile(r'(^|[;\t\n])(?=[\s"]*[-+=@\uff0b\uff0d\uff1d\uff20])')


def _cell(value: Value) -> str:
    if isinstance(value, str):
        return _FORMULA.sub(r"\1'", " ".join(value.splitlines()))
    if isinstance(value, float):
        return f"{value:.10g}"
    return "" if value is None else str(value)


def as_csv(rows: Iterable[Sequence[Value]]) -> bytes:
    """Return rows as UTF-8 CSV, in which text cannot be taken for a formula."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in rows)
    return text.getvalue().encode(errors="replace")
