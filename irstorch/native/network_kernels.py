"""The kernels inside the learned models."""

from torch import Tensor

from ..layers.gated_update import apply_gates
from ..numerics.acceleration import kernel_for
from ..pilots import posterior_table
from ..pilots.posterior_table import Factors, Marginals
from .calls import call, complex_, first, real, without_channel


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
