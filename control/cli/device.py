"""`airfl device`, and the devices that the virtual lab starts."""

import logging
import signal
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .output import SetOption, err

if TYPE_CHECKING:
    from ...firmware_ris.children import Pipes


def _until_stopped(source: str | Path, number: int, changes: list[str]) -> None:
    from ..config import load_config, parse_overrides
    from ..experiments.distributed import run_device

    with suppress(KeyboardInterrupt):
        for one in (signal.SIGINT, signal.SIGTERM):  # Either is a server's usual end.
            signal.signal(one, signal.default_int_handler)
        run_device(load_config(source, parse_overrides(changes)), number)


def device(
    source: Annotated[str, typer.Argument(metavar="FILE.toml", help="This device's settings.")],
    number: Annotated[int, typer.Option(metavar="K", help="Which device it is, from 0.")],
    changes: SetOption = None,
) -> None:
    """Be one device, with its own data and radio, until Ctrl-C."""
    logging.basicConfig(format="%(message)s")
    logging.getLogger("airfl.control").setLevel(logging.INFO)
    _until_stopped(source, number, changes or [])


def free_endpoint() -> str:
    """Return a loopback endpoint that nothing listens on."""
    with socket.create_server(("127.0.0.1", 0)) as trial:
        return f"tcp://127.0.0.1:{trial.getsockname()[1]}"


def _be_device(parent: "Pipes") -> None:
    path, number = parent.receive()
    parent.send(None)
    logging.basicConfig(format=f"device {number}: %(message)s")
    try:
        _until_stopped(path, number, [])
    except Exception as error:
        if not hasattr(error, "exit_status"):
            raise
        err.print(f"device {number} has ended: {error}")


@contextmanager
def device_processes(path: Path, count: int) -> Iterator[list[int]]:
    """Run each device of a file in a process of its own, and yield the processes' ids."""
    from ...firmware_ris.children import Child

    with ExitStack() as stack:
        children = [Child(_be_device) for _ in range(count)]
        for child in children:
            stack.callback(child.end, 10)
        for child in children:
            stack.callback(child.process.terminate)
        for number, child in enumerate(children):
            child.ask((path.absolute(), number))
        yield [child.process.pid for child in children]
