"""Putting objects back as they were, in place, so that references to them stay valid."""

import random
from collections import deque
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from operator import eq, is_
from types import CellType, FunctionType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .reaching import is_plain, is_users, slots_of, variables_of
from .tensors import is_dense

_ABSENT = object()


class _Place(NamedTuple):
    """Something that can change, and how to read, compare and write it."""

    key: Hashable
    read: Callable[[], Any]
    write: Callable[[Any], object]
    same: Callable[[Any, Any], bool] = is_
    copy: Callable[[Any], Any] = lambda value: value


def _attribute(thing: object, name: str) -> _Place:
    def read() -> object:
        with suppress(AttributeError, ValueError):  # An empty cell raises the second.
            return getattr(thing, name)
        return _ABSENT

    def write(value: object) -> None:
        if value is not _ABSENT:
            (setattr if isinstance(thing, type) else object.__setattr__)(thing, name, value)

    return _Place((id(thing), name), read, write)


def _identical(now: list[Any], before: list[Any]) -> bool:
    return len(now) == len(before) and all(map(is_, now, before))


def _entries(key: Hashable, find: Callable[[], dict[Any, Any]]) -> _Place:
    def write(flat: list[Any]) -> None:
        entries, half = find(), len(flat) // 2
        entries.clear()
        for name, value in zip(flat[:half], flat[half:], strict=True):
            entries[name] = value

    return _Place(key, lambda: [*find(), *find().values()], write, _identical)


def _items(thing: list[Any] | set[Any] | deque[Any]) -> _Place:
    def write(items: list[Any]) -> None:
        thing.clear()
        (thing.update if isinstance(thing, set) else thing.extend)(items)

    return _Place(id(thing), lambda: [*thing], write, _identical)


def _same_bytes(now: Tensor, before: Tensor) -> bool:
    plain = (one.resolve_conj().resolve_neg().reshape(-1).contiguous() for one in (now, before))
    first, second = (one.view(torch.uint8).cpu().numpy() for one in plain)
    word = np.uint8 if len(first) % 8 else np.uint64  # The second is several times as fast.
    return np.array_equal(first.view(word), second.view(word))


def _same_memory(now: Tensor, before: Tensor) -> bool:
    return len({(t.data_ptr(), t.shape, t.stride(), t.dtype, t.device) for t in (now, before)}) == 1


def _of_tensor(tensor: Tensor, values: bool) -> Iterator[_Place]:
    if is_lazy(tensor) or tensor.grad_fn or tensor.is_inference():
        return
    for name in ("_backward_hooks", "_post_accumulate_grad_hooks"):
        yield _entries((id(tensor), name), partial(lambda n: getattr(tensor, n) or {}, name))
    if is_dense(tensor):
        point_at = partial(setattr, tensor, "data")
        yield _Place((id(tensor), "memory"), tensor.detach, point_at, _same_memory)
        if values:
            memory = tensor.detach()
            yield _Place(id(tensor), lambda: memory, memory.copy_, _same_bytes, Tensor.clone)
    yield _attribute(tensor, "requires_grad")
    yield _attribute(tensor, "grad")


def _generator(thing: object, read: Callable[[], Any], write: Callable[[Any], object]) -> _Place:
    return _Place(id(thing), read, write, lambda *both: len({*map(_spelt, both)}) == 1)


def _spelt(state: object) -> str:
    with np.printoptions(threshold=1 << 20):
        return repr(state.numpy() if isinstance(state, Tensor) else state)


def _places(thing: Any, values: bool, variables: bool) -> Iterator[_Place]:
    if isinstance(thing, dict) and not thing:  # A module has a dozen of these, for its hooks.
        yield _Place(id(thing), thing.__len__, lambda _: thing.clear(), eq)
    elif isinstance(thing, dict):
        yield _entries(id(thing), lambda: thing)
    elif isinstance(thing, list | set | deque):
        yield _items(thing)
    elif isinstance(thing, Tensor):
        yield from _of_tensor(thing, values)
    elif isinstance(thing, np.ndarray):
        if (
            thing.flags.writeable
            and thing.dtype.kind in "biufc"
            and not isinstance(thing, np.memmap)
        ):
            same = partial(np.array_equal, equal_nan=True)
            yield _Place(id(thing), lambda: thing, partial(np.copyto, thing), same, np.copy)
    elif isinstance(thing, torch.Generator | np.random.RandomState):
        yield _generator(thing, thing.get_state, thing.set_state)
    elif isinstance(thing, np.random.Generator):
        bits = thing.bit_generator
        yield _generator(thing, lambda: bits.state, partial(setattr, bits, "state"))
    elif type(thing) is random.Random:
        yield _generator(thing, thing.getstate, thing.setstate)
    elif isinstance(thing, CellType):
        yield _attribute(thing, "cell_contents")
    elif isinstance(thing, FunctionType) and variables:
        for space, name in variables_of(thing):
            read, write = partial(space.get, name), partial(space.__setitem__, name)
            yield _Place((id(space), name), read, write)
    elif isinstance(thing, type):
        names = vars(thing) if is_users(thing.__module__) else {}
        yield from (_attribute(thing, n) for n in names if isinstance(names[n], int | float))
    elif is_plain(thing):
        yield from (_attribute(thing, name) for name in ("__class__", *slots_of(thing)))


class Snapshot:
    """The state of some objects: their entries, attributes, values, hooks and random state.

    Args:
        without_values: The ids of tensors whose values are not worth a copy.
        variables: Also keep the global variables that functions name.
    """

    def __init__(
        self,
        things: Iterable[object],
        without_values: Collection[int] = (),
        variables: bool = False,
    ) -> None:
        places = (
            place
            for thing in things
            for place in _places(thing, id(thing) not in without_values, variables)
        )
        self._kept = {one.key: (one, one.copy(one.read())) for one in places}

    def changed(self) -> set[Hashable]:
        """Return the keys of what is no longer as it was."""
        return {key for key, (one, was) in self._kept.items() if not one.same(one.read(), was)}

    def forget(self, keys: Iterable[Hashable]) -> None:
        """Leave these as they are from now on."""
        for key in keys:
            self._kept.pop(key, None)

    def values_of(self, tensor: Tensor) -> Tensor | None:
        """Return what a tensor held, if that was kept."""
        return self._kept[id(tensor)][1] if id(tensor) in self._kept else None

    def restore(self) -> None:
        """Put everything back."""
        for place, was in self._kept.values():
            if not place.same(place.read(), was):
                place.write(was)
