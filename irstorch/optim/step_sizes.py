"""How far each variable may move in one step, which is also the metric in which constraints are projected."""

import math
from collections.abc import Callable, Container
from typing import NamedTuple

import torch
from torch import Tensor

from ..physics.system import System
from .forward.variables import Variables

# The first step of each field: radians for the phases, and for the others a share of their own size.
STEP_SIZES = {
    "surface": 0.25,
    "precoder": 0.15,
    "combiner": 0.15,
    "direction": 0.05,
    "log_amplitude": 0.2,
    "factor": 0.05,
    "log_power": 0.3,
    "log_gain": 0.2,
    "load": 0.4,
}


class Layout(NamedTuple):
    """What a step needs to know of the ``D`` variables.

    Attributes:
        sizes, ceiling: ``[D]``, each one's step size and upper limit.
        members: ``[D, fields]``, one over a field's size for each of its variables, so that a product is a
            mean.
    """

    sizes: Tensor
    ceiling: Tensor
    members: Tensor


def layout_of(like: Variables, system: System, fixed: Container[str]) -> Layout:
    """Return the layout of such variables. The ``fixed`` fields have a step size of zero."""
    # A chain for each antenna leaves nothing to steer.
    digital = {
        "precoder": system.tx_chains == system.tx_elements,
        "combiner": system.rx_chains == system.rx_elements,
    }

    def filled(value: Callable[[str], float]) -> Tensor:
        fields = like._asdict().items()
        return torch.cat([x.new_full((x.shape[1:].numel(),), value(name)) for name, x in fields])

    sizes = filled(lambda name: 0 if name in fixed or digital.get(name) else STEP_SIZES[name])
    members = filled(Variables._fields.index)[:, None] == torch.arange(len(like), device=sizes.device)
    ceiling = filled(lambda name: 0 if name == "log_power" else math.inf)
    return Layout(sizes, ceiling, members.to(sizes.dtype) / members.sum(0).clamp_min(1))
