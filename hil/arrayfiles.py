"""Named arrays of numbers from an .npz, HDF5 or MATLAB file."""

import math
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

MOST_ENTRIES = 2**25
"""In all the arrays that are read: 512 MiB of complex numbers."""

_Admit = Callable[[str, tuple[int, ...]], None]
_Found = Iterator[tuple[str, NDArray[Any]]]


class ArrayFileError(ValueError):
    """What is wrong with a file, worded to follow its name."""


def read_arrays(path: Path, names: tuple[str, ...]) -> tuple[dict[str, NDArray[Any]], bool]:
    """Return those of `names` that the file has, and whether it is MATLAB's."""
    entries = 0

    def admit(name: str, shape: tuple[int, ...]) -> None:
        nonlocal entries
        entries += math.prod(shape)
        if entries > MOST_ENTRIES:
            raise ArrayFileError(
                f"holds more than the limit of {MOST_ENTRIES:,} numbers: {name} has shape {shape}"
            )

    try:
        with path.open("rb") as file:
            head = file.read(516)
    except OSError as error:
        raise ArrayFileError(f"cannot be read: {error.strerror}") from None
    if head[:2] == b"PK":
        reader = _npz
    elif b"\x89HDF" in (head[:4], head[512:]):
        reader = _hdf5
    elif head[126:128] in (b"IM", b"MI"):
        reader = _mat
    else:
        raise ArrayFileError("is not an .npz, HDF5 or MATLAB (-v6, -v7 or -v7.3) file")
    try:
        arrays = dict(reader(path, names, admit))
    except ArrayFileError:
        raise
    except Exception as error:  # Each parser has its own types for a damaged file.
        raise ArrayFileError(f"is damaged or cut short ({error})") from None
    return arrays, reader is _mat or head.startswith(b"MATLAB")


def _need_numbers(name: str, numeric: bool) -> None:
    if not numeric:
        raise ArrayFileError(f"has a {name} that is not a full array of numbers")


def _npz(path: Path, names: tuple[str, ...], admit: _Admit) -> _Found:
    npy = np.lib.format
    with zipfile.ZipFile(path) as archive:
        for name in (name for name in names if f"{name}.npy" in archive.namelist()):
            with archive.open(f"{name}.npy") as member:
                first = npy.read_magic(member)[0] == 1
                header = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(member)
                _need_numbers(name, header[2].kind in "iufc")
                admit(name, header[0])
                member.seek(0)
                yield name, npy.read_array(member)


def _hdf5(path: Path, names: tuple[str, ...], admit: _Admit) -> _Found:
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        for name in (name for name in names if name in file):
            item = file[name]
            _need_numbers(name, isinstance(item, h5py.Dataset) and item.shape is not None)
            kind, parts = item.attrs.get("MATLAB_class"), item.dtype.names
            paired = parts in (("real", "imag"), ("re", "im"))
            plain = kind is None or re.search(r"\b(double|single|u?int\d+)\b", str(kind))
            _need_numbers(name, bool(plain) and (paired or item.dtype.kind in "iufc"))
            admit(name, item.shape)
            values = np.zeros(0) if item.attrs.get("MATLAB_empty") else np.asarray(item[()])
            if paired:
                values = values[parts[0]] + 1j * values[parts[1]]
            yield name, values if kind is None else values.T  # MATLAB stores columns first.


def _mat(path: Path, names: tuple[str, ...], admit: _Admit) -> _Found:
    from scipy.io import loadmat, whosmat

    listed = {}
    with suppress(TypeError):  # It cannot list a file that also holds one of MATLAB's objects.
        listed = {name: shape for name, shape, _ in whosmat(str(path), appendmat=False)}
    for name in names:
        admit(name, listed.get(name, (0,)))
        values = loadmat(str(path), appendmat=False, variable_names=[name]).get(name)
        if values is not None:
            _need_numbers(name, isinstance(values, np.ndarray) and values.dtype.kind in "iufc")
            admit(name, (0,) if listed else values.shape)
            yield name, np.asarray(values)
