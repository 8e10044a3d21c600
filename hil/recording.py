"""A SigMF recording as a loop of unit power at the run's sample rate."""

import json
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from ..dsp.arrays import ComplexArray
from ..firmware_ris.textfiles import TextFileError, read_text
from .settings import SettingsError

MOST_SAMPLES = 2**24
"""In the file, and again at the run's sample rate: 128 MiB of complex64."""

_META, _DATA, _ARCHIVE = ".sigmf-meta", ".sigmf-data", ".sigmf"
_MOST_META_BYTES = 16 << 20
_MOST_BYTES = 16 * MOST_SAMPLES + _MOST_META_BYTES
_MOST_RATIO = 1000  # Between the two sample rates.
_CUT_IT = "Cut out a part of it"


class _RecordingError(ValueError):
    """What is wrong with a recording, worded to follow its name."""


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Turn whatever reading that file raises into an error that names the setting."""
    key = "impairments.interference.file"
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except TextFileError as error:
        raise SettingsError(f"{key}: {error}") from None
    except _RecordingError as error:
        raise SettingsError(f"{key}: {path} {error}.") from None
    except OSError as error:
        unread, cause = error.filename or path, error.strerror or error
        raise SettingsError(f"{key}: {unread} cannot be read: {cause}.") from None
    except Exception as error:  # The library has many types for a damaged file.
        cause = str(error).partition("\n")[0][:200]
        raise SettingsError(f"{key}: {path} is damaged, or is not SigMF ({cause}).") from None


def _metadata(path: Path) -> tuple[Any, Path]:
    """Return the metadata of a pair of files, and where its samples are."""
    if path.suffix not in (_META, _DATA):
        raise _RecordingError(f"is not a {_META}, {_DATA} or uncompressed {_ARCHIVE} file")
    meta = json.loads(read_text(path.with_suffix(_META), _MOST_META_BYTES))
    about = meta.get("global") if isinstance(meta, dict) else None
    if not (isinstance(about, dict) and "core:datatype" in about):
        raise _RecordingError("has no core:datatype in its global metadata")
    name = about.get("core:dataset", path.with_suffix(_DATA).name)
    if Path(name).name != name:
        raise _RecordingError(f"has its samples in {name}, outside its folder, which is never read")
    return meta, path.with_name(name)


def recording_files(path: Path) -> tuple[Path, ...]:
    """Return the files that make up the recording."""
    with _naming(path):
        return (path,) if path.suffix == _ARCHIVE else (path.with_suffix(_META), _metadata(path)[1])


def _check_count(count: int, when: str = "") -> None:
    if count > MOST_SAMPLES:
        raise _RecordingError(
            f"has {count:,} samples{when}, past the limit of {MOST_SAMPLES:,}. {_CUT_IT}"
        )


def _load(path: Path) -> tuple[ComplexArray, Any]:
    """Return the first channel's samples, and the sample rate that is stated, if one is."""
    from sigmf import SigMFFile
    from sigmf.archivereader import SigMFArchiveReader

    meta, data = (None, path) if path.suffix == _ARCHIVE else _metadata(path)
    if (size := data.stat().st_size) > _MOST_BYTES:
        raise _RecordingError(f"has {size:,} bytes, past the limit of {_MOST_BYTES:,}. {_CUT_IT}")
    if not size:
        raise _RecordingError("holds no samples")
    file = SigMFFile(meta, data) if meta else SigMFArchiveReader(path).sigmffile
    if not (datatype := file.get_global_field("core:datatype")).startswith("c"):
        raise _RecordingError(f"holds real samples ({datatype}), but an interferer needs I and Q")
    channels = file.get_global_field("core:num_channels", 1)
    _check_count(file.sample_count * channels)
    samples = file.read_samples().reshape(-1, channels)[:, 0]
    return np.array(samples, np.complex64), file.get_global_field("core:sample_rate")


def _resampled(samples: ComplexArray, stated_hz: Any, rate_hz: float) -> ComplexArray:
    """Return the loop at `rate_hz`, to within 0.1%, without what lies outside that band."""
    from scipy.signal import resample_poly

    numeric = isinstance(stated_hz, int | float)
    if not (numeric and rate_hz / _MOST_RATIO <= stated_hz <= rate_hz * _MOST_RATIO):
        raise _RecordingError(
            f"has a core:sample_rate of {stated_hz!r}, but that must be a number within a factor "
            f"of {_MOST_RATIO} of radios.sample_rate_hz ({rate_hz:g})"
        )
    slower, faster = sorted((stated_hz, rate_hz))
    ratio = Fraction(slower / faster).limit_denominator(_MOST_RATIO)
    up, down = (ratio if stated_hz > rate_hz else 1 / ratio).as_integer_ratio()
    _check_count(math.ceil(len(samples) * up / down), f" once resampled to {rate_hz:g} S/s")
    return np.asarray(resample_poly(samples, up, down, padtype="wrap"), np.complex64)


def read_recording(path: Path, rate_hz: float) -> ComplexArray:
    """Return a recording's first channel. One that states no sample rate is taken as it is."""
    with _naming(path):
        samples, stated_hz = _load(path)
        if not (np.isfinite(samples).all() and samples.any()):
            raise _RecordingError("holds only zeros, or samples that are not finite")
        samples = samples / np.abs(samples).max()
        if stated_hz not in (None, rate_hz):
            samples = _resampled(samples, stated_hz, rate_hz)
        return samples / math.sqrt(np.mean(np.abs(samples) ** 2, dtype=float))
