"""Which side of the surface each single user is on.

Programs unpack a channel as ``tr, ti, ir``, so the sides cannot be a fourth field. A channel that has them is
an instance of a subclass, which holds them as an attribute and hands them on in ``_replace``.
"""

import math
from functools import cache
from typing import Any, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from ..surfaces.base import surface_of
from ..system import System
from .paths import Paths

Links = TypeVar("Links", bound=tuple[Any, ...])
# About -300 dB, so that code which knows nothing of sides sees no such path. A power of two rounds nothing.
BACK_FACTOR = 2.0**-50
_GRAZING = 1e-6  # a path along the surface counts as in front, however its azimuth was rounded


class Sides(NamedTuple):
    """The sides of a batch of users.

    Attributes:
        behind: ``[B]``, true for a user on the far side.
        both_faces: They come from a ``Geometry`` that did not know the surface. The paths that leave the back
            are there, times ``BACK_FACTOR``, and :func:`on_serving_face` restores them for a two-sided one.
    """

    behind: Tensor
    both_faces: bool = False


class _WithSides:
    _sides: Sides
    _both_faces: bool

    def _replace(self, **links: Any) -> Self:
        return with_user_sides(super()._replace(**links), user_sides(self))  # type: ignore[misc]

    def __reduce__(self) -> tuple[Any, ...]:
        return with_user_sides, (with_user_sides(self, None), user_sides(self))  # type: ignore[type-var]


@cache
def _class_with_sides(kind: type, both_faces: bool) -> type:
    return type(kind.__name__, (_WithSides, kind), {"_both_faces": both_faces})


def with_user_sides(channel: Links, sides: Sides | None) -> Links:
    """The same links with these sides, or with none."""
    kind = type(channel).__bases__[1] if isinstance(channel, _WithSides) else type(channel)
    if sides is None:
        return channel if kind is type(channel) else kind(*channel)
    result = _class_with_sides(kind, sides.both_faces)(*channel)
    result._sides = sides
    return result


def user_sides(channel: object) -> Sides | None:
    """The sides that a ``Channel`` or ``DenseChannel`` was given, if any."""
    if not isinstance(channel, _WithSides):
        return None
    if "_sides" not in vars(channel) and channel._both_faces:  # the line of sight tells
        return Sides(leaves_back(channel.ir)[..., 0], both_faces=True)  # type: ignore[attr-defined]
    if "_sides" not in vars(channel):
        raise ValueError(
            "this channel was rebuilt from its three links, and has lost which side of the surface its users "
            "are on; keep them in groups, as group_users(channel, 1) makes"
        )
    return channel._sides


def on_serving_face(channel: Any, system: System) -> Any:
    """Keep the paths that leave the back of a two-sided surface for a user behind it, or else the front."""
    if (sides := user_sides(channel)) is None or not sides.both_faces:
        return channel
    two_sided = bool(surface_of(system).two_sided)
    behind, gain = sides.behind[:, None], channel.ir.gain
    # By their size too, since in an estimate a path off the front may have crossed the surface.
    attenuated = leaves_back(channel.ir) & (gain != 0) & (gain.detach().abs() < BACK_FACTOR)
    placed = attenuated.any(1, keepdim=True)  # and not just said to be behind
    if two_sided:
        gain = torch.where(behind & placed, gain * attenuated / BACK_FACTOR, gain * ~attenuated)
    else:
        gain = gain * ~attenuated * (placed | ~behind)
    channel = channel._replace(ir=channel.ir._replace(gain=gain))
    return with_user_sides(channel, Sides(sides.behind) if two_sided else None)


def leaves_back(ir: Paths) -> Tensor:
    """``[B, L]``, true for the IRS-RX paths that leave the back of the surface."""
    return ir.aod_az.cos() * ir.aod_zen.sin() < -_GRAZING


def mirrored_to_front(channel: Any) -> Any:
    """Replace each user behind the surface by its mirror image in front.

    The array responses stay the same. The element pattern of the front face then acts as that of the back.
    """
    if (sides := user_sides(channel)) is None:
        return channel
    ir, behind = channel.ir, sides.behind[:, None]
    ir = ir._replace(aod_az=torch.where(behind, math.pi - ir.aod_az, ir.aod_az))
    if hasattr(ir, "wavefront"):  # the first row of the rotation runs along the surface's normal
        scalars, normal, rest = ir.wavefront.split([2, 3, 6], 1)
        ir = ir._replace(wavefront=torch.cat([scalars, torch.where(behind, -normal, normal), rest], 1))
    return with_user_sides(channel._replace(ir=ir), None)
