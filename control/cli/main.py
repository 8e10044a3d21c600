"""The entry point. Commands import what is heavy inside their bodies, so help is quick."""

import signal
import sys
from collections.abc import Callable
from contextlib import nullcontext
from types import FrameType
from typing import Annotated

import typer

from ... import __version__
from . import calibrate, device, files, lab, ris, rounds, solve, sweep, watch
from .environment import house_matplotlib, tidy_streams, use_utf8_names
from .output import err, only_json, print_json

app = typer.Typer(
    help="Over-the-air federated learning helped by a reconfigurable intelligent surface.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
_COMMANDS: dict[str, Callable[..., None]] = {
    "run": rounds.run,
    "device": device.device,
    "replay": rounds.replay,
    "report": files.report,
    "watch": watch.watch,
    "init": rounds.init,
    "solve": solve.solve,
    "sweep": sweep.sweep,
    "export": files.export,
    "import": files.import_capture,
    "doctor": lab.doctor,
    "calibrate": calibrate.calibrate,
    "virtual-lab": lab.virtual_lab,
}
for name, command in _COMMANDS.items():
    app.command(name, epilog=sweep.EPILOG if name == "sweep" else None)(command)
app.add_typer(ris.app, name="ris")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"airfl {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Hold the options that come before a command."""
    if context.invoked_subcommand in ("run", "report", "watch", "sweep"):
        house_matplotlib()


def _terminate(number: int, _frame: FrameType | None) -> None:
    """Unwind like Ctrl-C does, so that transmitters are muted and children end."""
    raise SystemExit(128 + number)


def _message(error: Exception) -> str | None:
    """Return what to tell the user, or None for a fault in airfl itself."""
    if isinstance(error, ModuleNotFoundError):
        return f"this command needs {error.name}. Install airfl with its dependencies."
    if isinstance(error, MemoryError):
        return "out of memory. Use fewer antennas or elements, or a smaller model."
    return str(error) if hasattr(error, "exit_status") or isinstance(error, OSError) else None


def main() -> None:
    """Run the command line, and turn each expected error into a message and an exit status."""
    use_utf8_names()
    tidy_streams()
    signal.signal(signal.SIGTERM, _terminate)
    as_json = "--json" in sys.argv and "--help" not in sys.argv
    try:
        with only_json() if as_json else nullcontext():
            app(prog_name="airfl")
    except Exception as error:
        message = _message(error)
        if message is None:
            raise
        err.print(f"airfl: {message}")
        if as_json:
            print_json({"error": message, **getattr(error, "details", {})})
        sys.exit(getattr(error, "exit_status", 1))
