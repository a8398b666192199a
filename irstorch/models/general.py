"""The learned design for any surface and any objective."""

from collections.abc import Sequence
from typing import Any

from ..layers.step_control import StepControl
from ..numerics import checks
from ..optim.general import quick_search
from ..optim.problem import differentiable
from ..optim.steps.adam import State
from ..physics.binding import Bound
from ..physics.objectives.base import Objective
from ..physics.objectives.constraints import Constraint
from ..physics.objectives.loss import record_of
from .optimizing import Optimizing


class GeneralRefiner(Optimizing):
    """Optimises any objective on any surface, with a few Adam steps that a small network corrects.

    It starts from a quick design for the ideal surface, moves each element to a better setting, and keeps
    each channel's best step. Untrained, it takes plain Adam steps. In evaluation mode it takes those too, and
    keeps the better design, so that no weights can do harm. One set of weights serves any surface, objective,
    array size and number of users. The shipped weights were trained on ideal, lossy and tabulated surfaces.

    Config name: ``general``. It needs CSI, as paths or matrices, and serves one user or a group.

    Args:
        steps: The number of Adam steps, from 1 to 1000.
        hidden: The width of the network.
        objective: ``"sum_rate"``, ``"proportional_fair"`` or any other objective that :class:`Converged`
            takes. It can be changed later, as ``model.objective``.
        damped: Damp the steps of the initialisation by the interference that they cause, which helps at high
            SNR. ``False`` gives the behaviour up to irstorch 0.4.
        constraints: A sequence of ``objectives.AtLeast`` and ``objectives.AtMost``, as for
            :class:`Converged`.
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
        """The constructor arguments as plain values, which a checkpoint records."""
        problem = {"objective": record_of(self.objective)}
        problem |= {"constraints": list(map(record_of, self.constraints))} if self.constraints else {}
        return {"steps": self.steps, "hidden": self.hidden, **problem, "damped": self.damped}

    def _optimized(self, bound: Bound) -> Any:
        moves = [self.control] if self.training else [self.control, State.move]
        with differentiable(self._problem(bound, self.damped)) as problem:
            return problem.design(quick_search(problem, self.steps, *moves))
