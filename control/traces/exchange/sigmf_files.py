"""SigMF recordings: a .sigmf-meta with its data, or an archive of the two."""

import hashlib
import json
import tarfile
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from sigmf import SigMFFile
from sigmf.error import SigMFError
from sigmf.sigmffile import dtype_info

from ....dsp.arrays import ComplexArray
from ....firmware_ris.textfiles import decode_text, read_text
from ..storage import TraceError
from .layout import MAX_BYTES, Recording, as_complex, check_size, split_antennas

META, DATA = ".sigmf-meta", ".sigmf-data"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_EXTENSION = {"name": "airfl", "version": "1.0.0", "optional": True}
_MAX_META_BYTES = 64 << 20
_RATE_TOLERANCE = 50e-6  # As far as two radios' crystals may be apart anyway.

# A stretch of samples (antennas, n), with the fields of its capture and of its annotation.
Segment = tuple[ComplexArray, Mapping[str, Any], Mapping[str, Any]]


def write_sigmf(stem: Path, about: Mapping[str, Any], segments: Sequence[Segment]) -> None:
    """Write and validate a cf32 recording. An annotation's start counts from its own segment's."""
    data_path = stem.with_name(stem.name + DATA)
    with data_path.open("wb") as file:
        for iq, _, _ in segments:
            file.write(np.ascontiguousarray(iq.T, "<c8").data)
    fields = {
        "core:datatype": "cf32_le",
        "core:num_channels": len(segments[0][0]),
        "core:extensions": [_EXTENSION],
    }
    recording, start = SigMFFile(data_file=data_path, global_info={**fields, **about}), 0
    for iq, capture, annotation in segments:
        recording.add_capture(start, dict(capture))
        if annotation:
            first = start + annotation["core:sample_start"]
            recording.add_annotation(first, annotation["core:sample_count"], dict(annotation))
        start += iq.shape[1]
    recording.validate()
    stem.with_name(stem.name + META).write_text(recording.dumps() + "\n", encoding="utf-8")


def _check_bytes(name: str, size: int) -> None:
    limit = _MAX_META_BYTES if name.endswith(META) else MAX_BYTES
    if size > limit:
        raise TraceError(f"{name} has {size:,} bytes, past the size limit of {limit:,}")


def _members(path: Path) -> Iterator[tuple[str, int, Callable[[], bytes]]]:
    """Yield each archived file's name and size, and a way to read it. Nothing is unpacked."""
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as zipped:
            for entry in zipped.infolist():
                yield entry.filename, entry.file_size, zipped.open(entry).read
        return
    with tarfile.open(path) as archive:
        for member in archive:
            if member.isfile() and (file := archive.extractfile(member)):
                yield member.name, member.size, file.read


def _unpack(path: Path) -> tuple[Any, bytes]:
    found: dict[str, bytes] = {}
    for name, size, read in _members(path):
        if Path(name).name.startswith("._"):  # A Mac keeps a file's attributes in such a twin.
            continue
        _check_bytes(name, size)
        if (suffix := Path(name).suffix) in found:
            raise TraceError("it holds several recordings. Unpack it, and name those to import")
        if suffix in (META, DATA):
            found[suffix] = read()
    if len(found) < 2:
        raise TraceError(f"the archive does not hold both a {META} and a {DATA} file")
    return json.loads(decode_text(found[META], path)), found[DATA]


def _load(path: Path) -> tuple[Any, bytes]:
    meta_path = path.with_suffix(META)
    if not meta_path.is_file():
        raise TraceError(f"{meta_path.name} is not beside it. Without it, give --format")
    meta = json.loads(read_text(meta_path, _MAX_META_BYTES))
    name = meta["global"].get("core:dataset", path.with_suffix(DATA).name)
    if Path(name).name != name:
        raise TraceError(f"core:dataset names {name}, outside its folder, which is never read")
    if not (data_path := path.with_name(name)).is_file():
        raise TraceError(f"its samples, {name}, are not beside it")
    _check_bytes(name, data_path.stat().st_size)
    return meta, data_path.read_bytes()


def _sample_bytes(meta: Any, data: bytes, width: int) -> memoryview:
    """Return the data without the headers and the trailer that a non-conforming dataset has."""
    body = memoryview(data)[: len(data) - meta["global"].get("core:trailing_bytes", 0)]
    captures = meta.get("captures", [])
    headers = [capture.get("core:header_bytes", 0) for capture in captures]
    if not any(headers):
        return body
    starts = [capture["core:sample_start"] for capture in captures]
    lengths = [width * (after - before) for before, after in pairwise(starts)] + [len(body)]
    pieces = []
    for header, length in zip(headers, lengths, strict=True):
        pieces.append(body[header : header + length])
        body = body[header + length :]
    return memoryview(b"".join(pieces))


def _positive(about: Mapping[str, Any], key: str) -> float | None:
    value = about.get(key)
    if value is not None and not (isinstance(value, int | float) and 0 < value < np.inf):
        raise TraceError(f"{key} must be a number above 0, not {value!r}")
    return value


def read_sigmf(path: Path, rate_hz: float) -> Recording:
    """Read a recording, which must be near `rate_hz` if it states a rate."""
    try:
        meta, data = _load(path) if path.suffix in (META, DATA) else _unpack(path)
        about = meta["global"]
        kind = dtype_info(datatype := about["core:datatype"])
    except json.JSONDecodeError as error:
        raise TraceError(f"its metadata are not JSON: {error}") from None
    except KeyError as error:
        raise TraceError(f"its metadata have no {error}") from None
    except SigMFError as error:
        raise TraceError(f"its core:datatype is not one of SigMF's ({error})") from None
    stated_hz = _positive(about, "core:sample_rate")
    if stated_hz and not np.isclose(stated_hz, rate_hz, rtol=_RATE_TOLERANCE):
        raise TraceError(
            f"its sample rate is {stated_hz:,.0f} S/s, but the round's is {rate_hz:,.0f} S/s. "
            "Resample it first"
        )
    if not kind["is_complex"]:
        raise TraceError(f"its core:datatype, {datatype}, is real, but a capture needs I and Q")
    if (digest := about.get("core:sha512")) and digest.lower() != hashlib.sha512(data).hexdigest():
        raise TraceError(
            "its samples fail the checksum in core:sha512, so they are damaged. "
            "If they were changed on purpose, remove that field"
        )
    channels = int(_positive(about, "core:num_channels") or 1)
    body = _sample_bytes(meta, data, channels * kind["sample_size"])
    check_size(count := len(body) // kind["sample_size"])
    parts = np.frombuffer(body, kind["component_dtype"], 2 * count).reshape(-1, 2)
    iq, antennas = split_antennas(as_complex(parts)[0], channels, "last")
    return Recording(
        iq,
        f"SigMF {datatype}, {antennas}",
        sample_rate_hz=stated_hz,
        scale=_positive(about, "airfl:scale"),
        round=about.get("airfl:round"),
    )
