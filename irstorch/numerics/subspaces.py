"""Leading singular vectors, at any rank."""

from torch import Tensor
from torch.nn.functional import pad

from . import linalg
from .acceleration import accelerated
from .dtypes import to_real
from .linalg import leading_eigen, negligible


@accelerated
def row_space(matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The leading squared singular values and right vectors of ``[B, m, n]``, zero past the rank."""
    found = min(count, *matrix.shape[1:])
    if matrix.shape[-2] < matrix.shape[-1]:
        _, values, vectors = linalg.leading_singular(matrix, found)
    else:
        values, vectors = leading_eigen(linalg.gram(matrix), found)
    vectors = (vectors * live(values)[..., None, :]).to(matrix.dtype)
    return padded(values.to(to_real(matrix.dtype)), count), padded(vectors, count)


def live(values: Tensor) -> Tensor:
    """Which of these descending squared singular values are more than rounding."""
    # Single-precision steering vectors leave modes about 120 dB below the strongest that are not there.
    return values > negligible(values, 1e-11)


def padded(x: Tensor, count: int, value: float = 0) -> Tensor:
    """Filled up to ``count`` entries along the last axis."""
    return x if count == x.shape[-1] else pad(x, (0, count - x.shape[-1]), value=value)
