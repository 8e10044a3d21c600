"""Computing on another torch device. A model goes there for each use, and rests on the CPU."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import InputError


def checked_device(name: str) -> torch.device | None:
    """Return the device that `learning.device` names, or None for the CPU."""
    if name == "cpu":
        return None
    try:
        torch.zeros(1, device=name).cpu()
    except Exception as error:  # Each backend has its own way to say that it is absent.
        cause = str(error).partition("\n")[0].partition(". ")[0].rstrip(".")
        raise InputError(
            f'learning.device is "{name}", which torch cannot use here: {cause}.'
        ) from None
    return torch.device(name)


def moved(value: Any, device: torch.device) -> Any:
    """Return a batch with its tensors on a device, however they are nested."""
    if isinstance(value, Tensor):
        return value.to(device)
    if isinstance(value, Mapping):
        return {key: moved(one, device) for key, one in value.items()}
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return type(value)(*(moved(one, device) for one in value))
    if isinstance(value, list | tuple):
        return type(value)(moved(one, device) for one in value)
    return value


@contextmanager
def placed(model: nn.Module, device: torch.device | None) -> Iterator[None]:
    """Keep a model on a device, whose own generator follows the CPU's."""
    if device is None:
        yield
        return
    state = torch.get_rng_state()
    torch.manual_seed(torch.initial_seed())
    torch.set_rng_state(state)
    try:
        model.to(device)
        yield
    finally:
        model.cpu()
