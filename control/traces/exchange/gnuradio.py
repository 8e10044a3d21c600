"""Recordings of GNU Radio's File Meta Sink.

    inline:    header, extras, samples, header, extras, samples, ...
    detached:  NAME holds the samples, and NAME.hdr holds header, extras, header, extras, ...

A header is a serialised PMT dictionary. `strt` is its length with the extras, `bytes` is the length
of its samples, `size`, `type` and `cplx` describe an item, and `rx_time` is when the first came.
"""

import math
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ..storage import TraceError
from .layout import MAX_BYTES, Recording, as_complex, check_size, split_antennas

# Each entry is a link of a list (tag 7, or 9 in later versions), a pair, and then a symbol.
_ENTRY = re.compile(rb"[\x07\x09]\x07(?=\x02)")
_HEADER = re.compile(
    rb"[\x07\x09]\x07\x02\0.(strt|bytes|cplx|type|size|rx_time|rx_rate|version)", re.S
)
_TRUE, _FALSE, _SYMBOL, _END, _TUPLE = 0, 1, 2, 6, 12
_NUMBERS = {3: ">i", 4: ">d", 11: ">Q", 13: ">q"}
_ITEM_TYPES = dict(enumerate(("i1", "<i2", "<i4", "<i4", "<i8", "<f4", "<f8")))
_LONGEST_GAP = 1 << 16  # Samples. A longer pause is cut to this, which still parts two frames.


@dataclass(frozen=True)
class _Segment:
    """Samples under one header. `part` is the type of each number in an item."""

    data: memoryview
    item_bytes: int
    part: np.dtype[Any]
    is_complex: bool
    rate_hz: float
    time_s: tuple[int, float]
    whole: bool


def _value(data: bytes, at: int) -> tuple[Any, int]:
    """Return the value that is serialised at `at`, and where it ends."""
    tag, at = data[at], at + 1
    if tag in (_TRUE, _FALSE):
        return tag == _TRUE, at
    if tag in _NUMBERS:
        return struct.unpack_from(_NUMBERS[tag], data, at)[0], at + struct.calcsize(_NUMBERS[tag])
    if tag == _SYMBOL:
        end = at + 2 + struct.unpack_from(">H", data, at)[0]
        return data[at + 2 : end].decode("latin-1"), end
    if tag != _TUPLE:
        raise ValueError(f"it has a value of the unknown type {tag}")
    items, count, at = [], struct.unpack_from(">I", data, at)[0], at + 4
    for _ in range(count):
        item, at = _value(data, at)
        items.append(item)
    return tuple(items), at


def _header(data: bytes, start: int) -> dict[str, Any]:
    header, at = {}, start
    while entry := _ENTRY.match(data, at):
        key, at = _value(data, entry.end())
        header[key], at = _value(data, at)
    if data[at] != _END or not header:
        raise ValueError("it is not a dictionary")
    if header["strt"] <= at - start or header["size"] < 1 or header["bytes"] < 0:
        raise ValueError("its lengths are impossible")
    if header["type"] not in _ITEM_TYPES:
        raise ValueError(f"its item type, {header['type']}, is unknown")
    return header


def _segments(headers: bytes, samples: bytes | None) -> Iterator[_Segment]:
    """Yield each segment. Without `samples`, they follow their headers."""
    at = taken = 0
    while at < len(headers):
        try:
            header = _header(headers, at)
            item = header["size"], np.dtype(_ITEM_TYPES[header["type"]]), header["cplx"]
            seconds, fraction = header["rx_time"]
            clock = float(header["rx_rate"]), (int(seconds), float(fraction))
        except (LookupError, TypeError, ValueError, struct.error) as error:
            cause = f"it has no {error}" if isinstance(error, KeyError) else error
            raise TraceError(
                f"the GNU Radio header at byte {at:,}{'' if samples is None else ' of its .hdr'} "
                f"is damaged or cut short ({cause})"
            ) from None
        at, stated = at + header["strt"], header["bytes"]
        # The sink writes a segment's length when it ends, so a flowgraph that is killed leaves 0.
        if samples is None:
            length = stated or (0 if _HEADER.match(headers, at) else max(len(headers) - at, 0))
            data, at = memoryview(headers)[at : at + length], at + length
        else:
            length = stated if at < len(headers) else len(samples)
            data, taken = memoryview(samples)[taken : taken + length], taken + length
        if data:
            yield _Segment(data, *item, *clock, whole=len(data) == stated)


