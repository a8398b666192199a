"""Two-timescale beamforming: the IRS follows statistical CSI, and the beams instantaneous CSI."""

import math
from typing import Any

import torch
from torch import Tensor

from ...numerics import Config, Streams, checks
from ...optim import Problem, SearchTuning, design_under, differentiable, shared_surface_search
from ...physics import (
    Bound,
    Footprint,
    HasObjective,
    Objective,
    System,
    Tracks,
    bind,
    by_track,
    check,
    check_shape,
    concatenate,
    first_tensor,
    flattened,
    in_chunks,
    irs_shape,
    links_of,
    objective_of,
    working_bytes,
)
from ...stages import irs_from_phases
from ..base import Model


class TwoTimescale(Model, HasObjective):
    """Sets the IRS from past frames (statistical CSI), and the beams from each frame's instantaneous CSI.

    The sample average over past frames replaces the expectation over the channel:

        irs = argmax over irs of mean over past frames t of max over beams of objective(irs, beams, H[t])

    ``model(tracks, system)`` updates the IRS at intervals, from all earlier frames. Before the first update
    the IRS is random and fixed. The search finds a local optimum.

    Config name: ``two_timescale``. It needs tracks with CSI, and serves one user or a group on any surface.

    Args:
        interval: The number of frames between two updates. With ``None`` it updates after 1, 2, 4, 8, ...
            frames.
        steps: The number of ascent steps in the search for the IRS.
        starts: The number of initial points of that search, from 1 to 10,000.
        objective: ``"sum_rate"``, ``"proportional_fair"`` or any other objective that :class:`Converged`
            takes.
        tuning: The constants of the search, as a :class:`SearchTuning` or a dict of the changed ones.
    """

    def __init__(
        self,
        interval: int | None = None,
        steps: int = 60,
        starts: int = 24,
        objective: str | Objective = "sum_rate",
        tuning: SearchTuning | Config | None = None,
    ) -> None:
        super().__init__()
        self.interval = None if interval is None else checks.integer("interval", interval)
        self.steps, self.starts = checks.integer("steps", steps), checks.integer("starts", starts, 1, 10_000)
        self.objective, self.tuning = objective, SearchTuning.of(tuning)

    @property
    def has_memory(self) -> bool:
        return True

    def surface_for(self, tracks: Tracks, system: System) -> Tensor:
        """Optimise one IRS setting for each track, over all of its frames.

        Args:
            tracks: A batch of ``B`` tracks.
            system: The arrays, the transmit power and the noise.

        Returns:
            The IRS coefficients as in ``Design.irs``, which are ``[B, M]`` on an ordinary surface.
        """
        if not isinstance(tracks, Tracks):
            raise ValueError(f"surface_for takes tracks from group_frames, got {type(tracks).__name__}")

        def surface(rows: slice, first: Bound) -> Tensor:
            bound = bind(*flattened(tracks.take(rows), first.system))
            whole = Problem(bound, objective_of(self.objective), tracks.frames, tuning=self.tuning)
            with torch.no_grad(), differentiable(whole) as problem:
                design = problem.design(shared_surface_search(problem, self.steps, self.starts))
            return design.irs[:: tracks.frames]

        check(tracks.frame(0), system)
        return in_chunks(surface, tracks.frame(0), system, self._track_footprint(tracks, system))

    def design_under(self, irs: Tensor, tracks: Tracks, system: System) -> Any:
        """Optimise the beams in each frame, under an IRS setting that is the same in all frames.

        An active surface keeps its phases, but its common gain follows each frame to meet its power budget.

        Args:
            irs: One setting for each track, as :meth:`surface_for` returns it.
            tracks: A batch of ``B`` tracks of ``T`` frames.
            system: The arrays, the transmit power and the noise.

        Returns:
            A :class:`Design` or :class:`MultiUserDesign` whose shapes begin with ``[B, T]``.
        """
        check_shape("irs", irs, (tracks.samples, *irs_shape(system)))
        each = irs.repeat_interleave(tracks.frames, 0)
        design = design_under(
            each, *flattened(tracks, system), objective_of(self.objective), tuning=self.tuning
        )
        return by_track(design, tracks.frames)

    def design(self, bound: Any) -> Any:
        raise ValueError(
            "TwoTimescale sets the surface from past frames, so it needs tracks: set data.frames"
        )

    def design_group(self, group: Bound) -> Any:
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
