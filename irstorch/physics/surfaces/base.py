"""The interface of a surface, and the ideal one."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics import linalg
from ..system import System

# Phases that an element tries in a search. The ascent that follows closes the gap of at most 6 degrees.
_TRIED_PHASES = 32


class Amplifiers(NamedTuple):
    """What drives an active surface. Its coefficients are its response times a gain that a design chooses.

    Attributes:
        watts: The most that the surface may send, over all subcarriers, with its amplified noise.
        noise_watts: What each element adds on each subcarrier, before it amplifies.
        max_gain: The largest factor on the response's amplitude.
    """

    watts: float
    noise_watts: float
    max_gain: float = math.inf

    def noise_amplitudes(self, irs: Tensor, reference_watts: float) -> Tensor:
        """Return the ``[B, M]`` amplitudes of the noise that the elements emit, over that of a reference."""
        return irs * (self.noise_watts / reference_watts) ** 0.5

    def output_watts(self, irs: Tensor, incident_watts: Tensor) -> Tensor:
        """Return ``sum(|irs|^2 (incident + noise))`` as ``[B]``, for ``[B, K, M or 1]`` incident watts."""
        return (linalg.abs2(irs) * (incident_watts + self.noise_watts).sum(1)).sum(1)

    def gain_limit(self, output_watts: Tensor) -> Tensor:
        """Return the largest allowed factor on the amplitudes of a surface that sends ``output_watts``."""
        return (self.watts / output_watts).sqrt().clamp_max(self.max_gain)


class SpecialCase(NamedTuple):
    """A simpler surface, or ``None`` for the ideal one, and the map from its ``Design.irs`` to one's own."""

    surface: "Surface | None"
    embed: Callable[[Tensor], Tensor]


class Surface:
    """What the elements of an IRS can do. Define :meth:`response` and :meth:`nearest`, in PyTorch.

    A *setting* is a real tensor whose entries are free, and best of the size of radians: every value must
    give a response that the hardware can take. The optimisers move it by autograd. Both methods must keep
    their input's device and precision, and must treat each sample on its own.

    A surface that is more than one coefficient an element also defines :meth:`shape`, :meth:`from_ideal` and
    :meth:`facing`. Its response, and what :meth:`nearest` takes, then have that shape.

    Attributes:
        two_sided: It also serves the users behind it, as :meth:`scattering` says.
    """

    two_sided = False

    def response(self, settings: Tensor, system: System) -> Tensor:
        """The ``[B, M]`` complex coefficients, smooth in the settings.

        A surface that depends on frequency returns ``[B, K, M]``, for ``system.frequencies_hz``. A design
        holds those of the first subcarrier, which is the carrier, so they must tell the settings apart.
        """
        raise NotImplementedError(f"{type(self).__name__} must define response(self, settings, system)")

    def nearest(self, coefficients: Tensor, system: System) -> Tensor:
        """The ``[B, M]`` or ``[B, M, n]`` settings that come nearest to any ``[B, M]`` coefficients.

        It must undo :meth:`response`. Designs for the ideal surface pass through it.
        """
        raise NotImplementedError(f"{type(self).__name__} must define nearest(self, coefficients, system)")

    def rounded(self, settings: Tensor, system: System) -> Tensor:
        """The nearest settings that exist, if not all do: by default, those on the grid of ``irs_bits``.

        A surface on which all exist returns ``settings`` itself.
        """
        if system.irs_bits is None:
            return settings
        phases = linalg.angle(at_carrier(self.response(settings, system), system))
        return self.nearest(linalg.cis(on_grid(phases, system.irs_bits)), system)

    def alternatives(self, system: System, like: Tensor) -> Tensor | None:
        """``[S, M, ...]`` settings that each element may try, with the device and precision of ``like``.

        They reach what no gradient leads to. By default they are phases all around the circle. ``None``
        says that the elements cannot be set one by one.
        """
        if not is_plain(system):
            return None
        count = min(_TRIED_PHASES, 2 ** (system.irs_bits or 16))
        phases = torch.arange(count, device=like.device).to(like.dtype) * (2 * math.pi / count)
        return self.rounded(
            self.nearest(linalg.cis(phases)[:, None].repeat(1, system.irs_elements), system), system
        )

    def violations(self, irs: Tensor, system: System) -> Mapping[str, Tensor]:
        """For each constraint by name, ``[B, ...]`` measures of how far ``irs`` breaks it. 1e-4 passes."""
        return {"IRS response": (irs - at_carrier(nearest_response(irs, system), system)).abs()}

    def shape(self, system: System) -> tuple[int, ...]:
        """Of one sample's ``Design.irs``. This is also the place to refuse a system that does not fit."""
        return (system.irs_elements,)

    def scattering(self, irs: Tensor, behind: Tensor) -> Tensor:
        """What a user sees of ``Design.irs``: a ``[B, M]`` diagonal, or ``[B, M / L, L, L]`` blocks on it.

        A full matrix is one block, ``[B, 1, M, M]``. A design that is all zero reflects nothing, whatever
        this returns for it.

        Args:
            behind: ``[B]``, true for a user on the far side.
        """
        return irs

    def from_ideal(self, coefficients: Tensor, system: System) -> Tensor:
        """A ``Design.irs``, feasible or not, under which every user sees these ``[B, M]`` coefficients."""
        return coefficients

    def facing(self, aim: Tensor, settings: Tensor, system: System) -> Tensor | None:
        """The settings whose response has the largest projection on ``aim``, if that has a closed form.

        They take the place of :meth:`alternatives`. What ``aim`` cannot decide stays as in ``settings``.
        """
        return None

    def amplifiers(self) -> Amplifiers | None:
        """Those of an active surface."""
        return None

    def special_case(self, system: System) -> SpecialCase | None:
        """A surface all of whose designs this one can copy. ``Converged`` goes on from its result there."""
        return None

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{key}={value!r}' for key, value in vars(self).items())})"


