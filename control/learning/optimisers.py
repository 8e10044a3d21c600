"""The optimiser of a device's local training. Each round starts a fresh one, as in FedAvg."""

from collections.abc import Iterable
from typing import Any, Protocol

import torch
from torch import Tensor

from ..config.learning import Learning
from ..errors import InputError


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


class _Proximal:
    """FedProx (Li et al., 2020): before each step, adds mu (w - w_global) to the gradient."""

    def __init__(self, parameters: list[Tensor], mu: float) -> None:
        self._pairs = [(parameter, parameter.detach().clone()) for parameter in parameters]
        self._mu = mu

    def __call__(
        self, _optimiser: object, arguments: tuple[Any, ...], named: dict[str, Any]
    ) -> tuple[tuple[Any, ...], dict[str, Any]]:
        closure = named.get("closure") or next(iter(arguments[1:]), None)
        if closure is None:
            self._add()
            return arguments, named

        def with_term() -> object:  # A closure makes the gradient only within the step.
            loss = closure()
            self._add()
            return loss

        return arguments[:1], {"closure": with_term}

    @torch.no_grad()
    def _add(self) -> None:
        for parameter, start in self._pairs:
            if parameter.requires_grad:
                # An infinite weight, as in a bias that is also a mask, has not moved.
                pull = self._mu * torch.where(start.isfinite(), parameter - start, 0)
                parameter.grad = pull if parameter.grad is None else pull + parameter.grad


def torch_optimiser(
    parameters: Iterable[Tensor], settings: Learning, rate: float
) -> torch.optim.Optimizer:
    """Return torch's optimiser for the settings, at this round's learning rate."""
    decay, trained = settings.weight_decay, list(parameters)
    optimiser: torch.optim.Optimizer
    if settings.optimizer == "sgd":
        optimiser = torch.optim.SGD(trained, rate, settings.momentum, weight_decay=decay)
    else:
        kind = torch.optim.Adam if settings.optimizer == "adam" else torch.optim.AdamW
        optimiser = kind(trained, rate, weight_decay=decay)
    if settings.proximal:
        optimiser.register_step_pre_hook(_Proximal(trained, settings.proximal))
    return optimiser


def check_gradients(parameters: list[Tensor], settings: Learning) -> None:
    """Refuse a model whose gradients, after a step, the optimiser cannot use."""
    gradients = [one.grad for one in parameters if one.grad is not None]
    if not gradients:
        raise InputError("Task.loss gives no gradient to any parameter of Task.model.")
    needs_dense = settings.weight_decay or settings.optimizer != "sgd"
    if needs_dense and any(one.is_sparse for one in gradients):
        setting = "weight_decay" if settings.optimizer == "sgd" else "optimizer"
        raise InputError(
            f"Task.model has sparse gradients, which do not go with this learning.{setting}. "
            "Make the embedding with sparse=False, or give the task its own train."
        )
