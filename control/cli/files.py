"""`airfl export`, `airfl import` and `airfl report`."""

import shlex
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from ..errors import InputError
from .output import JsonFlag, SetOption, err, out, print_json, progress_bar
from .summary import print_replay

_Source = Annotated[Path, typer.Argument(metavar="DIR|FILE.h5", help="A run, or one round.")]
_RoundOption = Annotated[int | None, typer.Option("--round", help="Which round of a run's folder.")]
_SCALE_SOURCES = {
    "option": "as --scale says",
    "sigmf": "as the file's airfl:scale says",
    "recorded-pilots": "so that its pilots match those of the recorded frame",
    "recorded-estimate": "so that its pilots match the recorded channel estimate",
}


class _End(StrEnum):
    FIRST = "first"
    LAST = "last"


def _round_file(source: Path, index: int | None) -> Path:
    from ..traces.folder import round_files, round_path

    paths = round_files(source)
    if index is None and len(paths) > 1:
        raise InputError(
            f"{source} holds {len(paths)} rounds. Choose one with --round N, or name its file."
        )
    if index is not None and not source.is_dir():
        raise InputError(f"--round chooses from a run's folder, but {source} is a file.")
    return paths[0] if index is None else round_path(source, index)


def _solve_hint(problem: Path, options: dict[str, int | str]) -> str:
    if options.keys() <= {"bits"}:
        bits = ["--bits", str(options["bits"])] if options else []
        return shlex.join(["airfl", "solve", str(problem), *bits])
    name = repr(str(problem))
    given = (
        f"{key}={value if key == 'bits' else f'numpy.load({name})[{value!r}]'}"
        for key, value in options.items()
    )
    return f"airfl.optimizer.solve(airfl.optimizer.load_problem({name}), {', '.join(given)})"


def export(
    source: _Source,
    index: _RoundOption = None,
    folder: Annotated[
        Path | None,
        typer.Option("--out", metavar="DIR", help="A new folder; beside the round if unset."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Write a round's IQ as SigMF, and its estimate as a problem."""
    from ..experiments.exchange.exporting import PROBLEM_NAME, export_round

    done = export_round(_round_file(source, index), folder)
    problem = done.folder / PROBLEM_NAME
    hint = _solve_hint(problem, done.solve_options) if problem.exists() else None
    if as_json:
        about = {"folder": str(done.folder), "round": done.round, "files": done.files}
        print_json(about | {"problem": hint and str(problem), "solve": hint, "notes": done.notes})
        return
    stems = [name.removesuffix(".sigmf-meta") for name in done.files if name.endswith("-meta")]
    captures = [stem for stem in stems if not stem.startswith("tx-")]
    out.print(f"Exported round {done.round} to {done.folder}")
    out.print(f"Captures: {', '.join(captures)}")
    out.print(f"Transmit waveforms: {len(stems) - len(captures)} recordings, named tx-*")
    if hint:
        out.print(f"Solve its problem with: {hint}")
    for note in done.notes:
        err.print(note)


def _print_import(path: Path, record: dict[str, Any]) -> None:
    out.print(f"Read {record['samples']:,} samples as {record['read_as']}.")
    out.print(
        f"The frame starts at sample {record['frame_start']}. It was scaled by "
        f"{record['scale']:.6g}, {_SCALE_SOURCES[record['scale_from']]}."
    )
    out.print(f"Wrote {path}, with it in place of /{record['replaces']}.")


def import_capture(
    source: _Source,
    captures: Annotated[
        list[Path],
        typer.Argument(metavar="CAPTURE...", help="One file, or several in antenna order."),
    ],
    index: _RoundOption = None,
    path: Annotated[
        Path | None,
        typer.Option("--out", metavar="FILE.h5", help="A new file; beside the round if unset."),
    ] = None,
    audit_burst: Annotated[
        int | None, typer.Option(help="Replace this audit burst (from 1), not the payload.")
    ] = None,
    sample_format: Annotated[
        str | None,
        typer.Option("--format", help="The files are raw: cf32, sc16, cf64, sc8 or cu8."),
    ] = None,
    datasets: Annotated[
        list[str] | None,
        typer.Option(
            "--dataset", metavar="NAME", help="The array to read, or I,Q; may be repeated."
        ),
    ] = None,
    antenna_axis: Annotated[
        _End | None, typer.Option(help="Where the antennas are; last means interleaved.")
    ] = None,
    iq_axis: Annotated[
        int | None, typer.Option(help="The axis (from 0) of a real array that holds I and Q.")
    ] = None,
    start: Annotated[
        int | None, typer.Option(min=0, help="The frame's first sample, if there are several.")
    ] = None,
    scale: Annotated[
        float | None, typer.Option(help="Multiply the samples by this; from the pilots if unset.")
    ] = None,
    part: Annotated[
        int | None, typer.Option(help="Replace this part (from 1) of a payload that has several.")
    ] = None,
    conjugate: Annotated[
        bool, typer.Option("--conjugate", help="The spectrum is mirrored, or I and Q are swapped.")
    ] = False,
    changes: SetOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Replay a copy of a round with another tool's capture in it."""
    from ..config import parse_overrides
    from ..experiments.exchange.importing import import_into
    from ..traces.exchange.layout import Layout

    axis = antenna_axis.value if antenna_axis else None
    with progress_bar("searching") as progress:
        done = import_into(
            _round_file(source, index),
            captures,
            path,
            layout=Layout(sample_format, tuple(datasets or ()), axis, iq_axis),
            audit_burst=audit_burst,
            part=part,
            conjugate=conjugate,
            start=start,
            scale=scale,
            overrides=parse_overrides(changes or []),
            progress=progress,
        )
    if as_json:
        about = {"file": str(done.path), "imported": done.record}
        print_json(done.replayed.model_dump(mode="json") | about)
    else:
        _print_import(done.path, done.record)
        print_replay(done.replayed)
    for message in (*done.record["warnings"], *done.replayed.warnings, *done.replayed.errors):
        err.print(f"airfl: {message}")
    raise typer.Exit(done.replayed.exit_status)


def report(
    source: _Source,
    path: Annotated[
        Path | None,
        typer.Option("--out", metavar="FILE.html", help="report.html in the run if unset."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Write a run's result as one HTML page that needs no network."""
    from ..reports import page, summary
    from ..reports.history import History

    if path is not None and path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out is {path}, but a report's name must end in .html.")
    if path is not None and not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist.")
    history = History(source)
    if not history.rows:
        raise InputError(f"No round of {source} can be read. {summary.warnings(history)[0]}")
    path = path or (source / page.REPORT_NAME if source.is_dir() else source.with_suffix(".html"))
    if path == source / page.REPORT_NAME:
        page.write_report(source, history)
    else:
        page.write_page(history, source.resolve().name, path)
    headline, warnings = summary.headline(history), summary.warnings(history)
    if as_json:
        about = {"report": str(path), "result": headline, "rounds": len(history.rows)}
        print_json(about | {"warnings": warnings})
        return
    out.print(f"{headline}.")
    for line in warnings:
        err.print(line)
    out.print(f"Report: {path}")
