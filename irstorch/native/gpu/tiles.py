"""Complex arithmetic on tiles of shape ``[samples, rows, columns]``, whose sides are powers of two.

Entries beyond a matrix's own size are zero. Sizes in capitals are known when a kernel is compiled.
"""

from typing import NamedTuple

import triton
import triton.language as tl


class Complex(NamedTuple):
    re: tl.tensor
    im: tl.tensor


@triton.jit
def samples(count: int, BLOCK: tl.constexpr) -> tl.tensor:
    """This program's indices in the batch. Those past the end repeat the last, so that none needs a mask."""
    index = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    return tl.minimum(index, count - 1)[:, None, None]


@triton.jit
def indices(ROWS: tl.constexpr, COLUMNS: tl.constexpr) -> tuple:
    return tl.arange(0, ROWS)[None, :, None], tl.arange(0, COLUMNS)[None, None, :]


@triton.jit
def load(pointer: tl.tensor, index: tl.tensor, mask: tl.tensor) -> Complex:
    """A complex64 comes as one int64, and a complex128 as two float64."""
    if pointer.dtype.element_ty == tl.int64:
        bits = tl.load(pointer + index, mask, 0)
        re = bits.to(tl.int32).to(tl.float32, bitcast=True)
        im = (bits >> 32).to(tl.int32).to(tl.float32, bitcast=True)
    else:
        re, im = tl.load(pointer + 2 * index, mask, 0.0), tl.load(pointer + 2 * index + 1, mask, 0.0)
    return Complex(re, im)


@triton.jit
def store(pointer: tl.tensor, index: tl.tensor, z: Complex, mask: tl.tensor) -> None:
    if pointer.dtype.element_ty == tl.int64:
        re, im = z.re.to(tl.uint32, bitcast=True), z.im.to(tl.int32, bitcast=True)
        tl.store(pointer + index, re.to(tl.int64) | (im.to(tl.int64) << 32), mask)
    else:
        tl.store(pointer + 2 * index, z.re, mask)
        tl.store(pointer + 2 * index + 1, z.im, mask)


@triton.jit
def load_matrix(
    pointer: tl.tensor, sample: tl.tensor, rows: int, columns: int, SIZE: tl.constexpr
) -> Complex:
    row, column = indices(SIZE, SIZE)
    return load(pointer, (sample * rows + row) * columns + column, (row < rows) & (column < columns))


@triton.jit
def store_matrix(pointer: tl.tensor, sample: tl.tensor, rows: int, columns: int, z: Complex) -> None:
    row, column = indices(z.re.shape[1], z.re.shape[2])
    store(pointer, (sample * rows + row) * columns + column, z, (row < rows) & (column < columns))


@triton.jit
def add(a: Complex, b: Complex) -> Complex:
    return Complex(a.re + b.re, a.im + b.im)


@triton.jit
def subtract(a: Complex, b: Complex) -> Complex:
    return Complex(a.re - b.re, a.im - b.im)


@triton.jit
def multiply(a: Complex, b: Complex) -> Complex:
    return Complex(a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re)


@triton.jit
def scale(z: Complex, factor: tl.tensor) -> Complex:
    return Complex(z.re * factor, z.im * factor)


@triton.jit
def conj(z: Complex) -> Complex:
    return Complex(z.re, -z.im)


@triton.jit
def where(mask: tl.tensor, a: Complex, b: Complex) -> Complex:
    return Complex(tl.where(mask, a.re, b.re), tl.where(mask, a.im, b.im))


@triton.jit
def take_columns(z: Complex, index: tl.tensor) -> Complex:
    index = tl.broadcast_to(index, z.re.shape)
    return Complex(tl.gather(z.re, index, 2), tl.gather(z.im, index, 2))


@triton.jit
def energy(z: Complex) -> tl.tensor:
    """The squared norm of each column."""
    return tl.sum(z.re * z.re + z.im * z.im, 1, keep_dims=True)


@triton.jit
def inner(a: Complex, b: Complex) -> Complex:
    """``a^H b`` for each pair of columns in the same place."""
    re, im = a.re * b.re + a.im * b.im, a.re * b.im - a.im * b.re
    return Complex(tl.sum(re, 1, keep_dims=True), tl.sum(im, 1, keep_dims=True))


@triton.jit
def adjoint_product(a: Complex, b: Complex) -> Complex:
    """``a^H b``, for tiles that are too small for ``tl.dot``."""
    left, right = (
        Complex(a.re[:, :, :, None], -a.im[:, :, :, None]),
        Complex(b.re[:, :, None], b.im[:, :, None]),
    )
    terms = multiply(left, right)
    return Complex(tl.sum(terms.re, 1), tl.sum(terms.im, 1))


@triton.jit
def largest(z: Complex) -> tl.tensor:
    """About the largest modulus in each column, found without a square that could underflow."""
    return tl.maximum(tl.max(tl.abs(z.re) + tl.abs(z.im), 1, keep_dims=True), 1e-37)


@triton.jit
def inverse_root(x: tl.tensor, floor: tl.tensor) -> tl.tensor:
    """``x ** -0.5``, or zero at or below ``floor``."""
    return tl.where(x > floor, tl.rsqrt(tl.maximum(x, floor)), 0.0)


@triton.jit
def nearest(x: tl.tensor) -> tl.tensor:
    return tl.floor(x + 0.5)


@triton.jit
def quarter_sine(turns: tl.tensor) -> tl.tensor:
    """``sin(2 pi turns)`` within a quarter turn of zero, by a polynomial with a relative error of 1e-8.

    ``tl.sin`` is several times as long, and needs a stack for its reduction of large angles.
    """
    x = turns * turns
    return turns * (
        6.283185274 + x * (-41.3416774 + x * (81.60222535 + x * (-76.57484834 + x * 39.70979906)))
    )


@triton.jit
def cis(turns: tl.tensor) -> Complex:
    """``exp(2j pi turns)``."""
    rest = turns - nearest(turns)
    size = tl.abs(rest)
    sine = quarter_sine(tl.minimum(size, 0.5 - size))
    return Complex(quarter_sine(0.25 - size), tl.where(rest < 0, -sine, sine))
