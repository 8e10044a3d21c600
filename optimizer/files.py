"""Problem files: numpy's .npz, HDF5, and MATLAB's .mat (v5 and v7.3)."""

import math
import os
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from .matlab import NUMBERS, list_variables, read_variable, stored_class
from .problem import LIMITS, Design, Problem, ProblemError
from .storage import atomically, hdf5_to_read, obstacle

KEYS = tuple(field.name for field in fields(Problem))
_MAX_ENTRIES = LIMITS["devices"] * LIMITS["elements"] * LIMITS["transmit antennas"]

Arrays = dict[str, NDArray[Any]]


def load_problem(path: str | os.PathLike[str]) -> Problem:
    """Read a problem from an .npz, HDF5 or MATLAB file, whatever its name. Other keys are ignored.

    Raises:
        ProblemError: The file cannot be read, or does not hold a valid problem.
    """
    try:
        arrays, matlab = _read(Path(path), KEYS)
        if missing := [key for key in KEYS if key not in arrays]:
            raise ProblemError(
                f"it has no {', '.join(missing)}. A problem needs {', '.join(KEYS)}."
            )
        return Problem(**_restore_shapes(arrays, matlab))
    except ProblemError as error:
        raise ProblemError(f"{path}: {error}") from None


def has_groups(path: Path) -> bool:
    """Return whether a problem file says that its channels hold only for groups of elements."""
    try:
        return bool(_read(path, ("groups",))[0])
    except ProblemError:  # A user's own key of that name may hold anything.
        return False


def load_warm_start(path: Path) -> Arrays:
    """Read what `solve` needs of a file that `save_design` wrote."""
    try:
        arrays, matlab = _read(path, ("a", "f", "phases", "reflection", "order"))
    except ProblemError as error:
        raise ProblemError(f"{path}: {error}") from None
    return {key: x.ravel() if matlab and key != "a" else x for key, x in arrays.items()}


def save_problem(problem: Problem, path: str | os.PathLike[str]) -> None:
    """Write a problem as .npz, .h5 (or .hdf5) or .mat, by the suffix of `path`."""
    _write(Path(path), vars(problem))


def save_design(design: Design, path: Path) -> None:
    """Write a design's fields, in the same formats. `codes` is left out for continuous phases."""
    _write(path, {key: value for key, value in vars(design).items() if value is not None})


def check_destination(path: Path) -> None:
    """Refuse a path that could not be written, before any work is done for it."""
    if path.suffix.lower() not in _WRITERS:
        raise ProblemError(f"{path}: the name must end in one of {', '.join(_WRITERS)}.")
    if not path.parent.is_dir():
        raise ProblemError(f"{path}: the folder {path.parent} does not exist.")
    if path.is_dir():
        raise ProblemError(f"{path} is a folder.")


def _read(path: Path, keys: tuple[str, ...]) -> tuple[Arrays, bool]:
    """Return those of `keys` that the file has, and whether it has MATLAB's shapes."""
    try:
        with path.open("rb") as file:
            head = file.read(520)
    except OSError as error:
        raise ProblemError(f"cannot be read: {error.strerror}.") from None
    try:
        if head.startswith(b"PK"):
            return _read_npz(path, keys), False
        if b"\x89HDF" in (head[:4], head[512:516]):
            return _read_hdf5(path, keys, head.startswith(b"MATLAB"))
        if head[126:128] in (b"IM", b"MI"):
            return _read_mat(path, keys), True
    except (ProblemError, ImportError):
        raise
    except Exception as error:  # The three parsers raise many types on a damaged file.
        cause = obstacle(error) or f"the file is damaged or cut short ({error})"
        raise ProblemError(f"{cause}.") from None
    raise ProblemError("this is not an .npz, HDF5 or MATLAB (-v6, -v7 or -v7.3) file.")


def _check_size(key: str, shape: tuple[int, ...], item_bytes: int = 16) -> None:
    """Refuse an oversized array from its header, before it is read."""
    if math.prod(shape) > _MAX_ENTRIES:
        limits = ", ".join(f"{limit} {what}" for what, limit in LIMITS.items())
        raise ProblemError(f"{key} has shape {shape}, which is past the limits: {limits}.")
    if item_bytes > 32:
        raise ProblemError(f"{key} must hold numbers.")


