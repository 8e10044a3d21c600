"""What training changes besides the weights, as one vector of finite numbers to average.

A model may grow, replace, share or add buffers as it runs, so their places in the vector are
found by watching a few steps. The vector holds, in this order:

1. Each buffer that keeps its size, in the model's order, a shared one once.
2. If training makes, resizes or drops buffers, a flag that is 0 until the model has trained.
3. The frozen parameters that the model changes by itself, such as a moving average of others.

All else is put back as it was before each use of the model: other buffers, frozen parameters,
attributes, hooks and layers. Stored runs hold these vectors, so the order cannot change.
"""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from .reaching import reachable
from .snapshot import Snapshot
from .tensors import (
    count_numbers,
    from_numbers,
    has_numbers,
    is_dense,
    same,
    same_form,
    to_numbers,
)

Vector = NDArray[np.float64]

_log = logging.getLogger(__name__)

_LARGEST = 1e290  # Leaves room for a sum that is weighted by numbers of examples.
_AVERAGING_ERROR = 1e-14  # The most that averaging equal numbers changes them by, relatively.
_SMALL = 4096  # Entries. So few are averaged even if they seem constant, in case they are not.


@dataclass(frozen=True, eq=False)
class _Slot:
    """One tensor's part of the vector.

    Attributes:
        names: What the model calls it; several if modules share it.
        first: Its first values, in the form that it has during training.
        late: Only training gives it this size.
        unbounded: It holds infinity or NaN. Each number then has two marks, for +inf and -inf,
            and NaN has both. A mean of the marks gives what a mean of the numbers would.
    """

    names: tuple[str, ...]
    first: Tensor
    late: bool = False
    unbounded: bool = False

    @cached_property
    def start(self) -> Vector:
        return self.encode(self.first)

    def encode(self, tensor: Tensor) -> Vector:
        numbers = to_numbers(tensor).numpy()
        finite = np.isfinite(numbers)
        values = np.where(
            finite, numbers.clip(-_LARGEST, _LARGEST), 0 if self.unbounded else numbers
        )
        if not self.unbounded:
            return values
        return np.concatenate([values, ~(numbers < np.inf), ~(numbers > -np.inf)])

    def decode(self, part: Vector) -> Tensor:
        # A constant comes back exactly, even an integer that a double cannot hold.
        kept = np.isclose(part.clip(-_LARGEST, _LARGEST), self.start, _AVERAGING_ERROR, 0)
        if kept.all():
            return self.first
        count = count_numbers(self.first)
        numbers = np.where(kept[:count], to_numbers(self.first).numpy(), part[:count])
        if self.unbounded:
            up, down = part[count:].reshape(2, count) > 0
            values = np.where(np.isfinite(numbers), numbers, 0)
            numbers = np.select([up & down, up, down], [np.nan, np.inf, -np.inf], values)
        if self.names[0].endswith("running_var"):
            numbers = numbers.clip(min=0)  # A variance from another device may be anything.
        tensor = from_numbers(numbers, self.first)
        if tensor.dtype == torch.int64 and tensor.layout == torch.strided:
            return torch.where(torch.from_numpy(kept).view(tensor.shape), self.first, tensor)
        return tensor


class _Snapshot:
    """A whole model, and the values of its buffers and frozen parameters by name."""

    def __init__(self, model: nn.Module) -> None:
        self.buffers, self.frozen = _buffers(model), _frozen(model)
        trainable = {id(p) for p in model.parameters() if p.requires_grad}
        self.whole = Snapshot(reachable(model), without_values=trainable)
        self.values = {name: self._values(t) for name, t in (self.buffers | self.frozen).items()}

    def _values(self, tensor: Tensor) -> Tensor:
        kept = self.whole.values_of(tensor)
        return tensor.detach().clone() if kept is None else kept


