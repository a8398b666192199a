"""The network inside ``GeneralRefiner``."""

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from ...numerics import power_or_zero
from ...optim import State, Variables

_FEATURES, _PARTS = 6, len(Variables._fields)
_NO_GRADIENT = 1e-20  # a smaller mean square is rounding


class StepControl(nn.Module):
    """Corrects each of Adam's steps, with four gates for each channel and each part of the variables.

    ``move = exp(a) * sizes * ((mean + b * gradient) / scale + c * gradient / rms) + d * last move``

    It sees only cosines and ratios, which mean the same for any surface, objective and size. The gates start
    at zero.
    """

    def __init__(self, steps: int, hidden: int) -> None:
        super().__init__()
        self.own, self.mixed = nn.Linear(_FEATURES, hidden), nn.Linear(2 * hidden, hidden)
        self.by_step = nn.Parameter(torch.zeros(steps, hidden))
        self.by_part = nn.Parameter(torch.randn(_PARTS, hidden))
        self.out = nn.Linear(hidden, 4)
        nn.init.zeros_(self.out.weight)
        nn.init.zeros_(self.out.bias)

    def forward(self, state: State) -> Tensor:
        gradient, members = state.here.gradient, state.members
        gradient = gradient * (state.sizes > 0)
        inverse_rms = power_or_zero(gradient.square() @ members, -0.5, _NO_GRADIENT)
        with torch.no_grad():
            features = _features(state, gradient).to(self.out.bias.dtype)
        own = silu(self.own(features) + self.by_step[state.step] + self.by_part)
        shared = (own * members.sum(0)[:, None].to(own.dtype)).mean(1, keepdim=True).expand_as(own)
        gates = self.out(silu(self.mixed(torch.cat([own, shared], 2)))).to(gradient.dtype)
        a, b, c, d = (2 * (gates / 2).tanh()).unbind(2)
        length = a.exp()
        weights = torch.stack([length, length * b, length * c * inverse_rms, d / 2]) @ members.T.sign()
        steps = (weights[0] * state.mean + weights[1] * gradient) / state.scale + weights[2] * gradient
        return state.sizes * steps + weights[3] * state.last_move


def _features(state: State, gradient: Tensor) -> Tensor:
    """``[B, parts, features]``."""
    members, before = state.members, state.before
    rms = (gradient.square() @ members).sqrt()

    def cosine(other: Tensor) -> Tensor:
        return (gradient * other) @ members * power_or_zero(rms * (other.square() @ members).sqrt(), -1)

    def log_ratio(top: Tensor, bottom: Tensor) -> Tensor:
        return (top * power_or_zero(bottom, -1) + 1e-2).log() / 3

    promise = (gradient.abs() * state.sizes) @ members.sign()  # what a full step of this part would gain
    promised = (before.gradient * state.last_move).sum(1).abs()
    kept = ((state.here.value - before.value).nan_to_num() * power_or_zero(promised, -1)).tanh()
    features = [cosine(before.gradient), cosine(state.last_move), cosine(gradient.sign())]
    features += [
        log_ratio(rms, (state.scale.square() @ members).sqrt()),
        log_ratio(promise, promise.sum(1, keepdim=True)),
    ]
    return torch.stack([*features, kept[:, None].expand_as(rms)], 2)
