"""A multi-user channel combined with a system."""

from dataclasses import replace
from typing import Any, Self

from torch import Tensor

from ..design import check_shape
from ..surfaces.base import irs_shape
from ..system import System, tiled_system, watts
from .single_user import BoundChannel, BoundToSystem, TotalChannel


class BoundGroup(BoundToSystem):
    """Holds a ``MultiUserChannel`` as one system's arrays see it. ``Model.design_group`` receives one.

    :func:`irstorch.bind` creates it. To work with each user's channel, use ``everyone``, and reshape the
    results with :meth:`by_group`.

    Attributes:
        everyone: The ``B * U`` users as one :class:`BoundChannel`, each at the full power. Its ``channel``
            has their paths or matrices.
        weights: ``[B, U]``, the users' weights in the sum rate.
        system: The system that it is bound to.
        samples: The number of groups, ``B``.
        users: The users in each group, ``U``.
        amplitude: ``[B]``, as in :class:`BoundChannel`.
    """

    def __init__(self, everyone: BoundChannel, weights: Tensor, system: System) -> None:
        self.everyone, self.system = everyone, system
        self.samples, self.users = weights.shape
        self.amplitude = everyone.amplitude[:: self.users]
        self.weights, self.has_paths = weights.to(self.amplitude.dtype), everyone.has_paths
        self.is_coupled = everyone.is_coupled

    def reflect(self, irs: Tensor) -> TotalChannel:
        """Return the total channels of all ``B * U`` users.

        Args:
            irs: The IRS coefficients of each group, ``[B, M]`` on an ordinary surface.
        """
        check_shape("irs", irs, (self.samples, *irs_shape(self.system)))
        return self.everyone.reflect(self.to_each(irs))

    def incident(self, precoder: Tensor) -> Tensor:
        """Return the field on the IRS, ``H_ti[k] F``, as ``[B, K, M, t]`` root watts at the full power.

        Args:
            precoder: ``[B, Nt, t]`` beams.
        """
        return (
            self.everyone.incident(self.to_each(precoder))[:: self.users]
            * watts(self.system.noise_dbm) ** 0.5
        )

    def to_each(self, shared: Tensor) -> Tensor:
        """Return ``[B * U, ...]``, with a group's values repeated for each of its users.

        Args:
            shared: ``[B, ...]``.
        """
        return shared[:, None].expand(-1, self.users, *shared.shape[1:]).flatten(0, 1)

    def by_group(self, each: Tensor) -> Tensor:
        """Return the users' values as ``[B, U, ...]``.

        Args:
            each: ``[B * U, ...]``.
        """
        return each.unflatten(0, (self.samples, self.users))

    def detached(self) -> Self:
        """Return this channel with its tensors, weights and power detached from autograd."""
        return type(self)(self.everyone.detached(), self.weights.detach(), self.system)

    def repeated(self, count: int) -> Self:
        """Return this channel with the whole batch repeated.

        Args:
            count: The number of copies.
        """
        return type(self)(
            self.everyone.repeated(count), self.weights.repeat(count, 1), tiled_system(self.system, count)
        )

    def linearized(self, irs: Tensor | None = None) -> "BoundGroup":
        if not self.is_coupled:
            return self
        everyone = self.everyone.linearized(None if irs is None else self.to_each(irs))
        return BoundGroup(everyone, self.weights, self.system)

    def changed(self, **hardware: Any) -> Self:
        return type(self)(self.everyone.changed(**hardware), self.weights, replace(self.system, **hardware))

    @classmethod
    def of(cls, bound: "BoundChannel | BoundGroup") -> "BoundGroup":
        """Return a multi-user channel unchanged, and a single-user one as groups of one user.

        Args:
            bound: Either kind of bound channel.
        """
        if isinstance(bound, BoundGroup):
            return bound
        return cls(bound, bound.amplitude.new_ones(bound.samples, 1), bound.system)
