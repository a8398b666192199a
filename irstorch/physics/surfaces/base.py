"""The interface of a surface, and the ideal one."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ...numerics import linalg

if TYPE_CHECKING:
    from ..system import System

# Phases that an element tries when it jumps. The ascent that follows closes the gap of at most 6 degrees.
_TRIED_PHASES = 32


class Surface:
    """What the elements of an IRS can do. Define :meth:`response` and :meth:`nearest`, in PyTorch.

    A *setting* is a real tensor whose entries are free, and best of the size of radians: every value must
    give a response that the hardware can take. The optimisers move it by autograd. Both methods must keep
    their input's device and precision, and must treat each sample on its own.
    """

    def response(self, settings: Tensor, system: "System") -> Tensor:
        """The ``[B, M]`` complex coefficients, smooth in the settings.

        A surface that depends on frequency returns ``[B, K, M]``, for ``system.frequencies_hz``. A design
        holds those of the first subcarrier, which is the carrier, so they must tell the settings apart.
        """
        raise NotImplementedError(f"{type(self).__name__} must define response(self, settings, system)")

    def nearest(self, coefficients: Tensor, system: "System") -> Tensor:
        """The ``[B, M]`` or ``[B, M, n]`` settings that come nearest to any ``[B, M]`` coefficients.

        It must undo :meth:`response`. Designs for the ideal surface pass through it.
        """
        raise NotImplementedError(f"{type(self).__name__} must define nearest(self, coefficients, system)")

    def rounded(self, settings: Tensor, system: "System") -> Tensor:
        """The nearest settings that exist, if not all do: by default, those on the grid of ``irs_bits``.

        A surface on which all exist returns ``settings`` itself.
        """
        if system.irs_bits is None:
            return settings
        step = 2 * math.pi / 2**system.irs_bits
        phases = linalg.angle(at_carrier(self.response(settings, system), system))
        return self.nearest(linalg.cis((phases / step).round() * step), system)

    def alternatives(self, system: "System", like: Tensor) -> Tensor | None:
        """``[S, M, ...]`` settings that each element may jump to, with the device and precision of ``like``.

        Jumps reach what no gradient leads to. By default they go to phases all around the circle. ``None``
        says that the elements cannot be set one by one.
        """
        count = min(_TRIED_PHASES, 2 ** (system.irs_bits or 16))
        phases = torch.arange(count, device=like.device).to(like.dtype) * (2 * math.pi / count)
        return self.rounded(
            self.nearest(linalg.cis(phases)[:, None].repeat(1, system.irs_elements), system), system
        )

    def violations(self, irs: Tensor, system: "System") -> Mapping[str, Tensor]:
        """For each constraint by name, ``[B, ...]`` measures of how far ``irs`` breaks it. 1e-4 passes."""
        return {"IRS response": (irs - feasible(irs, system)).abs()}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{key}={value!r}' for key, value in vars(self).items())})"


class Ideal(Surface):
    """``exp(1j * setting)``: what ``System(surface=None)`` stands for."""

    def response(self, settings: Tensor, system: "System") -> Tensor:
        return linalg.cis(settings)

    def nearest(self, coefficients: Tensor, system: "System") -> Tensor:
        return linalg.angle(coefficients)

    def alternatives(self, system: "System", like: Tensor) -> Tensor | None:
        """Only on a grid, since a gradient leads to any other phase."""
        return None if system.irs_bits is None else super().alternatives(system, like)


def surface_of(system: "System") -> Surface:
    return Ideal() if system.surface is None else system.surface


def at_carrier(response: Tensor, system: "System") -> Tensor:
    """What a design holds of a response."""
    return response[:, 0] if response.ndim == 3 else response


def nearest_response(coefficients: Tensor, system: "System") -> Tensor:
    """The response of the nearest settings that exist. Gradients pass straight through the rounding."""
    surface = surface_of(system)
    settings = surface.nearest(coefficients, system)
    exact = surface.rounded(settings, system)
    return surface.response(
        exact if exact is settings else exact.detach() + (settings - settings.detach()), system
    )


def feasible(coefficients: Tensor, system: "System") -> Tensor:
    """The ``Design.irs`` that ``system``'s surface offers in place of any ``[B, M]`` coefficients."""
    return at_carrier(nearest_response(coefficients, system), system)


def on_subcarriers(irs: Tensor, system: "System") -> Tensor:
    """``Design.irs`` to ``[B, K, M]``, on a surface that depends on frequency. One that is off stays off."""
    response = nearest_response(irs, system)
    return irs[:, None] + (response - response[:, :1]) * (irs != 0).any(1)[:, None, None]
