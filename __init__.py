"""Over-the-air federated learning helped by a reconfigurable intelligent surface.

The choice of where caches go is here, because packages that may not import each other share it.
"""

import functools
import gc
import logging
import os
import stat
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

__version__ = "0.2.0"
__all__ = ["__version__"]

_Function = TypeVar("_Function", bound=Callable[..., Any])
_PATIENCE_S = 120


def writable(folder: Path) -> bool:
    """Make a folder if need be, and try it. A full drive still takes an empty file."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as trial:
            trial.write(b"?")
    except OSError:
        return False
    return True


def home_cache(name: str) -> Path | None:
    """Return the usual place of a user's cache, or None for a user without a home."""
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", name)
    except RuntimeError:
        return None


def _temporary_folder() -> str:
    try:
        return tempfile.gettempdir()
    except OSError:  # A read-only container still has shared memory.
        return "/dev/shm"


def spare_cache(name: str, make: bool = True) -> Path | None:
    """Return a temporary folder that outlasts this process, if no other user can change it.

    A cache may hold code, so whoever can write to it can act as this user.
    """
    user = os.geteuid() if os.name == "posix" else None
    try:
        private = Path(_temporary_folder(), f"airfl-{user}")
        if make:
            private.mkdir(0o700, exist_ok=True)
        own, above = private.lstat(), private.parent.stat()
    except OSError:
        return None
    closed = stat.S_ISDIR(own.st_mode) and own.st_uid == user and not own.st_mode & 0o022
    swappable = above.st_mode & 0o022 and not above.st_mode & stat.S_ISVTX
    folder = private / name
    if user is not None and (swappable or not closed):
        return None
    if not make:
        return folder
    with suppress(OSError):
        folder.mkdir()
        logging.getLogger(__name__).warning(
            "The usual cache of %s cannot be written, so %s takes its place.", name, folder
        )
    return folder if writable(folder) else None


@functools.cache
def _numba_cache(chosen: str, source: Path) -> str | None:
    """Return numba's CACHE_DIR for the code in a folder: empty for beside it, None for no cache."""
    if chosen and writable(Path(chosen)):
        return chosen
    return "" if writable(source / "__pycache__") else _numba_cache_elsewhere()


@functools.cache
def _numba_cache_elsewhere() -> str | None:
    usual = home_cache("numba")
    if folder := usual if usual and writable(usual) else spare_cache("numba"):
        return str(folder)
    logging.getLogger(__name__).warning(
        "No safe folder can keep compiled code, so each start compiles it again. "
        "Set NUMBA_CACHE_DIR to a folder of your own."
    )
    return None


@contextmanager
def _turn(path: Path) -> Iterator[None]:
    """Wait, within reason, while another process holds this file. Not every drive has locks."""
    with ExitStack() as stack:
        with suppress(ImportError, OSError):
            import fcntl

            file, deadline = stack.enter_context(path.open("a")), time.monotonic() + _PATIENCE_S
            while time.monotonic() < deadline:
                with suppress(BlockingIOError):
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                time.sleep(0.05)
        yield


def _in_turn(kernel: Any) -> None:
    """Have a process wait for another that compiles the kernel, and then read the result."""
    from numba.core.compiler_lock import global_compiler_lock

    alone, name = kernel.compile, f"{kernel.__module__}.{kernel.__name__}.lock"

    def compile_in_turn(signature: Any) -> Any:
        collecting = gc.isenabled()
        gc.disable()  # A tenth of the compiler's time would go into looking for garbage.
        try:
            with global_compiler_lock, _turn(Path(kernel.stats.cache_path, name)):
                return alone(signature)
        finally:
            if collecting:
                gc.enable()

    kernel.compile = compile_in_turn


def njit(**options: Any) -> Callable[[_Function], _Function]:
    """Return `numba.njit(**options)`, with its machine code kept wherever that is possible."""

    def decorate(function: _Function) -> _Function:
        import numba

        settings: Any = numba.config
        chosen = settings.CACHE_DIR
        folder = _numba_cache(chosen, Path(function.__code__.co_filename).parent)
        settings.CACHE_DIR = folder or ""
        try:
            kernel = numba.njit(cache=folder is not None, **options)(function)
        finally:
            settings.CACHE_DIR = chosen
        if folder is not None and kernel is not function:
            _in_turn(kernel)
        return cast(_Function, kernel)

    return decorate
