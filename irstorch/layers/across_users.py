"""The network inside ``MultiUserRefiner``."""

import torch
from torch import Tensor, nn
from torch.nn.functional import silu


class AcrossUsers(nn.Module):
    """``[B, U, inputs]`` to ``[B, U, outputs]`` between -1 and 1, equivariant in the users; zero at first."""

    def __init__(self, inputs: int, hidden: int, outputs: int) -> None:
        super().__init__()
        self.own, self.mixed = nn.Linear(inputs, hidden), nn.Linear(3 * hidden, hidden)
        self.out = nn.Linear(hidden, outputs)
        nn.init.zeros_(self.out.weight)
        nn.init.zeros_(self.out.bias)

    def forward(self, features: Tensor) -> Tensor:
        own = silu(self.own(features.to(self.out.bias.dtype)))
        summaries = (x.expand_as(own) for x in (own.mean(1, keepdim=True), own.amax(1, keepdim=True)))
        mixed = silu(self.mixed(torch.cat([own, *summaries], 2)))
        return (self.out(mixed) / 2).tanh().to(features.dtype)
