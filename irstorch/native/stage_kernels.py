"""The kernels of the bound channel, of the closed-form stages and gradients, and of the learned layers."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..layers import apply_gates
from ..models import Expert
from ..numerics import for_each, kernel_for, linalg, row_space
from ..physics import (
    FAIRNESS_FLOOR,
    RANK_TOLERANCE,
    Beams,
    BoundChannel,
    BoundPaths,
    Design,
    TotalChannel,
    expected_shapes,
    matrix_of,
    single_user_rate,
)
from ..pilots import Factors, Marginals
from ..pilots.bayes import posterior_table
from ..stages import (
    DualUplink,
    Modes,
    MultiUserPoint,
    Slope,
    Slopes,
    design_for,
    exact_rate,
    phase_slopes,
    reflect_aligned,
    select_beams,
    takes_any_phase,
    water_filled_design,
    whitened_design,
)
from ..stages.analog import factorization
from .calls import Output, call, complex_, first, real, without_channel
from .packing import call_on, has_plain_hardware, packed

_MOST_ROTATED = 16  # past so many rows and columns, an eigensolver is quicker than the kernel's rotations


@kernel_for(row_space)
def _row_space(matrix: Tensor, count: int) -> Any:
    samples, rows, columns = matrix.shape
    if not count or min(rows, columns) > _MOST_ROTATED:
        return None
    given = without_channel(samples, rows * columns, rows, columns, count)
    return call("row_space", given, [matrix], [real(count), complex_(columns, count)])


@kernel_for(BoundPaths.strongest_pairs)
def _strongest_pairs(bound: BoundPaths, count: int) -> Any:
    outputs = [complex_(count, bound.system.irs_elements), real(count)]
    return call("strongest_pairs", packed(bound), [], outputs, [count]) if count else None


@kernel_for(TotalChannel.effective)
def _effective(total: TotalChannel, precoder: Any, combiner: Any) -> Tensor | None:
    if not (isinstance(precoder, Tensor) and isinstance(combiner, Tensor)) or "core" in vars(total):
        return None
    columns, rows = precoder.shape[2], combiner.shape[2]
    output = complex_(total.bound.system.subcarriers, rows, columns)
    return first(call_on(total, "effective", [precoder, combiner], [output], columns, rows))


@kernel_for(TotalChannel.mode_gains)
def _mode_gains(total: TotalChannel, count: int) -> Tensor | None:
    return first(call_on(total, "mode_gains", [], [real(total.bound.system.subcarriers, count)], count))


@kernel_for(TotalChannel.modes)
def _modes(total: TotalChannel, count: int) -> Any:
    system = total.bound.system
    right, left = (complex_(system.subcarriers, n, count) for n in (system.tx_elements, system.rx_elements))
    return call_on(total, "modes", [], [right, real(system.subcarriers, count), left], count)


@kernel_for(TotalChannel.subspaces)
def _subspaces(total: TotalChannel, tx_count: int, rx_count: int) -> Any:
    system = total.bound.system
    outputs = [complex_(system.tx_elements, tx_count), complex_(system.rx_elements, rx_count)]
    return call_on(total, "subspaces", [], outputs, tx_count, rx_count) if system.subcarriers > 1 else None


@kernel_for(single_user_rate)
def _rate(total: TotalChannel, *beams: Tensor) -> Tensor | None:
    def reference(*arguments: Any) -> list[Tensor]:
        return [single_user_rate(*arguments)]

    tolerance = RANK_TOLERANCE[torch.float32]
    return first(call_on(total, "rate", [*beams], [real()], tolerance, reference=reference))


@kernel_for(select_beams)
def _select_beams(total: TotalChannel) -> Any:
    return call_on(total, "select_beams", [], _design(total.bound)[1::2]) if total.bound.has_paths else None


@kernel_for(design_for)
def _steered_design(total: TotalChannel) -> Design | None:
    serves = total.bound.has_paths and total.bound.system.is_fully_connected
    parts = serves and call_on(total, "steered_design", [], _design(total.bound)[1:])
    return Design(total.irs, *parts) if parts else None


@kernel_for(Expert.design)
def _expert_design(model: Expert, bound: BoundChannel) -> Design | None:
    """Unrounded, the aligned phases form a ramp, which one kernel sums at once."""
    if (
        not (model.has_own_steps and bound.has_paths and bound.system.is_fully_connected)
        or (given := packed(bound)) is None
    ):
        return None
    parts = takes_any_phase(bound) and call("aligned_design", given, [], _design(bound))
    return Design(*parts) if parts else _steered_design(reflect_aligned(bound))


@kernel_for(water_filled_design)
def _water_filled(total: TotalChannel, precoder: Beams, combiner: Beams) -> Design | None:
    return _baseband(water_filled_design, total, matrix_of(precoder), matrix_of(combiner))


@kernel_for(whitened_design)
def _whitened(total: TotalChannel, precoder: Tensor, combiner: Tensor) -> Design | None:
    return _baseband(whitened_design, total, precoder, combiner)


@kernel_for(factorization.fit_with_fallback)
def _fit_phases(target: Tensor, fallback: Tensor) -> Tensor | None:
    (samples, elements, columns), chains = target.shape, len(fallback)
    options = elements, columns, chains, factorization.POWER_ITERATIONS, factorization.SWEEPS
    given = without_channel(samples, elements * max(columns, chains), *options)
    return first(call("fit_phases", given, [target, fallback[None]], [real(elements, chains)]))


@kernel_for(exact_rate)
def _exact_rate(total: TotalChannel, precoder: Tensor, combiner: Tensor) -> tuple[Tensor, None] | None:
    beams = [precoder, combiner]
    if not _fit_the_system(total, beams):
        return None
    found = call_on(total, "point", beams, [real()], False, reference=lambda *own: exact_rate(*own)[:1])
    return (found[0], None) if found else None


@kernel_for(phase_slopes)
def _slopes(total: TotalChannel, beams: list[Tensor], damping: Tensor, modes: Modes | None) -> Slopes | None:
    def reference(own: TotalChannel, precoder: Tensor, combiner: Tensor, damping: Tensor) -> list[Tensor]:
        rate, kept = exact_rate(own, precoder, combiner)
        irs, *ends = phase_slopes(own, [precoder, combiner], damping, kept)
        rows = (part for end in ends for part in (end.step.mT, end.pull.mT, end.weight.mT[..., :1]))
        return [rate, irs.step, irs.pull, irs.weight[:, :1], *rows]

    if modes is not None or not (total.bound.system.is_fully_connected and _fit_the_system(total, beams)):
        return None
    outputs = [real(), *_slope_rows(total.irs, *beams)]
    found = call_on(total, "point", [*beams, damping], outputs, True, reference=reference)
    return _slopes_from_rows(found[1:]) if found else None


@kernel_for(vars(MultiUserPoint)["user_rates"].compute)
def _user_rates(point: MultiUserPoint) -> Tensor | None:
    found = _evaluate(point, 0)
    return found[1] if found else None


@kernel_for(MultiUserPoint.with_baseband_steps)
def _baseband_steps(point: MultiUserPoint, steps: int) -> MultiUserPoint | None:
    if not (found := _evaluate(point, steps)):
        return None
    other = point.with_baseband(found[0])
    other.user_rates = found[1]
    return other


@kernel_for(MultiUserPoint.slopes)
def _multi_user_slopes(point: MultiUserPoint, damping: Tensor | float = 0.0) -> Slopes | None:
    if not (found := _evaluate(point, 0, for_each(damping, point.bound.amplitude))):
        return None
    point.user_rates, point.baseband_step = found[1], found[-1].to(linalg.WIDE)
    return _slopes_from_rows(found[2:-1])


def call_on_group(
    point: MultiUserPoint, kernel: str, inputs: list[Tensor], outputs: list[Output], *options: float
) -> tuple[Tensor, ...] | None:
    """:func:`call` with the point's channel, strategy and setting first."""
    precoding, fair = point.strategy
    if precoding is not DualUplink or not has_plain_hardware(point.bound.system):
        return None
    inputs = [*point.latent[:3], point.latent.baseband.to(torch.complex64), *inputs]
    return call(kernel, packed(point.bound), inputs, outputs, (fair, FAIRNESS_FLOOR, *options))


