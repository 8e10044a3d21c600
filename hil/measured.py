"""Direct channels taken from a file of measurements."""

import logging
import zipfile
import zlib
from functools import lru_cache
from pathlib import Path

import numpy as np

from ..dsp.arrays import ComplexArray, IntArray
from .settings import SettingsError
from .tones import empty_tones

_log = logging.getLogger(__name__)

_LARGEST_BYTES = 2**29


def _refuse(path: Path, reason: str) -> SettingsError:
    return SettingsError(f"scene.direct_file: {path} {reason}.")


def _read(path: Path) -> ComplexArray:
    packed = zipfile.is_zipfile(path)
    size = path.stat().st_size
    if packed:
        with zipfile.ZipFile(path) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
    if size > _LARGEST_BYTES:
        raise _refuse(path, f"holds more than the limit of {_LARGEST_BYTES >> 20} MiB")
    if not packed:
        return np.array(np.load(path, mmap_mode="r"))
    with np.load(path) as arrays:
        if "H" not in arrays:
            raise _refuse(path, f"has no array named H, only {', '.join(arrays) or 'nothing'}")
        return np.asarray(arrays["H"])


@lru_cache(maxsize=1)
def _load(path: Path, _modified_ns: int) -> ComplexArray:
    """Return the file's channels on the tones that hold any, shape (time, tone, rx, tx)."""
    try:
        table = _read(path)
    except SettingsError:
        raise
    except (ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise _refuse(path, "is not a NumPy .npy or .npz file of numbers") from error
    if table.ndim not in (3, 4) or not table.size or table.dtype.kind not in "iufc":
        raise _refuse(
            path,
            f"holds {table.dtype} of shape {table.shape}; expected numbers of shape "
            "(time, rx, tx) or (time, tone, rx, tx)",
        )
    table = (table[:, None] if table.ndim == 3 else table).astype(np.complex128)
    if not (unmeasured := np.isnan(table).all(axis=(0, 2, 3))).all():
        table[:, unmeasured] = 0
    if not np.isfinite(table).all():
        raise _refuse(path, "holds NaN or infinity")
    empty = empty_tones(np.mean(np.abs(table) ** 2, axis=(0, 2, 3)))
    if empty.all() or not empty.any():
        return table
    _log.warning(
        "scene.direct_file: %d of the %d tones in %s hold no channel, and are passed over: %s.",
        empty.sum(),
        len(empty),
        path,
        _ranges(np.flatnonzero(empty)),
    )
    return table[:, ~empty]


def _ranges(numbers: IntArray) -> str:
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    texts = [f"{run[0]} to {run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs]
    return ", ".join(texts[:12]) + ", and more" * (len(texts) > 12)


def measured_direct(path: Path, shape: tuple[int, int, int], round_index: int) -> ComplexArray:
    """Return one round's (devices, rx, tx) channels, scaled so that the file has unit power.

    The file describes one link. With T times, S tones and K devices, device k in round r reads
    time (r - 1 + k T // K) mod T, at tone floor((k + 1/2) S / K).
    """
    devices, rx, tx = shape
    try:
        table = _load(path.expanduser(), path.expanduser().stat().st_mtime_ns)
    except OSError as error:
        raise _refuse(path, f"cannot be read: {error.strerror}") from error
    times, tones, file_rx, file_tx = table.shape
    if rx > file_rx or tx > file_tx:
        raise _refuse(
            path,
            f"has {file_rx} receive and {file_tx} transmit antennas, but scene.rx_antennas "
            f"is {rx} and scene.tx_antennas is {tx}",
        )
    if devices > max(times, tones):
        raise _refuse(path, f"has too few measurements to give {devices} devices one each")
    table = table[:, :, :rx, :tx]
    if not table.any():
        raise _refuse(path, "holds only zeros")
    k = np.arange(devices)
    time = (round_index - 1 + k * times // devices) % times
    tone = (2 * k + 1) * tones // (2 * devices)
    return np.asarray(table[time, tone] / np.sqrt(np.mean(np.abs(table) ** 2)))
