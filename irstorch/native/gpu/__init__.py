"""The Triton kernels. Only these modules import Triton, and they are loaded when a GPU first needs them."""
