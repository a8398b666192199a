"""A gated update of the phases of one part of a design, computed from its gradients by a perceptron."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softsign

from ...numerics import accelerated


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
        moves: The ascent step, the previous change, and the quantisation error if phases are quantised.
        pull: The preconditioned gradient. Like the moves, it is ``[B, groups, elements]``.
        weight: The relative power through each phase's beam, in the same shape.
        facts: ``[B, 2]``, further inputs for all phase shifters alike.
        patterns: ``[P, elements]``.
    """
    step, previous, error = moves
    patterns = step.new_zeros(0, step.shape[2]) if patterns is None else patterns
    shared = (x[None] for x in (*perceptron, patterns))
    return apply_gates(step, previous, step[:, :0] if error is None else error, pull, weight, facts, *shared)


@accelerated
def apply_gates(
    step: Tensor,
    previous: Tensor,
    error: Tensor,
    pull: Tensor,
    weight: Tensor,
    facts: Tensor,
    *shared: Tensor,
) -> Tensor:
    """Do :func:`gated_change`, on tensors that all have a batch axis."""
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
    change = (gates[0] * step).addcmul(gates[1], along).addcmul(gates[2], previous)
    if error.shape[1]:
        change = change.addcmul(gates[3], error)
    return change + gates[4:].mean(3).movedim(0, 2) @ patterns if len(patterns) else change


def _linear(weight: Tensor, features: Tensor, bias: Tensor | None = None) -> Tensor:
    """A layer along the first axis, which keeps each feature contiguous."""
    flat = features.flatten(1)
    product = weight @ flat if bias is None else torch.addmm(bias[:, None], weight, flat)
    return product.unflatten(1, features.shape[1:])
