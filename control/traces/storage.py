"""Writing files so that a crash leaves the old one or the new one, and reading HDF5 warily."""

import errno
import io
import json
import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from ...optimizer.storage import atomically, hdf5_to_read, obstacle
from ..errors import InputError, RunError
from ..messages.stored import OnDisk

MAX_DATASET_BYTES = 2 << 30
MAX_FILE_BYTES = 8 << 30
_MAX_OBJECTS = 100_000
_ONE_AT_A_TIME = re.compile(r"(.*payload.*|audit/.*|repeat.*)/iq")  # In a file with several parts.
_CHUNK_BYTES = 1 << 22


class TraceError(InputError):
    """A stored file is damaged, unsafe or not what it should be."""


@contextmanager
def _atomically(path: Path) -> Iterator[io.FileIO]:
    try:
        with atomically(path) as file:
            yield file
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cause = f"the disk is full ({error.strerror})" if full else error.strerror
        raise RunError(f"{path} cannot be written: {cause}.") from None


def write_atomically(path: Path, content: bytes | memoryview) -> None:
    """Write a file that appears whole or not at all."""
    with _atomically(path) as file:
        file.write(content)


def _chunks(whole: tuple[int, ...], itemsize: int) -> tuple[int, ...]:
    """Return a chunk shape that divides the array into contiguous pieces, with little padding."""
    shape = list(whole)
    for axis, length in enumerate(shape):
        pieces = -(-itemsize * math.prod(shape) // _CHUNK_BYTES)
        even = (n for n in range(pieces, min(2 * pieces, length) + 1) if length % n == 0)
        shape[axis] = -(-length // next(even, pieces))
    return tuple(shape)


@lru_cache(maxsize=256)
def _layout(shape: tuple[int, ...], dtype: np.dtype[Any]) -> tuple[Any, Any, Any]:
    """Return HDF5's type, space and storage settings for an array."""
    settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    settings.set_obj_track_times(False)
    settings.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    if all(shape):
        settings.set_chunk(_chunks(shape, dtype.itemsize))
        settings.set_fletcher32()
    return h5py.h5t.py_create(dtype, logical=True), h5py.h5s.create_simple(shape), settings


def _store(file: h5py.File, name: str, array: NDArray[Any], parents: Any) -> None:
    # h5py's create_dataset takes three times as long, and a round has fifty small datasets.
    kind, space, settings = _layout(array.shape, array.dtype)
    dataset = h5py.h5d.create(file.id, name.encode(), kind, space, dcpl=settings, lcpl=parents)
    dataset.write(h5py.h5s.ALL, h5py.h5s.ALL, array, mtype=kind)


def write_hdf5(path: Path, attributes: Mapping[str, Any], datasets: Mapping[str, Any]) -> None:
    """Write arrays, and dicts and lists as JSON text, each with a checksum.

    The 1.10 layout is the first to put checksums on all of its own structures.
    """
    parents = h5py.h5p.create(h5py.h5p.LINK_CREATE)
    parents.set_create_intermediate_group(True)
    with (
        _atomically(path) as output,
        h5py.File(
            output, "w", libver=("v110", "v110"), rdcc_nbytes=0, meta_block_size=1 << 15
        ) as file,
    ):
        for name, value in attributes.items():
            file.attrs[name] = np.bytes_(value) if isinstance(value, str) else value
        for name, value in datasets.items():
            is_json = isinstance(value, dict | list)
            array = np.array([json.dumps(value).encode()]) if is_json else np.atleast_1d(value)
            _store(file, name, np.ascontiguousarray(array), parents)


def _inventory(file: h5py.File) -> dict[str, h5py.Dataset]:
    """Return every dataset by name, having refused links and sizes past the limits."""
    found, groups, total, seen = {}, [("", file)], 0, 0
    in_parts = "parts" in file.attrs
    while groups:
        prefix, group = groups.pop()
        for key in group:
            name, seen = prefix + key, seen + 1
            if seen > _MAX_OBJECTS or name.count("/") > 16:
                raise TraceError(
                    f"it has more than {_MAX_OBJECTS:,} objects, or they nest in a loop"
                )
            link = group.get(key, getlink=True)
            if isinstance(link, h5py.ExternalLink):
                raise TraceError(f"/{name} is a link to an outside file, which is never followed")
            if not isinstance(link, h5py.HardLink):
                continue  # What a soft link points to is found under its own name.
            item = group[key]
            if isinstance(item, h5py.Group):
                groups.append((name + "/", item))
            elif isinstance(item, h5py.Dataset) and item.shape is not None:
                if item.external or item.is_virtual:
                    raise TraceError(
                        f"/{name} keeps its data in an outside file, which is never read"
                    )
                size = max(math.prod(item.shape), math.prod(item.chunks or ()))
                size *= item.dtype.itemsize
                total += 0 if in_parts and _ONE_AT_A_TIME.fullmatch(name) else size
                if size > MAX_DATASET_BYTES or total > MAX_FILE_BYTES:
                    raise TraceError(
                        f"/{name} declares {size / 2**30:,.1f} GiB; the size limit is "
                        f"{MAX_DATASET_BYTES >> 30} GiB a dataset and {MAX_FILE_BYTES >> 30} a file"
                    )
                found[name] = item
    return found


class Hdf5:
    """An open file whose datasets are all inside it and within the size limits."""

    def __init__(self, file: h5py.File, path: Path, only: str | None = None) -> None:
        self.attributes, self._path = file.attrs, path
        self.datasets = _inventory(file) if only is None else {only: file[only]}

    def has(self, name: str) -> bool:
        """Return whether there is such a dataset, or a group with datasets in it."""
        return any(key == name or key.startswith(name + "/") for key in self.datasets)

    def read(self, name: str) -> NDArray[Any]:
        """Return a dataset whole, having checked its checksum if it has one."""
        if name not in self.datasets:
            raise TraceError(f"/{name} is missing")
        try:
            return np.asarray(self.datasets[name][()])
        except OSError as error:
            cause = obstacle(error) or f"/{name} fails its checksum, so the file is damaged"
            raise TraceError(cause) from None

    def array(self, name: str, kind: type, *shape: int | None) -> NDArray[Any]:
        """Return finite numbers of a kind (bool, int, float or complex) and shape (None: any)."""
        values = self.read(name)
        fits = values.ndim == len(shape) and all(
            wanted in (None, found) for wanted, found in zip(shape, values.shape, strict=True)
        )
        if not fits or not np.can_cast(values.dtype, kind, "same_kind"):
            wanted = ", ".join("n" if length is None else str(length) for length in shape)
            raise TraceError(
                f"/{name} is {values.dtype} {values.shape}, not {kind.__name__} ({wanted})"
            )
        if not np.isfinite(values).all():
            raise TraceError(f"/{name} holds NaN or infinity")
        return values

    def stored(self, name: str, rows: int) -> OnDisk:
        """Return a capture that is read and checked only when it is needed."""
        if name not in self.datasets:
            raise TraceError(f"/{name} is missing")
        return OnDisk(self.datasets[name].shape, partial(_capture, self._path, name, rows))

    def json(self, name: str) -> Any:
        """Return what a dataset of JSON text holds."""
        return json.loads(self.read(name).ravel()[0])


def _capture(path: Path, name: str, rows: int) -> NDArray[np.complex64]:
    with open_hdf5(path, name) as file:
        return file.array(name, complex, rows, None).astype(np.complex64, copy=False)


def _cause(error: Exception) -> str:
    text = str(error)
    if "truncated" in text:
        return "it is truncated"
    if "signature not found" in text:
        return "it is not an HDF5 file, or its start is truncated or damaged"
    if "checksum" in text:
        return "its structure fails a checksum, so the file is damaged"
    return f"it is damaged ({' '.join(text.split())[:200]})"


@contextmanager
def open_hdf5(path: Path, only: str | None = None) -> Iterator[Hdf5]:
    """Open a file to read. Whatever is wrong with it becomes a `TraceError` that names it.

    Args:
        only: The one dataset that is wanted, of a file that has been opened whole before.
    """
    try:
        if not path.is_file():
            raise TraceError("there is no such file")
        with hdf5_to_read(path) as file:
            yield Hdf5(file, path, only)
    except TraceError as error:
        raise TraceError(f"{path}: {error}.") from None
    except (OSError, RuntimeError, LookupError, TypeError, ValueError, OverflowError) as error:
        raise TraceError(f"{path}: {obstacle(error) or _cause(error)}.") from None
