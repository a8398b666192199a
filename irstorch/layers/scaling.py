"""Bringing channel gains, which lie near 1e-7, to the size that a network's layers expect."""

import torch
from torch import Tensor, nn

_MOMENTUM = 0.02  # about fifty batches, which follows the inputs while the probes are still being learned
_LEAST_SPREAD = 1e-2  # of a feature's mean, so that one which was constant in training stays finite


class Standardize(nn.Module):
    """``(x - mean) / std`` for each of the last axis's features, from running estimates over all other axes.

    Unlike batch normalisation it applies those estimates in training too, so it takes inputs of any size and
    a batch of one, and a sample never depends on the others in its batch. They move only in a training step:
    in training mode, with gradients on.
    """

    mean: Tensor
    square: Tensor
    batches: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(features))
        self.register_buffer("square", torch.ones(features))
        self.register_buffer("batches", torch.zeros(()))

    def forward(self, features: Tensor) -> Tensor:
        if self.training and torch.is_grad_enabled() and features.numel():
            rows = features.detach().reshape(-1, features.shape[-1])
            share = (self.batches.add_(1).reciprocal()).clamp_min(_MOMENTUM)
            self.mean.lerp_(rows.mean(0), share)
            self.square.lerp_(rows.square().mean(0), share)
        variance = (self.square - self.mean.square()).maximum(_LEAST_SPREAD**2 * self.square)
        return (features - self.mean) * (variance + torch.finfo(variance.dtype).tiny).rsqrt()


def as_real(values: Tensor, start: int = -1) -> Tensor:
    """Complex values as real features: the axes from ``start`` on become one, twice as long."""
    return torch.view_as_real(values.resolve_conj()).flatten(start % values.ndim)


def as_complex(features: Tensor, *shape: int) -> Tensor:
    """The inverse of :func:`as_real`: the last axis becomes complex values of this shape."""
    return torch.view_as_complex(features.unflatten(-1, (*shape, 2)).contiguous())
