"""A surface that is set slowly from past frames, under beams that follow each frame."""

import math
from typing import Any

import torch
from torch import Tensor

from ..numerics import checks
from ..numerics.draws import Streams
from ..optim.fixed_irs import design_under
from ..optim.general import shared_surface_search
from ..optim.problem import Problem, differentiable
from ..physics.binding import Bound, bind, check
from ..physics.channel import concatenate, first_tensor
from ..physics.chunking import Footprint, in_chunks, working_bytes
from ..physics.design import check_shape
from ..physics.groups import links_of
from ..physics.objectives.base import Objective
from ..physics.objectives.loss import HasObjective, objective_of
from ..physics.surfaces.base import irs_shape
from ..physics.system import System
from ..physics.tracks import Tracks, by_track, flattened
from ..stages.phases import irs_from_phases
from .base import Model


class TwoTimescale(Model, HasObjective):
    """The surface maximises the mean objective over past frames, in each of which the beams are the best.

        irs = argmax over irs of mean over past frames t of max over beams of objective(irs, beams, H[t])

    That sample average stands for the channel's statistics. On tracks, the surface is set again from all
    earlier frames at intervals. Before the first, it is a fixed random one.

    Args:
        interval: Frames between two settings. By default it is set after 1, 2, 4, 8, ... frames.
        steps, starts: Of the search for the surface.
        objective: As for ``Converged``.
    """

    def __init__(
        self,
        interval: int | None = None,
        steps: int = 60,
        starts: int = 24,
        objective: str | Objective = "sum_rate",
    ) -> None:
        super().__init__()
        self.interval = None if interval is None else checks.integer("interval", interval)
        self.steps, self.starts = checks.integer("steps", steps), checks.integer("starts", starts, 1, 10_000)
        self.objective = objective

    @property
    def has_memory(self) -> bool:
        return True

    def surface_for(self, tracks: Tracks, system: System) -> Tensor:
        """One ``Design.irs`` for each track, from all of its frames: ``[B, M]`` on an ordinary surface."""
        if not isinstance(tracks, Tracks):
            raise ValueError(f"surface_for takes tracks from group_frames, got {type(tracks).__name__}")

        def surface(rows: slice, first: Bound) -> Tensor:
            bound = bind(*flattened(tracks.take(rows), first.system))
            whole = Problem(bound, objective_of(self.objective), tracks.frames)
            with torch.no_grad(), differentiable(whole) as problem:
                design = problem.design(shared_surface_search(problem, self.steps, self.starts))
            return design.irs[:: tracks.frames]

        check(tracks.frame(0), system)
        return in_chunks(surface, tracks.frame(0), system, self._track_footprint(tracks, system))

    def design_under(self, irs: Tensor, tracks: Tracks, system: System) -> Any:
        """The ``[B, T, ...]`` design with this surface in all frames, and the best beams in each.

        An active surface keeps its phases, and its common gain follows each frame, as its budget needs.
        """
        check_shape("irs", irs, (tracks.samples, *irs_shape(system)))
        each = irs.repeat_interleave(tracks.frames, 0)
        return by_track(
            design_under(each, *flattened(tracks, system), objective_of(self.objective)), tracks.frames
        )

    def design(self, bound: Any) -> Any:
        raise ValueError(
            "TwoTimescale sets the surface from past frames, so it needs tracks: set data.frames"
        )

    def design_group(self, group: Any) -> Any:
        return self.design(group)

    def _through_frames(self, tracks: Tracks, system: System) -> Any:
        doubling = (2**n for n in range((tracks.frames - 1).bit_length()))
        updates = list(
            doubling if self.interval is None else range(self.interval, tracks.frames, self.interval)
        )
        designs = []
        for start, stop in zip([0, *updates], [*updates, tracks.frames], strict=True):
            irs = (
                self.surface_for(tracks.window(0, start), system)
                if start
                else _random_surface(tracks, system)
            )
            designs.append(self.design_under(irs, tracks.window(start, stop), system))
        return concatenate(designs, 1)

    def _track_footprint(self, tracks: Tracks, system: System) -> Footprint:
        """All frames of a track are worked on at once, and each start keeps variables for each."""
        first = tracks.frame(0)
        each = working_bytes(first, system, 2 * self.starts) / first_tensor(links_of(first)).element_size()
        return Footprint(tables=4 * tracks.frames * each)


def _random_surface(tracks: Tracks, system: System) -> Tensor:
    like = first_tensor(links_of(tracks.frame(0))).real
    streams = Streams.numbered(torch.arange(1, device=like.device), "two timescales")
    phases = 2 * math.pi * streams.uniform("irs", system.irs_elements).to(like.dtype)
    return irs_from_phases(phases, system).expand(tracks.samples, *irs_shape(system))
