"""Keeping a second writer away from a run's folder or a sweep's journal."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ..errors import InputError


@contextmanager
def sole_writer(path: Path, writer: str, descriptor: int | None = None) -> Iterator[None]:
    """Hold the lock of a folder or file. Where there are no locks, warn and go on.

    Args:
        writer: What writes there, such as "run", for the messages.
        descriptor: The file, open for writing, which NFS needs. Closing it ends the lock.

    Raises:
        InputError: Another writer holds the lock.
    """
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            try:
                if descriptor is None:
                    descriptor = os.open(path, os.O_RDONLY)
                    stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"Another {writer} is writing to {path}.") from None
            except OSError as error:
                logging.getLogger(__name__).warning(
                    "%s cannot be locked (%s), so take care that no other %s writes to it.",
                    *(path, error.strerror, writer),
                )
        yield