def _evaluate(point: MultiUserPoint, steps: int, damping: Tensor | None = None) -> tuple[Tensor, ...] | None:
    """Return the baseband and the users' rates after its steps; with a damping, the next steps too."""
    state = complex_(*point.latent.baseband.shape[1:])
    outputs = [state, real(point.bound.users)]
    if damping is None:
        return call_on_group(point, "group_point", [], outputs, steps, False)
    outputs += [*_slope_rows(*point.latent[:3]), state]
    return call_on_group(point, "group_point", [damping], outputs, steps, True)


def _baseband(stage: Callable[..., Design], total: TotalChannel, *beams: Tensor) -> Design | None:
    def reference(*arguments: Any) -> tuple[Tensor, ...]:
        design = stage(*arguments)
        # Modes of equal gain can be mixed in any way, and a gradient holds only for the mix that it met.
        own = design.baseband_combiner.detach().to(linalg.WIDE)
        mix = torch.linalg.solve_ex(linalg.gram(own), own.mH @ chosen).result.to(beams[0].dtype)
        return design[1], design.baseband_precoder @ mix, design[3], design.baseband_combiner @ mix

    if not (total.bound.system.is_fully_connected and _fit_the_system(total, beams)):
        return None
    outputs = _design(total.bound)[1:]
    parts = call_on(total, "baseband", [*beams], outputs, stage is whitened_design, reference=reference)
    if parts and parts[3].requires_grad:
        chosen = parts[3].detach().to(linalg.WIDE)
    return Design(total.irs, *parts) if parts else None