def _check_class(key: str, kind: str | None) -> None:
    if kind not in (None, "logical", *NUMBERS):
        raise ProblemError(f"{key} must be a full array of numbers, not a MATLAB {kind}.")


def _read_npz(path: Path, keys: tuple[str, ...]) -> Arrays:
    arrays, npy = {}, np.lib.format
    with zipfile.ZipFile(path) as archive:
        for key in keys:
            if f"{key}.npy" not in archive.namelist():
                continue
            with archive.open(f"{key}.npy") as member:
                old = npy.read_magic(member) == (1, 0)
                header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
                shape, _, dtype = header(member)
                if dtype.hasobject:
                    raise ProblemError(f"{key} must hold numbers, not Python objects.")
                _check_size(key, shape, dtype.itemsize)
                member.seek(0)
                arrays[key] = npy.read_array(member, allow_pickle=False)
    return arrays


def _read_hdf5(path: Path, keys: tuple[str, ...], matlab: bool) -> tuple[Arrays, bool]:
    import h5py

    arrays = {}
    with hdf5_to_read(path) as file:
        for key in keys:
            item = file.get(key)
            if item is None:
                if key in file.attrs:
                    arrays[key] = np.asarray(file.attrs[key])
                continue
            matlab = matlab or "MATLAB_class" in item.attrs
            _check_class(key, stored_class(item.attrs))
            if not isinstance(item, h5py.Dataset) or item.shape is None:
                raise ProblemError(f"{key} must be a full array of numbers.")
            _check_size(key, item.shape, item.dtype.itemsize)
            array = np.asarray(item[()])
            if item.attrs.get("MATLAB_empty"):
                # In place of an empty array, MATLAB stores its dimensions.
                shape = tuple(int(size) for size in array.ravel())
                _check_size(key, shape)
                arrays[key] = np.zeros(shape)
                continue
            if array.dtype.names in (("real", "imag"), ("r", "i"), ("re", "im")):
                array = array[array.dtype.names[0]] + 1j * array[array.dtype.names[1]]
            # MATLAB stores columns first, so HDF5 sees its axes reversed.
            arrays[key] = array.T if matlab else array
    return arrays, matlab


def _read_mat(path: Path, keys: tuple[str, ...]) -> Arrays:
    variables = {key: one for key, one in list_variables(path).items() if key in keys}
    for key, variable in variables.items():
        _check_class(key, variable.kind)
        _check_size(key, variable.shape)
    return {key: read_variable(path, key) for key in variables}


def _restore_shapes(arrays: Arrays, matlab: bool) -> dict[str, Any]:
    """Undo what MATLAB does to shapes, and accept any empty array for a missing RIS."""
    restored = dict(arrays)
    for key in ("H_d", "H_r"):
        if matlab and arrays[key].ndim == 2:
            restored[key] = arrays[key][:, :, None]
    for key in ("var_d", "var_r"):
        if arrays[key].ndim == 2 and 1 in arrays[key].shape:
            restored[key] = arrays[key].squeeze()
    if restored["H_d"].ndim == 3 and arrays["H_r"].size == arrays["G"].size == 0:
        devices, rx, tx = restored["H_d"].shape
        restored.update(H_r=np.zeros((devices, 0, tx)), G=np.zeros((0, rx)))
        restored.update({key: np.zeros(()) for key in ("var_r", "var_g") if not arrays[key].size})
    return restored


def _write_npz(file: BinaryIO, arrays: Mapping[str, Any]) -> None:
    np.savez(file, **arrays)


def _write_hdf5(file: BinaryIO, arrays: Mapping[str, Any]) -> None:
    import h5py

    with h5py.File(file, "w") as output:
        output.update(arrays)


def _write_mat(file: BinaryIO, arrays: Mapping[str, Any]) -> None:
    from scipy.io import savemat

    savemat(file, dict(arrays), oned_as="column")  # type: ignore[arg-type]


_WRITERS: dict[str, Callable[[BinaryIO, Mapping[str, Any]], None]] = {
    ".npz": _write_npz,
    ".h5": _write_hdf5,
    ".hdf5": _write_hdf5,
    ".mat": _write_mat,
}


def _write(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write under another name and rename, so that a failure leaves an older file whole."""
    check_destination(path)
    with atomically(path) as file:
        _WRITERS[path.suffix.lower()](file, arrays)
