"""Writing files whole and opening HDF5, also on network drives that can neither sync nor lock."""

import errno
import io
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

_LINUX_ENOTSUPP = 524  # The kernel's own number, which some drivers let out.
_NOT_OFFERED = {errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, _LINUX_ENOTSUPP}


class _Output(io.FileIO):
    """A file that keeps its first error for later, as HDF5 does not recover from a failed write."""

    error: OSError | None = None

    def write(self, data: Any, /) -> int:
        view = memoryview(data)
        rest = view.cast("B") if view.nbytes else b""
        try:
            while rest and not self.error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return view.nbytes

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0


def sync(descriptor: int) -> None:
    """Wait until a file is on its drive, if the drive offers that. A failed write is raised."""
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _NOT_OFFERED:
            raise


@contextmanager
def atomically(path: Path) -> Iterator[io.FileIO]:
    """Yield a file that takes the place of `path` once it is whole. Writers may race.

    Until then it is named `.STEM.RANDOM.SUFFIX.tmp`. HDF5 takes no lock on such an open file.
    """
    temporary = path.with_name(f".{path.stem[:40]}.{secrets.token_hex(4)}{path.suffix}.tmp")
    try:
        with _Output(temporary, "w+") as file:
            try:
                yield file
            finally:
                if file.error:
                    raise file.error
            sync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        with suppress(OSError):
            temporary.unlink(missing_ok=True)
    with suppress(OSError):  # Not every system can sync a folder.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _lock_failed(error: BaseException) -> bool:
    return isinstance(error, OSError) and "unable to lock" in str(error).lower()


def hdf5_to_read(path: Path) -> Any:
    """Return an open `h5py.File`, without a lock if its drive has none."""
    import h5py

    # The usual way comes first, as it notices a writer. A file that this process has open already
    # can be opened only in the same way again.
    for locking in (None, False, True):
        try:
            return h5py.File(path, "r", locking=locking)
        except OSError as error:
            other_way = _lock_failed(error) or "flag values don't match" in str(error)
            if isinstance(error, BlockingIOError) or not other_way:
                raise
    return h5py.File(path, "r", locking="best-effort")


def obstacle(error: BaseException) -> str | None:
    """Return what kept a file from being read, or None if the error points to damage in it."""
    if isinstance(error, MemoryError):
        return "there is not enough memory for what it declares"
    if not isinstance(error, OSError):
        return None
    if isinstance(error, BlockingIOError) or "already open for write" in str(error):
        return "another program is writing to it, or ended without closing it"
    if _lock_failed(error):
        return "its drive has no locks, but HDF5_USE_FILE_LOCKING demands one. Unset that variable"
    if isinstance(error, PermissionError):
        return "permission to read it is denied"
    if "plugin" in str(error) or "required filter" in str(error):
        return "it is compressed by a filter that this HDF5 lacks. Save it with gzip or none"
    if error.errno and error.errno not in (errno.EINVAL, errno.EOVERFLOW):  # These are wild seeks.
        return f"it cannot be read: {os.strerror(error.errno)}"
    return None
