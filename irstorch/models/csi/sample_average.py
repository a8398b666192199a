"""The reference optimiser under imperfect CSI."""

import math
from typing import Any, cast

import torch
from torch import Tensor

from ...numerics import checks, draws, linalg, vector
from ...optim import Problem, differentiable
from ...physics import (
    BoundChannel,
    BoundPaths,
    Design,
    HasObjective,
    Objective,
    System,
    bind,
    first_tensor,
    objective_of,
    require_paths,
    tiled,
    tiled_system,
    values_of,
    working_bytes,
)
from ...stages import align_irs, irs_from_phases, phases_of, to_budget, uncertainty_of, widened_design
from ..error_aware import ErrorAware
from .converged import Converged

# The best factors for ``widened_design`` that are the same on all channels. benchmarks/robust.py tunes them.
FIXED_IRS = (1.24, -1.0, 2.72, 1.19, -1.13)
FIXED_TX = (0.44, 0.2, 1.27, 2.26, 2.5, -0.03, 0.03, -0.06, 0.02, 0.02)
FIXED_RX = (-0.35, -0.23, 0.86, 0.02, -0.19, -0.04, 0.01, 0.11, 2.93, 3.34)
_PHASE_STEP, _BASEBAND_STEP = 0.12, 0.03  # the first ones of Adam, in radians and for a precoder of norm one
_FULL_STEPS = 60  # fewer steps are shorter too, since they have less time to average out the noise
_CONVERGED_STEPS = 100


class SampleAverage(ErrorAware, HasObjective):
    """Maximises the mean objective over channels that are drawn about the estimate, by stochastic ascent.

        design = argmax over designs of mean over errors of objective(design, estimate + error)

    This is the reference for :class:`RobustRefiner`, with the same knowledge. It starts from a fixed widening
    of the expert's design, and takes steps of Adam on all phases and the baseband, each on new channels. It
    finds a local optimum, and always spends the whole power. Without errors, it gives the design of
    :class:`Converged`.

    Config name: ``sample_average``. It needs an estimate as paths with angles, and serves one user. The
    design carries no gradient.

    Args:
        steps: The number of steps. With 0, the result is the fixed widening.
        scenarios: The number of channels in each step. They come in pairs with opposite errors.
        objective: ``"sum_rate"``, or any function ``objective(design, channel, system)`` that returns a value
            to maximise for each channel. It gets ``scenarios`` copies of the batch.
    """

    def __init__(self, steps: int = 100, scenarios: int = 8, objective: str | Objective = "sum_rate") -> None:
        super().__init__()
        self.steps, self.objective = checks.integer("steps", steps, 0), objective
        self.scenarios = checks.integer("scenarios", scenarios, 1, 4096)

    def design(self, bound: BoundChannel) -> Design:
        estimate = require_paths(bound, "SampleAverage").detached()
        if self.steps and not self.errors:
            return Converged(min(self.steps, _CONVERGED_STEPS), objective=self.objective).design(estimate)
        with torch.no_grad(), differentiable(Problem(estimate)) as problem:
            estimate = cast(BoundPaths, problem.bound)
            start = fixed_widening(estimate, self.errors.angle_error_deg, self.errors.gain_error)
            return self._ascend(estimate, start) if self.steps else start

    def _ascend(self, bound: BoundChannel, start: Design) -> Design:
        system, amplitude = bound.system, bound.amplitude
        send = start.baseband_precoder / amplitude[:, None, None, None]
        # An idle stream has no gradient.
        send = send + 0.01 * linalg.chirps(system.tx_chains, system.streams, send)
        phases = [phases_of(start[n]).requires_grad_() for n in (0, 1, 3)]
        baseband = [
            send.requires_grad_(),
            start.baseband_combiner.requires_grad_(system.streams < system.rx_chains),
        ]

        def design() -> Design:
            precoder, combiner = (end.beamformer(x) for end, x in zip(system.ends, phases[1:], strict=True))
            irs = irs_from_phases(phases[0], system)
            return Design(irs, precoder, to_budget(amplitude, precoder, send), combiner, baseband[1])

        optimizer = torch.optim.Adam([{"params": phases}, {"params": baseband}], eps=1e-15)
        copies, wide = tiled(bound.channel, self.scenarios), tiled_system(system, self.scenarios)
        for step in range(self.steps):
            length = min(1, self.steps / _FULL_STEPS) ** 0.5 * (1 + math.cos(math.pi * step / self.steps)) / 2
            for group, size in zip(optimizer.param_groups, (_PHASE_STEP, _BASEBAND_STEP), strict=True):
                group["lr"] = size * length
            drawn = bind(self.errors.on_paths(copies, self._uniforms(bound, step)), wide)
            optimizer.zero_grad()
            with torch.enable_grad():
                values = values_of(objective_of(self.objective), tiled(design(), self.scenarios), drawn, wide)
                (-values.sum()).backward()
            optimizer.step()
        return Design._make(x.detach() for x in design())

    def _uniforms(self, bound: BoundChannel, step: int) -> Tensor:
        """All channels get the same draws, so that a design depends on no other channel of the batch."""
        pairs = -(-self.scenarios // 2)
        index = torch.arange(step * pairs, (step + 1) * pairs, device=bound.amplitude.device)
        half = draws.Streams.numbered(index, "scenarios").uniform(
            "errors", *self.errors.shape_for(bound.channel)
        )
        both = torch.cat([half, 1 - half])[: self.scenarios].to(bound.amplitude.dtype)
        return both.repeat_interleave(bound.samples, 0)

    def _table_values(self, channel: Any, system: System) -> float:
        if not self.errors:
            return Converged()._table_values(channel, system)
        return 3 * self.scenarios * working_bytes(channel, system) / first_tensor(channel).element_size()


def fixed_widening(estimate: BoundPaths, angle_error_deg: float, gain_error: float) -> Design:
    """Return the expert's design, widened in proportion to the errors by factors that no network chooses."""
    known = uncertainty_of(estimate, align_irs(estimate.continuous().ideal()), angle_error_deg, gain_error)
    irs, tx, rx = (vector(factors, estimate.amplitude) for factors in (FIXED_IRS, FIXED_TX, FIXED_RX))
    each_mode = (own.expand(*modes.gains.shape, -1) for own, modes in ((tx, known.tx), (rx, known.rx)))
    return widened_design(known, irs.expand(estimate.samples, -1), *each_mode)
