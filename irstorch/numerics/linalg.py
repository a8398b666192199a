"""Batched small-matrix routines that stay finite, with finite gradients, at any rank.

None of them branches on its data, so all run on the ``meta`` device.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.nn.functional import pad

from .acceleration import accelerated
from .draws import Shape
from .dtypes import to_real
from .tracing import constant, piece_size, tracked

# Gram matrices square the dynamic range, so they are formed and factored in double precision.
WIDE = torch.complex128
# CUDA's batched solvers are reported to fail from about 32,000 matrices, and to take 270 KB for each.
SOLVER_BATCH = 4096
_PRODUCTS_AT_ONCE = 1 << 20  # few enough to stay in a CPU's cache
_GOLDEN_ANGLE = 2.399963  # its multiples spread most evenly around the circle


def abs2(z: Tensor) -> Tensor:
    """Squared modulus, smooth at zero."""
    real, imag = z.real, z.imag
    return torch.addcmul(real * real, imag, imag)


def energy(z: Tensor) -> Tensor:
    """Squared norm along the last axis."""
    return torch.view_as_real(z.resolve_conj()).flatten(-2).square().sum(-1)


def norm(z: Tensor) -> Tensor:
    """The norm along the last axis."""
    return torch.linalg.vector_norm(torch.view_as_real(z.resolve_conj()).flatten(-2), dim=-1)


def cis(phase: Tensor) -> Tensor:
    """``exp(1j * phase)``; on a CPU several times faster than ``torch.polar``."""
    return torch.complex(phase.cos(), phase.sin())


def unit(z: Tensor) -> Tensor:
    """``z / |z|`` for entries of about unit size. Zero stays zero, with a finite gradient."""
    return z * (abs2(z) + 1e-16).rsqrt() if tracked(z) else z.sgn()


def angle(z: Tensor) -> Tensor:
    """The phase of ``z``; zero, with a zero gradient, where ``z`` vanishes."""
    # Adding zero turns -0.0 into 0.0, whose phase is 0 and not pi.
    real, imag = z.real + 0.0, z.imag.contiguous()
    if tracked(z):
        flat = abs2(z) < torch.finfo(real.dtype).tiny ** 0.5
        return torch.where(
            flat, torch.atan2(imag, real).detach(), torch.atan2(imag, real.masked_fill(flat, 1))
        )
    return torch.atan2(imag, real)


def power_or_zero(x: Tensor, exponent: float, floor: float | Tensor | None = None) -> Tensor:
    """``x ** exponent`` above ``floor``; zero, with a zero gradient, at or below it."""
    floor = torch.finfo(x.dtype).tiny ** 0.6 if floor is None else floor
    if exponent == 0 or tracked(x):
        dead = x <= floor
        return x.masked_fill(dead, 1).pow(exponent).masked_fill(dead, 0)
    filler = 0.0 if exponent > 0 else math.inf  # whose power is zero
    if isinstance(floor, Tensor):
        return x.masked_fill(x <= floor, filler).pow(exponent)
    return torch.threshold(x, floor, filler).pow(exponent)


def normalized(rows: Tensor, tolerance: float | None = None) -> Tensor:
    """Unit norm along the last axis. A row whose norm is within ``tolerance`` of zero becomes zero."""
    floor = torch.finfo(rows.dtype).tiny ** 0.3 if tolerance is None else tolerance
    if tracked(rows):  # the norm has no second derivative at zero
        return rows * power_or_zero(energy(rows), -0.5, floor**2)[..., None]
    return rows * power_or_zero(norm(rows), -1, floor)[..., None]


@constant
def eye(rows: int, columns: int, like: Tensor) -> Tensor:
    return torch.eye(rows, columns, dtype=like.dtype, device=like.device)


@constant
def vector(values: tuple[Any, ...], like: Tensor) -> Tensor:
    """A few numbers, or rows of them, made on the device of ``like``. A copy would wait for a GPU."""
    return torch.stack([vector(x, like) if isinstance(x, tuple) else like.new_full((), x) for x in values])


def eye_like(matrices: Tensor) -> Tensor:
    return eye(matrices.shape[-2], matrices.shape[-1], matrices)


def plus_identity(matrices: Tensor, weight: float = 1.0) -> Tensor:
    """``matrices + weight * I``."""
    return matrices.add(eye_like(matrices), alpha=weight)


def gram(x: Tensor) -> Tensor:
    """``x^H x`` in double precision."""
    x = x.to(WIDE)
    return x.mH @ x


def root(product: Tensor, ridge: float) -> Tensor:
    """Upper-triangular ``R`` with ``R^H R = product + ridge * I``."""
    return torch.linalg.cholesky_ex(plus_identity(product, ridge)).L.mH


def left_product(matrix: Tensor, stack: Tensor) -> Tensor:
    """``[B, m, n]`` times ``[B, n, p, q]`` along ``n``, as one product."""
    return (matrix @ stack.flatten(2)).unflatten(2, stack.shape[2:])


def right_product(stack: Tensor, matrix: Tensor) -> Tensor:
    """``[B, p, q, n]`` times ``[B, n, m]`` along ``n``, as one product."""
    return (stack.flatten(1, 2) @ matrix).unflatten(1, stack.shape[1:3])


def block_product(blocks: Tensor, matrix: Tensor) -> Tensor:
    """``blockdiag(blocks) @ matrix``, for ``[B, G, L, L]`` and ``[B, G * L, n]``."""
    return (blocks @ matrix.unflatten(1, blocks.shape[1:3])).flatten(1, 2)


def take_rows(rows: Tensor, index: Tensor) -> Tensor:
    """``rows[b, index[b]]`` for ``[B, L, N]`` rows and a ``[B, n]`` index."""
    flat = index.add(numbers(rows.shape[0], index)[:, None], alpha=rows.shape[1]).flatten()
    return rows.flatten(0, 1).index_select(0, flat).unflatten(0, index.shape)


@constant
def numbers(count: int, like: Tensor) -> Tensor:
    """``0, ..., count - 1``."""
    return torch.arange(count, dtype=like.dtype, device=like.device)


def finite(z: Tensor) -> Tensor:
    """``z`` with zeros for NaN and infinity, on which an eigensolver would raise."""
    return torch.view_as_complex(torch.view_as_real(z).nan_to_num(0, 0, 0))


def whitener(beams: Tensor, ridge: float = 1e-6) -> Tensor:
    """``B`` such that ``beams @ B`` is orthonormal, for columns of about unit norm.

    A column within ``sqrt(ridge)`` of the span of those before it fades out instead of blowing up.
    """
    upper = root(gram(beams), ridge)
    return torch.linalg.solve_triangular(upper, eye_like(upper), upper=True).to(beams.dtype)


def least_squares(beams: Tensor, target: Tensor) -> Tensor:
    """The weights that bring ``beams @ weights`` closest to ``target``."""
    white = whitener(beams)
    return white @ ((beams @ white).mH @ target)


def noise_whitener(coloured: Tensor) -> Tensor:
    """``A`` with ``A (I + coloured) A^H = I``."""
    lower = root(coloured, 1).mH
    return torch.linalg.solve_triangular(lower, eye_like(lower), upper=False)


def orthonormalized(matrix: Tensor) -> Tensor:
    """The ``Q`` of a QR decomposition whose ``R`` has a positive diagonal, which makes it smooth."""
    wide = matrix.to(WIDE)
    basis = torch.linalg.solve_triangular(root(gram(wide), 1e-14), wide, upper=True, left=False)
    return basis.to(matrix.dtype)


def polar(matrix: Tensor) -> Tensor:
    """The nearest matrix with orthonormal rows or columns. Gradients pass straight through."""
    left, _, right = decompose(
        partial(torch.linalg.svd, full_matrices=False), finite(matrix.detach().resolve_conj())
    )
    return left @ right + (matrix - matrix.detach())


def decompose(solver: Callable[[Tensor], Any], matrices: Tensor) -> tuple[Tensor, ...]:
    """The results of an eigenvalue or singular value ``solver``, which gets a limited batch at a time."""
    batch, flat = matrices.shape[:-2], matrices.flatten(0, -3)
    pieces = [flat] if torch.compiler.is_compiling() else flat.split(SOLVER_BATCH)  # a graph takes any batch
    results = [solver(piece) for piece in pieces]
    parts = zip(*([result] if isinstance(result, Tensor) else result for result in results), strict=True)
    return tuple((part[0] if len(part) == 1 else torch.cat(part)).unflatten(0, batch) for part in parts)


@accelerated
def eigh(hermitian: Tensor) -> tuple[Tensor, ...]:
    """The ascending eigenvalues and the eigenvectors of positive semidefinite matrices."""
    return decompose(torch.linalg.eigh, hermitian)


@accelerated
def eigvalsh(hermitian: Tensor) -> Tensor:
    """Those eigenvalues alone."""
    return decompose(torch.linalg.eigvalsh, hermitian)[0]


class _Eigh(torch.autograd.Function):
    """``torch.linalg.eigh``, whose derivatives leave out the terms between equal eigenvalues.

    There the built-in derivative is NaN, while a rate does not depend on the choice of basis. The rules are
    written in the outputs, so they can be differentiated again.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(hermitian: Tensor) -> tuple[Tensor, ...]:
        return tuple(x.clone() for x in eigh(finite(hermitian)))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: tuple[Tensor, Tensor]) -> None:
        ctx.save_for_backward(*output)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Tensor:
        values, vectors = ctx.saved_tensors
        inner = torch.diag_embed(gradients[0]) + _inverse_gaps(values) * (vectors.mH @ gradients[1])
        return vectors @ inner @ vectors.mH


