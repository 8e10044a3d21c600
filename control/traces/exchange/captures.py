"""Reading other tools' captures. No file is unpickled, and none may reach outside itself."""

import math
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....optimizer import matlab
from ....optimizer.storage import obstacle
from ...errors import InputError
from ..storage import TraceError, open_hdf5
from . import digital_rf, gnuradio, sigmf_files
from .layout import (
    MAX_BYTES,
    Layout,
    Recording,
    Stored,
    arrange,
    as_complex,
    check_array,
    check_size,
    choose,
    join_parts,
    split_antennas,
)

# The type of I and of Q, by each name that GNU Radio, UHD, SoapySDR and SigMF give the format.
_RAW = {
    **dict.fromkeys(("cf32", "fc32", "cfile"), "<f4"),
    **dict.fromkeys(("sc16", "cs16", "ci16"), "<i2"),
    **dict.fromkeys(("cf64", "fc64"), "<f8"),
    **dict.fromkeys(("sc8", "cs8", "ci8"), "i1"),
    "cu8": "u1",
}
_FORMATS = "cf32, sc16, cf64, sc8 or cu8"
_SIGMF = (sigmf_files.META, sigmf_files.DATA, *sigmf_files.ARCHIVES)


@contextmanager
def _naming(name: object) -> Iterator[None]:
    """Turn whatever goes wrong with a file into an error that names it."""
    try:
        with np.errstate(all="ignore"):  # Values past single precision count as missing.
            yield
    except InputError as error:
        named = str(error).startswith(str(name))
        raise (error if named else TraceError(f"{name}: {error}.")) from None
    except Exception as error:  # The parsers raise many types on a damaged file.
        if hasattr(error, "exit_status"):
            raise
        cause = obstacle(error) or f"it is damaged or cut short ({error})"
        raise TraceError(f"{name}: {cause}.") from None


