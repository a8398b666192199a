"""``dtype.to_real()`` and ``dtype.to_complex()``, in a form that ``torch.compile`` can trace."""

import torch
from torch import Tensor

_REAL = {torch.complex32: torch.float16, torch.complex64: torch.float32, torch.complex128: torch.float64}
_COMPLEX = {real: kind for kind, real in _REAL.items()} | {torch.bfloat16: torch.complex64}


def to_real(dtype: torch.dtype) -> torch.dtype:
    return _REAL.get(dtype, dtype)


def to_complex(dtype: torch.dtype) -> torch.dtype:
    return _COMPLEX.get(dtype, dtype)


def as_complex_type(values: Tensor) -> Tensor:
    """Return the values as complex numbers of at least single precision."""
    return values.to(torch.promote_types(values.dtype, torch.complex64))
