"""`airfl watch`."""

import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from ..errors import InputError
from .output import out

_NICENESS = 5


def watch(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="A run, under way or ended.")],
    port: Annotated[
        int | None,
        typer.Option(min=0, max=65535, metavar="N", help="8470 or else a free one, if unset."),
    ] = None,
) -> None:
    """Follow a run on a live page in the browser."""
    if not folder.is_dir():
        cause = "is a file, but a run is a folder" if folder.exists() else "does not exist"
        raise InputError(f"{folder} {cause}. Name the folder that `airfl run` writes to.")

    from ..reports.server import PageServer

    with PageServer(folder, port) as server, suppress(KeyboardInterrupt):
        if sys.platform != "win32":
            with suppress(OSError):
                os.nice(_NICENESS)  # On a busy computer the run comes first.
        out.print(f"Open {server.url} to watch {folder}. Ctrl-C ends this, and not the run.")
        server.serve_forever()
