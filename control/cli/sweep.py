"""`airfl sweep`."""

import sys
from contextlib import redirect_stdout
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from .output import JsonFlag, SetOption, err, out, print_json, print_table, progress_bar

_COUNTS = ("points", "ok", "infeasible", "failed", "skipped", "reused")
# Read from the folder, since importing the sweeps would make help slow.
_PRESETS = sorted(one.stem for one in (Path(__file__).parents[1] / "sweeps/presets").glob("*.toml"))
EPILOG = "\n  ".join(["\b\nPresets:", *_PRESETS])


def sweep(
    source: Annotated[
        str,
        typer.Argument(
            metavar="PRESET|FILE.toml",
            help="A preset from the list below; all for every one; or a sweep file.",
        ),
    ],
    folder: Annotated[
        Path, typer.Option("--out", metavar="DIR", help="For the results. A sweep resumes from it.")
    ],
    quick: Annotated[bool, typer.Option("--quick", help="Use few points and seeds.")] = False,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Local processes; one for each core if unset.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Use this Dask cluster instead.")
    ] = None,
    changes: SetOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Work through a grid of settings, into tables and a figure."""
    from ..config import parse_overrides
    from ..sweeps.file import preset_names
    from ..sweeps.plan import plan_sweep

    overrides = parse_overrides(changes or [])
    sources = preset_names() if source == "all" else [source]
    plans = [plan_sweep(one, overrides, quick) for one in sources]

    from ..sweeps.running import Sweep

    results = []
    for checked in [Sweep(plan, folder, workers, scheduler) for plan in plans]:
        for notice in checked.notices:
            err.print(f"{checked.plan.name}: {notice}")
        try:
            with redirect_stdout(sys.stderr), progress_bar(checked.plan.name) as progress:
                results.append(checked.run(progress))
        except KeyboardInterrupt:
            err.print("Stopped. The same command goes on from the points that are finished.")
            raise typer.Exit(130) from None
        for warning in results[-1].warnings[len(checked.notices) :]:
            err.print(f"{checked.plan.name}: {warning}")
    if as_json:
        each = [asdict(result) for result in results]
        print_json({"sweeps": each} if source == "all" else each[0])
    else:
        rows = ([one.name, *(f"{getattr(one, count):,}" for count in _COUNTS)] for one in results)
        print_table(["sweep", *_COUNTS], rows)
        files = (
            [str(folder)]
            if source == "all"
            else [results[0].table, results[0].figure, results[0].pdf]
        )
        out.print(f"Results: {', '.join(filter(None, files))}")
    barren = [result for result in results if not result.ok]
    raise typer.Exit(min((3 if result.infeasible else 1 for result in barren), default=0))
