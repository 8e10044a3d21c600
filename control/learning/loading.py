"""The DataLoader that a task's own `train` is given."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Sampler

from .examples import Change, Examples, Keywords


class _Batches(Sampler[list[int]]):
    """Each pass draws the batches that built-in training would have."""

    def __init__(self, draw: Callable[[], list[Tensor]], count: int) -> None:
        self._draw, self._count = draw, count

    def __iter__(self) -> Iterator[list[int]]:
        return (group.tolist() for group in self._draw())

    def __len__(self) -> int:
        return self._count


def batched(order: Tensor, size: int) -> list[Tensor]:
    """Cut indices into batches. A last batch of one joins its neighbour, for batch norm."""
    groups = list(order.split(size))
    if len(groups[-1]) == 1 < len(groups[0]):
        groups[-2:] = [torch.cat(groups[-2:])]
    return groups


def loader_of(
    examples: Examples, size: int, draw: Callable[[], list[Tensor]], prepare: Change
) -> DataLoader[Any]:
    """Return a loader whose batches pass through `prepare`, even if a library rebuilds it."""

    def collate(items: list[Any]) -> Any:
        inputs, targets = prepare(*examples.collated(items))
        return inputs.joined(targets) if isinstance(inputs, Keywords) else (inputs, targets)

    loader = DataLoader(
        examples.dataset,
        batch_sampler=_Batches(draw, len(batched(torch.arange(examples.size), size))),
        collate_fn=collate,
        # Without a generator of its own, each pass would take a number from dropout's.
        generator=torch.Generator().manual_seed(torch.initial_seed() + 1),
    )
    object.__setattr__(loader, "batch_size", size)  # A batch sampler leaves it None.
    return loader
