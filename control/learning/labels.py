"""Class labels as cross entropy takes them: one each, one for each word, soft or ignored."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError

_FORMS = (
    "Each label must be one whole number, for an example or for each of its words, or else "
    "floating-point probabilities of the scores' shape."
)


def are_class_numbers(labels: Any) -> bool:
    """Return whether a batch has one whole number for each example."""
    if not isinstance(labels, Tensor) or labels.numel() != len(labels) or labels.is_complex():
        return False
    return bool((labels.long() == labels).all())


def as_labels(labels: Any, name: str) -> Tensor:
    """Return class numbers as int64, and probabilities as they are. Refuse anything else."""
    if are_class_numbers(labels):
        return torch.flatten(labels.long())
    if isinstance(labels, Tensor) and labels.ndim > 1 and not labels.is_complex():
        if not labels.is_floating_point():
            return labels.long()
        if labels.min() >= 0 and (labels.sum(1) - 1).abs().max() < 0.02:
            return labels
    raise InputError(
        f"Each label of {name} must be one whole number: the class, from 0. "
        "For other targets, give the task a loss that takes them, such as mse_loss. "
        "Cross entropy also takes an integer for each word, or probabilities that sum to 1."
    )


def _main_head(outputs: Any) -> Any:
    """Return the scores among a model's outputs: its logits, or the first of some alike heads."""
    if isinstance(outputs, Mapping):
        return outputs.get("logits", outputs)
    if type(outputs) in (tuple, list) and len({getattr(one, "shape", 0) for one in outputs}) == 1:
        return outputs[0]
    return getattr(outputs, "logits", outputs)


def ignored_by(loss: object) -> int:
    """Return the label that a loss leaves out, which is -100 unless it says otherwise."""
    named = getattr(loss, "keywords", {}).get("ignore_index", -100)
    return int(getattr(loss, "ignore_index", named))


@dataclass(frozen=True)
class Classes:
    """How a model's outputs and the labels go together.

    Attributes:
        axis: Of the classes in the scores. Torch's losses have it at 1, language models last.
        axes: How many the scores have.
        ignored: The label that stands for none.
    """

    count: int
    axis: int
    axes: int
    ignored: int

    @classmethod
    def of(cls, outputs: Any, labels: Tensor, ignored: int) -> "Classes":
        """Return the classes of a model that gives these outputs for a batch, or refuse it."""
        scores = _main_head(outputs)
        if isinstance(scores, Tensor) and scores.ndim > 1:
            for axis in (1, -1):
                shape = scores.movedim(axis, 1).shape
                fitting = shape if labels.is_floating_point() else (shape[0], *shape[2:])
                if shape[1] > 1 and labels.shape == fitting:
                    return cls(shape[1], axis, scores.ndim, ignored)
        found = tuple(scores.shape) if isinstance(scores, Tensor) else type(scores).__name__
        if labels.ndim > 1:
            raise InputError(
                f"Task.model's scores, {found}, do not fit labels of shape {tuple(labels.shape)}. "
                + _FORMS
            )
        raise InputError(
            "Task.model must return scores of shape (batch, classes), with at least two "
            f"classes. For a batch of {len(labels)} it returned {found}."
        )

    def scores(self, outputs: Any) -> Any:
        """Return a model's scores as torch's losses take them."""
        scores = _main_head(outputs)
        return scores if self.axis == 1 else scores.movedim(self.axis, 1)

    def check(self, labels: Tensor, name: str) -> None:
        """Refuse labels for which the model has no output."""
        is_soft = labels.is_floating_point()
        if labels.ndim + (not is_soft) != self.axes or (is_soft and labels.shape[1] != self.count):
            raise InputError(
                f"{name} has labels of shape {tuple(labels.shape)}, for {self.count} classes and "
                f"scores with {self.axes} axes. {_FORMS}"
            )
        if is_soft or not len(used := labels[labels != self.ignored]):
            return
        for label in map(int, used.aminmax()):
            if not 0 <= label < self.count:
                raise InputError(
                    f"{name} has the label {label}, but the model gives {self.count} scores, "
                    f"so labels must be 0 to {self.count - 1}."
                    + " To ignore it, use -100 or the loss's ignore_index."
                    * (label < 0)
                )

    def flipped(self, labels: Tensor) -> Tensor:
        """Return each class y as count - 1 - y."""
        if labels.is_floating_point():
            return labels.flip(1)
        return torch.where(labels == self.ignored, labels, self.count - 1 - labels)

    def correct(self, outputs: Any, labels: Tensor) -> list[float]:
        """Return how many labels the outputs get right, and how many there are."""
        chosen = self.scores(outputs).argmax(1)
        if labels.is_floating_point():
            return [float((chosen == labels.argmax(1)).sum()), chosen.numel()]
        counted = labels != self.ignored
        return [float(((chosen == labels) & counted).sum()), float(counted.sum())]
