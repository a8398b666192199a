"""The optimisation problem: variables, scenarios, a forward model and an objective."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..numerics import Best, cached, linalg, quantize
from ..physics import (
    AnyDesign,
    Bound,
    BoundGroup,
    Constraint,
    Objective,
    Requirements,
    SumRate,
    Surface,
    System,
    amplifiers_of,
    bind,
    checked_values,
    map_tensors,
    name_of,
    of_rates,
    rates_of,
    requirements_of,
    requirements_under,
    response_of,
    single_user_design,
    slacks_of,
    surface_of,
    unbound,
    values_of,
    working_bytes,
)
from ..stages import DualUplink, MultiUserPoint, Phases, Point, Precoding, Strategy
from .forward.active import ActiveForwardModel
from .forward.passive import ForwardModel
from .forward.variables import Variables, layout_of
from .projected_gradient import Boundaries, merit
from .tuning import DEFAULT_SEARCH, SearchTuning


class Evaluation(NamedTuple):
    """The ``[B]`` objective ``at`` some variables, and its gradients in them and in the IRS's response.

    Under constraints, the value is their ``merit``, and the gradients are those of the Lagrangian.
    """

    at: Variables
    value: Tensor
    gradient: Tensor
    response: Tensor
    response_gradient: Tensor
    boundaries: Boundaries | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    """For each of ``B`` instances: maximise the mean over its scenarios of ``objective(design(variables))``.

    The hardware leaves the variables free, since each value gives a design that keeps to the moduli and the
    power budgets, and :meth:`rounded` projects them onto the grids.

    :meth:`evaluate` gives the gradient of any problem by autograd, inside :func:`differentiable`. Where
    ``has_closed_form``, :meth:`point` is a faster way to the same gradient.

    Attributes:
        bound: ``B * scenarios`` channels or groups, instance by instance. Perfect CSI is one scenario.
        constraints: Bounds on metrics, which must hold in every scenario.
        shared: The fields of ``Variables`` that all scenarios of an instance have in common, beside
            ``surface``. The others are ``[B, scenarios, ...]``, if there are several scenarios.
        fixed: Fields of ``Variables``, with the values at which they stay.
        tuning: The constants of the searches.
        precoding: As in ``Strategy``, for the closed-form steps of several users.
    """

    bound: Bound
    objective: Objective = field(default_factory=SumRate)
    scenarios: int = 1
    shared: frozenset[str] = frozenset()
    fixed: Mapping[str, Any] = field(default_factory=dict)
    precoding: type[Precoding] = DualUplink
    constraints: tuple[Constraint, ...] = ()
    tuning: SearchTuning = field(default_factory=lambda: DEFAULT_SEARCH)  # torch 2.11 cannot trace it bare

    def __post_init__(self) -> None:
        if unknown := {*self.shared, *self.fixed} - {*Variables._fields}:
            raise ValueError(f"{min(unknown)} is no variable; choose from {', '.join(Variables._fields)}")

    @property
    def system(self) -> System:
        return self.bound.system

    @property
    def surface(self) -> Surface:
        return surface_of(self.system)

    @cached
    def group(self) -> BoundGroup:
        return BoundGroup.of(self.bound)

    @cached
    def requirements(self) -> Requirements:
        return requirements_under(self.objective, self.constraints)

    @cached
    def forward(self) -> ForwardModel:
        kind = ForwardModel if amplifiers_of(self.system) is None else ActiveForwardModel
        return kind(self.group, self.requirements)

    @property
    def has_closed_form(self) -> bool:
        simple = self.bound.is_ideal and self.scenarios == 1 and not self.fixed
        return simple and self.requirements.alpha is not None

    def point(self, phases: Any) -> Any:
        """Return the closed-form iterate at one user's ``Phases``, or at ``MultiUserPhases``."""
        if self.requirements.alpha is None or self.scenarios > 1 or self.fixed:
            raise ValueError("this problem has no closed-form gradient; use a step rule that calls evaluate")
        if isinstance(phases, Phases):
            return Point(self.group.everyone, phases)
        strategy = Strategy(self.precoding, self.requirements.alpha == 1)
        return MultiUserPoint(self.group, phases, strategy)

    def on(self, bound: Bound) -> "Problem":
        """Return the same problem for other channels, or for other hardware."""
        return replace(self, bound=bound)

    def plain(self, bound: Bound, objective: Objective) -> "Problem":
        """Return a problem without scenarios or constraints, which is searched with the same tuning."""
        return Problem(bound, objective, tuning=self.tuning)

    def repeated(self, count: int) -> "Problem":
        """Return the whole batch ``count`` times over, so that several starts can run as one."""
        if count > 1 and count not in self._repeats:
            fixed = {name: torch.cat([value] * count) for name, value in self.fixed.items()}
            self._repeats[count] = replace(self, bound=self.bound.repeated(count), fixed=fixed)
        return self._repeats.get(count, self)

    def bytes_per_start(self) -> float:
        """Infinite for an arbitrary objective, which may hold something for each channel of the batch."""
        users = self.group.everyone
        each = working_bytes(users.channel, users.system) if self.requirements.stateless else torch.inf
        return max(1, users.samples) * each

    def by_scenario(self, variables: Variables) -> Variables:
        """Return the variables with a row for each scenario, as the forward model takes them."""
        if self.scenarios == 1:
            return variables
        return Variables._make(
            x.repeat_interleave(self.scenarios, 0) if shared else x.flatten(0, 1)
            for x, shared in zip(variables, self._is_shared, strict=True)
        )

    def by_instance(self, rows: Variables) -> Variables:
        """Undo :meth:`by_scenario`. What is shared comes from the first scenario."""
        if self.scenarios == 1:
            return rows
        own = (x.unflatten(0, (len(x) // self.scenarios, self.scenarios)) for x in rows)
        return Variables._make(
            x[:, 0] if shared else x for x, shared in zip(own, self._is_shared, strict=True)
        )

    @torch.no_grad()
    def centered(self, variables: Variables) -> Variables:
        """Return a start with the ``fixed`` values, in which the inner loops begin at their result."""
        rows = self.by_scenario(variables._replace(**self.fixed))
        rows = self.forward.centered(rows, response_of(rows.surface, self.system))
        return self.by_instance(rows)._replace(**self.fixed)

    def rounded(self, variables: Variables) -> Variables:
        """Return the nearest variables that the hardware can take. Gradients pass straight through."""
        surface, (tx, rx) = variables.surface, self.system.ends
        return variables._replace(
            surface=self.surface.rounded(surface.detach(), self.system) + (surface - surface.detach()),
            precoder=quantize(variables.precoder, tx.bits),
            combiner=quantize(variables.combiner, rx.bits),
        )

    def discrete_parts(self, variables: Variables) -> frozenset[str]:
        """Return the fields that :meth:`rounded` may change."""
        surface = self.surface.rounded(variables.surface, self.system) is not variables.surface
        discrete = {
            "surface": surface,
            "precoder": self.system.tx_end.bits,
            "combiner": self.system.rx_end.bits,
        }
        return frozenset(name for name in discrete if discrete[name])

    def design(self, variables: Variables) -> AnyDesign:
        """Return the design for each scenario."""
        return self._design(variables, response_of(variables.surface, self.system))

    @torch.no_grad()
    def value(self, variables: Variables) -> Tensor:
        return self._merit(*self._outcome(variables, response_of(variables.surface, self.system)))

    def value_of_design(self, design: AnyDesign) -> Tensor:
        """Return :meth:`value` in each scenario, for a design that need not come from variables."""
        given = design, self.bound, self.system
        return self._merit(values_of(self.objective, *given), slacks_of(self.constraints, *given))

    def candidate(self, variables: Variables) -> Best[Variables]:
        """Return the variables with their value, as a search compares them."""
        return Best(variables, self.value(variables))

    @torch.enable_grad()
    def evaluate(self, variables: Variables) -> Evaluation:
        """If the variables depend on a network's weights, so does the gradient, and training sees that."""
        vector = variables.vector()
        unrolled = vector.requires_grad
        leaves = variables.with_vector(vector.requires_grad_())
        response = response_of(leaves.surface, self.system)
        value, slacks = self._outcome(leaves, response)
        gradient, in_response = _gradients(
            "objective", self.objective, value, vector, response, unrolled, bool(slacks)
        )
        if not slacks:
            return Evaluation(variables, value.detach(), gradient, response.detach(), in_response)
        slack = torch.cat([own.reshape(len(vector), -1) for own in slacks], 1).to(vector.dtype)
        owners = [*(own.metric for own in self.constraints), self.objective]
        each = (
            _gradients("metric", owner, column, vector, response, False, True)
            for owner, own in zip(owners, slacks, strict=False)
            for column in own.reshape(len(vector), -1).unbind(1)
        )
        normals, response_normals = (torch.stack(parts, 1) for parts in zip(*each, strict=True))
        boundaries = Boundaries(slack if unrolled else slack.detach(), normals)
        with torch.no_grad():
            weights = boundaries.multipliers(gradient, vector, layout_of(variables, self.system, self.fixed))
            from_bounds = torch.einsum("bc,bc...->b...", weights.to(response.dtype), response_normals)
        gradient, in_response = gradient + (weights[..., None] * normals).sum(1), in_response + from_bounds
        value = self._merit(value, slacks).detach()
        return Evaluation(variables, value, gradient, response.detach(), in_response, boundaries)

    def _merit(self, value: Tensor, slacks: list[Tensor]) -> Tensor:
        return merit(value, self.constraints, slacks[: len(self.constraints)]) if slacks else value

    def _outcome(self, variables: Variables, response: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Return the ``[B]`` objective, and each constraint's slacks in each scenario."""
        objective: Any = self.objective
        if self.requirements.by_rates:
            rates, watts = self.forward.rates_and_watts(*self._rows(variables, response))
            given = rates, self.group.weights, watts
            values = checked_values(objective, objective.of_rates(*given, self.system), (rates, watts))
            slacks = [own.slack(of_rates(own.metric)(*given)) for own in self.constraints]  # type: ignore[misc]
        else:
            design = self._design(variables, response)
            values = values_of(objective, design, self.bound, self.system)
            slacks = slacks_of(self.constraints, design, self.bound, self.system)
        if slacks and requirements_of(objective).equal_rates:  # no user may fall below the weakest
            rates = rates if self.requirements.by_rates else rates_of(design, self.bound, self.system)
            slacks.append(rates - rates.amin(1, keepdim=True))
        return values if self.scenarios == 1 else values.view(-1, self.scenarios).mean(1), slacks

    def _design(self, variables: Variables, response: Tensor) -> AnyDesign:
        design = self.forward.design(*self._rows(variables, response))
        return design if self.bound is self.group else single_user_design(design)

    def _rows(self, variables: Variables, response: Tensor) -> tuple[Variables, Tensor]:
        response = response if self.scenarios == 1 else response.repeat_interleave(self.scenarios, 0)
        return self.by_scenario(variables), response

    @property
    def _is_shared(self) -> list[bool]:
        return [name == "surface" or name in self.shared for name in Variables._fields]

    @cached
    def _repeats(self) -> dict[int, "Problem"]:
        return {}


def _gradients(
    kind: str,
    function: Any,
    values: Tensor,
    vector: Tensor,
    response: Tensor,
    unrolled: bool,
    keep_graph: bool,
) -> tuple[Tensor, Tensor]:
    """Return the finite gradients of an objective or a metric, in the variables and in the response."""
    gradient = in_response = None
    if values.requires_grad:
        gradient, in_response = torch.autograd.grad(
            values.sum(), (vector, response), None, keep_graph or unrolled, unrolled, allow_unused=True
        )
    if gradient is None:
        raise ValueError(
            f"the {kind} {name_of(function)} has no gradient in the design; write it in PyTorch, without "
            "detach, item or NumPy"
        )
    in_response = torch.zeros_like(response) if in_response is None else in_response.detach()
    return gradient.nan_to_num(0, 0, 0), linalg.finite(in_response.resolve_conj())


@contextmanager
def differentiable(problem: Problem) -> Iterator[Problem]:
    """Leave inference mode, and yield the problem on a copy of its channels that has no derivative."""
    recording, system = torch.is_grad_enabled(), problem.system
    with torch.inference_mode(False), torch.set_grad_enabled(recording):
        if isinstance(system.power_dbm, Tensor):
            system = replace(system, power_dbm=system.power_dbm.detach().clone())
        channels = map_tensors(unbound(problem.bound, as_given=True), lambda x: x.detach().clone())
        yield problem.on(bind(channels, system))
