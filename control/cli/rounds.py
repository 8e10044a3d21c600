"""`airfl run`, `airfl replay` and `airfl init`."""

import shlex
import sys
import time
from collections.abc import Collection
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..errors import InputError
from .output import JsonFlag, SetOption, err, out, print_json, progress_bar
from .summary import describe_scene, following, print_replay, print_run

if TYPE_CHECKING:
    from ..config import Config
    from ..messages.results import RoundResult, RunResult


def _new_folder(source: str) -> Path:
    stem = f"{Path(source).stem}-{time.strftime('%Y%m%d-%H%M%S')}"
    names = (Path("runs", stem + f"-{number}" * (number > 1)) for number in range(1, 1000))
    return next(name for name in names if not name.exists())


def _watch_command(folder: Path) -> str:
    return f"airfl watch {shlex.quote(str(folder))}"


def _followed(config: "Config", folder: Path, resume: bool, named: Collection[str]) -> "RunResult":
    from ..experiments.running import run_rounds
    from ..runs import reported

    with reported(folder, config.rounds) as file, following(config) as show:

        def follow(one: "RoundResult") -> None:
            file(one)
            if one.round == 1 < config.rounds:
                err.print(f"{folder / 'report.html'} and rounds.csv follow the run.")
                err.print(f"To watch it live, in another terminal: {_watch_command(folder)}")
            show(one)

        return run_rounds(config, folder, resume=resume, follow=follow, named=named, warn=err.print)


def run(
    source: Annotated[
        str | None,
        typer.Argument(
            metavar="[PRESET|FILE.toml]", help="demo (default), paper, room, hundred, pluto, usrp."
        ),
    ] = None,
    rounds: Annotated[int | None, typer.Option(help="Rounds of learning.")] = None,
    seed: Annotated[int | None, typer.Option(help="Seeds everything that is random.")] = None,
    folder: Annotated[
        Path | None,
        typer.Option(
            "--out", metavar="DIR", help="For the traces; a new one under runs/ if unset."
        ),
    ] = None,
    changes: SetOption = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on with the run in --out.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Train a model over the air, and record every round."""
    from ..config import load_config, parse_overrides
    from ..config.loading import load_recorded

    if resume and folder is None:
        raise InputError("--resume needs --out, the folder of the run to go on with.")
    flags = {key: value for key, value in (("rounds", rounds), ("seed", seed)) if value is not None}
    overrides = parse_overrides(changes or []) | flags
    if source is None and resume and folder and (folder / "config.toml").is_file():
        config = load_recorded(folder / "config.toml", overrides)
    else:
        config = load_config(source or "demo", overrides)
    folder = folder or _new_folder(source or "demo")
    err.print(describe_scene(config))

    from ..station.warming import compiling_ahead

    try:
        # What a user's stage prints must not spoil the JSON.
        with redirect_stdout(sys.stderr), compiling_ahead():
            result = _followed(config, folder, resume, overrides)
    except KeyboardInterrupt:
        if (folder / "config.toml").is_file():
            err.print(f"Stopped. To go on: airfl run --resume --out {shlex.quote(str(folder))}")
        raise
    if as_json:
        print_json(result.model_dump(mode="json"))
    else:
        print_run(result)
        out.print(f"Traces: {folder}\nReport: {folder / 'report.html'}")
        out.print(f"Round by round: {_watch_command(folder)}")


def replay(
    source: Annotated[Path, typer.Argument(metavar="DIR|FILE.h5", help="A run, or one round.")],
    changes: SetOption = None,
    workers: Annotated[int | None, typer.Option(help="Local processes; 1 if unset.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask cluster to replay on.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Put recorded IQ through the receiver again, or another one."""
    from ..config import parse_overrides
    from ..experiments import replaying

    with redirect_stdout(sys.stderr), progress_bar("round") as progress:
        result = replaying.replay(
            source,
            parse_overrides(changes or []),
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    if as_json:
        print_json(result.model_dump(mode="json"))
    else:
        print_replay(result)
    for message in (*result.warnings, *result.errors):
        err.print(f"airfl: {message}")
    raise typer.Exit(result.exit_status)


def init(
    source: Annotated[
        str, typer.Argument(metavar="[PRESET]", help="demo, paper, room, hundred, pluto or usrp.")
    ] = "demo",
    path: Annotated[
        Path | None,
        typer.Option("--out", metavar="FILE.toml", help="PRESET.toml if unset; - prints it."),
    ] = None,
    changes: SetOption = None,
) -> None:
    """Write a configuration with every setting and what it means."""
    from ..config import dump_config, load_config, parse_overrides

    text = dump_config(load_config(source, parse_overrides(changes or [])))
    path = path or Path(f"{Path(source).stem}.toml")
    if str(path) == "-":
        print(text, end="")
        return
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{path} exists already. Name another file with --out.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None
    out.print(f"Wrote {path}. Edit it, then: airfl run {path}")
