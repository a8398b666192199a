"""The unrolled refinement."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from ...layers import PhaseUpdate, Sharing
from ...numerics import Config, checks, full_precision
from ...optim import SearchTuning
from ...optim.single_user import quick_search
from ...physics import (
    BoundChannel,
    Channel,
    ChannelLike,
    Design,
    System,
    bind,
    check_shape,
    detached,
    expected_shapes,
    has_subarrays,
    name_of,
)
from ...stages import Phases, Point, design_from_phases, is_quantized, phases_of
from ..base import Model
from .base import Refiner

_FEW_PATHS = 16  # with more at the IRS, a channel has the many local optima of Rayleigh fading


class UnfoldedRefiner(Refiner):
    """Refines the closed-form design by deep unfolding of gradient ascent on the rate.

    A warm start first optimises the IRS under a fully digital precoder, with a learned mix of path pairs and
    learned step sizes. From the better of that and the closed-form design, it takes a few ascent steps on all
    phases, which a network corrects. Untrained, it takes the closed-form steps. Without ``hedge`` each
    channel keeps its best step, so the rate is never below that of :class:`Subspace` or :class:`Expert`. One
    set of weights serves any array size, number of paths or subcarriers, and power.

    Config name: ``unfolded``. It needs CSI, as paths or matrices, and serves one user.

    Args:
        steps: The number of ascent steps on all phases, from 1 to 1000.
        hidden: The width of the network that corrects them.
        hedge: Make the design robust to angle errors in the CSI. The model then learns a scale factor for the
            path via the IRS, and uses idle RX chains for difference (monopulse) beams beside the main beam.
            It keeps its last step, as the best step on an estimate need not be the best on the true channel.
        scout_steps: The number of steps of the fully digital warm start.
        search_steps: The steps in each round of a search without learning, which gives a third initial point
            on hard problems: matrices, more than 16 paths on both IRS links, few-bit phases, or subarrays.
        tuning: A :class:`SearchTuning` or a dict, of which that search reads ``quick_momentum``.
        start: The initial point, in place of the closed form, the warm start and that search. It is a
            :class:`Model`, or a function or module ``start(bound)`` that returns ``stages.Phases`` or a
            :class:`Design`.
        step_rule: The step, in place of the corrected ascent step. It is a function or module
            ``step_rule(point, previous, step)`` of the current ``stages.Point``, its own last result (at
            first ``None``) and the step's index, and returns the changes in radians as ``stages.Phases``.
    """

    _native_values_per_phase = 12

    def __init__(
        self,
        steps: int = 5,
        hidden: int = 16,
        hedge: bool = False,
        scout_steps: int = 10,
        search_steps: int = 20,
        tuning: SearchTuning | Config | None = None,
        start: Callable[..., Phases | Design] | None = None,
        step_rule: Callable[[Point, Phases | None, int], Phases] | None = None,
    ) -> None:
        super().__init__(hedge)
        self.steps = checks.integer("steps", steps, 1, 1000)
        self.own_start, self.step_rule = start, step_rule
        if step_rule is None:
            self.update = PhaseUpdate(hidden, self.steps)
        if start is None:
            self.sharing = Sharing(checks.integer("scout_steps", scout_steps, 1, 1000))
        self.search_steps = checks.integer("search_steps", search_steps, 1, 1000)
        self.tuning = SearchTuning.of(tuning)
        self.arguments = {
            "steps": steps,
            "hidden": hidden,
            "hedge": hedge,
            "scout_steps": scout_steps,
            "search_steps": search_steps,
            "tuning": self.tuning.changes(),
        }
        for name, part in (("start", start), ("step_rule", step_rule)):
            if part is None:
                continue
            if isinstance(part, type) or not callable(part):
                raise ValueError(
                    f"{name} must be a function or a module, got {part!r}. For a checkpoint with your own, "
                    "build the model and pass it to load_model"
                )
            self.arguments[name] = name_of(part)

    def design(self, bound: BoundChannel) -> Design:
        return design_from_phases(*deque(self._ascend(bound), maxlen=1)[0])

    @full_precision()
    def trajectory(self, channel: ChannelLike, system: System) -> list[Design]:
        """Compute the design before the first step and after each step.

        Args:
            channel: A batch of single-user channels.
            system: A system with the ideal surface, ``surface=None``.

        Returns:
            A list of ``steps + 1`` designs. Without ``hedge``, each is the best so far.
        """
        if system.surface is not None:
            raise ValueError(
                "the steps of UnfoldedRefiner are taken on the ideal surface, so pass surface=None"
            )
        return [design_from_phases(*state) for state in self._ascend(bind(channel, system).linearized())]

    def _first_point(self, bound: BoundChannel) -> Point:
        if self.own_start is not None:
            is_model = isinstance(self.own_start, Model)
            found = self.own_start(bound, bound.system) if is_model else self.own_start(bound)
            if isinstance(found, Design):
                found = Phases(*map(phases_of, (found.irs, found.analog_precoder, found.analog_combiner)))
            return Point(bound, _checked("start", found, bound))
        fixed = bound.detached()
        point = super()._first_point(bound).or_better(self.sharing.warm_start(fixed).point(bound))
        if _is_hard(bound):
            point = point.or_better(quick_search(fixed, self.search_steps, self.tuning).under(bound))
        return point

    def _ascend(self, bound: BoundChannel) -> Iterator[tuple[BoundChannel, Phases]]:
        point, move = self.start(bound), None
        best = point.best()
        yield point.bound, best.at
        on_grid = is_quantized(bound.system)
        for step in range(self.steps):
            # Surrogate gradients explode when chained, so on a grid they are truncated between steps.
            if on_grid and move:
                point, move = point.detached(), detached(move)
            move = self._step(point, move, step)
            point = Point(point.bound, point.phases.plus(move))
            best = point.best() if self.hedge else best.after(point.best())
            yield point.bound, best.at

    def _step(self, point: Point, previous: Phases | None, step: int) -> Phases:
        if self.step_rule is not None:
            return _checked("step_rule", self.step_rule(point, previous, step), point.bound)
        slopes = point.slopes()
        return point.step(slopes).plus(self.update(point, slopes, previous, step))


def _checked(name: str, phases: Any, bound: BoundChannel) -> Phases:
    if not isinstance(phases, Phases):
        raise ValueError(f"{name} must return irstorch.stages.Phases, got {type(phases).__name__}")
    irs, precoder, _, combiner, _ = expected_shapes(bound.system, bound.samples)
    for field, part, shape in zip(Phases._fields, phases, (irs, precoder, combiner), strict=True):
        check_shape(f"the {field} that {name} returns", part, shape)
    return phases


def _is_hard(bound: BoundChannel) -> bool:
    channel = bound.channel
    rich = not isinstance(channel, Channel) or min(x.gain.shape[1] for x in channel[1:]) > _FEW_PATHS
    return rich or is_quantized(bound.system) or has_subarrays(bound.system)
