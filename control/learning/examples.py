"""One view of a user's data, whether it came as a torch Dataset or as a pair of tensors."""

from collections.abc import Callable, Iterator, Mapping, MutableMapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset, Subset, TensorDataset, default_collate

from ..errors import InputError
from .labels import as_labels

_GATHERED_VALUES = 1 << 17
_TARGETS = ("labels", "label", "targets", "target", "y")

Data: TypeAlias = Dataset[Any] | tuple[Tensor, Tensor]
Collate: TypeAlias = Callable[[list[Any]], Any]
Change: TypeAlias = Callable[[Any, Tensor], tuple[Any, Tensor]]


@dataclass(frozen=True)
class Keywords:
    """The inputs of a batch that came as a dict, which had its targets under `key`."""

    inputs: dict[str, Any]
    key: str
    batch: Mapping[str, Any]

    def joined(self, targets: Tensor) -> Mapping[str, Any]:
        """Return the batch in the user's own type, with these inputs and targets."""
        batch = self.batch if isinstance(self.batch, MutableMapping) else {}
        batch.update({**self.inputs, self.key: targets})
        return batch


class Examples:
    """Labelled examples that can be read in batches.

    Args:
        name: Says whose they are in errors.
        classes: The targets are class labels. Otherwise they are any, and stay as they are.
        collate: Makes a batch of some items, in place of torch's default.

    Attributes:
        dataset: Gives the items one by one.
        tensors: The inputs and the targets, if batches are just rows of them.
    """

    def __init__(
        self, data: Data, name: str, classes: bool = True, collate: Collate | None = None
    ) -> None:
        self.name, self._classes, self._collate = name, classes, collate
        self.dataset: Any = data
        parts: Any = data.tensors if type(data) is TensorDataset else data
        self.tensors: tuple[Tensor, Tensor] | None = None
        if _is_pair(parts) and all(_is_array(part) for part in parts):
            inputs, labels = (_as_tensor(part, name) for part in parts)
            if inputs.ndim == 0 or inputs.shape[:1] != labels.shape[:1]:
                raise InputError(
                    f"{name} has inputs of shape {tuple(inputs.shape)} and labels of shape "
                    f"{tuple(labels.shape)}; expected one label for each input."
                )
            self.size = len(inputs)
            if self.size and collate is None:
                self.tensors = inputs, self._targets(labels)
            self.dataset = TensorDataset(*(self.tensors or (inputs, labels)))
            if inputs.is_floating_point() and not inputs.sum(dtype=torch.float64).isfinite():
                raise InputError(f"{name} has NaN or infinite inputs.")
        elif isinstance(data, IterableDataset | str) or not (
            hasattr(data, "__len__") and hasattr(data, "__getitem__")
        ):
            raise InputError(
                f"{name} is a {type(data).__name__}; expected a pair of tensors (inputs, labels), "
                "or a Dataset with __len__ and __getitem__. For a DataLoader, pass its .dataset."
            )
        else:
            self.size = len(data)
        if self.size == 0:
            raise InputError(f"{name} is empty.")

    def batches(self, groups: Sequence[Tensor]) -> Iterator[tuple[Any, Tensor]]:
        """Yield (inputs, labels) for each group of indices. Class numbers are int64."""
        if self.tensors is None:
            return (self.collated(self._items(group.tolist())) for group in groups)
        return _gathered(self.tensors, groups)

    def cycled(self, size: int) -> "Examples":
        """Return this many examples, going round these as often as it takes."""
        return View(self, torch.arange(size) % self.size)

    def count_in(self, others: Sequence["Examples"]) -> int:
        """Return how many of these inputs the others hold too, as far as all came as tensors."""
        own = self._contents()
        wanted = set(own)
        found = {one for other in others for one in other._contents() if one in wanted}
        return sum(one in found for one in own)

    def _contents(self) -> list[int]:
        if self.tensors is None:
            return []
        rows = self.tensors[0].reshape(self.size, -1).contiguous().view(torch.uint8).numpy()
        return [hash(row.tobytes()) for row in rows]

    def _items(self, indices: list[int]) -> list[Any]:
        with self._batching():
            return [self.dataset[index] for index in indices]

    @contextmanager
    def _batching(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise InputError(f"Cannot make a batch from {self.name}: {error!r}") from error

    def collated(self, items: list[Any]) -> tuple[Any, Tensor]:
        """Return some of `dataset`'s items as a batch of (inputs, targets)."""
        with self._batching():
            batch = (self._collate or default_collate)(items)
        if isinstance(batch, Mapping) and (key := next((k for k in _TARGETS if k in batch), None)):
            inputs = {name: value for name, value in batch.items() if name != key}
            return Keywords(inputs, key, batch), self._targets(batch[key])
        if not (_is_pair(batch) and (self._collate or all(map(_is_pair, items)))):
            what = f"Each item of {self.name}" if self._collate is None else "Task.collate's batch"
            raise InputError(
                f"{what} must be a pair (input, label), or a dict with one of the keys "
                f"{', '.join(_TARGETS)}. Task.collate can make such a batch from any items."
            )
        return batch[0], self._targets(batch[1])

    def _targets(self, labels: Any) -> Tensor:
        if self._classes:
            return as_labels(labels, self.name)
        if not isinstance(labels, Tensor):
            raise InputError(f"Each target of {self.name} must be a number or a tensor.")
        if not labels.isfinite().all():
            raise InputError(f"{self.name} has NaN or infinite targets.")
        return labels


class View(Examples):
    """Some rows of other examples, with a change to each batch of (inputs, labels)."""

    def __init__(
        self,
        whole: Examples,
        rows: Tensor,
        change: Change = lambda *batch: batch,
    ) -> None:
        self.name, self.size, self.tensors = whole.name, len(rows), None
        self._whole, self._rows, self._change = whole, rows, change
        self.dataset = Subset(whole.dataset, rows.tolist())

    def collated(self, items: list[Any]) -> tuple[Any, Tensor]:
        """See `Examples.collated`."""
        return self._change(*self._whole.collated(items))

    def batches(self, groups: Sequence[Tensor]) -> Iterator[tuple[Any, Tensor]]:
        """See `Examples.batches`."""
        batches = self._whole.batches([self._rows[group] for group in groups])
        return (self._change(*batch) for batch in batches)


def _gathered(
    tensors: tuple[Tensor, Tensor], groups: Sequence[Tensor]
) -> Iterator[tuple[Any, Tensor]]:
    """Gather many small batches in one call, as the call costs more than the copy."""
    size = max(1, len(groups[0]) * tensors[0][0].numel()) if groups else 1
    step = max(1, _GATHERED_VALUES // size)
    for first in range(0, len(groups), step):
        some = list(groups[first : first + step])
        rows, sizes = torch.cat(some), [len(group) for group in some]
        inputs, labels = (
            part.index_select(0, rows).unsafe_split_with_sizes(sizes) for part in tensors
        )
        yield from zip(inputs, labels, strict=True)


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2


def _is_array(value: Any) -> bool:
    return isinstance(value, Tensor | np.ndarray)


def _as_tensor(array: Any, name: str) -> Tensor:
    if isinstance(array, Tensor):
        return array.detach().cpu()
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} holds values of type {array.dtype}; expected numbers.")
    return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))
