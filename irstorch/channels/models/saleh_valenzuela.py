"""The Saleh-Valenzuela channel model of Hong, Park, Kim and Choi (IEEE TWC 2022)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...numerics import MAX_PATHS, Streams, checks, cis, draws
from ...physics import LINKS, Channel, Device, Paths, System, map_links, map_tensors
from .base import TrackStreams


@dataclass(frozen=True)
class SalehValenzuela:
    """Draws sparse mmWave channels at 28 GHz from the Saleh-Valenzuela model.

    The defaults are those of Hong, Park, Kim and Choi (IEEE TWC 2022). Each path has uniform angles, and its
    own shadowing and gain::

        loss_db = intercept_db + 10 * exponent * log10(distance_m) + shadowing_db * N(0, 1)
        gain ~ CN(0, 10**(-loss_db / 10) / paths)

    The TX-IRS and IRS-RX links have one line-of-sight (LoS) path each. All other paths are non-line-of-sight
    (NLoS). Paths are sorted by decreasing gain, and path ``q``, counted from 0, has the delay
    ``q / bandwidth_hz``. Config name: ``data=synthetic``, the default.

    Attributes:
        paths: The number of paths, for all links or as (tr, ti, ir); at most 4,096.
        angle_range: The paper's ``nu``, from 0 to 1. Azimuths are uniform on ``[0, 2 nu pi)``, and zeniths on
            ``[0, nu pi)``.
        ti_distance_m: (low, high) of the uniform TX-IRS distance.
        ir_distance_m: (low, high) of the uniform IRS-RX distance.
        tr_shortfall_m: (low, high) of the uniform amount by which the TX-RX distance is shorter than the sum
            of those two. It must stay below their smallest sum.
        los_intercept_db: The LoS path loss at 1 m.
        los_exponent: The LoS path loss exponent.
        los_shadowing_db: The standard deviation of the LoS shadowing.
        nlos_intercept_db: The NLoS path loss at 1 m.
        nlos_exponent: The NLoS path loss exponent.
        nlos_shadowing_db: The standard deviation of the NLoS shadowing.
        penetration_db: The penetration loss of a wall, added to every path of the direct link.
        bandwidth_hz: Sets the tap spacing, ``1 / bandwidth_hz``. The paper uses the system's bandwidth.
    """

    paths: int | tuple[int, int, int] = 8
    angle_range: float = 1.0
    ti_distance_m: tuple[float, float] = (50.0, 60.0)
    ir_distance_m: tuple[float, float] = (10.0, 20.0)
    tr_shortfall_m: tuple[float, float] = (0.0, 10.0)
    los_intercept_db: float = 61.4
    los_exponent: float = 2.0
    los_shadowing_db: float = 5.8
    nlos_intercept_db: float = 72.0
    nlos_exponent: float = 2.92
    nlos_shadowing_db: float = 8.7
    penetration_db: float = 40.1
    bandwidth_hz: float = 200e6

    def __post_init__(self) -> None:
        if not isinstance(self.paths, int):
            many = hasattr(self.paths, "__len__")
            paths = checks.entries("paths", self.paths, 3, "tr, ti, ir") if many else self.paths
            object.__setattr__(self, "paths", paths)
        for count in self._counts:
            checks.integer("paths", count, 1, MAX_PATHS)
        for name in ("ti_distance_m", "ir_distance_m", "tr_shortfall_m"):
            object.__setattr__(self, name, checks.interval(name, getattr(self, name)))
        for name in ("los_exponent", "los_shadowing_db", "nlos_exponent", "nlos_shadowing_db"):
            checks.number(name, getattr(self, name), 0)
        for name in ("los_intercept_db", "nlos_intercept_db", "penetration_db"):
            checks.number(name, getattr(self, name))
        checks.number("angle_range", self.angle_range, 0, 1)
        checks.positive("bandwidth_hz", self.bandwidth_hz)
        shortest = checks.positive("ti_distance_m", self.ti_distance_m[0])
        shortest += checks.positive("ir_distance_m", self.ir_distance_m[0])
        if self.tr_shortfall_m[1] >= shortest:
            raise ValueError(f"tr_shortfall_m must stay below the shortest route via the IRS, {shortest:g} m")

    def sample(
        self,
        samples: int,
        generator: torch.Generator | None = None,
        *,
        dtype: torch.dtype = torch.float32,
        device: Device = None,
    ) -> Channel:
        """Draw a batch of channels from a PyTorch generator.

        Args:
            samples: The batch size ``B``.
            generator: The random number generator; by default PyTorch's global one.
            dtype: The real precision, ``torch.float32`` or ``torch.float64``.
            device: The device of the result; by default that of the generator.

        Returns:
            A :class:`Channel` of ``[B, paths]`` tensors, which is valid for any array size.
        """
        uniforms = draws.generated((checks.integer("samples", samples), *self._shape), generator, device)
        streams = Streams(
            draws.mix(uniforms[:, 0, 0, -1].view(torch.int64))
        )  # from a number that no path uses
        streams._table = lambda shape: uniforms
        return self.draw(streams, None, dtype)

    @property
    def _counts(self) -> tuple[int, int, int]:
        return self.paths if isinstance(self.paths, tuple) else (self.paths,) * 3

    @property
    def _shape(self) -> tuple[int, int, int]:
        # The uniform numbers of one sample: a row for the distances and one per path, by link, by quantity.
        return 1 + max(self._counts), len(LINKS), 7

    def draw(self, streams: Streams, system: System | None, dtype: torch.dtype) -> Channel:
        """Draw one channel for each of the streams. Along a track, each path keeps its mean power and fades.

        Args:
            streams: The random numbers of ``B`` samples.
            system: Unused, since paths serve any system.
            dtype: The real precision.

        Returns:
            A :class:`Channel` of ``B`` samples.
        """
        users = streams.first if isinstance(streams, TrackStreams) else streams
        uniforms = users._table(self._shape) if users._table else users.uniform("paths", *self._shape)
        first = self._channel(uniforms)
        if not isinstance(streams, TrackStreams):
            return first.to(dtype=dtype)
        unfaded = uniforms.clone()
        unfaded[:, 1:, :, 1] = math.exp(-1)  # the draw that gives a path its mean power
        means = self._channel(unfaded)

        def faded(link: str, paths: Paths) -> Paths:
            own = getattr(means, link)
            # Both are sorted by power, and a path's delay tells which one it is.
            size = own.gain.abs().gather(1, own.delay.argsort(1).gather(1, paths.delay.argsort(1).argsort(1)))  # type: ignore[union-attr]
            gain = streams.held(size) * streams.fading(paths.gain / size, link)
            return map_tensors(paths, streams.held)._replace(gain=gain)

        return map_links(first, faded).to(dtype=dtype)

    def _channel(self, uniforms: Tensor) -> Channel:
        shortfall, ti, ir = (
            low + (high - low) * uniforms[:, 0, link, :1]
            for link, (low, high) in enumerate((self.tr_shortfall_m, self.ti_distance_m, self.ir_distance_m))
        )
        links = (
            self._link(uniforms[:, 1 : 1 + count, link], distance, direct=link == 0)
            for link, (count, distance) in enumerate(
                zip(self._counts, (ti + ir - shortfall, ti, ir), strict=True)
            )
        )
        return Channel(*links)

    def _link(self, uniforms: Tensor, distance_m: Tensor, direct: bool) -> Paths:
        uniforms = uniforms.permute(2, 0, 1).contiguous()
        taps = torch.arange(uniforms.shape[2], dtype=uniforms.dtype, device=uniforms.device)
        shadow, decades = math.sqrt(2) * torch.erfinv(2 * uniforms[0] - 1), 10 * distance_m.log10()
        loss_db = self.nlos_intercept_db + self.nlos_exponent * decades + self.nlos_shadowing_db * shadow
        if direct:
            loss_db = loss_db + self.penetration_db
        else:
            los_db = self.los_intercept_db + self.los_exponent * decades + self.los_shadowing_db * shadow
            loss_db = torch.where(taps == 0, los_db, loss_db)
        power = -uniforms[1].log() * (loss_db * (-math.log(10) / 10)).exp() / len(taps)
        power, order = power.sort(1, descending=True)
        phase, *angles = uniforms[2:].gather(2, order.expand(5, -1, -1))
        spans = (2 * math.pi * self.angle_range, math.pi * self.angle_range) * 2
        aod_az, aod_zen, aoa_az, aoa_zen = (angle * span for angle, span in zip(angles, spans, strict=True))
        delay = (taps / self.bandwidth_hz).repeat(len(power), 1)
        return Paths(power.sqrt() * cis(2 * math.pi * phase), aod_az, aod_zen, aoa_az, aoa_zen, delay)
