"""Running an exported graph with each complex tensor as two real ones, as ONNX has no complex operators."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.utils._pytree import tree_leaves, tree_map

from ..numerics import to_real

# The operators that act on the real and on the imaginary parts alike.
_LINEAR = {
    *("_to_copy", "add", "alias", "cat", "clone", "expand", "gather", "mean", "neg", "permute", "select"),
    *("slice", "split_with_sizes", "squeeze", "sub", "sum", "unsqueeze", "view", "where"),
}


@dataclass
class _Complex:
    real: Any
    imag: Any


class RealArithmetic(nn.Module):
    """A program whose inputs and outputs are real, as a module that makes no complex tensor."""

    def __init__(self, program: "torch.export.ExportedProgram") -> None:
        super().__init__()
        self.traced, self.training = program.run_decompositions().module(), False

    def forward(self, *inputs: Tensor) -> Any:
        return _Interpreter(self.traced).run(*inputs)


class _Interpreter(fx.Interpreter):
    def call_module(self, *_: Any) -> None:
        """The only module in such a graph checks the inputs' shapes."""

    def run_node(self, node: fx.Node) -> Any:
        values = tree_leaves([x.meta.get("val") for x in (node, *node.all_input_nodes)])
        name = getattr(getattr(node.target, "overloadpacket", None), "__name__", None)
        if name is None or not any(isinstance(x, Tensor) and x.is_complex() for x in values):
            return super().run_node(node)
        operator: Any = node.target
        arguments, options = self.fetch_args_kwargs_from_env(node)
        options = {key: to_real(x) if key == "dtype" and x else x for key, x in options.items()}
        if name in _LINEAR:
            return _on_both_parts(name, operator, arguments, options)
        if name in ("mul", "bmm", "mm"):
            return _product(operator, *arguments)
        if name in ("full", "scalar_tensor"):
            *shape, value = arguments
            return _Complex(operator(*shape, value.real, **options), operator(*shape, value.imag, **options))
        if name not in _RULES:
            raise ValueError(f"this network uses the complex operator {name}, which has no real form here")
        return _RULES[name](*arguments)


def _on_both_parts(name: str, operator: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    operands = {"add": (0, 1), "sub": (0, 1), "where": (1, 2)}.get(name, (0,))
    given = [tree_map(_as_complex, x) if n in operands else x for n, x in enumerate(arguments)]
    if name == "view":
        operator = torch.reshape  # the parts need not have the strides of the whole

    def on(part: str) -> Any:
        own = tree_map(lambda x: getattr(x, part) if isinstance(x, _Complex) else x, given)
        return operator(*own, **options)

    return tree_map(_Complex, on("real"), on("imag"))


def _as_complex(x: Any) -> _Complex:
    if isinstance(x, _Complex):
        return x
    return _Complex(x, torch.zeros_like(x)) if isinstance(x, Tensor) else _Complex(x.real, x.imag)


def _product(times: Callable[[Any, Any], Tensor], a: Any, b: Any) -> _Complex:
    if not isinstance(b, _Complex | complex):
        return _Complex(times(a.real, b), times(a.imag, b))
    if not isinstance(a, _Complex):
        return _Complex(times(a, b.real), times(a, b.imag))
    return _Complex(
        times(a.real, b.real) - times(a.imag, b.imag), times(a.real, b.imag) + times(a.imag, b.real)
    )


def _quotient(a: Any, b: Any) -> _Complex:
    if isinstance(b, _Complex):
        a, b = _product(torch.mul, a, _Complex(b.real, -b.imag)), b.real * b.real + b.imag * b.imag
    return _Complex(a.real / b, a.imag / b)


def _equal(a: _Complex, b: Any) -> Tensor:
    return (a.real == _as_complex(b).real) & (a.imag == _as_complex(b).imag)


def _solve(matrix: _Complex, right: _Complex) -> tuple[_Complex]:
    """Gauss-Jordan elimination. Regularised zero forcing has pivots of one or more, so no rows swap."""
    rows = _Complex(torch.cat([matrix.real, right.real], -1), torch.cat([matrix.imag, right.imag], -1))
    size = matrix.real.shape[-1]
    identity = torch.eye(size, dtype=matrix.real.dtype)
    for n in range(size):
        column = _Complex(rows.real[..., n, None], rows.imag[..., n, None])
        row, pivot = (_Complex(x.real[..., n, None, :], x.imag[..., n, None, :]) for x in (rows, column))
        row = _quotient(row, pivot)
        change, own = _product(torch.mul, column, row), identity[:, n, None]
        rows = _Complex(rows.real - change.real + own * row.real, rows.imag - change.imag + own * row.imag)
    return (_Complex(rows.real[..., size:], rows.imag[..., size:]),)


_RULES: dict[str, Callable[..., Any]] = {
    "complex": lambda real, imag: _Complex(*torch.broadcast_tensors(real, imag)),
    "view_as_complex": lambda x: _Complex(x[..., 0], x[..., 1]),
    "view_as_real": lambda z: torch.stack([z.real, z.imag], -1),
    "_conj": lambda z: _Complex(z.real, -z.imag),
    "abs": lambda z: (z.real.square() + z.imag.square()).sqrt(),
    "div": _quotient,
    "eq": _equal,
    "_linalg_solve_ex": _solve,
    "sym_size": lambda z, axis: z.real.shape[axis],
    "_assert_tensor_metadata": lambda *_: None,
}
