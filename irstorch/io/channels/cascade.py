"""Factorisation of a cascaded channel into a TX-IRS and an IRS-RX link with the same product."""

import numpy as np

from ...numerics.draws import Shape
from ...numerics.notices import warn

# A misfit up to this share of a sample's amplitude is rounding. Single precision is ten thousand times finer.
_ROUNDING = 1e-3
# A fraction of the residual of independent entries. A larger residual means that the layout is wrong.
_MOST_NOISE = 0.6


def hops_of(cascade: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``H_ti`` and ``H_ir`` with ``cascade[m, r, t] = H_ir[r, m] H_ti[m, t]``, each ``[n, u, k, ...]``.

    A cascade does not say how an element's gain divides between the hops. Each row of ``H_ti`` gets the same
    norm and a fixed phase reference, so that samples which share their true TX-IRS link share this one. A
    noisy estimate is no such product, and gets the nearest one: each element's leading singular vectors.
    """
    users, outputs = cascade.shape[1], cascade.shape[4]
    rows = np.moveaxis(cascade, 1, 3).reshape(len(cascade), *cascade.shape[2:4], users * outputs, -1)
    ti, ir, misfit = _nearest_rank_one(rows)
    if misfit.max() > _ROUNDING:
        _report_misfit(misfit, rows.shape[3:])
    balance = np.abs(ir).max() ** 0.5 or 1.0  # so that neither hop underflows in single precision
    ir = (ir / balance).reshape(*ir.shape[:3], users, outputs).transpose(0, 3, 1, 4, 2)
    return (ti * balance)[:, None, :, :, 0], ir


def _nearest_rank_one(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the ``ti`` and ``ir`` that fit best, and each sample's relative misfit."""
    _, values, right = np.linalg.svd(rows, full_matrices=False)
    direction = right[..., :1, :]
    ti = direction * np.exp(-1j * np.angle(direction @ np.exp(1j * np.arange(rows.shape[4]) ** 2)[:, None]))
    powers = np.square(values).sum((1, 2))
    return ti, rows @ ti.conj().swapaxes(3, 4), np.sqrt(powers[:, 1:].sum(1) / powers.sum(1).clip(1e-300))


def _report_misfit(misfit: np.ndarray, shape: Shape) -> None:
    unrelated = np.random.default_rng(0).standard_normal((1, 1, 64, *shape, 2)).view(complex)[..., 0]
    fact = (
        f"H_cascade is off by {misfit.max():.1%} from any product of two hops (sample {misfit.argmax()}), "
        "and the RX antennas and the users of a group must share one TX-IRS link"
    )
    if np.median(misfit[misfit > 0]) > _MOST_NOISE * _nearest_rank_one(unrelated)[2].item():
        raise ValueError(
            f"{fact}. Check its layout; an estimate with so much noise in it loads for one antenna and one "
            "user at a time"
        )
    warn(f"{fact}. The nearest product is taken, which suits a noisy estimate; otherwise check its layout")
