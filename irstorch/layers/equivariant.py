"""Layers whose outputs are reordered as their inputs are, so that one set of weights serves any number."""

from itertools import pairwise

import torch
from torch import Tensor, nn


def mlp(*widths: int) -> nn.Sequential:
    """Dense layers from ``widths[0]`` inputs on, each followed by a ReLU.

    They start from He's initialisation, under which a deep stack keeps the size of its input.
    """
    layers = [nn.Linear(*sizes) for sizes in pairwise(widths)]
    for layer in layers:
        nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")
        nn.init.zeros_(layer.bias)
    return nn.Sequential(*(x for layer in layers for x in (layer, nn.ReLU())))


def mean_of_others(features: Tensor) -> Tensor:
    """For each user of ``[B, U, ...]``, the mean over the other users; zero for a user who is alone."""
    return (features.sum(1, keepdim=True) - features) / max(1, features.shape[1] - 1)


class UserLayer(nn.Module):
    """``[B, U, width]`` to the same, equivariant in the users: ``x + MLP(x, mean of the others' x)``."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm, self.hidden = nn.LayerNorm(width), nn.Linear(2 * width, width)
        self.out = nn.Linear(width, width)

    def forward(self, features: Tensor) -> Tensor:
        own = self.norm(features)
        return features + self.out(nn.functional.silu(self.hidden(torch.cat([own, mean_of_others(own)], -1))))


class ElementLayer(nn.Module):
    """``[B, U, M, inputs]`` to ``[B, U, M, 4 * width]``, equivariant in the users and in the elements.

    One dense ReLU layer gives four sets of features. The first is kept for this user and element, the second
    is averaged over all elements, the third over the other users, and the last over both.
    """

    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.linear = nn.Linear(inputs, 4 * width)

    def forward(self, features: Tensor) -> Tensor:
        local, wide, others, others_wide = self.linear(features).relu().chunk(4, -1)
        wide, others_wide = wide.mean(2, keepdim=True), mean_of_others(others_wide.mean(2, keepdim=True))
        return torch.cat(torch.broadcast_tensors(local, wide, mean_of_others(others), others_wide), -1)
