"""Local training: the paper's task, or a user's own torch model and data."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .task import Task

__all__ = ["Task"]


def __getattr__(name: str) -> Any:
    # Checking a configuration imports this package, and must not wait for torch.
    if name in __all__:
        return getattr(import_module(".task", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
