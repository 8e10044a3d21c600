"""The optimiser of a device's local training. Each round starts a fresh one, as in FedAvg."""

from collections.abc import Iterable
from typing import Protocol

import torch
from torch import Tensor

from ..config.learning import Learning


class Stepping(Protocol):
    """What a training loop asks of an optimiser."""

    def zero_grad(self) -> None: ...
    def step(self) -> object: ...


class PlainSgd:
    """SGD without `torch.optim`, whose first use imports for seconds."""

    def __init__(self, parameters: Iterable[Tensor], rate: float) -> None:
        self._parameters, self._rate = list(parameters), rate

    def zero_grad(self) -> None:
        for parameter in self._parameters:
            parameter.grad = None

    @torch.no_grad()
    def step(self) -> None:
        for parameter in self._parameters:
            if parameter.grad is not None:
                parameter.add_(parameter.grad, alpha=-self._rate)


def torch_optimiser(
    parameters: Iterable[Tensor], settings: Learning, rate: float
) -> torch.optim.Optimizer:
    """Return torch's optimiser for the settings, at this round's learning rate."""
    decay = settings.weight_decay
    if settings.optimizer == "sgd":
        return torch.optim.SGD(parameters, rate, settings.momentum, weight_decay=decay)
    kind = torch.optim.Adam if settings.optimizer == "adam" else torch.optim.AdamW
    return kind(parameters, rate, weight_decay=decay)
