"""Finding which CSI a model uses, by recording its probes."""

import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..models import has_memory, link_for, uses_pilots
from ..physics import System

_SCRAMBLE_NEPERS = 2.0  # the spread of the random gains, wide enough to change any choice among beams
# A search with few decisions can make the same ones by chance, so a short budget is scrambled several times.
_SCRAMBLES = 6
_SHORT_BUDGET = 32


class Knowledge(NamedTuple):
    """The column ``csi``, the symbols spent on pilots, and whether the exact TX-IRS paths were read too."""

    csi: str
    pilot_symbols: int = 0
    exact_ti: bool = False


def recording_link(model: Any, channel: Any, system: System, scrambler: torch.Generator | None = None) -> Any:
    """Return the model's link, which keeps each slot's probe in ``probes`` and may scramble its results."""
    link = link_for(model, channel, system)
    link.probes, measure = [], link.measure

    def recorded(irs: Tensor, precoder: Tensor, combiner: Tensor, *more: Any, **named: Any) -> Tensor:
        link.probes.append((irs, precoder, combiner))
        result = measure(irs, precoder, combiner, *more, **named)
        if scrambler is None:
            return result
        logarithms = torch.randn(result.shape, dtype=result.dtype, generator=scrambler, device="cpu")
        return result * (_SCRAMBLE_NEPERS * logarithms).exp().to(result.device)

    link.measure = recorded
    return link


def knowledge_of(model: Any, example: Any, system: System, has_errors: bool) -> Knowledge:
    """Find what a model knows, and how many pilot symbols it spends, which may be below its budget.

    Probes count as adaptive if they change when the link's results are scrambled.
    """
    if not uses_pilots(model):
        return Knowledge("estimate" if has_errors else "perfect")
    if not (hasattr(model, "slots") and hasattr(model, "symbols")):
        return Knowledge("adaptive pilots")  # it makes its own link, so nothing less can be said for it
    plain = recording_link(model, example, system)

    def adapts(seed: int) -> bool:
        scrambled = recording_link(model, example, system, torch.Generator().manual_seed(seed))
        with torch.random.fork_rng(devices=()), warnings.catch_warnings():
            torch.set_rng_state(state)
            warnings.simplefilter("ignore")  # of drift, for one
            model.acquire(scrambled)
        parts = ([x for probe in link.probes for x in probe] for link in (plain, scrambled))
        return plain.used != scrambled.used or not all(map(torch.equal, *parts))

    state = torch.get_rng_state()
    model.acquire(plain)
    csi = "none"
    if plain.used:
        trials = range(_SCRAMBLES if plain.used <= _SHORT_BUDGET else 1)
        csi = "adaptive pilots" if has_memory(model) or any(map(adapts, trials)) else "fixed pilots"
    if plain.gave_ti and has_errors:
        csi = f"{csi} + TX-IRS estimate" if plain.used else "TX-IRS estimate"
    return Knowledge(csi, plain.used * plain.symbols, plain.gave_ti and not has_errors)


def trained_weights(model: nn.Module) -> int:
    """The column ``parameters``. Random probes that stay as they were drawn do not count."""
    fixed = {
        id(x)
        for module in model.modules()
        if not getattr(module, "trained", True)
        for x in module.parameters()
    }
    return sum(x.numel() for x in model.parameters() if id(x) not in fixed)