class Ideal(Surface):
    """``exp(1j * setting)``: what ``System(surface=None)`` stands for."""

    def response(self, settings: Tensor, system: System) -> Tensor:
        return linalg.cis(settings)

    def nearest(self, coefficients: Tensor, system: System) -> Tensor:
        return linalg.angle(coefficients)

    def alternatives(self, system: System, like: Tensor) -> Tensor | None:
        """Only on a grid, since a gradient leads to any other phase."""
        return None if system.irs_bits is None else super().alternatives(system, like)


def surface_of(system: System) -> Surface:
    return Ideal() if system.surface is None else system.surface


def amplifiers_of(system: System) -> Amplifiers | None:
    return None if system.surface is None else system.surface.amplifiers()


def irs_shape(system: System) -> tuple[int, ...]:
    return tuple(surface_of(system).shape(system))


def is_plain(system: System) -> bool:
    """Whether a design holds one passive coefficient an element, as the closed forms take it."""
    return system.surface is None or (
        irs_shape(system) == (system.irs_elements,) and amplifiers_of(system) is None
    )


def has_scattering(system: System) -> bool:
    """Whether users may see something other than ``Design.irs`` itself."""
    return system.surface is not None and last_defined(system.surface, "scattering") is not None


def last_defined(surface: Surface, *methods: str) -> str | None:
    """Which of ``methods`` the surface overrides last; the first on a tie, and ``None`` if it has none."""
    for owner in (surface, *type(surface).__mro__):
        if owner is Surface:
            break
        if own := [name for name in methods if name in getattr(owner, "__dict__", ())]:
            return own[0]
    return None


def require_plain(system: System, what: str) -> None:
    if not is_plain(system):
        raise ValueError(
            f"{what} need a surface with one passive coefficient an element, which "
            f"{type(system.surface).__name__} is not"
        )


def on_grid(phases: Tensor, bits: int) -> Tensor:
    step = 2 * math.pi / 2**bits
    return (phases / step).round() * step


def off_grid(irs: Tensor, system: System) -> dict[str, Tensor]:
    """The violation of ``irs_bits``, in radians. A coefficient too small to have a phase has none."""
    if system.irs_bits is None:
        return {}
    phases = linalg.angle(irs)
    return {"IRS phase grid": (phases - on_grid(phases, system.irs_bits)).abs() * (irs.abs() > 1e-6)}


def at_carrier(response: Tensor, system: System) -> Tensor:
    """What a design holds of a response."""
    return response[:, 0] if response.ndim == 3 and is_plain(system) else response


def nearest_response(coefficients: Tensor, system: System) -> Tensor:
    """The response of the nearest settings that exist. Gradients pass straight through the rounding."""
    surface = surface_of(system)
    settings = surface.nearest(coefficients, system)
    exact = surface.rounded(settings, system)
    return surface.response(
        exact if exact is settings else exact.detach() + (settings - settings.detach()), system
    )


def feasible(coefficients: Tensor, system: System) -> Tensor:
    """The ``Design.irs`` that ``system``'s surface offers in place of any ``[B, M]`` coefficients."""
    return at_carrier(nearest_response(surface_of(system).from_ideal(coefficients, system), system), system)


def on_subcarriers(irs: Tensor, system: System) -> Tensor:
    """``Design.irs`` to ``[B, K, M]``, on a surface that depends on frequency. One that is off stays off."""
    response = nearest_response(irs, system)
    return irs[:, None] + (response - response[:, :1]) * (irs != 0).any(1)[:, None, None]