class Buffers:
    """Moves a model's buffers to and from the vector.

    Args:
        rehearsal: Trains the model by one step for each item that is taken from it.
    """

    def __init__(self, model: nn.Module, rehearsal: Iterable[None]) -> None:
        self._model, self._told = model, set[str]()
        self._modules = dict(model.named_modules(remove_duplicate=False))
        self._fresh = fresh = _Snapshot(model)
        sizes = [{name: t.numel() for name, t in _buffers(model).items()} for _ in rehearsal]
        self._trained = trained = _Snapshot(model)
        steady = [
            name
            for name in fresh.buffers | trained.buffers
            if name in trained.buffers and len({one[name] for one in sizes if name in one}) == 1
        ]
        found = (_slot(names, fresh, trained) for names in _sharing(steady, fresh, trained))
        self._slots = [slot for slot in found if slot]
        dropped = (t.numel() for name, t in fresh.buffers.items() if name not in trained.buffers)
        self._flagged = any(slot.late for slot in self._slots) or any(dropped)
        self._moving = [
            _Slot((name,), fresh.values[name])
            for name in fresh.frozen
            if _changed_in_place(fresh.values[name], trained.values.get(name))
        ]
        if not self._flagged:  # Then it is never gone back to, and it may be large.
            self._trained = fresh
        parts = [slot.start for slot in self._slots] + [np.zeros(int(self._flagged))]
        self._buffers_end = sum(map(len, parts))
        self.initial: Vector = np.concatenate(parts + [slot.start for slot in self._moving])

    def fits(self, vector: Vector) -> bool:
        """Return whether the vector is one of this model's. Older runs stored no frozen part."""
        return vector.shape in (self.initial.shape, (self._buffers_end,))

    @torch.no_grad()
    def write(self, vector: Vector) -> None:
        """Give the model the vector's values, and undo all else that its last use did to it."""
        base = self._base(vector)
        base.whole.restore()
        wanted = {name: base.values[name] for name in base.buffers}
        for slot, place in self._places(vector):
            if base is self._trained or not slot.late:
                wanted |= dict.fromkeys(slot.names, slot.decode(vector[place]))
        # Writing in place keeps the views and other references that the model has to a tensor.
        tensors, written = base.buffers | base.frozen, set[int]()
        for name, values in wanted.items():
            tensor = tensors[name]
            if id(tensor) not in written and _is_writable(tensor) and same_form(tensor, values):
                written.add(id(tensor.copy_(values)))
        copies: dict[int, Tensor] = {}
        for name, tensor in base.buffers.items():
            if tensor.grad_fn or not same(tensor, wanted[name]):
                tensor = copies.setdefault(id(wanted[name]), wanted[name].clone())
            path, _, key = name.rpartition(".")
            self._modules[path]._buffers[key] = tensor

    def read(self, received: Vector) -> Vector:
        """Return the vector of the model, which has trained since it was given `received`."""
        vector, tensors = received.copy(), _frozen(self._model) | _buffers(self._model)
        left_out = _buffers(self._model)
        for slot, place in self._places(vector):
            tensor = tensors.get(slot.names[0])
            if tensor is not None and count_numbers(tensor) == count_numbers(slot.first):
                vector[place] = slot.encode(tensor)
                for name in slot.names:
                    if left_out.get(name) is tensor:
                        del left_out[name]
        if self._flagged:
            vector[self._buffers_end - 1] = 1
        before = self._base(received).values
        for name, tensor in left_out.items():
            if name not in self._told and not (name in before and same(tensor, before[name])):
                self._tell(name, "changes in training, but not in a way that can be averaged")
        return vector

    def frozen_but_changed(self) -> list[str]:
        """Return the names of frozen parameters that have changed, and are not in the vector."""
        now, sent = dict(self._model.named_parameters()), {slot.names[0] for slot in self._moving}
        return [
            name
            for name in self._fresh.frozen
            if name in now and name not in sent and _moved(self._fresh.values[name], now[name])
        ]

    def made_finite(self, vector: Vector, received: Vector) -> Vector:
        """Return the vector with the received values in place of infinity and NaN."""
        for slot, place in self._places(vector):
            if slot.names[0] not in self._told and not np.isfinite(vector[place]).all():
                self._tell(slot.names[0], "gains infinite or NaN values, which are not averaged")
        return np.where(np.isfinite(vector), vector, received)

    def _base(self, vector: Vector) -> _Snapshot:
        return self._trained if self._flagged and vector[self._buffers_end - 1] else self._fresh

    def _places(self, vector: Vector) -> Iterator[tuple[_Slot, slice]]:
        moving = self._moving if len(vector) > self._buffers_end else []
        for start, slots in ((0, self._slots), (self._buffers_end, moving)):
            for slot in slots:
                yield slot, slice(start, start := start + len(slot.start))

    def _tell(self, name: str, what: str) -> None:
        self._told.add(name)
        # Plain torch would not average what the state_dict leaves out either.
        if name in self._model.state_dict():
            _log.warning(
                "Task.model's buffer %s %s. Such changes last only for a device's own training "
                "in one round.",
                name,
                what,
            )


def _buffers(model: nn.Module) -> dict[str, Tensor]:
    return {name: t for name, t in model.named_buffers(remove_duplicate=False) if not is_lazy(t)}


def _frozen(model: nn.Module) -> dict[str, Tensor]:
    return {name: p for name, p in model.named_parameters() if not (p.requires_grad or is_lazy(p))}


def _sharing(names: Iterable[str], fresh: _Snapshot, trained: _Snapshot) -> list[tuple[str, ...]]:
    """Group the names that are of one tensor both before training and after it."""
    groups: dict[tuple[int, int], list[str]] = {}
    for name in names:
        groups.setdefault((id(fresh.buffers.get(name)), id(trained.buffers[name])), []).append(name)
    return [tuple(group) for group in groups.values()]


def _is_writable(tensor: Tensor) -> bool:
    return is_dense(tensor) and not (tensor.is_inference() or tensor.grad_fn)


def _is_finite(tensor: Tensor) -> bool:
    return bool(to_numbers(tensor).isfinite().all())


def _moved(before: Tensor, after: Tensor) -> bool:
    """A layer that folds a change in and out again leaves rounding errors, which do not count."""
    if not (is_dense(before) and before.is_floating_point() and same_form(before, after)):
        return not same(before, after)
    slack = 8 * torch.finfo(before.dtype).eps
    return not (torch.equal(before, after) or torch.allclose(before, after, slack, slack, True))


def _changed_in_place(before: Tensor, after: Tensor | None) -> bool:
    if after is None or not (is_dense(before) and same_form(before, after)):
        return False
    return not same(before, after) and _is_finite(before)


def _slot(names: tuple[str, ...], fresh: _Snapshot, trained: _Snapshot) -> _Slot | None:
    """Return a buffer's slot, or None if it is quantised, or a large mask, graph or expansion."""
    before, after = fresh.values.get(names[0]), trained.values[names[0]]
    if not has_numbers(after):
        return None
    if before is None or count_numbers(before) != count_numbers(after):
        return _Slot(names, after, late=True, unbounded=not _is_finite(after))
    large_constant = after.numel() > _SMALL and same(before, after)
    if large_constant and not (is_dense(trained.buffers[names[0]]) and _is_finite(after)):
        return None
    first = before if same_form(before, after) else from_numbers(to_numbers(before).numpy(), after)
    return _Slot(names, first, unbounded=not _is_finite(first))
