"""Calling the kernels in ``kernels/``, forwards and backwards."""

import ctypes
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..numerics import Shape, full_precision
from .backends import backend, library
from .guard import active, fit, serves

# A backward pass keeps the values of all its steps, so it takes smaller channels than MOST_VALUES.
_MOST_RECORDED = 1 << 20


class Output(NamedTuple):
    """One result of a kernel, by its shape without the batch axis. A ``constant`` one has no derivative."""

    shape: Shape
    dtype: torch.dtype
    constant: bool = False


def real(*shape: int) -> Output:
    return Output(shape, torch.float32)


def complex_(*shape: int, constant: bool = False) -> Output:
    return Output(shape, torch.complex64, constant)


class _Buffer(ctypes.Structure):
    _fields_ = (("data", ctypes.c_void_p), ("step", ctypes.c_int64), ("length", ctypes.c_int64))


class _Call(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int64) for name in ("samples", "threads")),
        ("parallel", ctypes.c_void_p),
        ("options", ctypes.POINTER(ctypes.c_double)),
        *((name, ctypes.POINTER(_Buffer)) for name in ("inputs", "outputs", "gradients")),
        *((name, ctypes.c_int64) for name in ("option_count", "input_count", "output_count")),
    )


class Given:
    """The options and the ``[B or 1, ...]`` constants that come before a call's own, laid out once.

    Attributes:
        values: About how many a kernel holds for one channel.
    """

    def __init__(
        self, samples: int, values: int, options: Sequence[float], tensors: Sequence[Tensor] = ()
    ) -> None:
        self.samples, self.values, self.options = samples, values, tuple(options)
        self.tensors = [x if _has_dense_rows(x) else _dense(x) for x in tensors]
        self.buffers = [_buffer(x, samples) for x in self.tensors]

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy has tensors of its own, which the buffers must point to."""
        return Given, (self.samples, self.values, self.options, self.tensors)


def without_channel(samples: int, size: int, *options: float) -> Given | None:
    """For a kernel that needs no channel, and that holds some ten matrices of up to ``size`` entries."""
    return Given(samples, 10 * size, options) if size > 0 and serves(10 * size) else None


def call(
    kernel: str,
    given: Given | None,
    inputs: Sequence[Tensor],
    outputs: Sequence[Output],
    options: Sequence[float] = (),
    reference: Callable[..., Sequence[Tensor]] | None = None,
    steps: int = 1,
) -> tuple[Tensor, ...] | None:
    """The kernel's results, or ``None`` where it does not serve.

    Args:
        inputs: Each ``[B, ...]``, or ``[1, ...]`` for all channels alike.
        reference: The same function of ``inputs`` in PyTorch, for a kernel that has a backward pass. Higher
            derivatives go through it.
        steps: How often the kernel repeats its work.
    """
    if given is None or not given.samples or not active() or not fit(*inputs):
        return None
    if not torch.is_grad_enabled() or not any(x.requires_grad for x in inputs):
        return _forward(kernel, given, inputs, outputs, options)
    if reference is None or given.values * steps > _MOST_RECORDED:
        return None
    inputs = [x.clone() if x.is_inference() else x for x in inputs]  # or they could not be kept
    return _Recorded.apply((kernel, given, outputs, options), reference, *inputs)


def first(results: tuple[Tensor, ...] | None) -> Tensor | None:
    return None if results is None else results[0]


class _Recorded(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, job: tuple[Any, ...], reference: Any, *inputs: Tensor) -> tuple[Tensor, ...]:
        kernel, given, outputs, options = ctx.job = job
        ctx.reference, ctx.library = reference, library()
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        results = _forward(kernel, given, inputs, outputs, options)
        ctx.mark_non_differentiable(*(x for x, spec in zip(results, outputs, strict=True) if spec.constant))
        return results

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        (kernel, given, _, options), wanted = ctx.job, ctx.needs_input_grad[2:]
        inputs = ctx.saved_tensors
        if torch.is_grad_enabled() or not fit(*(x for x in gradients if x is not None)):
            return None, None, *_through_reference(ctx.reference, inputs, wanted, gradients)
        each = [
            x.new_empty(given.samples, *x.shape[1:]) if needed else None
            for x, needed in zip(inputs, wanted, strict=True)
        ]
        seeds = [None if x is None else _dense(x) for x in gradients]
        _run(ctx.library, kernel, given, inputs, seeds, options, each)
        return (
            None,
            None,
            *(g if g is None else g.sum_to_size(x.shape) for g, x in zip(each, inputs, strict=True)),
        )


def _through_reference(
    reference: Any, inputs: Sequence[Tensor], wanted: Sequence[bool], gradients: Sequence[Tensor | None]
) -> list[Tensor | None]:
    higher = torch.is_grad_enabled()
    with torch.enable_grad(), backend("torch"), full_precision():
        own = [x.view_as(x) for x in inputs]  # so that an input which came from another counts once
        pairs = zip(reference(*own), gradients, strict=True)
        results, seeds = zip(*((y, g) for y, g in pairs if g is not None and y.requires_grad), strict=True)
        leaves = [x for x, needed in zip(own, wanted, strict=True) if needed]
        found = iter(torch.autograd.grad(results, leaves, seeds, create_graph=higher, allow_unused=True))
    return [next(found) if needed else None for needed in wanted]


def _forward(
    kernel: str, given: Given, inputs: Sequence[Tensor], outputs: Sequence[Output], options: Sequence[float]
) -> tuple[Tensor, ...]:
    results = tuple(torch.empty(given.samples, *x.shape, dtype=x.dtype, device="cpu") for x in outputs)
    _run(library(), kernel, given, inputs, results, options)
    return results


def _run(
    kernels: Any,
    kernel: str,
    given: Given,
    inputs: Sequence[Tensor],
    outputs: Sequence[Tensor | None],
    options: Sequence[float],
    gradients: Sequence[Tensor | None] | None = None,
) -> None:
    def array(buffers: list[_Buffer]) -> Any:
        return (_Buffer * len(buffers))(*buffers)

    def buffers(tensors: Sequence[Tensor | None]) -> list[_Buffer]:
        return [_Buffer() if x is None else _buffer(x, given.samples) for x in tensors]

    inputs, options = [_dense(x) for x in inputs], (*given.options, *options)
    arguments = _Call(
        given.samples,
        torch.get_num_threads(),
        _torch_threads(),
        (ctypes.c_double * len(options))(*options),
        array(given.buffers + buffers(inputs)),
        array(buffers(outputs)),
        None if gradients is None else array(buffers([*[None] * len(given.tensors), *gradients])),
        len(options),
        len(given.tensors) + len(inputs),
        len(outputs),
    )
    status = kernels.irstorch_run(kernel.encode(), ctypes.byref(arguments))
    if status == 1:
        raise MemoryError(f"the kernel {kernel} ran out of memory")
    if status:
        raise ValueError(f"the shapes {[list(x.shape) for x in inputs]} do not fit this system in {kernel}")


def _dense(x: Tensor) -> Tensor:
    return x.resolve_conj().resolve_neg().contiguous() if x.is_conj() or x.is_neg() else x.contiguous()


def _has_dense_rows(x: Tensor) -> bool:
    return not (x.is_conj() or x.is_neg()) and (x.is_contiguous() or x[:1].is_contiguous())


def _buffer(x: Tensor, samples: int) -> _Buffer:
    shape, parts = x.shape, 1 + x.is_complex()
    if not shape or shape[0] not in (1, samples):
        raise ValueError(f"a tensor of shape {list(shape)} does not fit a batch of {samples}")
    return _Buffer(x.data_ptr(), x.stride(0) * parts if shape[0] > 1 else 0, shape[1:].numel() * parts)


@cache
def _torch_threads() -> int | None:
    """The entry to torch's own OpenMP threads, which it loads for the whole process where it has them."""
    try:
        return ctypes.cast(ctypes.CDLL(None).GOMP_parallel, ctypes.c_void_p).value
    except (AttributeError, OSError, TypeError):
        return None
