"""From the slopes of one part of a design to a change of its phases, under a perceptron's weights."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softsign

from ...numerics import native


class Perceptron(NamedTuple):
    """One hidden layer that sees each phase shifter, and the means over its beam or surface.

    Attributes:
        own, shared, bias: ``[H, 5]``, ``[H, 8]`` and ``[H]``.
        out, out_bias: ``[4 + P, H]`` and ``[4 + P]``, for four gates and the weights of ``P`` fixed patterns.
    """

    own: Tensor
    shared: Tensor
    bias: Tensor
    out: Tensor
    out_bias: Tensor


def gated_change(
    moves: tuple[Tensor, Tensor, Tensor | None],
    pull: Tensor,
    weight: Tensor,
    facts: Tensor,
    perceptron: Perceptron,
    patterns: Tensor | None = None,
) -> Tensor:
    """A mix of candidate changes, by gates that the perceptron sets for each phase shifter.

    Args:
        moves: A slope's step, the previous change, and the rounding error if there is a grid.
        pull, weight: Of the slope. Like the moves, they are ``[B, groups, elements]``.
        facts: ``[B, 2]``, further inputs for all phase shifters alike.
        patterns: ``[P, elements]``.
    """
    (step, previous, error), (samples, groups, elements) = moves, pull.shape
    shared = [x[None] for x in (*perceptron, step.new_zeros(0, elements) if patterns is None else patterns)]
    inputs = [step, previous, step[:, :0] if error is None else error, pull, weight[..., :1], facts, *shared]
    options = groups, elements, len(perceptron.bias), shared[5].shape[1], error is not None
    same_weight = weight.stride(2) == 0 or elements == 1
    given = native.given(samples, 2 * groups * elements, *options) if same_weight else None
    if found := native.call("gated_change", given, inputs, [native.real(groups, elements)], (), _gated):
        return found[0]
    return _gated(*inputs[:4], weight, *inputs[5:])[0]


def _gated(
    step: Tensor,
    previous: Tensor,
    error: Tensor,
    pull: Tensor,
    weight: Tensor,
    facts: Tensor,
    *shared: Tensor,
) -> tuple[Tensor]:
    *weights, patterns = (x[0] for x in shared)
    perceptron = Perceptron(*weights)
    along, across = softsign(pull.imag.contiguous()), softsign(pull.real.contiguous())
    own = torch.stack([step.abs(), along.abs(), across, (4 * step * previous).tanh(), weight.expand_as(step)])
    size = (step.square().mean(2, keepdim=True) + 1e-6).log() / 4
    means = torch.cat(
        [own.mean(3, keepdim=True), size[None], facts.T[..., None, None].expand(-1, *size.shape)]
    )
    context = _linear(perceptron.shared, means, perceptron.bias)
    gates = _linear(perceptron.out, _linear(perceptron.own, own).add(context).relu_(), perceptron.out_bias)
    change = gates[0] * step + gates[1] * along + gates[2] * previous
    if error.shape[1]:
        change = change + gates[3] * error
    return (change + gates[4:].mean(3).movedim(0, 2) @ patterns if len(patterns) else change,)


def _linear(weight: Tensor, features: Tensor, bias: Tensor | None = None) -> Tensor:
    """A layer along the first axis, which keeps each feature contiguous."""
    flat = features.flatten(1)
    product = weight @ flat if bias is None else torch.addmm(bias[:, None], weight, flat)
    return product.unflatten(1, features.shape[1:])
