"""Making a user's model, and telling it from another computer's."""

import copy
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import update_wrapper
from types import CellType, FunctionType
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import UninitializedBuffer, is_lazy

from ..errors import InputError
from .reaching import reachable
from .task import Task
from .tensors import is_dense, to_numbers


def build(task: Task) -> nn.Module:
    """Return a model of the task's, on the CPU, that shares nothing with the caller's."""
    with blamed("Task.model() fails"):
        model: object = task.model()
    if not isinstance(model, nn.Module):
        raise InputError(f"Task.model() returned a {type(model).__name__}, not a torch.nn.Module.")
    # A copy keeps a pretrained model of the caller's unchanged. torch cannot copy a model that
    # stores computed tensors, as the older weight_norm does.
    with suppress(RuntimeError, TypeError):
        model = _copy_of(model)
    # A copy of a TorchScript model would send its gradients to the original.
    for parameter in model.parameters():
        if not is_lazy(parameter) and parameter.grad_fn:
            parameter.detach_().requires_grad_()
    return model.cpu()


def layers(model: nn.Module) -> str:
    """Return a checksum of the layers' kinds and shapes, and then their names."""
    names = [type(one).__name__ for one in model.modules() if not any(True for _ in one.children())]
    shapes = [(tuple(p.shape), p.requires_grad) for p in model.parameters() if not is_lazy(p)]
    return f"{zlib.crc32(repr((names, shapes)).encode()):08x} ({' '.join(names):.60})"


def frozen_sum(model: nn.Module) -> float:
    """Return a sum that tells frozen parameters apart, but not one processor from another."""
    frozen = (p for p in model.parameters() if not (p.requires_grad or is_lazy(p)))
    parts = (to_numbers(p.flatten()[:4096]).nan_to_num(0, 0, 0) for p in frozen if is_dense(p))
    return sum(float(part @ torch.arange(len(part), dtype=part.dtype).cos()) for part in parts)


def _lazy_like(buffer: Tensor) -> Tensor:
    lazy = UninitializedBuffer()
    lazy.data = torch.empty(0, dtype=buffer.dtype)
    return lazy


def _awkward_copies(model: nn.Module) -> dict[int, Any]:
    """Return copies of the buffers that `deepcopy` fails on, by the originals' ids."""
    return {
        id(buffer): _lazy_like(buffer) if is_lazy(buffer) else buffer.clone()
        for buffer in model.buffers()
        if is_lazy(buffer) or buffer.layout != torch.strided
    }


def _content(cell: CellType) -> object:
    with suppress(ValueError):
        return cell.cell_contents
    return None


def _copy_of(model: nn.Module) -> nn.Module:
    """Return a deep copy, with what `deepcopy` leaves out or leaves tied to the original.

    That is the attributes and hooks of parameters, and functions that refer to the model's parts.
    """
    things, memo = reachable(model), _awkward_copies(model)
    parts = {id(thing) for thing in things if not isinstance(thing, FunctionType)}
    unfilled: list[tuple[CellType, object]] = []
    for function in (one for one in things if isinstance(one, FunctionType) and one.__closure__):
        cells = list(function.__closure__ or ())
        for place, cell in enumerate(cells):
            if id(content := _content(cell)) in parts:
                cells[place] = CellType()
                unfilled.append((cells[place], content))
        code, names, defaults = function.__code__, function.__globals__, function.__defaults__
        memo[id(function)] = made = FunctionType(code, names, None, defaults, tuple(cells))
        made.__kwdefaults__ = function.__kwdefaults__
        update_wrapper(made, function)
    copied = copy.deepcopy(model, memo)
    for cell, content in unfilled:
        cell.cell_contents = copy.deepcopy(content, memo)
    for parameter in (one for one in model.parameters() if id(one) in memo and not is_lazy(one)):
        vars(memo[id(parameter)]).update(copy.deepcopy(vars(parameter), memo))
        for hook in (parameter._backward_hooks or {}).values():
            memo[id(parameter)].register_hook(copy.deepcopy(hook, memo))
        for hook in (parameter._post_accumulate_grad_hooks or {}).values():
            memo[id(parameter)].register_post_accumulate_grad_hook(copy.deepcopy(hook, memo))
    return copied


@contextmanager
def blamed(what: str) -> Iterator[None]:
    """Report an exception in a user's code as bad input."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{what}: {error}") from error
