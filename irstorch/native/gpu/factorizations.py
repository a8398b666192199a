"""The factorisations of small matrices, and the eigensolver."""

# Mirrors: numerics/linalg.py

import triton
import triton.language as tl

from . import tiles as z
from .tiles import Complex


@triton.jit
def places(keys: tl.tensor, AXIS: tl.constexpr) -> tl.tensor:
    """Each key's place from 0 in descending order. A NaN comes first, and a tie goes to the earlier."""
    row, column = z.indices(keys.shape[AXIS], keys.shape[AXIS])
    is_earlier = row < column if AXIS == 2 else column < row
    if keys.dtype.is_floating():
        keys = tl.where(keys == keys, keys, float("inf"))
    others = tl.trans(keys, 0, 2, 1)
    return tl.sum(((others > keys) | ((others == keys) & is_earlier)).to(tl.int32), 3 - AXIS, keep_dims=True)


@triton.jit
def orthogonalize(x: Complex, EPSILON: tl.constexpr, FLOOR: tl.constexpr) -> tuple:
    """Return ``x V``, whose columns are orthogonal, the unitary ``V``, and the squared singular values.

    This is Hestenes's one-sided Jacobi method. Step ``s`` of a sweep rotates all pairs of columns
    ``(c, c ^ s)`` at once. A pair that is orthogonal to ``EPSILON`` stays exactly as it is, so a matrix's
    result does not depend on how long the others of its tile take. In that test, the weaker column counts
    with an energy of at least ``FLOOR``, relative to the largest entry, or noise would be rotated for ever.
    """
    SIZE: tl.constexpr = x.re.shape[2]
    row, column = z.indices(SIZE, SIZE)
    top = tl.max(z.largest(x), 2, keep_dims=True)
    x, zeros = z.scale(x, 1 / top), tl.zeros_like(x.re)
    vectors = Complex(zeros + (row == column), zeros)
    sweeps_left = 30
    while sweeps_left > 0:
        has_moved = tl.zeros(z.energy(x).shape, tl.int32)
        for step in range(1, SIZE):
            partner, is_first = z.take_columns(x, column ^ step), column < (column ^ step)
            # Both columns of a pair do the very same sums, or rounding would give each another rotation.
            first, second = z.where(is_first, x, partner), z.where(is_first, partner, x)
            a, b, overlap = z.energy(first), z.energy(second), z.inner(second, first)
            size, gap = overlap.re * overlap.re + overlap.im * overlap.im, 0.5 * (a - b)
            needed = size > EPSILON * EPSILON * tl.maximum(a, b) * tl.maximum(tl.minimum(a, b), FLOOR)
            root = tl.sqrt(gap * gap + size)
            tangent = tl.where(needed, 1 / (gap + tl.where(gap < 0, -root, root)), 0.0)
            cosine = tl.where(needed, 1 / tl.sqrt(1 + tangent * size * tangent), 1.0)
            sine = z.scale(Complex(tl.where(is_first, overlap.re, -overlap.re), overlap.im), tangent * cosine)
            x = z.add(z.scale(x, cosine), z.multiply(partner, sine))
            partner = z.take_columns(vectors, column ^ step)
            vectors = z.add(z.scale(vectors, cosine), z.multiply(partner, sine))
            has_moved |= needed
        sweeps_left = (sweeps_left - 1) * tl.max(has_moved)
    return z.scale(x, top), vectors, z.energy(x) * top * top


@triton.jit
def column_basis(x: Complex, tolerance: float) -> Complex:
    """Orthonormalise columns in order; one that adds less than ``tolerance`` becomes zero.

    This is modified Gram-Schmidt. A second pass restores the orthogonality that rounding took.
    """
    COLUMNS: tl.constexpr = x.re.shape[2]
    column = z.indices(1, COLUMNS)[1]
    for _ in range(2):
        for step in range(COLUMNS):
            pivot = z.take_columns(x, 0 * column + step)
            pivot = z.scale(pivot, z.inverse_root(z.energy(pivot), tolerance * tolerance))
            rest = z.subtract(x, z.multiply(pivot, z.inner(pivot, x)))
            x = z.where(column > step, rest, z.where(column == step, pivot, x))
    return x


@triton.jit
def log_det_plus_identity(x: Complex) -> tl.tensor:
    """``log det(I + x^H x)``, by Gram-Schmidt on ``x`` stacked over ``I``, whose diagonal is left out."""
    SIZE: tl.constexpr = x.re.shape[2]
    row, column = z.indices(SIZE, SIZE)
    below = Complex(tl.zeros_like(x.re), tl.zeros_like(x.re))
    for step in range(SIZE - 1):
        pivot, pivot_below = z.take_columns(x, 0 * column + step), z.take_columns(below, 0 * column + step)
        overlap = z.add(z.inner(pivot, x), z.inner(pivot_below, below))
        overlap = z.scale(overlap, (column > step) / (1 + z.energy(pivot) + z.energy(pivot_below)))
        x = z.subtract(x, z.multiply(pivot, overlap))
        below = z.subtract(
            below, z.multiply(Complex(pivot_below.re + (row == step), pivot_below.im), overlap)
        )
    strength = z.energy(x) + z.energy(below)
    rounded = (1 + strength) - 1  # the quotient below makes up for this rounding, which gives log1p
    nats = tl.where(rounded == 0, strength, tl.log(1 + strength) * (strength / tl.maximum(rounded, 1e-30)))
    return tl.sum(nats, 2, keep_dims=True)


@triton.jit(do_not_specialize=["count", "size"])
def eigh(
    hermitian: tl.tensor,
    values: tl.tensor,
    vectors: tl.tensor,
    count: int,
    size: int,
    SIZE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Ascending eigenvalues and their vectors, in double precision.

    The matrices are positive semidefinite, so these are their singular values and right singular vectors.
    """
    sample = z.samples(count, BLOCK)
    row, column = z.indices(SIZE, SIZE)
    _, found, squares = orthogonalize(z.load_matrix(hermitian, sample, size, size, SIZE), 1e-15, 1.0)
    place = size - 1 - places(tl.where(column < size, squares, -1.0), 2)
    tl.store(values + sample * size + place, tl.sqrt(squares), place >= 0)
    z.store(vectors, (sample * size + row) * size + place, found, (row < size) & (place >= 0))
