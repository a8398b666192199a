"""Channel estimation error (imperfect CSI): the paper's model for paths, and white noise for matrices."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...numerics import abs2, checks, draws, linalg, power_or_zero
from ...physics import (
    ANGLES,
    LINKS,
    AnyChannel,
    Channel,
    DenseChannel,
    MultiUserChannel,
    System,
    first_tensor,
    group_users,
)

PATH_ERRORS = ("angle_error_deg", "gain_error")  # the arguments of a model's ``with_errors``


def perturb(
    channel: AnyChannel | MultiUserChannel,
    gain_error: float = 0.0,
    angle_error_deg: float = 0.0,
    generator: torch.Generator | None = None,
    *,
    nmse: float = 0.0,
    system: System | None = None,
) -> Any:
    """Add random estimation errors to a channel, to model imperfect CSI.

    All errors are independent, except that the users of a group share one estimate of the TX-IRS link. The
    error model for paths is that of Hong, Park, Kim and Choi (IEEE TWC 2022).

    Args:
        channel: A :class:`Channel`, a :class:`DenseChannel` or a :class:`MultiUserChannel`.
        gain_error: For paths only. Each gain is multiplied by ``1 + delta``, with ``delta`` uniform on
            ``[-gain_error, gain_error]``.
        angle_error_deg: For paths only. Each angle gets an error that is uniform on
            ``[-angle_error_deg, angle_error_deg]``.
        generator: The random number generator; by default PyTorch's global one.
        nmse: The normalised mean squared error, linear. Each entry gets a complex Gaussian
            error, whose variance is ``nmse`` times the mean power of the entries of that link in that sample.
            Entries that are zero, as in a blocked link, stay exact, and so does the ``ii`` of a
            :class:`CoupledChannel`.
        system: For ``nmse`` on paths, the system whose matrices get the error.

    Returns:
        The channel estimate, with the type and the shapes of ``channel``. Under ``nmse`` it holds matrices.
    """
    if isinstance(channel, MultiUserChannel):
        users: Any = channel.flat()
        users = perturb(users, gain_error, angle_error_deg, generator, nmse=nmse, system=system)
        return group_users(users, channel.users, channel.weights)
    if not isinstance(channel, Channel | DenseChannel):
        raise ValueError(f"perturb takes one of irstorch's channels, unbound; got {type(channel).__name__}")
    errors, device = Errors(gain_error, angle_error_deg, nmse), first_tensor(channel).device
    errors.check(type(channel))
    estimate: Any = channel
    if isinstance(estimate, Channel):
        estimate = errors.on_paths(
            estimate, draws.generated((channel.samples, *errors.shape_for(channel)), generator, device)
        )
        if not nmse:
            return estimate
    return errors.on_matrices(
        as_matrices(estimate, system), draws.Streams.seeded(channel.samples, generator, device)
    )


def as_matrices(channel: AnyChannel, system: System | None) -> DenseChannel:
    if isinstance(channel, DenseChannel):
        return channel
    if system is None:
        raise ValueError("nmse acts on matrices, so for paths it needs the sizes of the arrays: pass system=")
    return channel.dense(system)


@dataclass(frozen=True)
class Errors:
    """The arguments of :func:`perturb`."""

    gain_error: float
    angle_error_deg: float
    nmse: float

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            checks.number(name, value, 0)

    def __bool__(self) -> bool:
        return any(vars(self).values())

    def check(self, kind: type) -> None:
        """Raise unless these errors apply to channels of the class ``kind``."""
        if issubclass(kind, DenseChannel) and (self.gain_error or self.angle_error_deg):
            raise ValueError(
                "gain_error and angle_error_deg act on path gains and angles, which a DenseChannel lacks; "
                "use nmse (data.nmse on the command line)"
            )

    def of_paths(self) -> dict[str, float]:
        """Return the bounds of the errors on paths, by name."""
        return {name: getattr(self, name) for name in PATH_ERRORS}

    def numbered(
        self, channel: AnyChannel, seed: int, split: str, index: Tensor, system: System | None = None
    ) -> AnyChannel:
        """Return the estimates of the channels that a source holds at ``index``."""
        if isinstance(channel, Channel) and any(self.of_paths().values()):
            channel = self.on_paths(
                channel, draws.uniforms(seed, split, "error", index, self.shape_for(channel))
            )
        if not self.nmse:
            return channel
        return self.on_matrices(
            as_matrices(channel, system), draws.Streams.numbered(index, seed, split, "error")
        )

    @staticmethod
    def shape_for(channel: Iterable[Any]) -> tuple[int, int, int]:
        """Return the shape of the uniform numbers that :meth:`on_paths` takes for one sample."""
        return max(paths.gain.shape[1] for paths in channel), len(LINKS), 1 + len(ANGLES)

    def on_paths(self, channel: Channel, uniforms: Tensor) -> Channel:
        angle_error, links = math.radians(self.angle_error_deg), {}
        for link, paths in enumerate(channel):
            gain, *angles = (
                (2 * uniforms[:, : paths.gain.shape[1], link] - 1).to(paths.aod_az.dtype).unbind(-1)
            )
            moved = {
                name: getattr(paths, name) + angle_error * a for name, a in zip(ANGLES, angles, strict=True)
            }
            links[LINKS[link]] = paths._replace(gain=paths.gain * (1 + self.gain_error * gain), **moved)
        return channel._replace(**links)

    def on_matrices(self, channel: DenseChannel, streams: draws.Streams) -> DenseChannel:
        matrices = {}
        for link, matrix in zip(LINKS, channel[:3], strict=True):
            powers, axes = abs2(matrix.detach().to(linalg.WIDE)), tuple(range(1, matrix.ndim))
            power = powers.mean(axes, keepdim=True)
            is_open = (powers > 0).double()  # an error must not open the link to a blocked surface
            power = power * is_open * power_or_zero(is_open.mean(axes, keepdim=True), -1)
            error = (self.nmse * power).sqrt() * streams.complex_normal(link, *matrix.shape[1:])
            matrices[link] = matrix + error.to(torch.promote_types(matrix.dtype, torch.complex64))
        return channel._replace(**matrices)
