"""Keeping a second writer away from a folder or a journal, and showing readers that a run lives."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError, RunError
from .storage import write_atomically

STATUS_NAME = ".status"
_LOCKED, _UNLOCKED = "locked", "unlocked"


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


def _took(descriptor: int, shared: bool) -> bool | None:
    """Try to lock a file until it is closed. Return None where there are no locks."""
    if sys.platform == "win32":
        return None
    import fcntl

    try:
        fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        return None
    return True


def _leave_ending(path: Path, error: BaseException) -> None:
    stopped = isinstance(error, KeyboardInterrupt | SystemExit)
    text = "stopped\n" if stopped else f"failed\n{str(error) or type(error).__name__}"
    try:
        write_atomically(path, text.encode(errors="replace"))
    except RunError:
        with suppress(OSError):
            path.unlink()


@contextmanager
def sign_of_life(folder: Path) -> Iterator[None]:
    """Keep a locked status file in a run's folder. It goes at a good end, and tells of another.

    Readers try this lock and never the folder's, so none can make the folder look taken. The file
    is locked before it has its name, so none can be in its way either.
    """
    path, fresh = folder / STATUS_NAME, folder / f"{STATUS_NAME}.tmp"
    with ExitStack() as stack:
        with suppress(OSError):  # Being watched is not worth a run.
            file = stack.enter_context(fresh.open("wb", buffering=0))
            locked = _took(file.fileno(), shared=False)
            file.write((_LOCKED if locked else _UNLOCKED).encode())
            if not locked:
                file.close()  # Windows cannot rename an open file.
            fresh.replace(path)
        try:
            yield
        except BaseException as error:
            _leave_ending(path, error)
            raise
        with suppress(OSError):
            path.unlink()


@dataclass(frozen=True)
class Life:
    """What a run's status file shows.

    Attributes:
        state: alive, killed, stopped or failed. It is unknown without the file or without locks.
        cause: Of a failure.
    """

    state: str = "unknown"
    cause: str = ""


def life_of(folder: Path) -> Life:
    """Return whether a run is writing to a folder, or how it broke off."""
    path = folder / STATUS_NAME
    try:
        if path.is_symlink() or not path.is_file():
            return Life()
        with path.open("rb") as file:
            state, _, cause = file.read(4096).decode(errors="replace").partition("\n")
            if state in ("stopped", "failed"):
                return Life(state, cause)
            if state != _LOCKED or (free := _took(file.fileno(), shared=True)) is None:
                return Life()
            # A run that ends by itself replaces or removes the file before it lets go of it.
            if free and os.path.samestat(os.fstat(file.fileno()), path.stat()):
                return Life("killed")
            return Life("alive")
    except OSError:
        return Life()
