"""The multistart driver: rounds of a step rule from many starts, with successive halving."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, Self, TypeVar

from torch import Tensor

from ..numerics import Best, even_size, fitting_count, ranked
from ..physics import concatenate, tensors_of

# Of one batch of starts on a CPU. Past that, the arithmetic costs far more than the calls do.
_CPU_BATCH_BYTES = 48 << 20
_PEAK_FACTOR = 4  # of an ascent's memory, over ``bytes_per_start``


class Repeatable(Protocol):
    """What the driver needs of a problem."""

    def repeated(self, count: int) -> Self: ...
    def bytes_per_start(self) -> float: ...


AnyProblem = TypeVar("AnyProblem", bound=Repeatable)


class Round(NamedTuple):
    """One round of a search.

    Attributes:
        step_rule: ``step_rule(problem, start, steps)`` returns the best iterate on its way.
        starts: How many of the last round's best results it takes. The first round takes all starts.
    """

    step_rule: Callable[[Any, Any, int], Best[Any]]
    steps: int
    starts: int = 1


def multistart(problem: Repeatable, starts: Sequence[Any], *rounds: Round) -> list[Best[Any]]:
    """Return the results of the last round. Each channel of the batch keeps its own best starts."""
    results: list[Best[Any]] = []
    for step_rule, steps, count in rounds:
        starts = ranked(results, count) if results else starts
        results = for_each_start(problem, starts, step_rule, steps)
    return results


def for_each_start(
    problem: AnyProblem, starts: Sequence[Any], work: Callable[..., Any], *more: Any
) -> list[Any]:
    """Return ``[work(problem, start, *more) for start in starts]``, from as few batches as may be.

    That shares the cost of each call, and fills a kernel's lanes. Starts and results are ``[B, ...]``
    tensors, or named tuples of such.
    """
    size, results = _starts_at_once(problem, starts), []
    for first in range(0, len(starts), size):
        own = starts[first : first + size]
        results += _split(work(problem.repeated(len(own)), concatenate(own), *more), len(own))
    return results


def _starts_at_once(problem: Repeatable, starts: Sequence[Any]) -> int:
    """As many as stay in a CPU's cache, or as fit in the free memory of any other device."""
    if len(starts) < 2:
        return 1
    each, device = max(1, problem.bytes_per_start()), next(tensors_of(tuple(starts[:1]))).device
    if device.type == "cpu":
        return even_size(len(starts), int(_CPU_BATCH_BYTES // each))
    return even_size(len(starts), fitting_count(len(starts), _PEAK_FACTOR * each, device))


def _split(whole: Any, count: int) -> list[Any]:
    if count == 1:
        return [whole]
    if isinstance(whole, Tensor):
        return list(whole.tensor_split(count))
    return [type(whole)(*own) for own in zip(*(_split(part, count) for part in whole), strict=True)]
