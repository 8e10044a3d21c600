"""Names for the array types that the solvers pass around, and the compiler's settings."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Complex: TypeAlias = NDArray[np.complex128]
Real: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int64]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function) -> _Function:
    """Compile on first use, and keep the machine code on disk.

    Fast-math stays off: with it, fresh and cached code may round differently.
    """
    from numba import njit

    return cast(_Function, njit(cache=True, error_model="numpy", no_cfunc_wrapper=True)(function))
