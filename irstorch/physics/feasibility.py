"""The power that a design sends, and the checks of a design against the hardware constraints.

The rate functions do not run these checks.
"""

import math
from collections.abc import Iterator
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..numerics import abs2, as_complex_type, linalg, subcarrier_watts, to_complex
from .bound.binding import Bound, ChannelLike, GroupLike, require_system
from .bound.chunking import in_chunks
from .bound.multi_user import BoundGroup
from .design import AnyDesign, MultiUserDesign, check_shapes
from .propagation.channel import map_tensors
from .propagation.tracks import Tracks, flat_design, flattened
from .surfaces.base import amplifiers_of
from .system import System, watts


def radiated_watts(
    design: AnyDesign, channel: ChannelLike | GroupLike | None = None, system: System | None = None
) -> Tensor:
    """Compute the transmit power of a design, ``sum over k of norm(F_RF F_BB[k])**2``.

    Args:
        design: A ``Design`` or ``MultiUserDesign``.
        channel: If given, the output power of an active surface is included.
        system: Must be given together with ``channel``.

    Returns:
        ``[B]`` watts, in double precision.
    """
    own = subcarrier_watts(design.analog_precoder, design.baseband_precoder).sum(1)
    if (channel is None) != (system is None):
        raise ValueError("radiated_watts takes the channel and the system together, or neither")
    return own if channel is None or system is None else own + surface_watts(design, channel, system)


def surface_watts(design: AnyDesign, channel: ChannelLike | GroupLike, system: System) -> Tensor:
    """``[B]``: over all subcarriers, ``norm(diag(irs) H_ti F)**2 + noise * norm(irs)**2``, if active."""
    if (amplifiers := amplifiers_of(system)) is None:
        return design.irs.new_zeros(len(design.irs), dtype=torch.float64)

    def sent(rows: slice, bound: Bound) -> Tensor:
        group = BoundGroup.of(bound)
        kind = to_complex(group.amplitude.dtype)
        irs, analog, send = (part.to(kind) for part in map_tensors(design, itemgetter(rows))[:3])
        fields = group.incident(analog) @ send / group.amplitude[:, None, None, None]
        return amplifiers.output_watts(irs, linalg.energy(fields.to(linalg.WIDE)))

    return in_chunks(sent, channel, system)


def with_gain_control(design: AnyDesign, estimate: Any, truth: Any, system: System) -> AnyDesign:
    """Return the design with an active surface's gain lowered where the true channel would overdrive it.

    Amplifiers cannot pass their budget, whatever the estimate promised. A design that passes it on the
    estimate too stays that far over, so that it is still found infeasible.
    """
    if (amplifiers := amplifiers_of(system)) is None:
        return design
    allowed = surface_watts(design, estimate, system).clamp_min(amplifiers.watts)
    gain = (allowed / surface_watts(design, truth, system).maximum(allowed)).sqrt()
    return design._replace(irs=design.irs * gain.to(design.irs.real.dtype)[:, None])


def budget_watts(system: System) -> Any:
    """The most that the TX and the surface may send together: a number, or a tensor as ``power_dbm`` is."""
    amplifiers = amplifiers_of(system)
    return watts(system.power_dbm) + (0 if amplifiers is None else amplifiers.watts)


# Relative for moduli and power, and radians for phases. Single precision rounds a thousand times finer.
TOLERANCE = 1e-4


class Violation(NamedTuple):
    """The worst violation of one constraint.

    Attributes:
        constraint: Such as ``"IRS modulus"``.
        excess: Relative for a modulus or the power, and radians for a grid.
        detail: The excess in words.
        declared: The constraint is the user's, and not the hardware's.
    """

    constraint: str
    sample: int
    excess: float
    detail: str
    declared: bool = False

    def __str__(self) -> str:
        return f"{self.constraint}: {self.detail} (sample {self.sample})"


def check_design(
    design: AnyDesign, system: System, channel: ChannelLike | GroupLike | Tracks | None = None
) -> None:
    """Raise an error unless every sample of a design meets the hardware constraints.

    It checks the shapes, finite values, the IRS model, the constant-modulus constraints, the phase resolution
    and the power budget, with a tolerance of 1e-4. Using less than the budget is allowed, and so is an IRS
    that is off (all zero). Evaluation and training call it for you.

    Args:
        design: A ``Design`` or ``MultiUserDesign``.
        system: The hardware and the link budget.
        channel: Needed only for ``Tracks``, and for an active surface, whose power depends on the incident
            signal.

    Raises:
        ValueError: It names each violated constraint, its worst sample and the excess there.
    """
    if isinstance(channel, Tracks):
        design, (channel, system) = flat_design(design, channel), flattened(channel, system)
    if found := violations(design, system, channel):
        raise ValueError(f"the design is infeasible. {'; '.join(map(str, found))}")


def violations(
    design: AnyDesign, system: System, channel: ChannelLike | GroupLike | None = None
) -> list[Violation]:
    require_system(system)
    grouped = isinstance(design, MultiUserDesign)
    samples = len(design[0]) if isinstance(design, tuple) and isinstance(design[0], Tensor) else 0
    check_shapes(design, system, samples, design.analog_combiner.shape[1] if grouped else None)
    if not samples:
        return []
    for name, part in design._asdict().items():
        if not part.sum().isfinite() and (bad := ~part.isfinite().flatten(1).all(1)).any():
            return [
                Violation("finite values", int(bad.int().argmax()), math.inf, f"{name} has a NaN or an inf")
            ]
    irs, precoder, baseband, combiner, _ = (part.detach() for part in design)
    return [
        *surface_violations(irs, system),
        *phase_shifters("analog precoder", precoder, system.tx_elements, system.analog_bits),
        *phase_shifters("analog combiner", combiner, system.rx_elements, system.analog_bits),
        *_power(precoder, baseband, system),
        *_surface_power(design, system, channel),
    ]


