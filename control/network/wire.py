"""Dataclasses as bytes, laid out by their type annotations.

The bytes never name a type: both ends know what they expect, and anything else is a `WireError`.

    int          zigzag LEB128, of at most 64 bits
    float        8 bytes, finite
    bool, union  the choice's place, as an int; then a union's value
    str          its length, then printable UTF-8
    tuple, dict  their length unless it is fixed, then each entry
    array        the place of its dtype, its shape as a tuple, then its finite values
    dataclass    each field in turn
"""

import math
import struct
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np

_FLOAT = struct.Struct("<d")
_DTYPES = [np.dtype(f"<{code}") for code in ("b1", "u1", "u2", "i4", "i8", "f4", "f8", "c8", "c16")]
_MOST_ENTRIES, _MOST_AXES, _LONGEST_TEXT = 1024, 4, 4096


class WireError(ValueError):
    """A value cannot be sent, or some bytes are not one."""


@cache
def _parts(hint: Any) -> tuple[Any, tuple[Any, ...]]:
    """Return a type's kind, and the types within it."""
    if is_dataclass(hint):
        hints = get_type_hints(hint)
        return "fields", tuple((field.name, hints[field.name]) for field in fields(hint))
    kind, inner = get_origin(hint) or hint, get_args(hint)
    if kind in (Union, UnionType):
        return "union", inner
    if kind is np.ndarray:
        scalar = get_args(inner[1])[0]
        return kind, (get_origin(scalar) or scalar,)
    if kind is tuple and inner[-1] is not ...:
        return "places", inner
    if kind in (NoneType, bool, int, float, str, dict, tuple):
        return kind, inner
    raise TypeError(f"{hint} has no form on the wire")


def layout(hint: Any) -> str:
    """Return a type's whole layout as text. Two ends that agree on it can read each other.

    Raises:
        TypeError: Some part of it cannot be sent.
    """
    kind, inner = _parts(hint)
    if kind == "fields":
        return f"{hint.__name__}({', '.join(f'{name}: {layout(one)}' for name, one in inner)})"
    within = [one.__name__ if kind is np.ndarray else layout(one) for one in inner if one != ...]
    return f"{getattr(kind, '__name__', kind)}{within or ''}".replace("'", "")


def _whole(number: int) -> bytes:
    if not -(2**63) <= number < 2**63:
        raise WireError(f"{number} takes more than 64 bits")
    rest, parts = (number << 1) ^ (number >> 63), []
    while rest > 0x7F:
        parts.append(rest & 0x7F | 0x80)
        rest >>= 7
    return bytes([*parts, rest])


def _finite(values: Any) -> Any:
    if not np.isfinite(values).all():
        raise WireError("it holds NaN or infinity")
    return values


def _is_a(value: Any, hint: Any) -> bool:
    also = {int: np.integer, float: (int, np.floating)}.get(hint, ())
    return isinstance(value, (get_origin(hint) or hint, also))  # type: ignore[arg-type]


def _pieces(value: Any, hint: Any) -> Iterator[bytes]:
    kind, inner = _parts(hint)
    if kind == "fields":
        for name, one in inner:
            yield from _pieces(getattr(value, name), one)
    elif kind == "places":
        for part, one in zip(value, inner, strict=True):
            yield from _pieces(part, one)
    elif kind == "union":
        fitting = [place for place, one in enumerate(inner) if _is_a(value, one)]
        place = inner.index(type(value)) if type(value) in inner else fitting[0]
        yield _whole(place)
        yield from _pieces(value, inner[place])
    elif kind in (bool, int):
        yield _whole(int(value))
    elif kind is float:
        yield _FLOAT.pack(_finite(value))
    elif kind is str:
        text = "".join(c if c.isprintable() else " " for c in value[: _LONGEST_TEXT // 4]).encode()
        yield _whole(len(text)) + text
    elif kind is np.ndarray:
        array = _finite(np.asarray(value))
        if not np.issubdtype(array.dtype, inner[0]):  # As when a beam happens to be real.
            array = array.astype([one for one in _DTYPES if np.issubdtype(one, inner[0])][-1])
        yield _whole(_DTYPES.index(array.dtype))
        yield from _pieces(array.shape, tuple[int, ...])
        yield array.tobytes()
    elif kind is not NoneType:
        yield _whole(len(value))
        for entry in value.items() if kind is dict else zip(value):
            for part, one in zip(entry, inner, strict=False):
                yield from _pieces(part, one)


def to_bytes(value: Any, hint: Any) -> bytes:
    """Return a value of this type as bytes.

    >>> to_bytes({"a": -2}, dict[str, int | None]).hex(" ")
    '02 02 61 00 03'
    """
    return b"".join(_pieces(value, hint))


class _Cursor:
    def __init__(self, data: bytes) -> None:
        self.rest = memoryview(data)

    def take(self, count: int) -> memoryview:
        if count > len(self.rest):
            raise WireError("it is cut short")
        taken, self.rest = self.rest[:count], self.rest[count:]
        return taken

    def whole(self, low: int = -(2**63), high: int = 2**63) -> int:
        """Read an int from `low` up to, but without, `high`."""
        number = 0
        for shift in range(0, 70, 7):
            byte = self.take(1)[0]
            number |= (byte & 0x7F) << shift
            if byte < 0x80:
                if low <= (number := (number >> 1) ^ -(number & 1)) < high:
                    return number
                break
        raise WireError("a number is out of range")

    def array(self, scalar: type[np.generic]) -> Any:
        dtype = _DTYPES[self.whole(0, len(_DTYPES))]
        shape = [self.whole(0, 2**31) for _ in range(self.whole(0, _MOST_AXES + 1))]
        if not np.issubdtype(dtype, scalar):
            raise WireError(f"an array holds {dtype}")
        values = np.frombuffer(self.take(math.prod(shape) * dtype.itemsize), dtype)
        return _finite(values.reshape(shape).copy())

    def value(self, hint: Any) -> Any:
        kind, inner = _parts(hint)
        if kind == "fields":
            return hint(**{name: self.value(one) for name, one in inner})
        if kind == "places":
            return tuple(map(self.value, inner))
        if kind == "union":
            return self.value(inner[self.whole(0, len(inner))])
        if kind in (bool, int):
            return self.whole() if kind is int else bool(self.whole(0, 2))
        if kind is float:
            return _finite(_FLOAT.unpack(self.take(_FLOAT.size))[0])
        if kind is str:
            if not (
                text := str(self.take(self.whole(0, _LONGEST_TEXT + 1)), "utf-8")
            ).isprintable():
                raise WireError("a text holds control characters")
            return text
        if kind is np.ndarray:
            return self.array(inner[0])
        if kind is NoneType:
            return None
        count = self.whole(0, _MOST_ENTRIES + 1)
        if kind is dict:
            return {self.value(inner[0]): self.value(inner[1]) for _ in range(count)}
        return tuple(self.value(inner[0]) for _ in range(count))


def from_bytes(data: bytes, hint: Any) -> Any:
    """Undo `to_bytes`. It takes no more memory than a small multiple of the data's."""
    cursor = _Cursor(data)
    try:
        value = cursor.value(hint)
    except ValueError as error:  # Also from a dataclass's own checks.
        raise WireError(str(error)) from None
    if cursor.rest:
        raise WireError("it is too long")
    return value
