"""From an array as another tool stored it to complex samples, shape (antennas, n)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ....dsp.arrays import ComplexArray
from ..storage import TraceError

MAX_SAMPLES = 1 << 27  # Over all antennas: 1 GiB of complex64.
MAX_BYTES = 16 * MAX_SAMPLES
_SHORTEST = 300  # No frame is this short, so an array without so long an axis is not a capture.
_PARTS = (("r", "i"), ("re", "im"), ("real", "imag"), ("i", "q"))


@dataclass(frozen=True)
class Layout:
    """What the user says of a capture, where its files do not.

    Attributes:
        sample_format: The files are raw, with samples such as cf32 or sc16.
        datasets: The arrays to read, in antenna order; "I,Q" joins two real ones.
        antenna_axis: In a flat array, first is one antenna after another, and last is interleaved.
        iq_axis: The axis of a real array along which I and Q alternate.
    """

    sample_format: str | None = None
    datasets: tuple[str, ...] = ()
    antenna_axis: str | None = None
    iq_axis: int | None = None


@dataclass(frozen=True)
class Recording:
    """Samples from another tool, with what their file says of them.

    Attributes:
        iq: Shape (antennas, n), in the file's own units; NaN where a sample is missing.
        form: How the file was read, in words.
        scale: What turns the samples into a round's units.
        first_index: The first sample's place on a clock that other files share.
        round: The round from which it was exported.
    """

    iq: ComplexArray
    form: str
    sample_rate_hz: float | None = None
    scale: float | None = None
    first_index: int | None = None
    round: int | None = None


class Stored(Protocol):
    """An array that need not have been read yet."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...


def check_size(samples: int) -> None:
    """Refuse a capture of more complex samples than the limit."""
    if samples > MAX_SAMPLES:
        raise TraceError(
            f"it holds {samples:,} samples over all antennas, past the size limit of "
            f"{MAX_SAMPLES:,}. Cut out the part that holds the frame"
        )


def part_names(dtype: np.dtype[Any]) -> tuple[str, str] | None:
    """Return the names of a compound type's real and imaginary parts, if that is what it has."""
    names = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    pairs = (pair for pair in _PARTS if set(pair) == set(names))
    return next(((names[real], names[imag]) for real, imag in pairs), None)


def _is_complex(array: Stored) -> bool:
    return array.dtype.kind == "c" or part_names(array.dtype) is not None


