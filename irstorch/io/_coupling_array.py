"""The array ``H_ii`` of a channel file, which is read once the other links have told the sizes."""

import numpy as np
import torch
from torch import Tensor

from ..numerics.dtypes import to_complex
from . import _layouts
from ._layouts import Sizes
from ._options import Options
from .archive import Archive

NAME = "H_ii"
_SAMPLES_FIRST = ("nkms", "nms", "kms", "nukms", "nums")
_SAMPLES_LAST = ("mskn", "msn", "msk", "mskun", "msun")


def has_coupling(archive: Archive, options: Options) -> bool:
    return not options.absent(NAME) and (NAME in options.names or NAME in archive)


def read_coupling(archive: Archive, options: Options, sizes: Sizes, samples_first: bool) -> Tensor:
    """Return ``[N * U, K or 1, M, M]``. What is stored once is a view that all samples share.

    Args:
        samples_first: The other matrices begin with their samples, which settles a tie here.
    """
    if (source := options.source(NAME)) not in archive:
        raise ValueError(archive.missing(source))
    array = archive.read(source)
    if not np.isfinite(array).all():
        raise ValueError(f"{source} holds a NaN or an infinity")
    usual = (_SAMPLES_FIRST, _SAMPLES_LAST)[:: 1 if samples_first else -1]
    for layouts in [(options.layout[NAME],)] if NAME in options.layout else usual:
        readings = (_layouts.lengths(layout, array.shape) for layout in layouts)
        fitting = [axes for axes in readings if axes and _layouts.claimed(sizes, NAME, axes) is not None]
        fitting = [axes for axes in fitting if axes.get("m", 1) == axes.get("s", 1)]
        if found := {"".join(axis for axis, n in axes.items() if n > 1): axes for axes in fitting}:
            break
    else:
        raise ValueError(
            f"{source} {list(array.shape)} does not make {sizes['M']} x {sizes['M']} matrices for "
            f"{sizes['N']} samples and {sizes['K']} subcarriers; for another order of its axes, pass layout="
        )
    if len(found) > 1:
        raise ValueError(f"the axes of {source} are ambiguous; give its layout as {' or '.join(found)}")
    array = _layouts.arranged(NAME, array, *found.values())
    matrices = torch.from_numpy((array.conj() if NAME in options.conjugate else array).copy())
    return matrices.to(to_complex(options.dtype)).expand(sizes["N"], sizes["U"], -1, -1, -1).flatten(0, 1)
