"""The IDX files in which MNIST and Fashion-MNIST are published."""

import gzip
import math
import struct
import zlib
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...optimizer.storage import obstacle
from ..errors import InputError

MAX_BYTES = 2**30
_UNSIGNED_BYTE = 0x08
_GZIP_MAGIC = b"\x1f\x8b"


def find_idx(folder: Path, name: str) -> Path | None:
    """Find `name`, such as train-images-idx3-ubyte, in any of its common spellings."""
    for spelling in (name, name.replace("-idx", ".idx")):
        # Some archive tools unpack each file into a folder of the same name.
        for candidate in (spelling, f"{spelling}.gz", f"{spelling}/{spelling}"):
            if (folder / candidate).is_file():
                return folder / candidate
    return None


def read_idx(path: Path, dimensions: int) -> NDArray[np.uint8]:
    """Read an array of unsigned bytes. The content, not the name, tells if it is gzipped."""
    try:
        with path.open("rb") as raw:
            file = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == _GZIP_MAGIC else raw
            if file.read(4) != bytes([0, 0, _UNSIGNED_BYTE, dimensions]):
                raise InputError(f"{path} is not an IDX file of bytes in {dimensions} dimensions.")
            shape = struct.unpack(f">{dimensions}I", file.read(4 * dimensions))
            size = math.prod(shape)
            if not 0 < size <= MAX_BYTES:
                raise InputError(f"{path} declares {size:,} bytes; expected 1 to {MAX_BYTES:,}.")
            content = file.read(size + 1)
    except (OSError, EOFError, zlib.error, struct.error) as error:
        cause = obstacle(error) or f"it is damaged ({error})"
        raise InputError(f"{path}: {cause}.") from error
    if len(content) != size:
        fault = "is cut short of" if len(content) < size else "holds more than"
        raise InputError(f"{path} {fault} the {size:,} bytes that its header declares.")
    return np.frombuffer(content, np.uint8).reshape(shape)


def write_idx(path: Path, array: NDArray[np.uint8]) -> None:
    """Write a gzipped IDX file whose bytes depend on the array alone."""
    header = struct.pack(f">4B{array.ndim}I", 0, 0, _UNSIGNED_BYTE, array.ndim, *array.shape)
    path.write_bytes(gzip.compress(header + array.tobytes(), mtime=0))
