"""Factorisation of a cascaded channel into a TX-IRS and an IRS-RX link with the same product."""

import numpy as np

from ..numerics.notices import warn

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
    _, users, _, _, outputs, inputs = cascade.shape
    rows = np.moveaxis(cascade, 1, 3).reshape(len(cascade), *cascade.shape[2:4], users * outputs, inputs)
    ti, ir, misfit = _rank_one(rows, np.take_along_axis(rows, _strongest(rows), 3))
    if misfit.max() > _ROUNDING:
        ti, ir, misfit = _nearest_rank_one(rows)
        _report_misfit(misfit, rows.shape[3:])
    balance = float(np.abs(ir).max()) ** 0.5 or 1.0  # so that neither hop underflows in single precision
    ir = (ir / balance).reshape(*ir.shape[:3], users, outputs).transpose(0, 3, 1, 4, 2)
    return (ti * balance)[:, None, :, :, 0], ir


def _strongest(rows: np.ndarray) -> np.ndarray:
    return np.linalg.norm(rows, axis=4, keepdims=True).argmax(3)[..., None]


def _rank_one(rows: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """``ti`` along ``direction``, the ``ir`` that fits best, and each sample's relative misfit."""
    reference = np.angle(direction @ np.exp(1j * np.arange(rows.shape[4]) ** 2)[:, None])
    ti = direction * np.exp(-1j * reference) / np.linalg.norm(direction, axis=4, keepdims=True).clip(1e-150)
    ir = rows @ ti.conj().swapaxes(3, 4)
    misfit, size = (np.linalg.norm(x.reshape(len(x), -1), axis=1) for x in (rows - ir * ti, rows))
    return ti, ir, misfit / size.clip(1e-150)


def _nearest_rank_one(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return _rank_one(rows, np.linalg.svd(rows, full_matrices=False)[2][..., :1, :])


def _report_misfit(misfit: np.ndarray, shape: tuple[int, ...]) -> None:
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
