"""Permutation-equivariant layers, whose weights serve any number of users or IRS elements."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import silu


def mlp(*widths: int) -> nn.Sequential:
    """Build a multilayer perceptron, with a ReLU after every linear layer, including the last.

    It uses He initialisation, under which a deep stack keeps the scale of its input.

    Args:
        *widths: The number of input features, and then the width of each layer.

    Returns:
        A module that maps ``[..., widths[0]]`` to ``[..., widths[-1]]``.
    """
    layers = [nn.Linear(*sizes) for sizes in pairwise(widths)]
    for layer in layers:
        nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")
        nn.init.zeros_(layer.bias)
    return nn.Sequential(*(x for layer in layers for x in (layer, nn.ReLU())))


def mean_of_others(features: Tensor) -> Tensor:
    """Return the mean of the other users' features for each user, as ``[B, U, ...]``.

    Args:
        features: ``[B, U, ...]`` features. With one user, the result is zero.
    """
    return (features.sum(1, keepdim=True) - features) / max(1, features.shape[1] - 1)


class UserLayer(nn.Module):
    """Applies a residual layer that is permutation-equivariant in the users.

        y = x + MLP(n, mean of the other users' n),    n = LayerNorm(x)

    Args:
        width: The number of features of each user, at the input and at the output.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm, self.hidden = nn.LayerNorm(width), nn.Linear(2 * width, width)
        self.out = nn.Linear(width, width)

    def forward(self, features: Tensor) -> Tensor:
        """Return the updated ``[B, U, width]`` features.

        Args:
            features: ``[B, U, width]`` real features, for any number of users.
        """
        own = self.norm(features)
        return features + self.out(silu(self.hidden(torch.cat([own, mean_of_others(own)], -1))))


class ElementLayer(nn.Module):
    """Applies a layer that is permutation-equivariant in the users and in the IRS elements.

    One linear layer with a ReLU gives four sets of features. The first is kept for this user and element, the
    second is averaged over all elements, the third over the other users, and the last over both.

    Args:
        inputs: The number of input features of each user and element.
        width: The size of each of the four sets.
    """

    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.linear = nn.Linear(inputs, 4 * width)

    def forward(self, features: Tensor) -> Tensor:
        """Return the ``[B, U, M, 4 * width]`` output features.

        Args:
            features: ``[B, U, M, inputs]`` real features, for any number of users and elements.
        """
        local, wide, others, others_wide = self.linear(features).relu().chunk(4, -1)
        wide, others_wide = wide.mean(2, keepdim=True), mean_of_others(others_wide.mean(2, keepdim=True))
        return torch.cat(torch.broadcast_tensors(local, wide, mean_of_others(others), others_wide), -1)


class AcrossUsers(nn.Module):
    """``[B, U, inputs]`` to ``[B, U, outputs]`` between -1 and 1, equivariant in the users; zero at first."""

    def __init__(self, inputs: int, hidden: int, outputs: int) -> None:
        super().__init__()
        self.own, self.mixed = nn.Linear(inputs, hidden), nn.Linear(3 * hidden, hidden)
        self.out = nn.Linear(hidden, outputs)
        nn.init.zeros_(self.out.weight)
        nn.init.zeros_(self.out.bias)

    def forward(self, features: Tensor) -> Tensor:
        own = silu(self.own(features.to(self.out.bias.dtype)))
        summaries = (x.expand_as(own) for x in (own.mean(1, keepdim=True), own.amax(1, keepdim=True)))
        mixed = silu(self.mixed(torch.cat([own, *summaries], 2)))
        return (self.out(mixed) / 2).tanh().to(features.dtype)
