"""The power that a design sends, from the TX and from an active surface."""

from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from ..numerics import linalg
from ..numerics.dtypes import to_complex
from .binding import Bound, ChannelLike, GroupLike
from .bound_group import BoundGroup
from .channel import map_tensors
from .chunking import in_chunks
from .design import AnyDesign
from .surfaces.base import amplifiers_of
from .system import System, watts


def radiated_watts(
    design: AnyDesign, channel: ChannelLike | GroupLike | None = None, system: System | None = None
) -> Tensor:
    """Compute the transmit power of a design, ``sum over k of norm(F_RF F_BB[k])**2``.

    Args:
        design: A ``Design`` or ``MultiUserDesign``.
        channel: If given, the output power of an active surface is included.
        system: Must be given together with ``channel``.

    Returns:
        ``[B]`` watts, in double precision.
    """
    own = subcarrier_watts(design.analog_precoder, design.baseband_precoder).sum(1)
    if (channel is None) != (system is None):
        raise ValueError("radiated_watts takes the channel and the system together, or neither")
    return own if channel is None or system is None else own + surface_watts(design, channel, system)


def subcarrier_watts(analog: Tensor, baseband: Tensor) -> Tensor:
    """``[B, K]`` squared norms of ``analog @ baseband[k]``.

    One Gram matrix serves all subcarriers, in double precision as the weights of close beams cancel.
    """
    wide = baseband.to(linalg.WIDE).transpose(1, 2).flatten(2)
    columns = (wide.conj() * (linalg.gram(analog) @ wide)).real.sum(1)
    return columns.unflatten(1, (baseband.shape[1], -1)).sum(2)


def surface_watts(design: AnyDesign, channel: ChannelLike | GroupLike, system: System) -> Tensor:
    """``[B]``: over all subcarriers, ``norm(diag(irs) H_ti F)**2 + noise * norm(irs)**2``, if active."""
    if (amplifiers := amplifiers_of(system)) is None:
        return design.irs.new_zeros(len(design.irs), dtype=torch.float64)

    def sent(rows: slice, bound: Bound) -> Tensor:
        group = BoundGroup.of(bound)
        kind = to_complex(group.amplitude.dtype)
        irs, analog, send = (part.to(kind) for part in map_tensors(design, itemgetter(rows))[:3])
        fields = group.incident(analog) @ send / group.amplitude[:, None, None, None]
        return amplifiers.output_watts(irs, linalg.energy(fields.to(linalg.WIDE)))

    return in_chunks(sent, channel, system)


def with_gain_control(design: AnyDesign, estimate: Any, truth: Any, system: System) -> AnyDesign:
    """Return the design with an active surface's gain lowered where the true channel would overdrive it.

    Amplifiers cannot pass their budget, whatever the estimate promised. A design that passes it on the
    estimate too stays that far over, so that it is still found infeasible.
    """
    if (amplifiers := amplifiers_of(system)) is None:
        return design
    allowed = surface_watts(design, estimate, system).clamp_min(amplifiers.watts)
    gain = (allowed / surface_watts(design, truth, system).maximum(allowed)).sqrt()
    return design._replace(irs=design.irs * gain.to(design.irs.real.dtype)[:, None])


def budget_watts(system: System) -> Any:
    """The most that the TX and the surface may send together: a number, or a tensor as ``power_dbm`` is."""
    amplifiers = amplifiers_of(system)
    return watts(system.power_dbm) + (0 if amplifiers is None else amplifiers.watts)
