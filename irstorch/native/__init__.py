"""The C++ and Triton kernels, and all that ties them to the PyTorch code which they accelerate.

A function that has a kernel is marked ``@accelerated``. Importing this package attaches the kernels.
"""

from . import gpu_kernels, search_kernels, stage_kernels
from .self_check import guard_kernels

__all__ = ["gpu_kernels", "guard_kernels", "search_kernels", "stage_kernels"]