def _runs(segments: list[_Segment]) -> list[tuple[int, list[memoryview]]]:
    """Join the segments that follow without a break, and count the items lost before each run.

    A tag starts a segment without moving `rx_time` on. It then lags, until a radio sets it again.
    """
    runs, lag = [(0, [segments[0].data])], 0
    for before, after in pairwise(segments):
        items = len(before.data) // before.item_bytes
        elapsed_s = sum(new - old for new, old in zip(after.time_s, before.time_s, strict=True))
        lost = elapsed_s * before.rate_hz - items
        if not elapsed_s:
            lag += items
        elif abs(lost) >= 0.5:
            if 0.5 <= lost - lag < math.inf:
                runs.append((round(lost - lag), []))
            lag = 0
        runs[-1][1].append(after.data)
    return runs


def _read(path: Path) -> bytes:
    if (size := path.stat().st_size) > MAX_BYTES:
        raise TraceError(f"{path.name} has {size:,} bytes, past the size limit of {MAX_BYTES:,}")
    return path.read_bytes()


def _starts_with_header(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return bool(_HEADER.match(file.read(16)))


def find_headers(path: Path) -> Path | None:
    """Return the file that holds GNU Radio's headers for `path`: itself, its .hdr, or none."""
    return next(filter(_starts_with_header, (path, Path(f"{path}.hdr"))), None)


def read_recording(
    path: Path,
    headers: Path,
    antennas: int,
    rate_hz: float,
    axis: str | None,
    given: str | None,
    named: str | None,
) -> Recording:
    """Read a recording, with NaN where its time stamps show that samples were lost.

    Args:
        rate_hz: The rate that is expected.
        given: The type of I and of Q, if the user overrules the headers.
        named: That type by the file's name, for items that the headers do not show as pairs.
    """
    if path.suffix == ".hdr" and path == headers and not (path := path.with_suffix("")).is_file():
        raise TraceError(f"its samples, {path.name}, are not beside it")
    segments = list(_segments(_read(headers), None if path == headers else _read(path)))
    if not segments:
        raise TraceError("it holds GNU Radio's headers, but no samples")
    first = segments[0]
    for one in segments:
        if (one.item_bytes, one.part) != (first.item_bytes, first.part):
            raise TraceError("its segments differ in their type of item")
        if not math.isclose(one.rate_hz, first.rate_hz, rel_tol=1e-6):
            raise TraceError(
                f"its sample rate changes from {first.rate_hz:,.0f} to {one.rate_hz:,.0f} S/s"
            )
    # GNU Radio has no complex integers, so UHD's sc16 is recorded as vectors of two shorts.
    pairs_in_item = first.item_bytes / (2 * first.part.itemsize)
    paired = pairs_in_item.is_integer() if first.is_complex else pairs_in_item == 1
    if not (given or paired or named):
        raise TraceError(
            f"its GNU Radio header gives items of {first.item_bytes} bytes of "
            f"{'complex' if first.is_complex else 'real'} {first.part.name}, which are not pairs "
            "of I and Q. If I and Q alternate, give --format, such as sc16 or cf32"
        )
    part = np.dtype(given or (first.part if paired else named))
    per_item = first.item_bytes / (2 * part.itemsize * antennas)
    runs = _runs(segments)
    gaps = [math.ceil(min(lost * per_item, _LONGEST_GAP)) for lost, _ in runs]
    check_size(sum(len(one.data) for one in segments) // (2 * part.itemsize) + antennas * sum(gaps))
    pieces = []
    for gap, (_, run) in zip(gaps, runs, strict=True):
        data = b"".join(run)
        pairs = np.frombuffer(data, part, len(data) // (2 * part.itemsize) * 2).reshape(-1, 2)
        iq, how = split_antennas(as_complex(pairs)[0], antennas, axis)
        pieces += [np.full((antennas, gap), np.nan, np.complex64), iq]
    notes = [f"GNU Radio {'inline' if path == headers else 'detached'} {part.name}", how]
    if len(runs) > 1:
        notes.append(f"samples missing at {len(runs) - 1} of its time stamps")
    if not all(one.whole for one in segments):
        notes.append("with a segment that was not closed or is cut short")
    # Where an item is not one sample of each antenna, users state the rate of either.
    stated_hz = min(first.rate_hz, first.rate_hz * per_item, key=lambda hz: abs(hz - rate_hz))
    return Recording(np.hstack(pieces), ", ".join(notes), stated_hz)