def check_array(array: Stored) -> None:
    """Refuse an array that is too large or not of numbers, before it is read."""
    if not (_is_complex(array) or array.dtype.kind in "iuf"):
        raise TraceError(
            f"its type is {array.dtype}, but samples must be numbers, or a compound of r and i, "
            "re and im, real and imag, or i and q"
        )
    check_size(math.prod(array.shape) // (1 if _is_complex(array) else 2))


def _listing(arrays: Mapping[str, Stored]) -> str:
    entries = [f"{name} {array.shape}" for name, array in list(arrays.items())[:12]]
    return ", ".join(entries) + ", ..." * (len(arrays) > 12) or "no arrays of numbers"


def choose(arrays: Mapping[str, Stored], layout: Layout) -> list[tuple[str, ...]]:
    """Return the names of the arrays to read: one for samples, or two for their I and their Q."""
    chosen = []
    for given in layout.datasets:
        whole = given.lstrip("/")
        names = (whole,) if whole in arrays else tuple(n.strip(" /") for n in whole.split(",", 1))
        if not set(names) <= set(arrays):
            raise TraceError(f"it has no array called {given}; it has {_listing(arrays)}")
        chosen.append(names)
    if chosen:
        return chosen
    long = {name: one for name, one in arrays.items() if max(one.shape, default=0) >= _SHORTEST}
    likely = {name: one for name, one in long.items() if _is_complex(one) or 2 in one.shape}
    if len(found := likely or long or arrays) == 1:
        return [tuple(found)]
    raise TraceError(
        f"it is not clear which array is the capture; it has {_listing(found)}. Name it with "
        "--dataset NAME, repeated if each antenna has its own, or --dataset I,Q for two real arrays"
    )


def join_parts(real: NDArray[Any], imag: NDArray[Any]) -> ComplexArray:
    """Return real + j imag. Unsigned integers count from the middle of their range."""
    if real.shape != imag.shape or {real.dtype.kind, imag.dtype.kind} - set("iuf"):
        raise TraceError(
            f"I and Q must be real arrays of one shape, not {real.dtype} {real.shape} and "
            f"{imag.dtype} {imag.shape}"
        )
    values = np.empty(real.shape, np.complex64)
    values.real, values.imag = real, imag
    if real.dtype.kind == "u":
        values -= (1 + 1j) * 2.0 ** (8 * real.itemsize - 1)
    return values


def as_complex(array: NDArray[Any], iq_axis: int | None = None) -> tuple[ComplexArray, str]:
    """Return an array's complex values, and in words how they were stored."""
    check_array(array)
    if names := part_names(array.dtype):
        kind = array.dtype[names[0]].name
        return join_parts(array[names[0]], array[names[1]]), f"compound {kind} {'/'.join(names)}"
    if array.dtype.kind == "c":
        return np.array(array, np.complex64), array.dtype.name
    if iq_axis is None and array.shape[-1:] != (2,):
        raise TraceError(
            f"it holds real numbers of shape {array.shape}, with no last axis of 2 for I and Q. "
            "Say with --iq-axis N along which axis I and Q alternate, counting from 0"
        )
    axis = array.ndim - 1 if iq_axis is None else iq_axis
    if not -array.ndim <= axis < array.ndim or array.shape[axis] % 2:
        raise TraceError(f"I and Q cannot alternate along axis {axis} of shape {array.shape}")
    before = (slice(None),) * (axis % array.ndim)
    real, imag = (array[(*before, slice(first, None, 2))] for first in (0, 1))
    return join_parts(real, imag), f"{array.dtype.name} with I and Q along axis {axis}"


def split_antennas(flat: ComplexArray, antennas: int, axis: str | None) -> tuple[ComplexArray, str]:
    """Deal a flat array out to the antennas. Interleaving drops a last, incomplete sample."""
    flat = flat.ravel()
    if antennas == 1:
        return flat[None], "one antenna"
    if axis != "first":
        whole = flat[: len(flat) // antennas * antennas]
        return whole.reshape(-1, antennas).T, f"{antennas} antennas interleaved"
    if len(flat) % antennas:
        raise TraceError(f"its {len(flat):,} samples do not divide among {antennas} antennas")
    return flat.reshape(antennas, -1), f"{antennas} antennas one after another"


def arrange(values: ComplexArray, antennas: int, axis: str | None) -> tuple[ComplexArray, str]:
    """Return samples as (antennas, n), and in words where the antennas were."""
    if not values.size:
        raise TraceError("it holds no samples")
    shape, values = values.shape, np.atleast_1d(values.squeeze())
    if values.ndim == 1 and (antennas == 1 or axis):
        return split_antennas(values, antennas, axis)
    if values.ndim == 1:
        raise TraceError(
            f"it holds one row of samples, but the round needs {antennas} antennas from it. Give "
            "a file for each, or --antenna-axis last if they are interleaved (first if each "
            "follows the other)"
        )
    if values.ndim > 2:
        raise TraceError(f"its shape is {shape}, but a capture has only antennas and time")
    lengths = dict(zip(("first", "last"), values.shape, strict=True))
    fitting = [end for end, length in lengths.items() if length == antennas and axis in (None, end)]
    if not fitting:
        raise TraceError(
            f"its samples have shape {values.shape}, but the round needs {antennas} "
            f"antenna{'s' * (antennas > 1)} from it" + f", on the {axis} axis" * bool(axis)
        )
    if len(fitting) > 1:
        raise TraceError(
            f"either axis of shape {values.shape} could be the antennas. "
            "Say which with --antenna-axis first or last"
        )
    return values if fitting == ["first"] else values.T, f"{antennas} antennas {fitting[0]}"
