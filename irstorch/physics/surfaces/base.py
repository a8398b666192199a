"""The interface of a surface, and the ideal one."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics import Shape, abs2, cis, linalg
from ..system import System

# Phases that an element tries in a search. The ascent that follows closes the gap of at most 6 degrees.
_TRIED_PHASES = 32


class Amplifiers(NamedTuple):
    """Describes the amplifiers of an active surface.

    The surface's coefficients are its response times a common gain, which the design chooses.

    Attributes:
        watts: The surface's output power budget in watts, over all subcarriers, including its amplified
            noise.
        noise_watts: The noise power in watts that each element adds on each subcarrier, before amplification.
        max_gain: The largest linear factor on the response's amplitude.
    """

    watts: float
    noise_watts: float
    max_gain: float = math.inf

    def noise_amplitudes(self, irs: Tensor, reference_watts: float) -> Tensor:
        """Return the ``[B, M]`` amplitudes of the noise that the elements emit, relative to a reference.

        Args:
            irs: ``[B, M]`` complex coefficients.
            reference_watts: The reference noise power in watts, such as the receiver's.
        """
        return irs * (self.noise_watts / reference_watts) ** 0.5

    def output_watts(self, irs: Tensor, incident_watts: Tensor) -> Tensor:
        """Return the ``[B]`` output power in watts, ``sum(|irs|^2 (incident + noise))``.

        Args:
            irs: ``[B, M]`` complex coefficients.
            incident_watts: ``[B, K, M]`` or ``[B, K, 1]`` signal power in watts incident on each element.
        """
        return (abs2(irs) * (incident_watts + self.noise_watts).sum(1)).sum(1)

    def gain_limit(self, output_watts: Tensor) -> Tensor:
        """Return the ``[B]`` largest amplitude factor that the power budget and ``max_gain`` allow.

        Args:
            output_watts: ``[B]`` output power in watts before that factor is applied.
        """
        return (self.watts / output_watts).sqrt().clamp_max(self.max_gain)


class SpecialCase(NamedTuple):
    """Names a simpler surface whose designs are all feasible on another surface.

    Attributes:
        surface: The simpler surface, or ``None`` for the ideal IRS.
        embed: The function that maps its ``Design.irs`` to that of the more general surface.
    """

    surface: "Surface | None"
    embed: Callable[[Tensor], Tensor]


class Surface:
    """Defines the interface of an IRS hardware model. Implement :meth:`response` and :meth:`nearest`.

    The *settings* are unconstrained real parameters, ideally on the scale of radians. Every value must give a
    feasible response, because the optimisers update them by autograd. Both methods must keep their input's
    device and precision, and must treat each sample independently. ``System`` tests a surface, and a wrong
    shape, a NaN or a missing gradient raises an error that names the class.

    A surface with more than one coefficient per element also defines :meth:`shape`, :meth:`from_ideal` and
    :meth:`facing`. Its response, and the input of :meth:`nearest`, then have that shape.

    Attributes:
        two_sided: Whether it also serves the users behind it, as :meth:`scattering` defines.
    """

    two_sided = False

    def response(self, settings: Tensor, system: System) -> Tensor:
        """Compute the reflection coefficients, as a smooth function of the settings.

        Args:
            settings: ``[B, M]`` or ``[B, M, n]`` real parameters, shaped as :meth:`nearest` returns them.
            system: The system that the surface belongs to.

        Returns:
            ``[B, M]`` complex coefficients. A frequency-dependent surface returns ``[B, K, M]``, at
            ``system.frequencies_hz``. A design stores only those of the first subcarrier (the carrier), so
            they must identify the settings.
        """
        raise NotImplementedError(f"{type(self).__name__} must define response(self, settings, system)")

    def nearest(self, coefficients: Tensor, system: System) -> Tensor:
        """Find the settings whose response is nearest to arbitrary coefficients (a projection).

        It must invert :meth:`response`. Designs for the ideal IRS are mapped onto the surface through it.

        Args:
            coefficients: ``[B, M]`` complex coefficients, feasible or not.
            system: The system that the surface belongs to.

        Returns:
            ``[B, M]`` or ``[B, M, n]`` real settings.
        """
        raise NotImplementedError(f"{type(self).__name__} must define nearest(self, coefficients, system)")

    def rounded(self, settings: Tensor, system: System) -> Tensor:
        """Quantise the settings, for a surface with discrete states.

        By default the phases are rounded to the grid of ``system.irs_bits``.

        Args:
            settings: Real settings, as for :meth:`response`.
            system: The system that the surface belongs to.

        Returns:
            The nearest realisable settings, in the same shape. A continuous surface returns ``settings``
            itself.
        """
        if system.irs_bits is None:
            return settings
        phases = linalg.angle(at_carrier(self.response(settings, system), system))
        return self.nearest(cis(on_grid(phases, system.irs_bits)), system)

    def alternatives(self, system: System, like: Tensor) -> Tensor | None:
        """List the candidate settings that a coordinate-wise search tries for each element.

        They reach solutions that gradient steps cannot. By default they are 32 equally spaced phases, or the
        ``2**irs_bits`` phases of the grid if those are fewer.

        Args:
            system: The system that the surface belongs to.
            like: A real tensor with the device and precision of the result.

        Returns:
            ``[S, M, ...]`` settings for ``S`` candidates, or ``None`` if the elements cannot be set one by
            one.
        """
        if not is_plain(system):
            return None
        count = min(_TRIED_PHASES, 2 ** (system.irs_bits or 16))
        phases = torch.arange(count, device=like.device).to(like.dtype) * (2 * math.pi / count)
        return self.rounded(self.nearest(cis(phases)[:, None].repeat(1, system.irs_elements), system), system)

    def violations(self, irs: Tensor, system: System) -> Mapping[str, Tensor]:
        """Measure how far coefficients violate each constraint, for :func:`irstorch.check_design`.

        The default measure is the distance from the nearest response.

        Args:
            irs: Coefficients, as in ``Design.irs``.
            system: The system that the surface belongs to.

        Returns:
            A mapping from each constraint's name to its ``[B, ...]`` excess. Values up to 1e-4 pass.
        """
        return {"IRS response": (irs - at_carrier(nearest_response(irs, system), system)).abs()}

    def shape(self, system: System) -> Shape:
        """Return the shape of one sample's ``Design.irs``, by default ``(M,)``.

        Args:
            system: The system. Raise ``ValueError`` here if the surface does not support it.
        """
        return (system.irs_elements,)

    def scattering(self, irs: Tensor, behind: Tensor) -> Tensor:
        """Compute the scattering matrix that each user sees, by default ``irs`` itself as its diagonal.

        It acts in every rate and in the ``Sounder``, but only ``Converged`` and ``GeneralRefiner`` optimise
        for it, and the built-in pilot-based designs refuse it. An override cannot be combined with
        :meth:`amplifiers` or a frequency-dependent response. An all-zero design reflects nothing, whatever
        this returns for it.

        Args:
            irs: Coefficients, as in ``Design.irs``.
            behind: ``[B]``, true for a user behind the surface. Set ``two_sided = True`` to reach such users.

        Returns:
            A ``[B, M]`` diagonal, or ``[B, M / L, L, L]`` diagonal blocks. A full matrix is ``[B, 1, M, M]``.
        """
        return irs

    def from_ideal(self, coefficients: Tensor, system: System) -> Tensor:
        """Convert the coefficients of an ideal IRS to this surface's shape.

        Args:
            coefficients: ``[B, M]`` complex coefficients.
            system: The system that the surface belongs to.

        Returns:
            A ``Design.irs``, feasible or not, under which every user sees those coefficients.
        """
        return coefficients

    def facing(self, aim: Tensor, settings: Tensor, system: System) -> Tensor | None:
        """Find the settings whose response has the largest projection on ``aim``, in closed form.

        It is an alternative to :meth:`alternatives`. The searches use whichever of the two was defined last.

        Args:
            aim: The complex target direction, in the shape of ``Design.irs``.
            settings: The current settings. Those that ``aim`` does not determine are kept.
            system: The system that the surface belongs to.

        Returns:
            New settings in the same shape, or ``None`` (the default) if there is no closed form.
        """
        return None

    def amplifiers(self) -> Amplifiers | None:
        """Return the :class:`Amplifiers` of an active surface, or ``None`` for a passive one."""
        return None

    def special_case(self, system: System) -> SpecialCase | None:
        """Return a simpler surface that this one contains, as a :class:`SpecialCase`, or ``None``.

        ``Converged`` continues from its result on that surface, so it is never worse on this one.

        Args:
            system: The system that the surface belongs to.
        """
        return None

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{key}={value!r}' for key, value in vars(self).items())})"


class Ideal(Surface):
    """``exp(1j * setting)``: what ``System(surface=None)`` stands for."""

    def response(self, settings: Tensor, system: System) -> Tensor:
        return cis(settings)

    def nearest(self, coefficients: Tensor, system: System) -> Tensor:
        return linalg.angle(coefficients)

    def alternatives(self, system: System, like: Tensor) -> Tensor | None:
        """Return candidates only for quantised phases, since gradient steps reach any continuous one."""
        return None if system.irs_bits is None else super().alternatives(system, like)


def surface_of(system: System) -> Surface:
    return Ideal() if system.surface is None else system.surface


def amplifiers_of(system: System) -> Amplifiers | None:
    return None if system.surface is None else system.surface.amplifiers()


def irs_shape(system: System) -> Shape:
    return tuple(surface_of(system).shape(system))


def is_plain(system: System) -> bool:
    """Whether a design holds one passive coefficient per element, as the closed forms take it."""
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
    """Return the part of a response that a design stores, which is that of the first subcarrier."""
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
