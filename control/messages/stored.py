"""IQ that waits on disk. A large model's captures would not fit in memory together."""

import math
import tempfile
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...dsp.arrays import ComplexArray
from ..errors import RunError


@dataclass(frozen=True)
class OnDisk:
    """A capture that `np.asarray` reads each time."""

    shape: tuple[int, ...]
    read: Callable[[], ComplexArray]

    @property
    def size(self) -> int:
        """The number of samples, over all antennas."""
        return math.prod(self.shape)

    def __array__(self, *_details: Any, **_named: Any) -> ComplexArray:
        return self.read()


class Spool:
    """A file without a name, which goes when the last capture in it is no longer needed.

    Args:
        folder: Where it is; None for the system's temporary folder.
    """

    def __init__(self, folder: Path | None = None) -> None:
        self._folder = folder
        self._file: IO[bytes] | None = None

    def keep(self, iq: ComplexArray) -> OnDisk:
        """Write a capture away."""
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            offset = self._file.seek(0, 2)
            self._file.write(np.ascontiguousarray(iq, np.complex64).data)
            self._file.flush()
        except OSError as error:
            where = self._folder or tempfile.gettempdir()
            raise RunError(f"The round's IQ cannot be kept in {where}: {error.strerror}.") from None
        return OnDisk(iq.shape, partial(self._read, offset, iq.shape))

    def _read(self, offset: int, shape: tuple[int, ...]) -> ComplexArray:
        assert self._file is not None
        self._file.seek(offset)
        return np.fromfile(self._file, np.complex64, math.prod(shape)).reshape(shape)
