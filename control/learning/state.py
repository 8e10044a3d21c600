"""A model as plain vectors."""

from .trainer import ModelState

__all__ = ["ModelState"]
