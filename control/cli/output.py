"""What every command prints: tables for people, one JSON object for scripts."""

import json
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from contextvars import ContextVar
from typing import Annotated, Any, TextIO

import typer
from rich import box
from rich.console import Console
from rich.table import Table

JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change one setting; may be repeated."),
]

# Markup is off so that users' text, such as a path with brackets, prints as it is.
out = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
err = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)
_json_stream: ContextVar[TextIO | None] = ContextVar("json_stream", default=None)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json_text(result: dict[str, Any]) -> str:
    """Return strict JSON, with null for NaN and infinity."""
    return json.dumps(_finite(result), indent=2)


def print_json(result: dict[str, Any]) -> None:
    """Print a command's one JSON object."""
    print(as_json_text(result), file=_json_stream.get())


@contextmanager
def only_json() -> Iterator[None]:
    """Keep standard output for `print_json`. What other code prints goes to standard error."""
    token = _json_stream.set(sys.stdout)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        _json_stream.reset(token)


def plain_table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    """Return a table with no rule but its head's."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for header in headers:
        table.add_column(header, overflow="fold")
    for row in rows:
        table.add_row(*row)
    return table


def print_table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a plain table on standard output. In a file or a pipe, a row stays on one line."""
    wide = out if out.is_terminal else Console(markup=False, emoji=False, width=400)
    wide.print(plain_table(headers, rows), soft_wrap=False)


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """Yield a function of (done, total) that shows progress on standard error."""
    from rich.progress import MofNCompleteColumn, Progress

    if not err.is_terminal:
        shown = -1

        def log(done: int, total: int) -> None:
            nonlocal shown
            step = 20 * done // max(total, 1)
            if step != shown:
                shown = step
                err.print(f"{label} {done}/{total}")

        yield log
        return
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=err, transient=True) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
