"""Leading singular vectors, at any rank."""

import torch
from torch import Tensor

from . import linalg
from .acceleration import accelerated
from .dtypes import to_real


@accelerated
def row_space(matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The leading squared singular values and right vectors of ``[B, m, n]``, zero past the rank."""
    found = min(count, *matrix.shape[1:])
    if matrix.shape[-2] < matrix.shape[-1]:
        _, values, vectors = linalg.leading_singular(matrix, found)
    else:
        values, vectors = linalg.leading_eigen(linalg.gram(matrix), found)
    vectors = (vectors * live(values)[..., None, :]).to(matrix.dtype)
    return padded(values.to(to_real(matrix.dtype)), count), padded(vectors, count)


def live(values: Tensor) -> Tensor:
    """Which of these descending squared singular values are more than rounding."""
    # Single-precision steering vectors leave modes about 120 dB below the strongest that are not there.
    return values > linalg.negligible(values, 1e-11)


def padded(x: Tensor, count: int, value: float = 0) -> Tensor:
    """Filled up to ``count`` entries along the last axis."""
    return x if count == x.shape[-1] else torch.nn.functional.pad(x, (0, count - x.shape[-1]), value=value)
