"""Optimisation over unit-modulus entries: the IRS of the MO baseline, and a hybrid factorisation."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..numerics import abs2, accelerated, cis, linalg, per_channel
from ..physics import BoundChannel
from .phases import irs_from_phases

_Objective = Callable[[Tensor], tuple[Tensor, Tensor]]


def riemannian_ascent(start: Tensor, objective: _Objective, steps: int) -> Tensor:
    """Polak-Ribiere conjugate-gradient ascent on a product of circles, with a step length for each sample.

    A step that lowers the objective is undone and tried again shorter, along the gradient.

    Args:
        start: ``[B, ...]`` entries of modulus one.
        objective: Returns the ``[B]`` values and their gradient in the conjugate entries.
    """

    def evaluate(point: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = objective(point)
        return value, (point.conj() * gradient).imag  # the Riemannian gradient

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).flatten(1).sum(1)

    point = start
    value, gradient = evaluate(point)
    direction, length = gradient, torch.full_like(value, 0.2)
    tiny = torch.finfo(value.dtype).tiny
    for _ in range(steps):
        size = (dot(direction, direction) / point.shape[1:].numel() + tiny).sqrt()
        trial = point * cis(direction * per_channel(length / size, point))
        trial_value, trial_gradient = evaluate(trial)
        rose = trial_value > value
        keep = per_channel(rose, point)
        beta = dot(trial_gradient, trial_gradient - gradient) / (dot(gradient, gradient) + tiny)
        beta = beta.clamp(0, 1) * rose
        point = trial.where(keep, point)
        value = trial_value.where(rose, value)
        gradient = trial_gradient.where(keep, gradient)
        direction = gradient + per_channel(beta, point) * direction
        length = torch.where(rose, 1.3 * length, 0.4 * length).clamp_max(1)
    return point


def manifold_irs(bound: BoundChannel, steps: int = 100) -> Tensor:
    """Share the IRS among the ``Ns`` strongest pairs of paths, by manifold optimisation.

        maximise sum over s of log(1 + snr_s |pair_s^H irs / M|^2 / Ns)

    It ignores the direct link. On matrices, singular vectors replace the paths. It carries no gradient.

    Reference: Wang, Fang, Dai and Li, IEEE TWC 2021.

    Args:
        bound: A single-user channel after :func:`irstorch.bind`.
        steps: The number of Riemannian conjugate-gradient steps.

    Returns:
        ``[B, M]`` coefficients (or the surface's shape), the nearest that the surface and ``irs_bits`` allow.
    """
    streams, elements = bound.system.streams, bound.system.irs_elements
    pairs, snr = bound.detached().planar().strongest_pairs(streams)
    # Each pair starts with its own block of elements. Padding gets none.
    real = (snr > 0).sum(1)[:, None, None].clamp_min(1)
    owner = torch.arange(elements, device=pairs.device) * real // elements
    phases = maximize_pair_rates(pairs, snr[..., None] / streams, pairs.gather(1, owner)[:, 0], steps)
    return irs_from_phases(phases, bound.system)


@accelerated
def maximize_pair_rates(pairs: Tensor, snr: Tensor, start: Tensor, steps: int) -> Tensor:
    """Return the phases that maximise ``sum(log(1 + snr |pairs^H irs / M|^2))``."""

    def objective(irs: Tensor) -> tuple[Tensor, Tensor]:
        coupling = (pairs @ irs.conj()[..., None]).conj() / pairs.shape[2]
        received = snr * abs2(coupling)
        gradient = (coupling * (snr / (1 + received))).mT @ pairs
        return received.log1p().sum((1, 2)), gradient[:, 0]

    return linalg.angle(riemannian_ascent(start, objective, steps))


def factor_phases(target: Tensor, start: Tensor, steps: int) -> Tensor:
    """``[B, N, chains]`` analog phases that bring the best ``analog @ baseband[k]`` close to ``target[k]``.

    Args:
        target: ``[B, K, N, Ns]``.
        start: The phases to descend from.
    """
    stacked = target.transpose(1, 2).flatten(2)
    if stacked.shape[2] > stacked.shape[1]:  # the distance depends on stacked @ stacked^H alone
        stacked = linalg.root(linalg.gram(stacked.mH), 1e-10).mH.to(target.dtype)
    return minimize_residual(stacked, cis(start), steps)


@accelerated
def minimize_residual(target: Tensor, start: Tensor, steps: int) -> Tensor:
    """Return the phases that minimise ``norm(target - analog @ least_squares(analog, target))``."""

    def objective(analog: Tensor) -> tuple[Tensor, Tensor]:
        baseband = linalg.least_squares(analog, target)
        error = target - analog @ baseband
        return -linalg.energy(error.flatten(1)), error @ baseband.mH

    return linalg.angle(riemannian_ascent(start, objective, steps))
