"""The base classes of all models."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from ..channels import SampleContext, current, within
from ..numerics import MAX_USERS, checks, full_precision
from ..optim import Problem, Projection, SearchTuning
from ..physics import (
    Bound,
    BoundChannel,
    BoundGroup,
    ChannelLike,
    Channels,
    Design,
    Footprint,
    GroupLike,
    HasConstraints,
    MultiUserDesign,
    System,
    Tracks,
    bind,
    by_track,
    check,
    empty_design,
    flattened,
    group_of_one,
    group_size,
    in_chunks,
    map_tensors,
    requirements_under,
    single_user_design,
    spectral_efficiency,
    users_of,
    watched,
)


class Model(nn.Module):
    """Base class of the models, which map a channel and a system to a design.

    A subclass defines :meth:`design`, or for several users :meth:`design_group`. The base class binds the
    channel and splits the batch into chunks that fit in the device's memory. A chunk that still runs out of
    memory is halved. A channel that is already bound is not split. Under autograd every chunk keeps its
    graph, so only a smaller batch saves memory.

    Training and evaluation take any ``nn.Module`` that is called as ``model(channel, system)``, so
    subclassing is optional.
    """

    _values_per_phase = 2  # of working memory, which sets the size of the pieces
    _native_values_per_phase: int | None = None  # for a model whose stages all have native kernels
    _projection: Callable[[Any, Bound], Any] | None = None  # for a model that knows only the ideal surface
    _is_random = False  # it draws numbers for each sample, from the sample's context

    def forward(self, channel: ChannelLike | GroupLike | Tracks, system: System) -> Any:
        """Compute the design for each channel. Call it as ``model(channel, system)``.

        Args:
            channel: A batch of ``B`` single-user channels, multi-user groups, or tracks of ``T`` frames.
            system: The arrays, the transmit power and the noise.

        Returns:
            A :class:`Design`, or for groups a :class:`MultiUserDesign`. For tracks, shapes begin ``[B, T]``.
        """
        if isinstance(channel, Tracks):
            return self._on_tracks(channel, system)
        checks.integer("the users of a group", group_size(channel), 1, MAX_USERS)

        def design(_: slice, bound: Any) -> Any:
            if not bound.samples:
                return empty_design(system, users_of(channel), bound.amplitude)
            design_for = self.design_group if isinstance(bound, BoundGroup) else self.design
            return design_for(bound) if self._projection is None else self._projection(design_for, bound)

        return self._in_chunks(design, channel, system)

    def rate(self, channel: ChannelLike | GroupLike | Tracks, system: System) -> Tensor:
        """Compute the design and its spectral efficiency on the same channel.

        It equals ``spectral_efficiency(self(channel, system), channel, system)``, but binds the channel only
        once.

        Args:
            channel: A batch of ``B`` single-user channels, multi-user groups, or tracks of ``T`` frames.
            system: The arrays, the transmit power and the noise.

        Returns:
            ``[B]`` rates in bit/s/Hz, or ``[B, T]`` for tracks. For groups it is the weighted sum rate.
        """
        if isinstance(channel, Tracks):
            return spectral_efficiency(self(channel, system), channel, system)

        def score(_: slice, bound: Bound) -> Tensor:
            return spectral_efficiency(self(bound, bound.system), bound, bound.system)

        return self._in_chunks(score, channel, system)

    def design(self, bound: BoundChannel) -> Design:
        """Compute the single-user design. A subclass defines this method.

        Args:
            bound: A batch of channels, bound to the system ``bound.system`` by :func:`bind`.

        Returns:
            The :class:`Design` for each channel.
        """
        raise NotImplementedError(f"{type(self).__name__} must define design(self, bound)")

    def design_group(self, group: BoundGroup) -> MultiUserDesign:
        """Compute the multi-user design. A model that does not define it serves only groups of one user.

        Args:
            group: A batch of groups of ``group.users`` users, bound to the system ``group.system``.

        Returns:
            The :class:`MultiUserDesign` for each group.
        """
        if group.users == 1:
            return group_of_one(self.design(group.everyone))
        raise ValueError(
            f"{type(self).__name__} serves one user. These models serve groups: ZeroForcing, WMMSE, "
            "Converged, RandomIRS, NoIRS, MultiUserRefiner, GeneralRefiner, and some that use pilots "
            "(model=[zero_forcing,wmmse,multiuser], for example)"
        )

    @property
    def has_memory(self) -> bool:
        """Whether its design for a frame of a track depends on the earlier frames."""
        return False

    def _on_tracks(self, tracks: Tracks, system: System) -> Any:
        if not self.has_memory:
            context = current(tracks.samples)
            with within(context and context.flat()):
                return by_track(self(*flattened(tracks, system)), tracks.frames)

        def design(rows: slice, first: Bound) -> Any:
            return self._through_frames(tracks.take(rows), first.system)

        first = tracks.frame(0)
        check(first, system)
        with within(current(tracks.samples) or SampleContext.of(tracks)):
            return in_chunks(
                with_own_context(design, first), first, system, self._track_footprint(tracks, system)
            )

    def _through_frames(self, tracks: Tracks, system: System) -> Any:
        """The ``[B, T, ...]`` design of a model that has a memory."""
        raise NotImplementedError

    def _track_footprint(self, tracks: Tracks, system: System) -> Footprint:
        return self._footprint(tracks.frame(0), system)

    def _in_chunks(
        self, work: Callable[[slice, Any], Any], channel: ChannelLike | GroupLike, system: System
    ) -> Any:
        if isinstance(channel, Bound):
            return in_chunks(work, channel, system)
        check(channel, system)
        return in_chunks(
            with_own_context(work, channel, self._is_random),
            channel,
            system,
            self._footprint(channel, system),
        )

    def _footprint(self, channel: Channels, system: System) -> Footprint:
        tables = group_size(channel) * self._table_values(channel, system)
        return Footprint(self._values_per_phase, self._native_values_per_phase, tables)

    def _table_values(self, channel: Channels, system: System) -> float:
        """Return the complex values in memory for each user, beyond those for each phase shifter."""
        return 0


def with_own_context(
    work: Callable[[slice, Any], Any], channel: Channels, is_random: bool = True
) -> Callable[[slice, Any], Any]:
    """Return ``work``, run with the part of the batch's context that belongs to its rows."""
    whole = current(channel.samples)

    def on_rows(rows: slice, bound: Any) -> Any:
        nonlocal whole
        if rows == slice(None) or (whole is None and not is_random):
            return work(rows, bound)
        whole = whole or SampleContext.of(channel)
        with within(map_tensors(whole, lambda x: x[rows])):
            return work(rows, bound)

    return on_rows


class GroupModel(Model):
    """A model that defines ``design_group``, and serves a single user as a group of one."""

    _values_per_phase, _projection = 12, Projection(redesign=True)

    def design(self, bound: BoundChannel) -> Design:
        return single_user_design(self.design_group(BoundGroup.of(bound)))


class Optimizing(Model, HasConstraints):
    """A model that can maximise any objective under constraints, on any surface, for one user or several."""

    tuning: SearchTuning

    def design_group(self, group: Bound) -> Any:
        return self.design(group)  # type: ignore[arg-type]

    def _problem(self, bound: Bound) -> Problem:
        objective, constraints = self.stated_problem()
        return Problem(bound, objective, constraints=constraints, tuning=self.tuning)

    def _in_chunks(
        self, work: Callable[[slice, Any], Any], channel: ChannelLike | GroupLike, system: System
    ) -> Any:
        if requirements_under(*self.stated_problem()).stateless:
            return super()._in_chunks(work, channel, system)
        with full_precision(), watched(channel, system):
            # In one piece, since a user's function may hold something for each channel of the batch.
            return work(slice(None), bind(channel, system))