class _EighWithForwardMode(_Eigh):
    """The same with a rule for ``jvp``, which ``torch.compile`` does not accept."""

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: tuple[Tensor, Tensor]) -> None:
        ctx.save_for_backward(*output)
        ctx.save_for_forward(*output)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> tuple[Tensor, Tensor]:
        values, vectors = ctx.saved_tensors
        with forward_ad._set_fwd_grad_enabled(True):  # or a jvp around this one would get zeros
            change = vectors.mH @ tangents[0] @ vectors
            return diagonal(change).clone(), vectors @ (_inverse_gaps(values) * change)


def _inverse_gaps(values: Tensor) -> Tensor:
    """``1 / (values[j] - values[i])``, which fades to zero where two ascending values agree to rounding."""
    gap, size = values[..., None, :] - values[..., :, None], values.detach().abs()
    blur = 1e-6 * (size[..., None, :] + size[..., :, None]) + 1e-13 * size[..., -1:, None]
    return gap / (gap.square() + blur.square() + 1e-100) * (1 - eye(gap.shape[-1], gap.shape[-1], gap))


def leading_eigen(hermitian: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The ``count`` largest eigenvalues, descending, and their vectors."""
    if tracked(hermitian):
        values, vectors = (_Eigh if torch.compiler.is_compiling() else _EighWithForwardMode).apply(hermitian)
        values = values - values.detach().clamp_max(0)
    else:
        values, vectors = eigh(finite(hermitian))
        values = values.clamp_min(0)
    return values[..., -count:].flip(-1), vectors[..., -count:].flip(-1)


@constant
def chirps(rows: int, columns: int, like: Tensor) -> Tensor:
    """Fixed columns of modulus one, which are independent, and in no special position to any beam."""
    index = torch.arange(max(rows, columns), dtype=torch.float64, device=like.device)
    return cis(index[:rows, None].square() * (index[:columns] + 1) * _GOLDEN_ANGLE).to(like.dtype)


def with_fixed_phases(vectors: Tensor) -> Tensor:
    """Align each column's phase with a fixed chirp, which removes an eigensolver's phase ambiguity."""
    overlap = (chirps(vectors.shape[-2], vectors.shape[-1], vectors) * vectors.conj()).sum(-2, keepdim=True)
    return vectors * unit(overlap)


def leading_singular(matrix: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Left vectors, squared singular values and right vectors of the ``count`` strongest modes.

    The left vectors are always orthonormal. A right vector is zero where its value is negligible.
    """
    wide = matrix.to(WIDE)
    adjoint = wide.mH.resolve_conj()
    values, left = leading_eigen(wide @ adjoint, count)
    right = (adjoint @ left) * power_or_zero(values, -0.5, negligible(values))[..., None, :]
    return left.to(matrix.dtype), values.to(to_real(matrix.dtype)), right.to(matrix.dtype)


def negligible(values: Tensor, ratio: float = 1e-14) -> Tensor:
    """The level below which descending eigenvalues are rounding noise."""
    return ratio * values[..., :1].detach() + max(1e-36, torch.finfo(values.dtype).tiny ** 0.6)


def column_basis(matrix: Tensor, tolerance: float) -> Tensor:
    """Orthonormalise columns in order; one that adds less than ``tolerance`` becomes zero."""
    basis, *later = matrix.flatten(0, -3).mT.contiguous().split(1, 1)
    basis = normalized(basis, tolerance)
    for row in later:
        for _ in range(2):  # the second pass restores orthogonality lost to rounding
            row = torch.baddbmm(row, row @ basis.mH, basis, alpha=-1)
        basis = torch.cat([basis, normalized(row, tolerance)], 1)
    return basis.mT.unflatten(0, matrix.shape[:-2])


def log_det_plus_identity(matrix: Tensor) -> Tensor:
    """``log det(I + X^H X)``, by Gram-Schmidt on ``X`` stacked over ``I``.

    The product is never formed, so single precision holds from the lowest SNR to the highest.
    """
    # With the batch axes last, each operation below runs over long contiguous rows.
    rest = matrix.movedim((-1, -2), (0, 1)).contiguous()
    strengths = []
    for later in reversed(range(matrix.shape[-1])):
        products = (rest[0].conj() * rest).sum(1, keepdim=True)
        strengths.append(products[0].real)
        if later:
            overlap = products[1:] * (1 + strengths[-1]).reciprocal()
            rest = torch.cat([rest[1:].addcmul(overlap, rest[0], value=-1), overlap], 1)
    return torch.cat(strengths).log1p().sum(0)


def water_fill(gains: Tensor) -> Tensor:
    """Allocate unit power to parallel streams by water-filling, which maximises their sum rate.

        p_s = max(0, mu - 1 / gains_s),    with the water level mu such that sum(p) = 1

    Args:
        gains: ``[..., S]`` linear signal-to-noise ratios at full power, in descending order; zeros are
            allowed.

    Returns:
        ``[..., S]`` fractions ``p`` of the power, which sum to one.
    """
    floors = gains.clamp_min(torch.finfo(gains.dtype).tiny ** 0.47).reciprocal()
    # Measured from the best stream, so that the unit power survives rounding at low SNR.
    floors = floors - floors[..., :1]
    counts = numbers(gains.shape[-1] + 1, gains)[1:]
    level = ((1 + floors.cumsum(-1)) / counts).amin(-1, keepdim=True)
    return (level - floors).clamp_min(0)


def largest_product(rows: Tensor, table: Tensor) -> tuple[Tensor, Tensor]:
    """``(rows @ table).max(-1)`` for ``[..., n, d]`` rows, in pieces so that the product is never held."""
    size = piece_size(rows.shape[-2], math.prod(rows.shape[:-2]) * table.shape[-1], _PRODUCTS_AT_ONCE)
    values, indices = zip(*((piece @ table).max(-1) for piece in rows.split(size, -2)), strict=True)
    return torch.cat(values, -1), torch.cat(indices, -1)


def diagonal(hermitian: Tensor) -> Tensor:
    """The real diagonal of matrices along the last two axes."""
    return hermitian.diagonal(dim1=-2, dim2=-1).real


def over_largest(x: Tensor, dim: int | Shape, floor: float | None = None) -> Tensor:
    """``x`` over its largest modulus along ``dim``; zero where that is at most ``floor``."""
    return x * power_or_zero(x.abs().amax(dim, keepdim=True), -1, floor)


@accelerated
def row_space(matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The leading squared singular values and right vectors of ``[B, m, n]``, zero past the rank."""
    found = min(count, *matrix.shape[1:])
    if matrix.shape[-2] < matrix.shape[-1]:
        _, values, vectors = leading_singular(matrix, found)
    else:
        values, vectors = leading_eigen(gram(matrix), found)
    vectors = (vectors * live(values)[..., None, :]).to(matrix.dtype)
    return padded(values.to(to_real(matrix.dtype)), count), padded(vectors, count)


def live(values: Tensor) -> Tensor:
    """Which of these descending squared singular values are more than rounding."""
    # Single-precision steering vectors leave modes about 120 dB below the strongest that are not there.
    return values > negligible(values, 1e-11)


def padded(x: Tensor, count: int, value: float = 0) -> Tensor:
    """Filled up to ``count`` entries along the last axis."""
    return x if count == x.shape[-1] else pad(x, (0, count - x.shape[-1]), value=value)


def subcarrier_watts(analog: Tensor, baseband: Tensor) -> Tensor:
    """``[B, K]`` squared norms of ``analog @ baseband[k]``.

    One Gram matrix serves all subcarriers, in double precision as the weights of close beams cancel.
    """
    wide = baseband.to(WIDE).transpose(1, 2).flatten(2)
    columns = (wide.conj() * (gram(analog) @ wide)).real.sum(1)
    return columns.unflatten(1, (baseband.shape[1], -1)).sum(2)
