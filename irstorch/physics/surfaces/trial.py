"""A self-test of a surface, so that a mistake in it raises an error that names its class."""

import math
from collections import OrderedDict
from typing import Any

import torch
from torch import Tensor

from ...numerics import cis, to_complex, traced
from ..system import System, check_surface
from .base import Surface, at_carrier, has_scattering, irs_shape, is_plain, surface_of

_SAMPLES = 13  # a prime, which a shape is unlikely to equal by chance
_FEWER_SAMPLES, _LARGE = 3, 1 << 16  # for a surface with so many coefficients, which may take seconds each
_REMEMBERED = 32
_tried: OrderedDict[tuple[Any, ...], tuple[Surface, bool]] = OrderedDict()


@check_surface.register
def _try_out(surface: Surface, system: System) -> None:
    varies_with_frequency(system)


def varies_with_frequency(system: System) -> bool:
    """Whether the subcarriers see different coefficients. The first call for a surface tries it out."""
    if (surface := system.surface) is None:
        return False
    # A surface need not be hashable. It is kept with its entry, so that no other takes its id.
    key = id(surface), system.irs, system.irs_bits, system.subcarriers, system.carrier_hz, system.bandwidth_hz
    if key not in _tried:
        if traced():
            return _tried_out(system, with_gradient=False)
        with torch.inference_mode(False):
            _tried[key] = surface, _tried_out(system, with_gradient=True)
        if len(_tried) > _REMEMBERED:
            _tried.popitem(last=False)
    return _tried[key][1]


def response_of(settings: Tensor, system: System) -> Tensor:
    """``response``, checked. Values are read only on a CPU, since any other device would stall."""
    surface = surface_of(system)
    name, response = f"{type(surface).__name__}.response", surface.response(settings, system)
    shapes = {"[B, M]" if is_plain(system) else "[B, *shape]": [len(settings), *irs_shape(system)]}
    if is_plain(system):
        shapes["[B, K, M]"] = [len(settings), system.subcarriers, system.irs_elements]
    if not isinstance(response, Tensor) or list(response.shape) not in shapes.values():
        wanted = " or ".join(f"{axes} = {sizes}" for axes, sizes in shapes.items())
        raise ValueError(f"{name} must return {wanted}, got {_described(response)}")
    if response.dtype != to_complex(settings.dtype):
        raise ValueError(f"{name} must return {to_complex(settings.dtype)} here, got {response.dtype}")
    if response.is_cpu and not traced() and not response.detach().sum().isfinite():
        spoiled = ~response.isfinite().flatten(1).all(1) & settings.isfinite().flatten(1).all(1)
        if spoiled.any():
            raise ValueError(f"{name} gives a NaN or an infinity; it must be finite for all real settings")
    return response


def scattering_of(irs: Tensor, behind: Tensor, system: System) -> Tensor:
    """``scattering``, checked. A surface that is switched off stays off."""
    surface, elements = surface_of(system), system.irs_elements
    name, seen = f"{type(surface).__name__}.scattering", surface.scattering(irs, behind)
    shape = list(seen.shape) if isinstance(seen, Tensor) else []
    size = max(1, shape[-1]) if shape else 1
    if shape not in ([len(irs), elements], [len(irs), elements / size, size, size]):
        raise ValueError(
            f"{name} must return a [B, M] diagonal or [B, M / L, L, L] blocks, with B = {len(irs)} and "
            f"M = {elements}; a full matrix is [B, 1, M, M]. Got {_described(seen)}"
        )
    if not has_scattering(system):
        return seen
    on = (irs != 0).flatten(1).any(1)
    return seen.to(irs.dtype).where(on.view(-1, *[1] * (seen.ndim - 1)), 0)


def _tried_out(system: System, with_gradient: bool) -> bool:
    surface, elements = surface_of(system), system.irs_elements
    name = type(surface).__name__
    samples = _SAMPLES if math.prod(irs_shape(system)) < _LARGE else _FEWER_SAMPLES
    turns = torch.arange(samples * elements, dtype=torch.float32, device="cpu").view(samples, elements)
    if surface.amplifiers() is not None and (irs_shape(system) != (elements,) or has_scattering(system)):
        raise ValueError(f"{name} has amplifiers, which need one coefficient an element, and no scattering")
    try:
        ideal = cis(turns.remainder(1000) * (math.pi / math.e))
        settings = surface.nearest(surface.from_ideal(ideal, system), system)
        if (
            not isinstance(settings, Tensor)
            or settings.dtype != torch.float32
            or settings.shape[:1] != (samples,)
        ):
            raise ValueError(
                f"{name}.nearest must return real settings for each of {samples} samples, at its input's "
                f"precision; got {_described(settings)}"
            )
        if not settings.isfinite().all():
            raise ValueError(f"{name}.nearest gives a NaN or an infinity")
        # Away from what nearest gives, as an optimiser would go.
        moved = settings.detach() + torch.linspace(-4, 4, samples).to(settings).view(
            -1, *[1] * (settings.ndim - 1)
        )
        response = response_of(moved.requires_grad_(with_gradient), system)
        if with_gradient:
            _check_gradient(name, moved, response)
        exact = response_of(surface.rounded(moved.detach(), system), system)
        seen = scattering_of(at_carrier(exact, system), torch.arange(samples, device="cpu") % 2 == 1, system)
    except NotImplementedError as error:
        raise ValueError(str(error)) from error
    except (RuntimeError, TypeError, IndexError, AttributeError) as error:
        raise ValueError(
            f"the surface {name} fails on [{samples}, {elements}] coefficients: {error}"
        ) from error
    for constraint, excess in surface.violations(at_carrier(exact, system), system).items():
        if not excess.max() <= 1e-4:
            raise ValueError(
                f"{name} finds its own response infeasible ({constraint}, by {float(excess.max()):.3g}): "
                "nearest must undo response"
            )
    if not seen.isfinite().all():
        raise ValueError(f"{name}.scattering gives a NaN or an infinity")
    varies = response.ndim == 3 and system.subcarriers > 1 and is_plain(system)
    if varies and has_scattering(system):
        raise ValueError(f"{name} defines scattering, so its response cannot depend on frequency")
    return varies


def _check_gradient(name: str, settings: Tensor, response: Tensor) -> None:
    gradient = None
    if response.requires_grad:
        (gradient,) = torch.autograd.grad((response * (1 + 2j)).real.sum(), settings, allow_unused=True)
    if gradient is None or not gradient.any():
        raise ValueError(
            f"{name}.response has no gradient in its settings. Write it in PyTorch, without detach or NumPy; "
            "for discrete states, pass smoothly between them and define rounded"
        )
    if not gradient.isfinite().all():
        raise ValueError(f"the gradient of {name}.response has a NaN or an infinity")


def _described(value: Any) -> str:
    return f"{value.dtype} {list(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
