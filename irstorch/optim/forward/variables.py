"""The variables of a problem, and how far each may move in one step."""

import math
from collections.abc import Callable, Container
from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics import abs2, eye_like, linalg, power_or_zero
from ...physics import System, detached


class Variables(NamedTuple):
    """Free real numbers for each channel. A field that the problem has no use for is empty.

    The baseband is regularised zero forcing in the form of ``DualUplink``, among which lies the best precoder
    for any objective that grows with the rates. For other objectives each user's precoder also gets a free
    factor.

    Attributes:
        surface: The surface's settings.
        precoder, combiner: Analog phases, as in ``MultiUserPhases``.
        direction, log_amplitude: Of each stream's uplink precoder: ``[B, K, U, r, Ns, 2]``, ``[B, K, U, 1,
            Ns]``.
        factor: ``[B, K, U, t, t, 2]``, by which the free factor differs from the identity.
        log_power: ``[B, K]``, the logarithm of the share of each subcarrier's budget that is used.
        log_gain, load: ``[B, 1]`` and ``[B, K, 2]``, of an active surface. See ``ActiveDownlink``.
    """

    surface: Tensor
    precoder: Tensor
    combiner: Tensor
    direction: Tensor
    log_amplitude: Tensor
    factor: Tensor
    log_power: Tensor
    log_gain: Tensor
    load: Tensor

    def vector(self) -> Tensor:
        """Return all fields as one ``[B, D]`` tensor."""
        return torch.cat([part.flatten(1) for part in self], 1)

    def with_vector(self, vector: Tensor) -> "Variables":
        """Return the variables of these shapes that a ``[B, D]`` tensor holds."""
        pieces = vector.split([part.shape[1:].numel() for part in self], 1)
        return Variables._make(x.reshape(part.shape) for x, part in zip(pieces, self, strict=True))

    def detached(self) -> "Variables":
        return detached(self)

    def with_gradient_of(self, other: "Variables") -> "Variables":
        """Return these values, through which gradients pass straight to ``other``."""
        return Variables._make(mine + (x - x.detach()) for mine, x in zip(self, other, strict=True))

    def uplink_state(self) -> Tensor:
        """The users' ``[B, K, U, r, Ns]`` uplink precoders, up to a scale."""
        level = self.log_amplitude - self.log_amplitude.detach().amax((2, 4), keepdim=True)
        state = level.double().exp().to(linalg.WIDE)
        if not self.direction.numel():
            return state
        direction = torch.complex(*self.direction.unbind(-1))
        return state * (direction * power_or_zero(abs2(direction).sum(3, keepdim=True), -0.5))

    def with_factor(self, precoders: Tensor) -> Tensor:
        """``[B, K, t, S]`` precoders times the free factors, at unit power."""
        if self.factor.numel():
            silent = (
                linalg.energy(precoders.detach().flatten(2)) == 0
            )  # no user is reached, but a target may be
            precoders = precoders + silent[..., None, None] * eye_like(precoders)
            own = precoders.unflatten(3, (self.factor.shape[2], -1)).transpose(2, 3)
            factor = torch.complex(*self.factor.unbind(-1)).to(own.dtype)
            precoders = precoders + (factor @ own).transpose(2, 3).flatten(3)
        return precoders * power_or_zero(linalg.energy(precoders.flatten(2)), -0.5)[..., None, None]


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
