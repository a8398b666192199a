"""An unlimited source of reproducible channels from a statistical model."""

from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from ...numerics import checks, draws, settings_of, warn, with_settings
from ...physics import Channel, System, for_lone_elements, real_dtype, surface_of
from ..coupling import Shapes
from ..models.base import TrackStreams, drawn_by, require_draw, tried_out
from ..models.geometry import Geometry
from ..models.panels import Panel, panel_sizes
from ..models.published import FixedSite, RicianSite, TwoHop
from ..models.rician import Rician
from ..models.saleh_valenzuela import SalehValenzuela
from ..models.tr38901 import TR38901
from .base import ChannelSource, Drawn, check_split, needs_angles

_HAS_PATHS: dict[type, bool] = {
    SalehValenzuela: True,
    Geometry: True,
    Rician: False,
    TwoHop: False,
    TR38901: False,
    RicianSite: False,
    FixedSite: False,
}
_USER_STRIDE = draws.MAX_SAMPLES // 1024  # between the numbers of a group's users, which fix their draws


class SyntheticChannels(ChannelSource):
    """Generates unlimited, reproducible channels from a statistical channel model.

    Sample ``i`` of a split is a function of the seed, the split and ``i`` alone. The training, validation and
    test splits share no random draw. The first user of group ``i``, and the first frame of track ``i``, is
    the single-user sample ``i``. A larger group adds users to a smaller one.

    Args:
        model: A :class:`SalehValenzuela` (the default), :class:`Geometry`, :class:`Rician`, :class:`TwoHop`,
            :class:`RicianSite`, :class:`FixedSite` or :class:`TR38901`, or your own :class:`ChannelModel`.
        dtype: The real precision, ``torch.float32`` or ``torch.float64``. It does not change which channels
            are drawn.
        system: Gives the sizes of matrices, and the carrier frequency. Evaluation and training pass their
            own. Until then, your own model gets ``System()``.
        correlation: The correlation of the fading from one frame of a track to the next, from -1 to 1. The
            scattered part is the Gauss-Markov process ``z[t] = correlation z[t-1] + sqrt(1 - correlation^2)
            CN(0, 1)``. Angles, positions and line-of-sight parts stay constant. In :class:`SalehValenzuela`,
            the gain of every path fades. :class:`Geometry` and :class:`TR38901` take ``speed_mps`` instead.
        **options: ``seed``, ``gain_error``, ``angle_error_deg``, ``nmse``, ``block_direct``, ``users``,
            ``weights``, ``sides``, ``frames``, ``delay_frames``, ``warmup_frames`` and ``coupling``, as in
            :class:`ChannelSource`.
    """

    def __init__(
        self,
        model: Any = None,
        *,
        dtype: torch.dtype = torch.float32,
        system: System | None = None,
        correlation: float = 0.0,
        **options: Any,
    ) -> None:
        self.model: Any = SalehValenzuela() if model is None else model
        self.dtype = real_dtype(dtype)
        self.system = system
        require_draw(self.model)
        has_paths = False if self._panels else _HAS_PATHS.get(type(self.model))
        if has_paths is None and system is not None:
            has_paths = isinstance(tried_out(self.model, system), Channel)
        # Without a system to try a user's model on, the type of estimation error tells paths from matrices.
        super().__init__(not options.get("nmse") if has_paths is None else has_paths, **options)
        self.from_paths |= bool(self._panels)
        self._arguments = dict(
            model=self.model, dtype=dtype, system=system, correlation=correlation, **options
        )
        self.correlation = checks.number("correlation", correlation, -1, 1)
        _check_time_axis(self.model, self.frames, self.correlation)

    def size(self, split: str) -> None:
        check_split(split, draws.SPLITS)

    def sized_for(self, system: System) -> Self:
        if type(self.model) not in _HAS_PATHS and system is not self.system:
            return super().changed(system=system)
        return super().sized_for(system)

    def settings(self) -> list[str]:
        return [*super().settings(), "correlation", *settings_of(self.model)]

    def changed(self, **changes: Any) -> Self:
        own = {name: changes.pop(name) for name in settings_of(self.model) if name in changes}
        return super().changed(model=with_settings(self.model, **own), **changes)

    @property
    def _panels(self) -> tuple[Panel, ...] | None:
        return self.model.surfaces if isinstance(self.model, Geometry) else None

    def _surface_sizes(self, system: System) -> Shapes:
        return panel_sizes(self._panels, system) if self._panels else [system.irs]

    def _members(self, index: Tensor, users: int) -> Tensor:
        return index[:, None] + torch.arange(users, device=index.device) * _USER_STRIDE

    def _channels(self, split: str, index: Tensor) -> Drawn:
        streams = draws.Streams(draws.Streams.numbered(index, self.seed, split).states, self.users or 1)
        streams._table = partial(draws.uniforms, self.seed, split, "channel", index)
        streams = streams if self.frames is None else TrackStreams(streams, self.frames, self.correlation)
        if type(self.model) in _HAS_PATHS:
            if not _HAS_PATHS[type(self.model)] and self.system and (unused := needs_angles(self.system)):
                raise ValueError(f"{unused} acts on paths, and {type(self.model).__name__} draws matrices")
            channel = self.model.draw(streams, self._drawing_system(), self.dtype)
        else:
            channel = drawn_by(self.model, streams, self.system or System(), self.dtype)
            self.errors.check(type(channel))
        return Drawn(channel, sides=self._placed(streams))

    def _drawing_system(self) -> System | None:
        if self.system is None or self.coupling is None:
            return self.system
        if isinstance(self.model, Geometry):
            self.model.carrier_for(self.system, is_read=len(self.coupling.frequencies_hz) > 0)
        return for_lone_elements(self.system)

    def _placed(self, streams: draws.Streams) -> Tensor | None:
        """The sides of the users of a ``Geometry``, where the surface has two."""
        if (
            not isinstance(self.model, Geometry)
            or self.system is None
            or not surface_of(self.system).two_sided
        ):
            return None
        if self.sides is not None:
            raise ValueError(
                "a Geometry places its users on the sides by their positions, so leave out sides"
            )
        if self.users is None and self.model.reaches_behind():
            raise ValueError(
                "some of these users stand behind the surface, which only groups record: add users=1"
            )
        return self.model.sides(streams).view(-1, self.users or 1)


def _check_time_axis(model: Any, frames: int | None, correlation: float) -> None:
    """Raise or warn if a setting for tracks would have no effect."""
    name, moves = type(model).__name__, hasattr(model, "speed_mps")
    if correlation and moves:
        raise ValueError(f"correlation is for fading models; the channels of {name} change by speed_mps")
    if frames is None and (correlation or (moves and model.speed_mps)):
        warn(f"{'correlation' if correlation else 'speed_mps'} has no effect without frames= (data.frames)")
