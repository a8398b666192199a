"""The fully digital warm start: ascent on the IRS, under a precoder that ignores the analog constraints.

It maximises ``log det(I + F^H H^H H F)``. Aligning the IRS with one pair of paths is a saddle of that: the
other streams get no power, so they give no gradient. A start from a mix of several pairs keeps all streams
alive. The steps need no eigensolver and no antenna-sized array, so each costs about a quarter of a hybrid
step.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics import accelerated, diagonal, eye_like, linalg, power_or_zero
from ...physics import BoundChannel, TotalChannel
from ...stages import Phases, Point, fit_phases, subspace_phases

WARM_UP = 2  # steps in which only the precoder moves, so that the IRS's first gradient means something


class StepSizes(NamedTuple):
    """The last axis of a schedule holds these fields. With the normalised gradient ``g``, a step is

        irs <- unit((1 + extrapolation) unit(g + 0.01 irs) - extrapolation irs + linear g
                    + momentum (irs - last irs))

    Attributes:
        log_inflation: The step acts as if the SNR were ``exp`` of this times higher, which shares more
            evenly.
        linear: It moves the elements that matter most.
        beam_step, beam_momentum: The precoder goes this share of the way to its own normalised gradient.
    """

    log_inflation: float = 0.0
    extrapolation: float = 0.0
    linear: float = 0.0
    momentum: float = 1.0
    beam_step: float = 0.8
    beam_momentum: float = 0.6


class WarmStart(NamedTuple):
    """Where a digital ascent ended.

    Attributes:
        total: The channel under its IRS.
        rate: ``[B]`` bit/s/Hz under its precoder, which all subcarriers share.
        precoder, combiner: ``[B, N, n]`` digital beams, weighted by their use. They have no derivative.
    """

    total: TotalChannel
    rate: Tensor
    precoder: Tensor
    combiner: Tensor

    def phases(self) -> Phases:
        """Return this IRS, with analog beams that imitate the digital ones."""
        system = self.total.bound.system
        if not system.is_fully_connected:
            return Phases(linalg.angle(self.total.irs), *subspace_phases(self.total.detached()))
        precoder = fit_phases(self.precoder, system.tx_end)
        return Phases(linalg.angle(self.total.irs), precoder, fit_phases(self.combiner, system.rx_end))

    def point(self, bound: BoundChannel) -> Point:
        """Return those phases, on the grids of ``bound``."""
        return Point(bound, self.phases())


def default_schedule(steps: int, like: Tensor, momentum: float = 1.0) -> Tensor:
    """Return the unlearned ``[1, steps, fields]`` schedule."""
    return linalg.vector(StepSizes(momentum=momentum), like).repeat(1, steps, 1)


def digital_ascent(bound: BoundChannel, irs: Tensor, schedule: Tensor | int) -> WarmStart:
    """Ascend from ``[B, M]`` coefficients, by a ``[B or 1, steps, fields]`` schedule or so many steps."""
    system, total = bound.system, bound.reflect_constant(irs)
    schedule = default_schedule(schedule, bound.amplitude) if isinstance(schedule, int) else schedule
    # Fixed, wide receive beams, from which the first precoder follows.
    columns = system.streams if system.subcarriers == 1 else min(system.tx_chains, system.rx_chains)
    irs, *rest = run_schedule(total, schedule, linalg.chirps(system.rx_elements, columns, total.irs)[None])
    return WarmStart(bound.reflect_constant(irs), *rest)


@accelerated
def run_schedule(total: TotalChannel, schedule: Tensor, chirps: Tensor) -> tuple[Tensor, ...]:
    """Return the IRS, the rate, the precoder and the combiner of :func:`digital_ascent`."""
    bound, irs = total.bound, total.irs
    precoder = before = _first_precoder(total, chirps)
    noises = (-schedule[..., 0]).exp()
    for _ in range(WARM_UP):
        _, target = _gradients(total, precoder, noises[:, 0])
        precoder = before = _normalised(precoder.add(target - precoder, alpha=StepSizes().beam_step))
    last = irs
    for sizes, noise in zip(schedule.unbind(1), noises.unbind(1), strict=True):
        _, extrapolation, linear, momentum, beam_step, beam_momentum = sizes[..., None].unbind(1)
        gradient, target = _gradients(total, precoder, noise)
        irs, last = irs_update(irs, last, gradient, extrapolation, linear, momentum), irs
        moved = precoder.addcmul(beam_step[..., None], target - precoder)
        moved = moved.addcmul(beam_momentum[..., None], precoder - before)
        precoder, before, total = _normalised(moved), precoder, bound.reflect_response(irs)
    sent, _, covariance, floor = _receive(total, precoder, torch.ones_like(bound.amplitude))
    root = torch.linalg.cholesky_ex(covariance).L
    nats = 2 * diagonal(root).log().sum(2) - (root.shape[2] - 1) * floor.log()
    combiner = torch.linalg.solve_triangular(root.mH, sent, upper=True, left=False)
    tx_beams = bound.tx_aperture.expand(precoder[0].detach()).detach()
    rx_beams = bound.rx_aperture.expand(combiner.detach().transpose(1, 2).flatten(2)).detach()
    return irs, nats.mean(1) / math.log(2), tx_beams, rx_beams


def irs_update(
    irs: Tensor, last: Tensor, gradient: Tensor, extrapolation: Tensor, linear: Tensor, momentum: Tensor
) -> Tensor:
    """Return the ``[B, M]`` coefficients after one step. :class:`StepSizes` has the equation."""
    # Real views spare each real factor its conversion to complex.
    irs, last, gradient = (torch.view_as_real(z.resolve_conj()).flatten(1) for z in (irs, last, gradient))
    gradient = gradient * power_or_zero(2 * gradient.square().mean(1, keepdim=True), -0.5)
    aim = linalg.unit(torch.view_as_complex(gradient.add(irs, alpha=0.01).unflatten(1, (-1, 2))))
    moved = (torch.view_as_real(aim).flatten(1) * (1 + extrapolation)).addcmul(gradient, linear)
    moved = moved.addcmul(irs, momentum - extrapolation).addcmul(last, momentum, value=-1)
    return linalg.unit(torch.view_as_complex(moved.unflatten(1, (-1, 2))))


# A precoder is ``[2, B, L, n]``: its weights on the TX aperture's basis, and its projection on that basis.


def _first_precoder(total: TotalChannel, chirps: Tensor) -> Tensor:
    """Equal power on the directions that the ``[1, Nr, n]`` receive beams would ask for."""
    bound, system = total.bound, total.bound.system
    received = bound.rx_aperture.project(chirps.expand(bound.samples, -1, -1))
    weights = total.core.adjoint(received[..., None].expand(-1, -1, -1, system.subcarriers))
    weights = weights * power_or_zero(weights.detach().abs().amax((1, 2), keepdim=True), -1)
    precoder = _with_projection(bound, weights)
    # Orthonormal columns give a weak mode as much power as the strongest, or its stream would die at once.
    root = linalg.root(precoder[0].mH @ precoder[1], 1e-5)
    return _normalised(torch.linalg.solve_triangular(root, precoder, upper=True, left=False))


def _receive(total: TotalChannel, precoder: Tensor, noise: Tensor) -> tuple[Tensor, ...]:
    """``[B, K, L, n]`` weights and projection of ``Y = H[k] F``; ``floor I + Y^H Y``; and the floor."""
    sent = total.core.apply(precoder[1])
    received = total.bound.rx_aperture.overlap(sent.flatten(2)).view_as(sent).movedim(3, 1)
    sent = sent.movedim(3, 1)
    product = sent.mH @ received
    # The second term is diagonal loading for float32, which ignores modes 55 dB below the strongest.
    floor = noise[:, None].add(diagonal(product).sum(2), alpha=3e-6)
    return sent, received, product.addcmul(floor[..., None, None], eye_like(product)), floor


def _gradients(total: TotalChannel, precoder: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The rate's gradient in the IRS, up to a scale; and its gradient in the precoder, at unit power."""
    sent, received, covariance, _ = _receive(total, precoder, noise)
    filters = received @ torch.linalg.inv_ex(covariance).inverse
    level = (sent.conj() * filters).real.sum((1, 2, 3), keepdim=True).detach()  # lest low SNR underflow
    filters = filters * power_or_zero(level, -1)
    irs, weights = total.core.pull_back(precoder[1], filters.movedim(1, 3))
    return irs, _with_projection(total.bound, weights)


def _with_projection(bound: BoundChannel, weights: Tensor) -> Tensor:
    return _normalised(torch.stack([weights, bound.tx_aperture.overlap(weights)]))


def _normalised(precoder: Tensor) -> Tensor:
    weights, projection = torch.view_as_real(precoder.resolve_conj()).flatten(2)
    return precoder * power_or_zero((weights * projection).sum(1), -0.5)[:, None, None]
