"""The unrolled refinement."""

from collections import deque
from collections.abc import Iterator

from ...layers import PhaseUpdate, Sharing
from ...numerics import Config, checks, full_precision
from ...optim import SearchTuning
from ...optim.single_user import quick_search
from ...physics import BoundChannel, Channel, ChannelLike, Design, System, bind, detached
from ...stages import Phases, Point, design_from_phases, is_quantized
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
            on hard channels: matrices, more than 16 paths on both IRS links, or few-bit phases.
        tuning: A :class:`SearchTuning` or a dict, of which that search reads ``quick_momentum``.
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
    ) -> None:
        super().__init__(hedge)
        self.steps = checks.integer("steps", steps, 1, 1000)
        self.update = PhaseUpdate(hidden, self.steps)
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
            slopes = point.slopes()
            move = point.step(slopes).plus(self.update(point, slopes, move, step))
            point = Point(point.bound, point.phases.plus(move))
            best = point.best() if self.hedge else best.after(point.best())
            yield point.bound, best.at


def _is_hard(bound: BoundChannel) -> bool:
    channel = bound.channel
    rich = not isinstance(channel, Channel) or min(x.gain.shape[1] for x in channel[1:]) > _FEW_PATHS
    return rich or is_quantized(bound.system)
