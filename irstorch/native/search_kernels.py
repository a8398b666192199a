"""The kernels that run a whole search."""

from typing import Any

from torch import Tensor

from ..numerics import Best, kernel_for, linalg
from ..optim.starts import digital_ascent
from ..optim.steps import ascent
from ..physics import TotalChannel
from ..stages import MultiUserPhases, MultiUserPoint, Phases, Point, is_quantized, manifold
from .calls import call, complex_, first, real, without_channel
from .packing import call_on, has_plain_hardware, packed
from .stage_kernels import call_on_group


@kernel_for(ascent.ascend)
def _ascend(
    point: Any,
    steps: int,
    momentum: float = ascent.MOMENTUM,
    correct: Any = None,
    damping: Any = ascent.DAMPING,
) -> Best[Any] | None:
    if correct is not None or is_quantized(point.bound.system):
        return None
    return _search(point, "ascend", steps, momentum, *damping)


@kernel_for(ascent.search_grid)
def _search_grid(point: Any, steps: int) -> Best[Any] | None:
    return _search(point, "search_grid", steps, *ascent.FEEDBACK)


@kernel_for(digital_ascent.run_schedule)
def _digital_ascent(total: TotalChannel, schedule: Tensor, chirps: Tensor) -> Any:
    system, steps, columns = total.bound.system, schedule.shape[1], chirps.shape[2]
    outputs = [complex_(system.irs_elements), real(), complex_(system.tx_elements, columns, constant=True)]
    outputs.append(complex_(system.rx_elements, system.subcarriers * columns, constant=True))
    options = steps, columns, digital_ascent.WARM_UP, digital_ascent.StepSizes().beam_step
    reference, steps = digital_ascent.run_schedule, steps + digital_ascent.WARM_UP
    inputs = [schedule, chirps]
    return call_on(total, "digital_ascent", inputs, outputs, *options, reference=reference, steps=steps)


@kernel_for(manifold.maximize_pair_rates)
def _share_irs(pairs: Tensor, snr: Tensor, start: Tensor, steps: int) -> Tensor | None:
    samples, streams, elements = pairs.shape
    given = without_channel(samples, streams * elements, streams, elements, steps)
    return first(call("share_irs", given, [pairs, snr, start], [real(elements)]))


@kernel_for(manifold.minimize_residual)
def _factor_phases(target: Tensor, start: Tensor, steps: int) -> Tensor | None:
    given = without_channel(len(start), target.shape[1:].numel(), *target.shape[1:], start.shape[2], steps)
    return first(call("factor_phases", given, [target, start], [real(*start.shape[1:])]))


def _search(point: Any, kernel: str, *options: float) -> Best[Any] | None:
    """A subclass of the iterates may have steps of its own, which no kernel knows."""
    outputs = [real(*part.shape[1:]) for part in point.latent[:3]]
    if type(point) is MultiUserPoint:
        outputs += [complex_(*point.latent.baseband.shape[1:]), real()]
        if found := call_on_group(point, f"group_{kernel}", [], outputs, *options):
            return Best(MultiUserPhases._make([*found[:3], found[3].to(linalg.WIDE)]), found[4])
    elif type(point) is Point and has_plain_hardware(point.bound.system):
        found = call(kernel, packed(point.bound), point.latent, [*outputs, real()], options)
        return Best(Phases(*found[:3]), found[3]) if found else None
    return None
