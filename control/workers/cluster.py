"""Workers on an existing Dask cluster."""

import asyncio
import logging
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from itertools import islice
from typing import TYPE_CHECKING, Any

from threadpoolctl import threadpool_limits

from ..errors import InputError, RunError
from .parcels import answer, outcome, pack

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_S = 5
_BACKLOG = 64  # An adaptive cluster grows only when it sees work that waits.
_TURN = threading.Lock()


def _alone(request: bytes) -> bytes:
    """Take turns within a worker process, whose threads share torch's random state."""
    with _TURN, threadpool_limits(1):
        return answer(request)


def _worth_logging(record: logging.LogRecord) -> bool:
    """Drop the traceback that Dask logs when a client is closed while it tries to reconnect."""
    return not (record.exc_info and isinstance(record.exc_info[1], asyncio.CancelledError))


def _connect(address: str) -> "Client":
    try:
        from distributed import Client
        from distributed.comm.addressing import get_address_host_port
    except ImportError:
        raise InputError(
            "--scheduler needs Dask, which is not installed. Run: pip install 'dask[distributed]'"
        ) from None
    try:
        host, port = get_address_host_port(address)
        if not (host and 0 < port < 65536):
            raise ValueError(address)
    except (ValueError, NotImplementedError):
        raise InputError(
            f"--scheduler {address}: write the address as tcp://HOST:PORT, as Dask prints it."
        ) from None
    logging.getLogger("distributed.client").addFilter(_worth_logging)
    try:
        return Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, TypeError) as error:
        cause = f"none answered in {_CONNECT_S} s" if isinstance(error, OSError) else error
        raise RunError(f"The Dask scheduler at {address} cannot be reached: {cause}.") from None


def _finished(
    client: "Client", function: Callable[[Any], Any], work: Iterator[tuple[int, Any]], window: int
) -> Iterator[tuple[int, Any, Any]]:
    """Yield (index, item, future) as they finish, with at most `window` on the cluster."""
    from distributed import as_completed

    sent, pending = {}, as_completed(loop=client.loop)

    def submit(count: int) -> None:
        for index, item in islice(work, count):
            future = client.submit(_alone, pack(function, item), pure=False)
            sent[future.key] = index, item
            pending.add(future)

    submit(window)
    for future in pending:
        yield (*sent.pop(future.key), future)
        submit(1)


def on_cluster(
    function: Callable[[Any], Any], items: Iterable[Any], address: str, lost: Callable[[str], Any]
) -> Generator[tuple[int, Any], None, None]:
    """Yield (index, result) from the workers of the scheduler at `address`."""
    with _connect(address) as client:
        from distributed import KilledWorker

        try:
            threads = sum(client.nthreads().values())
            if not threads:
                logging.getLogger(__name__).warning("Waiting for workers to join %s.", address)
            suspects = []
            window = max(_BACKLOG, 4 * threads)
            for index, item, future in _finished(client, function, enumerate(items), window):
                try:
                    yield index, outcome(future.result())
                except KilledWorker:
                    suspects.append((index, item))
            # Dask blames all the work that a dead worker held, so each suspect is tried by itself.
            for index, _, future in _finished(client, function, iter(suspects), 1):
                try:
                    yield index, outcome(future.result())
                except KilledWorker:
                    yield index, lost("Every Dask worker that tried this work died.")
        except Exception as error:
            if isinstance(error, CancelledError) or client.status != "running":
                raise RunError(f"The Dask scheduler at {address} was lost.") from None
            raise
