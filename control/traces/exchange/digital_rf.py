"""Digital RF: HDF5 files whose blocks of samples each have a place on one sample clock."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ....dsp.arrays import ComplexArray
from ..storage import Hdf5, TraceError, open_hdf5
from .layout import Recording, as_complex, check_array, check_size, part_names

Block = tuple[int, ComplexArray]


def _on_one_clock(blocks: Sequence[Block]) -> Block:
    """Return the first index and all the samples from it on, with NaN between the blocks."""
    first = min(index for index, _ in blocks)
    length = max(index + iq.shape[1] for index, iq in blocks) - first
    check_size(length * len(blocks[0][1]))
    joined = np.full((len(blocks[0][1]), length), np.nan, np.complex64)
    for index, iq in blocks:
        joined[:, index - first : index - first + iq.shape[1]] = iq
    return first, joined


def _sample_rate_hz(file: Hdf5) -> float | None:
    about = file.datasets["rf_data"].attrs
    keys = ("sample_rate_numerator", "sample_rate_denominator")
    if not all(key in about for key in keys):
        return None
    top, bottom = (float(np.ravel(about[key])[0]) for key in keys)
    return top / bottom if bottom else None


def is_digital_rf(file: Hdf5) -> bool:
    """Return whether the file has Digital RF's samples and their index."""
    return {"rf_data", "rf_data_index"} <= file.datasets.keys()


def read_file(file: Hdf5) -> Recording:
    """Read one file, whose subchannels are the antennas.

    Digital RF fills what was never written with NaN, or with the lowest integer in both parts.
    """
    check_array(file.datasets["rf_data"])
    stored = file.read("rf_data")
    names = part_names(stored.dtype)
    if not (names or stored.dtype.kind == "c") or stored.ndim not in (1, 2) or not stored.size:
        raise TraceError(f"rf_data is {stored.dtype} {stored.shape}, not columns of I and Q")
    values, kind = as_complex(stored)
    if names and stored.dtype[names[0]].kind == "i":
        mark = np.iinfo(stored.dtype[names[0]]).min
        values[(stored[names[0]] == mark) & (stored[names[1]] == mark)] = np.nan
    iq = values.reshape(len(values), -1).T
    indices, rows = file.array("rf_data_index", int, None, 2).T.tolist()
    if rows[:1] != [0] or rows != sorted(rows) or rows[-1] > iq.shape[1]:
        raise TraceError("rf_data_index does not fit rf_data")
    first, iq = _on_one_clock(list(zip(indices, np.split(iq, rows[1:], axis=1), strict=True)))
    return Recording(iq, f"Digital RF, {kind}", _sample_rate_hz(file), first_index=first)


def read_channel(folder: Path) -> Recording:
    """Read all the files of one channel as one capture."""
    patterns = ("rf@*.h5", "*/rf@*.h5", "*/*/rf@*.h5")
    paths = next((found for one in patterns if (found := sorted(folder.glob(one)))), [])
    if not paths:
        raise TraceError(
            "it is a folder without Digital RF's rf@*.h5 files. Name the capture's file"
        )
    if len(channels := sorted({path.parent.parent.name for path in paths})) > 1:
        raise TraceError(
            f"it holds the channels {', '.join(channels)}. Name their folders, in antenna order"
        )
    blocks, total = [], 0
    for path in paths:
        with open_hdf5(path) as file:
            part = read_file(file)
        check_size(total := total + part.iq.size)
        blocks.append((part.first_index or 0, part.iq))
    if len({len(iq) for _, iq in blocks}) > 1:
        raise TraceError("its files differ in their number of subchannels")
    first, iq = _on_one_clock(blocks)
    return replace(part, iq=iq, first_index=first)
