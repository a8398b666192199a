"""The learned design for any surface and any objective."""

from typing import Any

from ..numerics import checks
from ..physics.bound import BoundChannel
from ..physics.bound_group import BoundGroup
from ..physics.design import Design, MultiUserDesign
from ..physics.objectives.base import Objective
from ..physics.objectives.loss import record_of
from ..stages.optimization.general import refine
from .layers.step_control import StepControl
from .optimizing import Optimizing


class GeneralRefiner(Optimizing):
    """A few steps of the general optimiser, which a small network corrects. Untrained, it takes Adam's own.

    It starts from a quick design for the ideal surface, and keeps each channel's best step. One set of
    weights serves any surface, objective, array size and number of users.

    Args:
        steps: Of Adam.
        hidden: Width of the network.
        objective: As for ``Converged``. It can be changed later, as ``model.objective``.
    """

    _values_per_phase = 24

    def __init__(self, steps: int = 12, hidden: int = 24, objective: str | Objective = "sum_rate") -> None:
        super().__init__()
        self.steps, self.hidden = (
            checks.integer("steps", steps, 1, 1000),
            checks.integer("hidden", hidden, 1, 4096),
        )
        self.objective, self.control = objective, StepControl(steps, hidden)

    @property
    def arguments(self) -> dict[str, Any]:
        """For a checkpoint, which holds nothing but plain values."""
        return {"steps": self.steps, "hidden": self.hidden, "objective": record_of(self.objective)}

    def design(self, bound: BoundChannel) -> Design:
        return self._solved(bound, lambda problem: refine(problem, self.steps, self.control))

    def design_group(self, group: BoundGroup) -> MultiUserDesign:
        return self._solved(group, lambda problem: refine(problem, self.steps, self.control))
