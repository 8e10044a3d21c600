"""Names for the array types that the solvers pass around, and the compiler's settings."""

import functools
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from .. import njit

Complex: TypeAlias = NDArray[np.complex128]
Real: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int64]

_Function = TypeVar("_Function", bound=Callable[..., Any])


@functools.cache
def _shared_source() -> str:
    """Return a checksum of the modules whose compiled functions other modules call."""
    files = (Path(__file__).parent / name for name in ("sic/linalg.py", "model.py"))
    return f"{zlib.crc32(b''.join(file.read_bytes() for file in files)):08x}"


def compiled(function: _Function, **options: bool) -> _Function:
    """Compile on first use, and keep the machine code on disk.

    Fast-math stays off: with it, fresh and cached code may round differently.
    """
    from . import notice  # noqa: F401  It loads numba, which only a kernel needs.

    # numba notices a change only in a function's own file, but names its cache after this.
    function.__qualname__ += f"_{_shared_source()}"
    return njit(error_model="numpy", nogil=True, no_cfunc_wrapper=True, **options)(function)


def inner(function: _Function) -> _Function:
    """Do the same, sooner, for a function that only compiled ones call. Python cannot."""
    return compiled(function, no_cpython_wrapper=True)
