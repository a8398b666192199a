"""The learned design for any surface and any objective."""

from collections.abc import Sequence
from typing import Any

from ..layers.step_control import StepControl
from ..numerics import checks
from ..optim.general import quick_search
from ..optim.problem import differentiable
from ..physics.binding import Bound
from ..physics.objectives.base import Objective
from ..physics.objectives.constraints import Constraint
from ..physics.objectives.loss import record_of
from .optimizing import Optimizing


class GeneralRefiner(Optimizing):
    """A few steps of the general optimiser, which a small network corrects. Untrained, it takes Adam's own.

    It starts from a quick design for the ideal surface, and keeps each channel's best step. One set of
    weights serves any surface, objective, array size and number of users.

    Args:
        steps: Of Adam.
        hidden: Width of the network.
        objective: As for ``Converged``. It can be changed later, as ``model.objective``.
        damped: The start's steps allow for the interference that they cause, which pays at a high SNR.
        constraints: As for ``Converged``.
    """

    _values_per_phase = 24

    def __init__(
        self,
        steps: int = 12,
        hidden: int = 24,
        objective: str | Objective = "sum_rate",
        damped: bool = True,
        constraints: Sequence[Constraint] = (),
    ) -> None:
        super().__init__()
        self.steps = checks.integer("steps", steps, 1, 1000)
        self.hidden, self.damped = checks.integer("hidden", hidden, 1, 4096), checks.flag("damped", damped)
        self.objective, self.constraints, self.control = objective, constraints, StepControl(steps, hidden)

    @property
    def arguments(self) -> dict[str, Any]:
        """For a checkpoint, which holds nothing but plain values."""
        problem = {"objective": record_of(self.objective)}
        problem |= {"constraints": list(map(record_of, self.constraints))} if self.constraints else {}
        return {"steps": self.steps, "hidden": self.hidden, **problem, "damped": self.damped}

    def _optimized(self, bound: Bound) -> Any:
        with differentiable(self._problem(bound, self.damped)) as problem:
            return problem.design(quick_search(problem, self.steps, self.control))
