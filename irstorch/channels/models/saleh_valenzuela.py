"""The Saleh-Valenzuela channel model of Hong, Park, Kim and Choi (IEEE TWC 2022)."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...numerics import MAX_PATHS, Streams, checks, cis, draws
from ...physics import ANGLES, LINKS, Channel, Device, Paths, System, map_tensors
from .base import TrackStreams


class _Clusters(NamedTuple):
    """The paths of one link, with the ``[B, L]`` rms of each gain and a mask of the line of sight."""

    paths: Paths
    rms: Tensor
    is_los: Tensor


@dataclass(frozen=True)
class SalehValenzuela:
    """Draws sparse mmWave channels at 28 GHz from the Saleh-Valenzuela model.

    The defaults are those of Hong, Park, Kim and Choi (IEEE TWC 2022). Each path has uniform angles, and its
    own shadowing and gain::

        loss_db = intercept_db + 10 * exponent * log10(distance_m) + shadowing_db * N(0, 1)
        gain ~ CN(0, 10**(-loss_db / 10) / paths)

    The TX-IRS and IRS-RX links have one line-of-sight (LoS) path each. All other paths are non-line-of-sight
    (NLoS). Paths are sorted by decreasing gain, and path ``q``, counted from 0, has the delay
    ``q / bandwidth_hz``.

    With ``rays`` above one, each NLoS path becomes a cluster, as in El Ayach et al. (IEEE TWC 2014). Its rays
    share its delay and its mean power, have independent Gaussian gains, and deviate from its angles by
    Laplacian offsets. A LoS path stays one ray. The rays are listed cluster by cluster. Config name:
    ``data=synthetic``, the default.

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
        rays: The number of rays in each cluster. ``paths * rays`` is at most 4,096.
        angle_spread_deg: The standard deviation of each angle of a ray about that of its cluster. It acts
            only with more than one ray.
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
    rays: int = 1
    angle_spread_deg: float = 10.0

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
        checks.integer("rays", self.rays, 1, MAX_PATHS // max(self._counts))
        checks.number("angle_spread_deg", self.angle_spread_deg, 0, 180)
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
            A :class:`Channel` of ``[B, paths * rays]`` tensors, which is valid for any array size.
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
        """Draw one channel for each of the streams.

        Along a track, the ``q``-th strongest path fades about the ``q``-th largest mean power, and a ray
        about its own.

        Args:
            streams: The random numbers of ``B`` samples.
            system: Unused, since paths serve any system.
            dtype: The real precision.

        Returns:
            A :class:`Channel` of ``B`` samples.
        """
        users = streams.first if isinstance(streams, TrackStreams) else streams
        uniforms = users._table(self._shape) if users._table else users.uniform("paths", *self._shape)
        clusters = self._clusters(uniforms)
        if self.rays > 1:
            links = (self._rays(own, streams, link) for link, own in zip(LINKS, clusters, strict=True))
        elif isinstance(streams, TrackStreams):
            links = (
                _faded(own.paths, own.rms.sort(1, descending=True).values, streams, link)
                for link, own in zip(LINKS, clusters, strict=True)
            )
        else:
            links = (own.paths for own in clusters)
        return Channel(*links).to(dtype=dtype)

    def _rays(self, clusters: _Clusters, streams: Streams, link: str) -> Paths:
        """Split each NLoS path into rays. A LoS path is its cluster's first ray, and padding follows it."""
        if isinstance(streams, TrackStreams):
            clusters = map_tensors(clusters, streams.held)._replace(
                paths=_faded(*clusters[:2], streams, link)
            )
        paths, shape = clusters.paths, (clusters.rms.shape[1], self.rays)
        is_los = clusters.is_los[..., None]
        scattered = clusters.rms[..., None] * streams.complex_normal((link, "rays"), *shape) / self.rays**0.5
        fields = {"gain": pad(paths.gain[..., None], (0, self.rays - 1)).where(is_los, scattered)}
        for name in ANGLES:
            signed = 2 * streams.uniform((link, name), *shape) - 1
            laplacian = signed.sign() * (-signed.abs()).log1p() / math.sqrt(2)
            fields[name] = (
                getattr(paths, name)[..., None] + math.radians(self.angle_spread_deg) * laplacian * ~is_los
            )
        rays = map_tensors(paths, lambda x: x.repeat_interleave(self.rays, 1))
        return rays._replace(**{name: x.flatten(1) for name, x in fields.items()})

    def _clusters(self, uniforms: Tensor) -> list[_Clusters]:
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
        return list(links)

    def _link(self, uniforms: Tensor, distance_m: Tensor, direct: bool) -> _Clusters:
        uniforms = uniforms.permute(2, 0, 1).contiguous()
        taps = torch.arange(uniforms.shape[2], dtype=uniforms.dtype, device=uniforms.device)
        shadow, decades = math.sqrt(2) * torch.erfinv(2 * uniforms[0] - 1), 10 * distance_m.log10()
        loss_db = self.nlos_intercept_db + self.nlos_exponent * decades + self.nlos_shadowing_db * shadow
        if direct:
            loss_db = loss_db + self.penetration_db
        else:
            los_db = self.los_intercept_db + self.los_exponent * decades + self.los_shadowing_db * shadow
            loss_db = torch.where(taps == 0, los_db, loss_db)
        path_gain = (loss_db * (-math.log(10) / 10)).exp()
        power, order = (-uniforms[1].log() * path_gain / len(taps)).sort(1, descending=True)
        phase, *angles = uniforms[2:].gather(2, order.expand(5, -1, -1))
        spans = (2 * math.pi * self.angle_range, math.pi * self.angle_range) * 2
        aod_az, aod_zen, aoa_az, aoa_zen = (angle * span for angle, span in zip(angles, spans, strict=True))
        delay = (taps / self.bandwidth_hz).repeat(len(power), 1)
        paths = Paths(power.sqrt() * cis(2 * math.pi * phase), aod_az, aod_zen, aoa_az, aoa_zen, delay)
        return _Clusters(paths, (path_gain.gather(1, order) / len(taps)).sqrt(), (order == 0) & (not direct))


def _faded(paths: Paths, rms: Tensor, streams: TrackStreams, link: str) -> Paths:
    """Return the paths in every frame, with Gauss-Markov gains of this ``[B, L]`` rms."""
    gain = streams.held(rms) * streams.fading(paths.gain / rms, link)
    return map_tensors(paths, streams.held)._replace(gain=gain)
