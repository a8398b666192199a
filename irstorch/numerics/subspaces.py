"""Leading singular vectors, at any rank."""

import torch
from torch import Tensor

from . import linalg, native

# Past this many rows and columns, an eigensolver is quicker than the kernel's rotations.
_MOST_ROTATED = 16


def row_space(matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The leading squared singular values and right vectors of ``[B, m, n]``, zero past the rank."""
    samples, rows, columns = matrix.shape
    if count and min(rows, columns) <= _MOST_ROTATED:
        given = native.given(samples, rows * columns, rows, columns, count)
        if own := native.call(
            "row_space", given, [matrix], [native.real(count), native.complex_(columns, count)]
        ):
            return own[0], own[1]
    found = min(count, rows, columns)
    if matrix.shape[-2] < matrix.shape[-1]:
        _, values, vectors = linalg.leading_singular(matrix, found)
    else:
        values, vectors = linalg.leading_eigen(linalg.gram(matrix), found)
    vectors = (vectors * live(values)[..., None, :]).to(matrix.dtype)
    return padded(values.to(matrix.dtype.to_real()), count), padded(vectors, count)


def live(values: Tensor) -> Tensor:
    """Which of these descending squared singular values are more than rounding."""
    # Single-precision steering vectors leave modes about 120 dB below the strongest that are not there.
    return values > linalg.negligible(values, 1e-11)


def padded(x: Tensor, count: int) -> Tensor:
    """With zeros up to ``count`` along the last axis."""
    return torch.nn.functional.pad(x, (0, count - x.shape[-1]))