def _design(bound: BoundChannel) -> list[Output]:
    return [complex_(*shape[1:]) for shape in expected_shapes(bound.system, 1)]


def _fit_the_system(total: TotalChannel, beams: Sequence[Tensor]) -> bool:
    shapes = expected_shapes(total.bound.system, total.bound.samples)[1::2]
    return tuple(x.shape for x in beams) == shapes and all(map(torch.is_complex, beams))


def _slope_rows(irs: Tensor, *beams: Tensor) -> list[Output]:
    """Return the layout of ``Slopes`` in a kernel: one chain a row, and one weight for each."""
    outputs = []
    for *rows, length in (irs.shape[1:], *(x.mT.shape[1:] for x in beams)):
        outputs += [real(*rows, length), complex_(*rows, length), real(*rows, 1)]
    return outputs


def _slopes_from_rows(found: Sequence[Tensor]) -> Slopes:
    irs, *ends = (Slope(found[n], found[n + 1], found[n + 2].expand_as(found[n])) for n in (0, 3, 6))
    return irs, Slope(*(x.mT for x in ends[0])), Slope(*(x.mT for x in ends[1]))


@kernel_for(apply_gates)
def _gated_change(
    step: Tensor,
    previous: Tensor,
    error: Tensor,
    pull: Tensor,
    weight: Tensor,
    facts: Tensor,
    *shared: Tensor,
) -> Tensor | None:
    samples, groups, elements = pull.shape
    if weight.stride(2) and elements > 1:  # the kernel takes one weight for each beam
        return None
    options = groups, elements, shared[2].shape[1], shared[5].shape[1], bool(error.shape[1])
    given = without_channel(samples, 2 * groups * elements, *options)
    own = [step, previous, error, pull, weight[..., :1], facts, *shared]
    return first(call("gated_change", given, own, [real(groups, elements)], (), lambda *x: [apply_gates(*x)]))


@kernel_for(posterior_table.tabulate)
def _posterior(factors: Factors, energy: Tensor | None) -> tuple[list[Tensor], Marginals] | None:
    if energy is not None:
        return None
    (samples, arrivals, slots), departures = factors.weights.shape, factors.powers.shape[2]
    size = (arrivals + 2 * slots) * (departures + arrivals) // 4
    kept = min(posterior_table.TOP_ARRIVALS, arrivals)
    given = without_channel(samples, size, arrivals, departures, slots, kept)
    outputs = [real(arrivals, departures), real(1), real(departures), real(arrivals), real(departures)]
    outputs += [complex_(departures), real(1), real(1)]
    if not (found := call("posterior", given, [x if x.stride(0) else x[:1] for x in factors], outputs)):
        return None
    return [found[0]], Marginals._make([*found[1:6], found[6].long(), found[7].long()])