def _read_raw(path: Path, name: str, antennas: int, layout: Layout) -> Recording:
    part = np.dtype(_RAW[name])
    check_size(count := path.stat().st_size // (2 * part.itemsize))
    values, _ = as_complex(np.fromfile(path, part, 2 * count).reshape(-1, 2))
    iq, how = split_antennas(values, antennas, layout.antenna_axis)
    return Recording(iq, f"raw {name}, {how}")


def _share(antennas: int, parts: int, what: str) -> int:
    if antennas % parts:
        raise TraceError(f"the round's {antennas} antennas do not divide among {parts} {what}")
    return antennas // parts


def _from_arrays(
    container: str,
    arrays: Mapping[str, Stored],
    read: Callable[[str], NDArray[Any]],
    antennas: int,
    layout: Layout,
) -> Recording:
    chosen, parts = choose(arrays, layout), []
    for names in chosen:
        for name in names:
            check_array(arrays[name])
        if len(names) == 1:
            values, kind = as_complex(read(names[0]), layout.iq_axis)
        else:
            values, kind = join_parts(read(names[0]), read(names[1])), "I and Q apart"
        iq, how = arrange(values, _share(antennas, len(chosen), "datasets"), layout.antenna_axis)
        label = f"{container} {','.join(names)}".strip()
        parts.append(Recording(iq, f"{label}, {kind}, {how}"))
        check_size(sum(part.iq.size for part in parts))
    return _side_by_side(parts)


def _read_hdf5(path: Path, antennas: int, layout: Layout) -> Recording:
    with open_hdf5(path) as file:
        if digital_rf.is_digital_rf(file):
            return digital_rf.read_file(file)
        arrays = {name: one for name, one in file.datasets.items() if not name.startswith("#")}
        if not any(matlab.stored_class(one.attrs) for one in arrays.values()):
            return _from_arrays("HDF5", arrays, file.read, antennas, layout)
        arrays = {name: one for name, one in arrays.items() if _holds_matlab_numbers(one)}
        # MATLAB stores columns first, so HDF5 sees its axes reversed.
        return _from_arrays("MATLAB v7.3", arrays, lambda name: file.read(name).T, antennas, layout)


def _holds_matlab_numbers(dataset: Any) -> bool:
    kind = matlab.stored_class(dataset.attrs) or matlab.stored_class(dataset.parent.attrs)
    return kind in (None, *matlab.NUMBERS) and not dataset.attrs.get("MATLAB_empty")


def _read_mat(path: Path, antennas: int, layout: Layout) -> Recording:
    listed = matlab.list_variables(path)
    arrays = {name: one for name, one in listed.items() if one.kind in matlab.NUMBERS}
    if all(math.prod(one.shape) <= 1 for one in arrays.values()):
        raise TraceError(
            "it has no array of samples outside objects, structs and cells. Save one alone"
        )
    return _from_arrays("MATLAB v5", arrays, partial(matlab.read_variable, path), antennas, layout)


def _load_npy(path: Path) -> dict[str, NDArray[Any]]:
    return {"": np.load(path, mmap_mode="r", allow_pickle=False)}


def _load_npz(path: Path) -> dict[str, NDArray[Any]]:
    with zipfile.ZipFile(path) as archive:
        if (size := sum(entry.file_size for entry in archive.infolist())) > MAX_BYTES:
            raise TraceError(f"it unpacks to {size:,} bytes, past the size limit of {MAX_BYTES:,}")
    found, refusal = {}, None
    with np.load(path, allow_pickle=False) as arrays:
        for name in arrays.files:
            try:
                found[name] = np.asarray(arrays[name])
            except ValueError as error:
                if not _is_about_objects(refusal := error):
                    raise
    if refusal and all(one.size <= 1 for one in found.values()):
        raise refusal
    return found


def _is_about_objects(error: ValueError) -> bool:
    return "object" in str(error).lower()


def _read_by_content(path: Path, antennas: int, layout: Layout) -> Recording:
    with path.open("rb") as file:
        head = file.read(2056)
    if any(head[at:].startswith(b"\x89HDF") for at in (0, 512, 1024, 2048)):
        return _read_hdf5(path, antennas, layout)
    if head.startswith(b"\x93NUMPY"):
        container, load, layout = ".npy", _load_npy, replace(layout, datasets=())
    elif head.startswith(b"PK\x03\x04"):
        container, load = ".npz", _load_npz
    elif head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return _read_mat(path, antennas, layout)
    else:
        raise TraceError(
            "it is not SigMF, HDF5, .npy, .npz or MATLAB (v5 to v7.3), and neither its name nor a "
            "GNU Radio header gives a sample format. If it holds raw samples, "
            f"give --format {_FORMATS}"
        )
    try:
        arrays = load(path)
    except ValueError as error:
        if not _is_about_objects(error):
            raise
        raise TraceError("it holds Python objects, which are never unpickled") from None
    return _from_arrays(container, arrays, arrays.__getitem__, antennas, layout)


def _read_one(path: Path, antennas: int, rate_hz: float, layout: Layout) -> Recording:
    if path.is_dir():
        return digital_rf.read_channel(path)
    if not path.exists() and (meta := Path(f"{path}{sigmf_files.META}")).is_file():
        path = meta
    if not path.is_file():
        raise TraceError("there is no such file")
    if not path.stat().st_size:
        raise TraceError("it is empty")
    name = (layout.sample_format or path.suffix[1:]).lower()
    if name not in _RAW and path.name.endswith(_SIGMF):
        return sigmf_files.read_sigmf(path, rate_hz)
    if headers := gnuradio.find_headers(path):
        given = _RAW[name] if layout.sample_format else None
        return gnuradio.read_recording(
            path, headers, antennas, rate_hz, layout.antenna_axis, given, _RAW.get(name)
        )
    if name in _RAW:
        return _read_raw(path, name, antennas, layout)
    if path.suffix == ".sigmf-collection":
        raise TraceError("it is a collection. Name its recordings, in antenna order")
    return _read_by_content(path, antennas, layout)


def _side_by_side(parts: Sequence[Recording]) -> Recording:
    """Put antennas together, for as long as all of them ran.

    They start together, unless each has its place on a common clock.
    """
    if len(parts) == 1:
        return parts[0]
    timed = all(part.first_index is not None for part in parts)
    starts = [(part.first_index or 0) * timed for part in parts]
    rows = [part.iq[:, max(starts) - start :] for part, start in zip(parts, starts, strict=True)]
    length = min(row.shape[1] for row in rows)
    if timed and not length:
        raise InputError(
            "These Digital RF files share no time, so they cannot be antennas of one capture. "
            "To join one channel's files, name their folder."
        )
    scales = {part.scale for part in parts}
    return replace(
        parts[0],
        iq=np.concatenate([row[:, :length] for row in rows]),
        form=f"{len(parts)} parts: " + "; ".join(dict.fromkeys(part.form for part in parts)),
        scale=scales.pop() if len(scales) == 1 else None,
    )


def read_capture(paths: Sequence[Path], antennas: int, rate_hz: float, layout: Layout) -> Recording:
    """Read one capture of `antennas`, whose files hold equal shares of them, in order.

    Raises:
        InputError: A file is damaged, too large, ambiguous, or does not fit the round.
    """
    if layout.sample_format is not None and layout.sample_format.lower() not in _RAW:
        raise InputError(f"--format is {layout.sample_format}, but must be {_FORMATS}.")
    parts = []
    for path in paths:
        with _naming(path):
            share = _share(antennas, len(paths), "files")
            parts.append(_read_one(path, share, rate_hz, layout))
            check_size(sum(part.iq.size for part in parts))
            if (found := len(parts[-1].iq)) != share:
                raise TraceError(
                    f"it has {found} channel{'s' * (found > 1)}, but the round needs {share} "
                    f"antenna{'s' * (share > 1)} from it"
                )
    return _side_by_side(parts)
