"""The learned design for any surface and any objective."""

from collections.abc import Sequence
from typing import Any

from ...layers import StepControl
from ...numerics import Config, checks
from ...optim import SearchTuning, State, differentiable
from ...optim.general import quick_search
from ...physics import Bound, Constraint, Objective, record_of
from ..base import Optimizing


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
        constraints: A sequence of ``objectives.AtLeast`` and ``objectives.AtMost``, as for
            :class:`Converged`.
        tuning: The constants of the search, as a :class:`SearchTuning` or a dict of the changed ones.
    """

    _values_per_phase = 24

    def __init__(
        self,
        steps: int = 12,
        hidden: int = 24,
        objective: str | Objective = "sum_rate",
        constraints: Sequence[Constraint] = (),
        tuning: SearchTuning | Config | None = None,
    ) -> None:
        super().__init__()
        self.steps = checks.integer("steps", steps, 1, 1000)
        self.hidden, self.tuning = checks.integer("hidden", hidden, 1, 4096), SearchTuning.of(tuning)
        self.objective, self.constraints, self.control = objective, constraints, StepControl(steps, hidden)

    @property
    def arguments(self) -> dict[str, Any]:
        """The constructor arguments as plain values, which a checkpoint records."""
        return {
            "steps": self.steps,
            "hidden": self.hidden,
            "objective": record_of(self.objective),
            "constraints": list(map(record_of, self.constraints)),
            "tuning": self.tuning.changes(),
        }

    def design(self, bound: Bound) -> Any:
        moves = [self.control] if self.training else [self.control, State.move]
        with differentiable(self._problem(bound)) as problem:
            return problem.design(quick_search(problem, self.steps, *moves))
