"""The learned design for several users."""

from typing import Any

import torch

from ...layers import AcrossUsers, PhaseUpdate
from ...numerics import Config, abs2, add, checks, power_or_zero, tracked
from ...optim import SHORT_MOMENTUM, Damping, Problem, SearchTuning, ascend
from ...optim.multi_user import quick_search
from ...physics import BoundGroup, MultiUserDesign, Objective, detached, objective_of, requirements_of
from ...stages import MultiUserPhases, MultiUserPoint, Phases, Slopes, is_quantized
from ..base import GroupModel

_NO_DAMPING = Damping(maximum=0)  # the networks set the step sizes


class MultiUserRefiner(GroupModel):
    """Computes a multi-user design by a short user selection and a few learned gradient-ascent steps.

    Its networks are permutation equivariant in the users, so one set of weights serves any number of users
    and any array sizes. Untrained, it is plain gradient ascent. Each group keeps its best step, so the result
    is never below that of the user selection.

    Config name: ``multiuser``. It needs CSI, as paths or matrices, and serves one user or a group.

    Args:
        steps: The number of ascent steps that the networks correct, from 1 to 1000.
        hidden: The width of the networks.
        objective: ``"sum_rate"`` or ``"proportional_fair"``. For any other, use :class:`GeneralRefiner`.
        search_steps: The length of the user selection, which takes two to four times this many steps from
            each initial point. It searches longer for more than four users, several antennas or subcarriers,
            or few-bit phases, and carries no gradient.
        tuning: The constants of that selection, as a :class:`SearchTuning` or a dict of the changed ones.
    """

    _native_values_per_phase = 12

    def __init__(
        self,
        steps: int = 10,
        hidden: int = 16,
        objective: str | Objective = "sum_rate",
        search_steps: int = 4,
        tuning: SearchTuning | Config | None = None,
    ) -> None:
        super().__init__()
        self.steps, self.objective = checks.integer("steps", steps, 1, 1000), closed_form_objective(objective)
        self.search_steps = checks.integer("search_steps", search_steps, 1, 1000)
        self.tuning = SearchTuning.of(tuning)
        self.update = PhaseUpdate(hidden, steps)
        self.powers = AcrossUsers(7, 2 * hidden, 3)
        self.arguments: dict[str, Any] = {
            "steps": steps,
            "hidden": hidden,
            "objective": self.objective,
            "search_steps": search_steps,
            "tuning": self.tuning.changes(),
        }

    def design_group(self, group: BoundGroup) -> MultiUserDesign:
        weights = group.weights.detach()  # only their ratios count, but the networks see the weighted rate
        weights = weights * power_or_zero(weights.mean(1, keepdim=True), -1)
        group = BoundGroup(group.everyone, weights, group.system)
        problem = Problem(group, objective_of(closed_form_objective(self.objective)), tuning=self.tuning)
        point = problem.point(quick_search(problem.on(group.detached()), self.search_steps).latent)
        return point.at(ascend(point, self.steps, SHORT_MOMENTUM, self._corrected, _NO_DAMPING).at).design()

    def _corrected(
        self, point: MultiUserPoint, slopes: Slopes, move: MultiUserPhases, last: MultiUserPhases, step: int
    ) -> MultiUserPhases:
        """Return the step ``move`` with the networks' correction. ``last`` is its momentum term."""
        if is_quantized(point.bound.system) and tracked(point.rate):
            # Surrogate gradients explode when chained, so on a grid they are truncated between steps.
            point = point.at(detached(point.latent))
            slopes = tuple(detached(slope) for slope in slopes)  # type: ignore[assignment]
            move, last = (detached(x) for x in (move, last))
        change = self.update(point, slopes, Phases(*last[:3]), step)
        state, plain = point.latent.baseband, move.baseband - last.baseband
        power = abs2(state).sum((3, 4)).mean(1)
        growth, before = (
            (state.conj() * x).real.sum((3, 4)).mean(1) / (power + 1e-9) for x in (plain, last.baseband)
        )
        own = [
            point.user_rates.log1p() - 1,
            (power + 1e-12).sqrt(),
            (power + 1e-6).log() / 6,
            point.priorities,
        ]
        own += [(4 * growth).tanh(), (4 * before).tanh(), torch.full_like(power, 2 * step / self.steps - 1)]
        gates = self.powers(torch.stack([x.to(power.dtype) for x in own], 2))
        gates = gates[:, None, :, None, None].unbind(5)
        extra = 2 * gates[0] * plain + gates[1] * last.baseband + gates[2] * state
        return add(move, MultiUserPhases(change.irs, change.precoder, change.combiner, extra))


def closed_form_objective(objective: str | Objective) -> str:
    """Return the name of one of the two objectives whose gradient ``MultiUserRefiner`` has in closed form."""
    if (alpha := requirements_of(objective_of(objective)).alpha) is None:
        raise ValueError(
            f"MultiUserRefiner takes sum_rate or proportional_fair; GeneralRefiner takes {objective!r}"
        )
    return ("sum_rate", "proportional_fair")[alpha]
