"""Finding the arrays of numbers in a MATLAB file, whatever else was in the workspace.

scipy reads the arrays of a -v6 or -v7 file, but cannot list one that holds a string, a table or
any other object. So the variables' headers are read here, by MathWorks' "MAT-File Format".
"""

import struct
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

NUMBERS = ("double", "single", *(f"{u}int{bits}" for bits in (8, 16, 32, 64) for u in ("", "u")))
_CLASSES = dict(enumerate(("cell", "struct", "object", "char", "sparse", *NUMBERS, "function"), 1))
_OPAQUE = 17
_MATRIX, _COMPRESSED = 14, 15
_COMPLEX, _LOGICAL = 0x800, 0x200
_HEADER_BYTES = 4096


@dataclass(frozen=True)
class Variable:
    """A variable that has not been read. `kind` is its class, such as double, cell or string."""

    kind: str
    shape: tuple[int, ...] = ()
    is_complex: bool = False

    @property
    def dtype(self) -> np.dtype[Any]:
        """A type that holds its numbers."""
        return np.dtype(complex if self.is_complex else float)


def _elements(data: bytes, order: str) -> Iterator[bytes]:
    """Yield the content of each element. One of up to four bytes shares eight with its tag."""
    at = 0
    while True:
        tag, size = struct.unpack_from(f"{order}II", data, at)
        start, size = (at + 4, tag >> 16) if tag >> 16 else (at + 8, size)
        yield data[start : start + size]
        at = -(-(start + size) // 8) * 8


def _header(data: bytes, order: str) -> tuple[str, Variable]:
    parts = _elements(data, order)
    (flags,) = struct.unpack_from(f"{order}I", next(parts))
    if flags & 0xFF == _OPAQUE:
        name, _, kind = (next(parts).decode("latin-1") for _ in range(3))
        return name, Variable(kind)
    shape = tuple(np.frombuffer(next(parts), f"{order}i4").tolist())
    kind = _CLASSES.get(flags & 0xFF, "object")
    kind = "logical" if flags & _LOGICAL and kind in NUMBERS else kind
    return next(parts).decode("latin-1"), Variable(kind, shape, bool(flags & _COMPLEX))


def list_variables(path: Path) -> dict[str, Variable]:
    """Return the variables of a -v6 or -v7 file. A damaged one raises errors of many types."""
    found = {}
    with path.open("rb") as file:
        order = "<" if file.read(128).endswith(b"IM") else ">"
        while tag := file.read(8):
            form, size = struct.unpack(f"{order}II", tag)
            end, data = file.tell() + size, file.read(min(size, _HEADER_BYTES))
            if form == _COMPRESSED:
                data = zlib.decompressobj().decompress(data, _HEADER_BYTES)[8:]
            elif form != _MATRIX:
                raise ValueError(f"an element of type {form} stands where a variable should")
            name, variable = _header(data, order)
            if name:  # The objects' contents are in an array of bytes that has no name.
                found[name] = variable
            file.seek(end)
    return found


def read_variable(path: Path, name: str) -> NDArray[Any]:
    """Return one array of numbers from a -v6 or -v7 file."""
    from scipy.io import loadmat

    value = loadmat(str(path), appendmat=False, variable_names=[name])[name]
    if isinstance(value, str):  # scipy puts its complaint in the place of what it cannot read.
        raise ValueError(value)
    return np.asarray(value)


def stored_class(attributes: Mapping[str, Any]) -> str | None:
    """Return the class that a -v7.3 file gives an item. Objects and text are stored as integers."""
    kind = "sparse" if "MATLAB_sparse" in attributes else attributes.get("MATLAB_class")
    return kind.decode("latin-1") if isinstance(kind, bytes) else kind