def can_be_set(irs: Tensor, precoder: Tensor, combiner: Tensor, system: System) -> Tensor:
    """Whether the surface and the analog beams are feasible, as a flag that stays on the device."""

    def excess(values: Tensor, elements: int, bits: int | None) -> Tensor:
        values = as_complex_type(values.detach())
        if values.stride(0) == 0:  # the same for every sample
            values = values[:1]
        worst = torch.linalg.vector_norm(abs2(values).mul_(elements).sqrt_().sub_(1), math.inf)
        if bits is None:
            return worst
        step = 2 * math.pi / 2**bits
        off = _off_grid(values, step).amax()
        return worst.maximum(off * max(1, 4 * TOLERANCE / step))

    on = (irs != 0).any(1, keepdim=True)
    found = [excess(x, x.shape[-2], system.analog_bits) for x in (precoder, combiner)]
    if system.surface is None:
        found.append(excess(irs.where(on, 1), 1, system.irs_bits))
    else:
        own = system.surface.violations(as_complex_type(irs.detach()), system)
        found += [x.reshape(len(irs), -1).where(on, 0).amax() for x in own.values()]
    return torch.stack(found).amax() <= TOLERANCE


def surface_violations(irs: Tensor, system: System) -> Iterator[Violation]:
    """Yield the violations of the IRS constraints, except in samples whose IRS is off."""
    irs = as_complex_type(irs.detach())
    on = (irs != 0).flatten(1).any(1, keepdim=True)
    if system.surface is None:
        yield from phase_shifters("IRS", irs.where(on, 1), 1, system.irs_bits)
        return
    for constraint, excesses in system.surface.violations(irs, system).items():
        sample, _, excess = _worst(excesses.reshape(len(irs), -1).nan_to_num(math.inf).where(on, 0))
        if excess > TOLERANCE:
            detail = f"{excess:.3g} off what {type(system.surface).__name__} can do"
            yield Violation(constraint, sample, excess, detail)


def phase_shifters(name: str, values: Tensor, elements: int, bits: int | None) -> Iterator[Violation]:
    """Yield the violations among ``[B, ...]`` values whose modulus should be ``1 / sqrt(elements)``."""
    values = as_complex_type(values.detach().flatten(1))
    ratio = (abs2(values) * elements).sqrt().nan_to_num(math.inf)
    sample, index, excess = _worst((ratio - 1).abs())
    if excess > TOLERANCE:
        detail = f"{float(ratio[sample, index]):.5g} times what it must be, off by {100 * excess:.3g}%"
        yield Violation(f"{name} modulus", sample, excess, detail)
    if bits is not None:
        step = 2 * math.pi / 2**bits
        sample, _, excess = _worst(_off_grid(values, step))
        if excess > min(TOLERANCE, step / 4):
            yield Violation(f"{name} phase grid", sample, excess, f"{excess:.3g} rad off the {bits}-bit grid")


def _power(analog: Tensor, baseband: Tensor, system: System) -> Iterator[Violation]:
    power_dbm = (
        torch.as_tensor(system.power_dbm, dtype=torch.float64).detach().to(analog.device).reshape(-1, 1)
    )
    if len(power_dbm) not in (1, len(analog)):
        raise ValueError(f"power_dbm has {len(power_dbm)} entries, but the design has {len(analog)} samples")
    budget, wide = watts(power_dbm) / system.subcarriers, baseband.to(linalg.WIDE)
    ratio = subcarrier_watts(analog, wide) / budget
    # The weights of nearly parallel beams are large and cancel, which magnifies their rounding.
    slack = TOLERANCE + (1e-6 * (abs2(wide).sum((2, 3)) / budget).sqrt()).clamp_max(1e-2)
    sample, subcarrier, beyond = _worst(ratio - 1 - slack)
    if beyond > 0:
        times = float(ratio[sample, subcarrier])
        where = f" of subcarrier {subcarrier}" if system.subcarriers > 1 else ""
        detail = f"{times:.5g} times the budget{where}, {10 * math.log10(times):.3g} dB over"
        yield Violation("transmit power", sample, times - 1, detail)


def _surface_power(
    design: AnyDesign, system: System, channel: ChannelLike | GroupLike | None
) -> Iterator[Violation]:
    if (amplifiers := amplifiers_of(system)) is None:
        return
    if channel is None:
        raise ValueError(
            "an active surface's power depends on the channel: check_design(design, system, channel)"
        )
    if channel.samples != len(design.irs):
        raise ValueError(f"the design has {len(design.irs)} samples, and the channel {channel.samples}")
    with torch.no_grad():
        sample, _, times = _worst(surface_watts(design, channel, system)[:, None] / amplifiers.watts)
    if times > 1 + TOLERANCE:
        detail = f"{times:.5g} times the surface's budget, {10 * math.log10(times):.3g} dB over"
        yield Violation("IRS power", sample, times - 1, detail)


def _off_grid(values: Tensor, step: float) -> Tensor:
    return ((linalg.angle(values) + step / 2).remainder(step) - step / 2).abs()


def _worst(excess: Tensor) -> tuple[int, int, float]:
    """The row, column and value of the largest entry."""
    sample = int(excess.amax(1).argmax())
    value, index = excess[sample].max(0)
    return sample, int(index), float(value)
