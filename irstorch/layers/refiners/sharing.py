"""The network that decides how to share the IRS among paths, and how the warm start steps from there."""

import math

import torch
from torch import Tensor, nn

from ...numerics import abs2, linalg
from ...optim import EVEN_SHARES, PAIRS, StepSizes, WarmStart, default_schedule, digital_ascent, share_pairs
from ...physics import BoundChannel

_HIDDEN = 48
_FEATURES = 3 * PAIRS + 5


class Sharing(nn.Module):
    """Reads the strongest pairs of paths, and corrects a fixed mix of them and a fixed schedule of steps.

    Its inputs are SNRs and overlaps, which mean the same in a system of any size.

    Args:
        steps: Iterations of the fully digital warm start. With none, the untrained mix is the strongest
            pair alone.
    """

    def __init__(self, steps: int = 0) -> None:
        super().__init__()
        self.steps = steps
        self.body = nn.Sequential(
            nn.Linear(_FEATURES, _HIDDEN), nn.SiLU(), nn.Linear(_HIDDEN, _HIDDEN), nn.SiLU()
        )
        self.out = nn.Linear(_HIDDEN, PAIRS - 1 + steps * len(StepSizes._fields))
        nn.init.zeros_(self.out.weight)
        nn.init.zeros_(self.out.bias)

    def forward(self, bound: BoundChannel) -> tuple[Tensor, Tensor]:
        """The ``[B, M]`` coefficients to start from, and the digital ascent's schedule."""
        pairs, snr = (part.detach() for part in bound.strongest_pairs(PAIRS))
        features = _features(bound, pairs, snr).to(self.out.bias.dtype)
        # The small factor lets one learning rate serve this network and the others of a model.
        outputs = self.out(self.body(features)).mul(0.25).tanh().to(snr.dtype)
        weights, corrections = outputs.tensor_split([PAIRS - 1], 1)
        weights = 2 * weights + linalg.vector(EVEN_SHARES, snr) * bool(self.steps)
        schedule = default_schedule(self.steps, snr)
        reach = linalg.vector(StepSizes(4.0, 2.0, 1.0, 1.5, 1.0, 1.0), snr)
        schedule = schedule + reach * corrections.view(len(snr), *schedule.shape[1:])
        return share_pairs(pairs, snr, weights), schedule

    def warm_start(self, bound: BoundChannel) -> WarmStart:
        return digital_ascent(bound, *self(bound))


def _features(bound: BoundChannel, pairs: Tensor, snr: Tensor) -> Tensor:
    system = bound.system
    levels = torch.cat([snr, bound.direct_snr().detach()[:, None]], 1)
    relative = (levels[:, 1:] / (levels[:, :1] + 1e-30)).clamp(1e-5, 1e3).log() / 6
    overlap = (pairs[:, :1] @ pairs[:, 1:].mH)[:, 0]
    overlap = abs2(overlap).sqrt() / system.irs_elements * (snr[:, 1:] > 0)
    facts = (min(system.streams, PAIRS) / PAIRS, not bound.has_paths, system.subcarriers > 1)
    coarse = [0.0 if bits is None else math.pi / 2**bits for bits in (system.irs_bits, system.analog_bits)]
    shared = linalg.vector((*facts, *coarse), snr).expand(len(snr), -1)
    return torch.cat([levels.clamp_max(1e7).log1p() / 5 - 1, relative, overlap, shared], 1)
