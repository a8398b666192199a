"""The paper's model of channel estimation error."""

import math

import torch
from torch import Tensor

from ..numerics import checks, draws
from ..physics.channel import ANGLES, LINKS, AnyChannel, Channel


def perturb(
    channel: Channel, gain_error: float, angle_error_deg: float, generator: torch.Generator | None = None
) -> Channel:
    """An estimate of ``channel``, with an independent uniform error in each gain and each angle.

    Args:
        gain_error: Each gain is multiplied by ``1 + delta``, with ``|delta| <= gain_error``.
        angle_error_deg: Each angle moves by up to this many degrees.
    """
    shape = draw_shape(channel)
    uniforms = draws.generated((channel.samples, *shape), generator, channel.tr.gain.device)
    return perturb_with(channel, gain_error, angle_error_deg, uniforms)


def draw_shape(channel: AnyChannel) -> tuple[int, int, int]:
    if not isinstance(channel, Channel):
        raise ValueError("estimation error acts on path gains and angles, which a DenseChannel lacks")
    return max(paths.gain.shape[1] for paths in channel), len(LINKS), 1 + len(ANGLES)


def perturb_with(channel: Channel, gain_error: float, angle_error_deg: float, uniforms: Tensor) -> Channel:
    gain_error = checks.number("gain_error", gain_error, 0)
    angle_error = math.radians(checks.number("angle_error_deg", angle_error_deg, 0))
    links = []
    for link, paths in enumerate(channel):
        gain, *angles = (2 * uniforms[:, : paths.gain.shape[1], link] - 1).to(paths.aod_az.dtype).unbind(-1)
        moved = {name: getattr(paths, name) + angle_error * a for name, a in zip(ANGLES, angles, strict=True)}
        links.append(paths._replace(gain=paths.gain * (1 + gain_error * gain), **moved))
    return Channel(*links)
