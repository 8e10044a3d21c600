"""The paper's model, and its SGD written out by hand."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn


class Mlp(nn.Sequential):
    """One hidden layer of rectified units."""

    def __init__(self, inputs: int, hidden: int, classes: int) -> None:
        super().__init__(
            nn.Flatten(), nn.Linear(inputs, hidden), nn.ReLU(), nn.Linear(hidden, classes)
        )

    @torch.inference_mode()
    def descend(self, batches: Iterable[tuple[Tensor, Tensor]], learning_rate: float) -> None:
        """Take one SGD step on the mean cross entropy of each batch of (inputs, labels).

        At this size autograd's bookkeeping costs several times the arithmetic.
        """
        w1, b1, w2, b2 = (parameter.detach() for parameter in self.parameters())
        w1_t, w2_t = w1.T, w2.T
        one_hot = torch.eye(len(b2))
        ones = torch.ones(0)
        for inputs, labels in batches:
            x = inputs.flatten(1)
            if ones.shape != labels.shape:
                ones = torch.ones(labels.shape)
                step = -learning_rate / len(labels)
            hidden = torch.addmm(b1, x, w1_t).relu_()
            error = torch.addmm(b2, hidden, w2_t).softmax(1).sub_(one_hot.index_select(0, labels))
            hidden_error_t = error.mm(w2).mul_(hidden.sign()).t()
            error_t = error.t()
            w2.addmm_(error_t, hidden, alpha=step)
            b2.addmv_(error_t, ones, alpha=step)
            w1.addmm_(hidden_error_t, x, alpha=step)
            b1.addmv_(hidden_error_t, ones, alpha=step)
