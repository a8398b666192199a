"""An output layer that points the IRS along the directions which fit the received pilots."""

import math

import torch
from torch import Tensor, nn

from ..numerics import abs2, cis, constant, linalg, to_complex

_OVERSAMPLING = 2  # of the grid of directions, along each side
_SHARPNESS = 10.0  # the first factor on the evidence, and on the prior, whose steps would be too short
_FLOOR = 1e-3  # of a direction's energy under the probes, which is about one for each slot


class DirectionHead(nn.Module):
    """Weighs the IRS's steering patterns by a matched filter on the pilots and by a network's features.

    A user whom the pattern ``a`` would serve has the pilots ``y[t] = gain * s[t]``, with ``s[t]`` the overlap
    of ``a`` and the probe of slot ``t``. For each ``a`` of a grid, the matched filter gives the evidence::

        evidence = |s^H y|^2 / (|s|^2 |y|^2)
        pattern = sum over a of softmax(sharpness * evidence + bias) a

    A second evidence leaves out the mean over the slots, which holds any direct link. The features give the
    two sharpnesses and each direction's bias. A linear layer would have to learn every steering pattern by
    heart.

    Args:
        shape: The (horizontal, vertical) element counts of the IRS.
        width: The number of features for each user.
    """

    def __init__(self, shape: tuple[int, int], width: int) -> None:
        super().__init__()
        self.shape, directions = shape, _OVERSAMPLING**2 * math.prod(shape)
        self.prior, self.gain = nn.Parameter(torch.zeros(directions)), nn.Parameter(torch.ones(()))
        self.linear = nn.Linear(width, 3 + directions)
        nn.init.zeros_(self.linear.weight)
        nn.init.zeros_(self.linear.bias)

    def forward(self, features: Tensor, pilots: Tensor, probes: Tensor, has_phases: bool = True) -> Tensor:
        """Return each user's ``[B, U, M]`` complex pattern, of which the phases count.

        Args:
            features: ``[B, U, width]`` real features.
            pilots: ``[B, U, T, ...]`` complex received pilots, on a scale of about one.
            probes: ``[T, M]`` complex IRS patterns of the slots.
            has_phases: Whether the pilots of all slots have one phase reference. If not, only their moduli
                count.
        """
        across, down = (_steering(count, probes) for count in self.shape)
        overlaps = across.conj() @ probes.unflatten(1, self.shape) @ down.mH
        signatures = overlaps.flatten(1) / probes.shape[1] ** 0.5
        pilots = pilots.flatten(3)
        if not has_phases:
            signatures, pilots = ((abs2(x) + _FLOOR**2).sqrt() + 0j for x in (signatures, pilots))
        outputs = self.linear(features)
        sharpness, by_energy, bias = outputs[..., :2].exp(), outputs[..., 2:3], outputs[..., 3:]
        whole = _evidence(pilots, signatures)
        changes = _evidence(pilots - pilots.mean(2, keepdim=True), signatures - signatures.mean(0))
        fit = (sharpness[..., :1] * whole + sharpness[..., 1:] * changes) / 2
        logits = _SHARPNESS * (fit + self.prior) + by_energy * (abs2(signatures).sum(0) + _FLOOR).log() + bias
        weights = (self.gain * logits.softmax(2)).unflatten(2, (len(across), -1))
        return (across.mT @ (weights + 0j) @ down).flatten(2)


def _evidence(pilots: Tensor, signatures: Tensor) -> Tensor:
    """``[B, U, G]``, for ``[B, U, T, n]`` pilots and ``[T, G]`` signatures."""
    pilots = pilots * (linalg.energy(pilots.flatten(2)) + _FLOOR**2).rsqrt()[..., None, None]
    signatures = signatures * (abs2(signatures).sum(0) + _FLOOR).rsqrt()
    if pilots.shape[3] < pilots.shape[2]:
        return abs2(pilots.mT @ signatures.conj()).sum(2)
    pairs = (signatures[:, None] * signatures.conj()).flatten(0, 1)  # fewer products, for many entries a slot
    products = torch.view_as_real(pilots @ pilots.mH).flatten(2)
    return products @ torch.view_as_real(pairs).transpose(1, 2).flatten(0, 1)


@constant
def _steering(count: int, like: Tensor) -> Tensor:
    """``[directions, count]`` patterns of one side. In the middle all are one, so that neighbours add up."""
    index = torch.arange(_OVERSAMPLING * count, dtype=like.real.dtype, device=like.device)
    return cis(index[:, None] * (index[:count] - count // 2) * (2 * math.pi / len(index))).to(
        to_complex(index.dtype)
    )
