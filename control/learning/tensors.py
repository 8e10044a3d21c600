"""Torch tensors of any type and layout as real numbers, and back."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

_SPARSE = (torch.sparse_coo, torch.sparse_csr, torch.sparse_csc)


def has_numbers(tensor: Tensor) -> bool:
    """Return whether `to_numbers` and `from_numbers` take this kind of tensor."""
    return tensor.layout in (torch.strided, *_SPARSE) and not tensor.is_quantized


def to_numbers(tensor: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
    """Return every entry in one row, a complex one as its real and its imaginary part."""
    dense = tensor.detach().to_dense()
    parts = torch.view_as_real(dense.resolve_conj()) if dense.is_complex() else dense
    return parts.flatten().to(dtype)


def count_numbers(tensor: Tensor) -> int:
    """Return the length of `to_numbers(tensor)`."""
    return tensor.numel() * (2 if tensor.is_complex() else 1)


def from_numbers(numbers: NDArray[np.floating], like: Tensor) -> Tensor:
    """Return a new tensor of the shape, type and layout of `like`. Integers are rounded."""
    values = torch.from_numpy(numbers.copy())
    if like.is_complex():
        values = torch.complex(values[0::2], values[1::2])
    elif not like.is_floating_point():
        values = values.round()
    dense = values.to(like.dtype).view(like.shape)
    if like.layout == torch.strided:
        return dense
    return dense.to_sparse(layout=like.layout, dense_dim=like.dense_dim())


def same_form(first: Tensor, second: Tensor) -> bool:
    """Return whether two tensors have one shape, type and layout."""
    return (first.shape, first.dtype, first.layout) == (second.shape, second.dtype, second.layout)


def same(first: Tensor, second: Tensor) -> bool:
    """Return whether two tensors have one form and equal entries, where NaN equals NaN."""
    if not same_form(first, second):
        return False
    if first.layout != torch.strided:
        first, second = (one.detach().to_sparse().coalesce() for one in (first, second))
        return same(first.indices(), second.indices()) and same(first.values(), second.values())
    if not (first.is_floating_point() or first.is_complex()):
        return torch.equal(first, second)
    return np.array_equal(to_numbers(first), to_numbers(second), equal_nan=True)


def is_dense(tensor: Tensor) -> bool:
    """Return whether each entry is a plain number with memory of its own."""
    if tensor.layout != torch.strided or tensor.is_quantized:
        return False
    return all(step or n < 2 for n, step in zip(tensor.shape, tensor.stride(), strict=True))
