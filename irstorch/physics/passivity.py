"""What the values of a channel between elements imply: its hops, and whether it creates energy."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics import linalg
from ..numerics.linalg import plus_identity
from ..numerics.transforms import traced, tracked

_TOLERANCE = 1e-4  # of the largest singular value, for the rounding of a lossless matrix
_MOST_HOPS = 32  # past so many matrix products, solving the linear system costs less


class Hops(NamedTuple):
    """Links between elements that have no loop.

    Attributes:
        most: The most hops that a wave can take.
        receivers, senders: The rows and the columns of ``H_ii`` outside which it is zero.
    """

    most: int
    receivers: slice
    senders: slice


def checked_hops(ii: Tensor) -> Hops | None:
    """Return the hops that a wave can take through ``[B, ..., M, M]``; ``None`` if they have no limit.

    It is also ``None`` where values cannot be read, and where a derivative in the zero entries may be wanted.

    Raises:
        ValueError: Waves that return to an element could grow. Links that only lead on, as between surfaces
            in series, may have any scale, like the other links.
    """
    if traced() or ii.is_meta or not ii.numel():
        return None
    distinct = ii.detach()[tuple(slice(1 if step == 0 else None) for step in ii.stride()[:-2])].flatten(0, -3)
    if not distinct.sum().isfinite():
        raise ValueError("H_ii holds a NaN or an infinity")
    linked = (distinct != 0).any(0).cpu()
    reached = linked.any(1)
    for hops in range(_MOST_HOPS + 1):
        if not reached.any():
            return None if tracked(ii) else Hops(hops, _span(linked.any(1)), _span(linked.any(0)))
        reached, before = linked[:, reached].any(1), reached
        if torch.equal(reached, before):
            break
    distinct = distinct[:1] if (distinct == distinct[:1]).all() else distinct
    require_passive("H_ii", distinct * _on_a_loop(linked).to(ii.device))
    return None


def require_passive(name: str, scattering: Tensor, tolerance: float = _TOLERANCE) -> None:
    """Raise if a singular value of the ``[..., M, M]`` matrices exceeds ``1 + tolerance``."""
    sizes = scattering.abs()
    if sizes.sum(-1).amax() * sizes.sum(-2).amax() <= 1:  # a bound on the square, which weak coupling meets
        return
    margin = plus_identity(-linalg.gram(scattering), (1 + tolerance) ** 2)
    if torch.linalg.cholesky_ex(margin).info.any():
        largest = float(torch.linalg.svdvals(scattering).amax())
        raise ValueError(
            f"{name} would create energy: its largest singular value is {largest:.5g}, and a passive "
            "surface's is at most 1. It must hold linear scattering parameters, and not ohms or decibels"
        )


def _span(mask: Tensor) -> slice:
    places = mask.nonzero()
    return slice(int(places[0]), int(places[-1]) + 1) if len(places) else slice(0, 0)


def _on_a_loop(linked: Tensor) -> Tensor:
    """Return the ``[M, M]`` mask of the pairs of elements of which each can reach the other."""
    from scipy.sparse.csgraph import connected_components  # which takes a while to import

    labels = torch.from_numpy(connected_components(linked.numpy(), connection="strong")[1])
    return labels[:, None] == labels
