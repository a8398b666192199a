"""Power control that gives all users one rate: the highest that the budget allows, or a target.

It is Newton's method in the dual uplink, on the logarithms of the powers and of the SINRs ``exp(nats) - 1``,
between which the relation is nearly linear.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from ...numerics import abs2, linalg
from .precoding import DualUplink

_MAX_OFFSET_STEP = 4.0  # of the logarithm of one user's power
_MAX_LEVEL_STEP = 8.0  # of the logarithm of all the power
_DIFFERENCE_STEP = 1e-4  # of the finite difference in the level
_MARGIN = 1e-4  # above the target, so that single precision does not round a rate below it
_TRUST_REGION = 0.03  # how far the linear model may promise more than the users have


class Balance(NamedTuple):
    """The state of the max-min power control.

    Attributes:
        offsets: ``[B, U]`` logarithms of factors on the users' shares of the power.
        level: ``[B, 1]``, the logarithm of a factor on all the power, which is at most ``ceiling``.
        multipliers: ``[B, U]``, the sensitivity of the common rate to each user's own. They sum to one.
        slope: ``[B, 1]``, the sensitivity of the common rate to ``level``.
    """

    offsets: Tensor
    level: Tensor
    ceiling: Tensor
    multipliers: Tensor
    slope: Tensor

    @classmethod
    def even(cls, users: int, ceiling: Tensor) -> "Balance":
        zeros = ceiling.new_zeros(len(ceiling), users)
        return cls(zeros, zeros[:, :1], ceiling, zeros, zeros[:, :1])

    def stepped(
        self, uplink_at: Callable[[Tensor, Tensor], tuple[DualUplink, Tensor]], target: float | None
    ) -> "Balance":
        """After one of Newton's steps. Without a ``target`` rate in bit/s/Hz, the level stays.

        Near the solution, the step's gradient is that of the solution.

        Args:
            uplink_at: From the offsets and the level to the uplink, and the users' ``[B, U]`` nats.
        """
        uplink, nats = uplink_at(self.offsets, self.level)
        log_sinr, inverse = _log_sinr(nats), _inverse_jacobian(uplink)
        here = self._replace(multipliers=-inverse[:, -1])
        if target is not None:
            with torch.no_grad():
                below = _log_sinr(uplink_at(self.offsets, self.level - _DIFFERENCE_STEP)[1])
                rise = (log_sinr - below) / _DIFFERENCE_STEP
            here = here._replace(slope=(here.multipliers * rise).sum(1, keepdim=True).clamp_min(1e-6))
            change = here._level_step((here.multipliers * log_sinr).sum(1, keepdim=True), target)
            change = change.clamp(-_MAX_LEVEL_STEP, _MAX_LEVEL_STEP)
            here, log_sinr = here._replace(level=self.level + change), log_sinr + change * rise
        step = -(inverse[:, :-1] @ log_sinr[..., None])[..., 0]
        step = step / (step.detach().abs().amax(1, keepdim=True) / _MAX_OFFSET_STEP).clamp_min(1)
        return here._replace(offsets=self.offsets + step.nan_to_num(0, 0, 0))

    def linearized(self, nats: Tensor, target: float | None) -> tuple[Tensor, Tensor]:
        """The ``[B, U]`` equal nats and the level that one more step gives, from the present ``nats``.

        Their gradients allow for the power control that follows any change.
        """
        log_sinr = _log_sinr(nats)
        common = (self.multipliers * log_sinr).sum(1, keepdim=True)
        common = common - (common - log_sinr.amin(1, keepdim=True) - _TRUST_REGION).clamp_min(0).detach()
        if target is None:
            return softplus(common).expand_as(nats), self.level
        change = self._level_step(common, target)
        level = self.level + change - (change + _TRUST_REGION).clamp_max(0).detach()
        return softplus(common + change * self.slope).expand_as(nats), level

    def _level_step(self, common: Tensor, target: float) -> Tensor:
        """The change of the level that reaches the target, or else the ceiling."""
        nats = target * (1 + _MARGIN) * math.log(2)
        change = (nats + math.log(-math.expm1(-nats)) - common) / self.slope
        return change.nan_to_num(0).minimum(self.ceiling - self.level)


def _log_sinr(nats: Tensor) -> Tensor:
    nats = nats.clamp_min(1e-13)
    return nats + (-(-nats).expm1()).log()


@torch.no_grad()
def _inverse_jacobian(uplink: DualUplink) -> Tensor:
    """``[B, U + 1, U]``: from changes of the users' log SINRs to their offsets, and minus the common one."""
    users, jacobian = uplink.users, uplink.elasticities()
    # Each subcarrier's power is fixed, so what one user gains there the others lose.
    jacobian = jacobian - jacobian.sum(3, keepdim=True) * abs2(uplink.state).sum((3, 4))[:, :, None]
    jacobian = jacobian.mean(1) / -(-uplink.nats.mean(1).clamp_min(1e-13)).expm1()[..., None]
    bordered = pad(jacobian + 1e-9 * linalg.eye(users, users, jacobian), (0, 1), value=-1)
    border = pad(torch.ones_like(jacobian[:, :1]), (0, 1))
    return torch.linalg.inv_ex(torch.cat([bordered, border], 1)).inverse[..., :users].nan_to_num(0, 0, 0)
