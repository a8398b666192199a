"""Gradient projection (Rosen, 1960) for constraints on metrics, which needs no penalty weight.

Lengths are in step sizes, and each constraint is linearised: a unit normal ``n``, and a signed distance ``d``
from its boundary. For a move ``u``, the nearest one that keeps to them all is ``u + sum(mu n)``, with

    mu = argmin over mu >= 0 of  norm(sum(mu n))**2 / 2 + sum(mu (d + n . u))

With the objective's gradient as ``u``, the ``mu`` are Lagrange multipliers, and the result is the gradient of
the Lagrangian. It is zero just where the KKT conditions hold.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics import eye_like, plus_identity, power_or_zero
from ..physics import BOUND_TOLERANCE, Constraint, shortfall
from .forward.variables import Layout

_REACH = 3.0  # a boundary bends the gradient from this distance on
_FARTHEST = 3.0  # reaches outside a boundary, beyond which the pull towards it grows no more
_RIDGE = 1e-4  # for constraints whose normals are parallel
_ACTIVE_SET_STEPS = 4
_SEARCH_TOLERANCE = BOUND_TOLERANCE / 4  # so that no rounding in a later scoring turns a success into a miss
_MISSED = -1e16  # below any objective; its square resolves the smallest shortfall
_MARGIN = 1e-4  # a correction ends so far inside a boundary, which rounding then does not cross


class Boundaries(NamedTuple):
    """The linearised constraints: their ``[B, C]`` slacks, and those slacks' ``[B, C, D]`` gradients."""

    slack: Tensor
    gradients: Tensor

    def multipliers(self, gradient: Tensor, vector: Tensor, layout: Layout) -> Tensor:
        """Return the ``[B, C]`` Lagrange multipliers for the objective's ``gradient`` at ``vector``."""
        sizes = layout.sizes.double().expand_as(vector)
        rising = gradient + (self._multipliers(gradient, sizes)[..., None] * self.gradients).sum(1) > 0
        # Once more, without the variables that press against their ceiling.
        return self._multipliers(gradient, sizes * ~(rising & (vector >= layout.ceiling)))

    def correction(self, move: Tensor, vector: Tensor, layout: Layout) -> Tensor:
        """Return the least ``[B, D]`` addition to ``move`` that meets them, cut to one step size."""
        rising = (self.gradients.detach() * (self.slack < 0)[..., None]).sum(1) >= 0
        sizes = layout.sizes.double() * ~(rising & (vector + move >= layout.ceiling))
        move = (vector + move).minimum(layout.ceiling) - vector
        moved = self._replace(slack=self.slack + (self.gradients @ move[..., None])[..., 0])
        normals, distance, _ = moved._normalized(sizes)
        push = (_least_push(normals, distance.clamp(-1e6, 1e6) - _MARGIN)[..., None] * normals).sum(1)
        return (sizes * push / push.detach().abs().amax(1, keepdim=True).clamp_min(1)).to(move.dtype)

    def _multipliers(self, gradient: Tensor, sizes: Tensor) -> Tensor:
        normals, distance, inverse_length = self._normalized(sizes)
        length = torch.linalg.vector_norm(gradient * sizes, dim=1, keepdim=True).clamp_min(1e-12)
        along = (normals @ (gradient * sizes / length)[..., None])[..., 0]
        push = _least_push(normals, along + (distance / _REACH).clamp_min(-_FARTHEST))
        return (push * length * inverse_length).to(gradient.dtype)

    def _normalized(self, sizes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the unit normals, the distances, and one over the gradients' lengths."""
        scaled = self.gradients.detach() * sizes[:, None]
        inverse = power_or_zero(scaled.square().sum(2), -0.5)
        return scaled * inverse[..., None], self.slack * inverse, inverse


def merit(value: Tensor, constraints: Sequence[Constraint], slacks: Sequence[Tensor]) -> Tensor:
    """Return what a search compares: the objective where all constraints are met, and else the shortfall.

    Args:
        slacks: Of each constraint, with a row for each scenario.
    """
    met = [own.is_met(x, _SEARCH_TOLERANCE) for own, x in zip(constraints, slacks, strict=True)]
    slack = torch.cat(list(slacks), 1).to(value.dtype).view(len(value), -1)
    missed = _MISSED * (1 - _MISSED * shortfall(slack).clamp_max(1e3))
    return value.where(torch.stack(met, 1).view(len(value), -1).all(1), missed)


def _least_push(normals: Tensor, room: Tensor) -> Tensor:
    """Return the ``mu >= 0`` that minimises ``norm(mu @ normals)**2 / 2 + mu . room``, by active sets."""
    products, active = plus_identity(normals @ normals.mT, _RIDGE), room < 0
    for _ in range(min(_ACTIVE_SET_STEPS, 2 * room.shape[1] - 1)):
        system = products.where(active[:, None] & active[..., None], eye_like(products))
        push = torch.linalg.solve_ex(system, -room * active).result
        active = push.where(active, -room - (products @ push[..., None])[..., 0]) > 0
    return push.clamp_min(0)
