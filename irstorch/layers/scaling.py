"""Input normalisation, which brings channel gains near 1e-7 to the scale that a network expects."""

import torch
from torch import Tensor, nn

_MOMENTUM = 0.02  # about fifty batches, which follows the inputs while the probes are still being learned
_LEAST_SPREAD = 1e-2  # of a feature's mean, so that one which was constant in training stays finite


class Standardize(nn.Module):
    """Standardises each feature as ``(x - mean) / std``, with running estimates over all other axes.

    Unlike batch normalisation, it uses the running estimates in training too. So it accepts inputs of any
    scale and a batch of one, and a sample depends on the rest of its batch only through those estimates. They
    are updated only in training mode with gradients enabled.

    Args:
        features: The size of the last axis.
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
        """Return the standardised features, in the same shape.

        Args:
            features: ``[..., features]`` real values.
        """
        if self.training and torch.is_grad_enabled() and features.numel():
            rows = features.detach().reshape(-1, features.shape[-1])
            share = (self.batches.add_(1).reciprocal()).clamp_min(_MOMENTUM)
            self.mean.lerp_(rows.mean(0), share)
            self.square.lerp_(rows.square().mean(0), share)
        variance = (self.square - self.mean.square()).maximum(_LEAST_SPREAD**2 * self.square)
        return (features - self.mean) * (variance + torch.finfo(variance.dtype).tiny).rsqrt()


def as_real(values: Tensor, start: int = -1) -> Tensor:
    """Flatten complex values into real features, with real and imaginary parts interleaved.

    Args:
        values: A complex tensor.
        start: The first of the trailing axes that are merged into one.

    Returns:
        A real tensor with the axes before ``start``, and a last axis twice the size of the merged ones.
    """
    return torch.view_as_real(values.resolve_conj()).flatten(start % values.ndim)


def as_complex(features: Tensor, *shape: int) -> Tensor:
    """Convert real features to complex values. It is the inverse of :func:`as_real`.

    Args:
        features: ``[..., 2 * prod(shape)]`` interleaved real and imaginary parts.
        *shape: The axes that replace the last one. One of them may be -1.

    Returns:
        ``[..., *shape]`` complex values.
    """
    return torch.view_as_complex(features.unflatten(-1, (*shape, 2)).contiguous())
