"""From a cascaded channel to two hops that have the same product."""

import numpy as np

# Of a sample's amplitude. Single precision rounds ten thousand times finer.
_MOST_MISFIT = 1e-3


def hops_of(cascade: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``H_ti`` and ``H_ir`` with ``cascade[m, r, t] = H_ir[r, m] H_ti[m, t]``, each ``[n, u, k, ...]``.

    A cascade does not say how an element's gain divides between the hops. Each row of ``H_ti`` gets the same
    norm and a fixed phase reference, so that samples which share their true TX-IRS link share this one.
    """
    _, users, _, _, outputs, inputs = cascade.shape
    rows = np.moveaxis(cascade, 1, 3).reshape(len(cascade), *cascade.shape[2:4], users * outputs, inputs)
    strongest = np.take_along_axis(rows, np.linalg.norm(rows, axis=4, keepdims=True).argmax(3)[..., None], 3)
    reference = np.angle(strongest @ np.exp(1j * np.arange(inputs) ** 2)[:, None])
    ti = strongest * np.exp(-1j * reference) / np.linalg.norm(strongest, axis=4, keepdims=True).clip(1e-150)
    ir = rows @ ti.conj().swapaxes(3, 4)
    misfit, size = (np.linalg.norm(x.reshape(len(x), -1), axis=1) for x in (rows - ir * ti, rows))
    if (share := misfit / size.clip(1e-150)).max() > _MOST_MISFIT:
        raise ValueError(
            f"H_cascade is off by {share.max():.1%} from any product of two hops (sample {share.argmax()}): "
            "the RX antennas and the users of a group must share one TX-IRS link. Check its layout; an "
            "estimate with noise in it loads for one antenna and one user at a time"
        )
    balance = float(np.abs(ir).max()) ** 0.5 or 1.0  # so that neither hop underflows in single precision
    ir = (ir / balance).reshape(*ir.shape[:3], users, outputs).transpose(0, 3, 1, 4, 2)
    return (ti * balance)[:, None, :, :, 0], ir
