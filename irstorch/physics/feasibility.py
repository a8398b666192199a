"""The power that a design sends, and the checks of a design against the hardware constraints.

The rate functions do not run these checks.
"""

import math
from collections.abc import Iterator
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..numerics import abs2, as_complex_type, grid_distance, linalg, subcarrier_watts, to_complex
from .analog import End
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

    It checks the shapes, finite values, the IRS model, the analog architectures, the phase resolution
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
        *beam_violations("analog precoder", precoder, system.tx_end),
        *beam_violations("analog combiner", combiner, system.rx_end),
        *_power(precoder, baseband, system),
        *_surface_power(design, system, channel),
    ]


def can_be_set(irs: Tensor, precoder: Tensor, combiner: Tensor, system: System) -> Tensor:
    """Whether the surface and the analog beams are feasible, as a flag that stays on the device."""
    found = [irs_excess(irs, system).amax()]
    for beams, end in zip((precoder, combiner), system.ends, strict=True):
        is_shared = beams.stride(0) == 0  # the same for every sample
        found.append(beam_excess(beams[:1] if is_shared else beams, end).amax())
    return torch.stack(found).amax() <= TOLERANCE


def irs_excess(irs: Tensor, system: System) -> Tensor:
    """Return ``[B]`` values, at most ``TOLERANCE`` where ``[B, M]`` coefficients are feasible or off."""
    if system.surface is None:
        found = [beam_excess(*_as_beams(irs, system))]
    else:
        found = list(system.surface.violations(as_complex_type(irs.detach()), system).values())
    return torch.cat([x.reshape(irs.shape[0], -1) for x in found], 1).amax(1).where((irs != 0).any(1), 0)


def beam_excess(beams: Tensor, end: End) -> Tensor:
    """Return a value for each entry of the beams, which is at most ``TOLERANCE`` where it is feasible."""
    beams = as_complex_type(beams.detach())
    excess = end.deviations(beams).abs()
    if end.bits is None:
        return excess
    return excess.maximum(grid_distance(beams, end.bits) * (TOLERANCE / _grid_tolerance(end.bits)))


def _as_beams(irs: Tensor, system: System) -> tuple[Tensor, End]:
    """The ideal surface has the constraints of phase shifters before a single antenna."""
    return irs[:, None], End.of("fully_connected", 1, system.irs_elements, system.irs_bits)


def _grid_tolerance(bits: int) -> float:
    return min(TOLERANCE, math.pi / 2 ** (bits + 1))


def surface_violations(irs: Tensor, system: System) -> Iterator[Violation]:
    """Yield the violations of the IRS constraints, except in samples whose IRS is off."""
    irs = as_complex_type(irs.detach())
    on = (irs != 0).flatten(1).any(1, keepdim=True)
    if system.surface is None:
        yield from beam_violations("IRS", *_as_beams(irs.where(on, 1), system))
        return
    for constraint, excesses in system.surface.violations(irs, system).items():
        sample, _, excess = _worst(excesses.reshape(len(irs), -1).nan_to_num(math.inf).where(on, 0))
        if excess > TOLERANCE:
            detail = f"{excess:.3g} off what {type(system.surface).__name__} can do"
            yield Violation(constraint, sample, excess, detail)


def beam_violations(name: str, beams: Tensor, end: End) -> Iterator[Violation]:
    """Yield the violations of an end's architecture and resolution, among ``[B, ..., N, n]`` beams."""
    beams = as_complex_type(beams.detach())
    deviations = end.deviations(beams).flatten(1).nan_to_num(math.inf)
    sample, index, excess = _worst(deviations.abs())
    if excess > TOLERANCE:
        detail = f"{100 * excess:.3g}% off what {type(end.analog).__name__} can set"
        if end.is_fully_connected:
            ratio = 1 + float(deviations[sample, index])
            detail = f"{ratio:.5g} times what it must be, off by {100 * excess:.3g}%"
        yield Violation(f"{name} modulus", sample, excess, detail)
    if end.bits is not None:
        sample, _, excess = _worst(grid_distance(beams, end.bits).flatten(1))
        if excess > _grid_tolerance(end.bits):
            yield Violation(
                f"{name} phase grid", sample, excess, f"{excess:.3g} rad off the {end.bits}-bit grid"
            )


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


def _worst(excess: Tensor) -> tuple[int, int, float]:
    """The row, column and value of the largest entry."""
    sample = int(excess.amax(1).argmax())
    value, index = excess[sample].max(0)
    return sample, int(index), float(value)
