"""Any surface and any objective as a function of one vector of free real numbers for each channel."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics import linalg
from ...physics.binding import Bound, bind, unbound
from ...physics.bound_group import BoundGroup
from ...physics.channel import map_tensors, tiled
from ...physics.design import AnyDesign, Design, group_of_one, single_user_design
from ...physics.objectives.base import Objective, checked_values, name_of
from ...physics.surfaces.base import surface_of
from ...physics.surfaces.trial import response_of
from ...physics.system import tiled_system
from ..baseband.precoding import DualUplink
from ..baseband.whitening import Whitened
from ..phases import quantize
from .group_point import GroupPhases, side_by_side
from .operation import Operation
from .together import at_once
from .variables import Variables

# A stream starts no weaker than this share of the strongest's amplitude, so that a few steps can revive it.
_WEAKEST_START = 0.03


class Evaluation(NamedTuple):
    """The ``[B]`` objective at the ``[B, D]`` vector ``at``, and its gradients in that and the response."""

    at: Tensor
    value: Tensor
    gradient: Tensor
    response: Tensor
    response_gradient: Tensor


@contextmanager
def autograd_allowed() -> Iterator[None]:
    """Leave inference mode, which ``enable_grad`` does not, and record no more than the caller does."""
    recording = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(recording):
        yield


class Problem:
    """One batch of channels with its objective. Make it and use it inside :func:`autograd_allowed`.

    Attributes:
        bound: The channels, with no derivative and no tensor of inference mode.
        group: The same as groups.
    """

    def __init__(self, bound: Bound, objective: Objective) -> None:
        power, self.objective = bound.system.power_dbm, objective
        self.system = (
            replace(bound.system, power_dbm=power.detach().clone())
            if isinstance(power, Tensor)
            else bound.system
        )
        self.channel = map_tensors(unbound(bound), lambda x: x.detach().clone())
        self.bound: Bound = bind(self.channel, self.system)
        self.group, self.surface = BoundGroup.of(self.bound), surface_of(self.system)
        self.operation = Operation(self.group, objective)
        self._shapes: list[torch.Size] = []

    def start(self, phases: GroupPhases) -> Tensor:
        """The ``[B, D]`` vector that is nearest to a design for the ideal surface."""
        irs = self.surface.from_ideal(linalg.cis(phases.irs), self.system)
        return self._vector(phases._replace(irs=irs), _WEAKEST_START).detach()

    def start_from(self, design: AnyDesign) -> Tensor:
        """The vector nearest to a design whose ``irs`` has this surface's shape, and differentiable in it."""
        grouped = group_of_one(design) if isinstance(design, Design) else design
        irs, precoder, send, combiner, _ = (part.clone() for part in grouped)
        combiner, group = combiner.flatten(0, 1), self.group
        with torch.no_grad():
            beams = Whitened.of(group.reflect(irs), precoder, combiner)
            send = ((beams.tx_basis.mH @ precoder)[:, None] @ send).to(linalg.WIDE)
            send = send / group.amplitude[:, None, None, None]
            state, shares = DualUplink.state_of(beams.by_group(), send), linalg.energy(send.flatten(2))
        analog = linalg.angle(precoder), side_by_side(linalg.angle(combiner), group.users)
        return self._vector(GroupPhases(irs, *analog, state), 1e-4, (shares + 1e-30).log().clamp_max(0))

    def _vector(self, start: GroupPhases, weakest: float, log_power: Tensor | None = None) -> Tensor:
        """``start.irs`` is complex."""
        settings = self.surface.nearest(start.irs, self.system)
        parts = self.operation.variables(start._replace(irs=settings), weakest, log_power)
        self._shapes = [part.shape[1:] for part in parts]
        return parts.joined()

    @torch.no_grad()
    def centred(self, vector: Tensor) -> Tensor:
        """See ``Operation.centred``."""
        parts = self.parts(vector)
        return self.operation.centred(parts, response_of(parts.surface, self.system)).joined()

    def repeated(self, count: int) -> "Problem | None":
        """The whole batch ``count`` times over, so that starts can run as one, if that pays."""
        if not self.operation.by_rates or count > at_once(self.group):
            return None
        bound = bind(tiled(self.channel, count), tiled_system(self.system, count))
        other = Problem(bound, self.objective)
        other._shapes = self._shapes
        return other

    def parts(self, vector: Tensor) -> Variables:
        pieces = vector.split([shape.numel() for shape in self._shapes], 1)
        parts = Variables(*(x.reshape(len(x), *shape) for x, shape in zip(pieces, self._shapes, strict=True)))
        return self.operation.steadied(parts) if vector.requires_grad else parts

    def rounded(self, vector: Tensor) -> Tensor:
        """The nearest vector that the hardware can take. Gradients pass straight through."""
        parts, bits = self.parts(vector.detach()), self.system.analog_bits
        exact = parts._replace(
            surface=self.surface.rounded(parts.surface, self.system),
            precoder=quantize(parts.precoder, bits),
            combiner=quantize(parts.combiner, bits),
        )
        return exact.joined() + (vector - vector.detach())

    def discrete_parts(self, vector: Tensor) -> set[str]:
        """The parts that :meth:`rounded` may change."""
        settings = self.parts(vector).surface
        surface = set() if self.surface.rounded(settings, self.system) is settings else {"surface"}
        return surface | ({"precoder", "combiner"} if self.system.analog_bits else set())

    def design(self, vector: Tensor) -> AnyDesign:
        parts = self.parts(vector)
        return self._design(parts, response_of(parts.surface, self.system))

    @torch.no_grad()
    def value(self, vector: Tensor) -> Tensor:
        parts = self.parts(vector)
        return self._value(parts, response_of(parts.surface, self.system))

    @torch.enable_grad()
    def evaluate(self, vector: Tensor) -> Evaluation:
        """If ``vector`` depends on a network's weights, so does the gradient, and training sees that."""
        unrolled = vector.requires_grad
        leaf = vector if unrolled else vector.detach().requires_grad_()
        parts = self.parts(leaf)
        response = response_of(parts.surface, self.system)
        value = self._value(parts, response)
        gradient = in_response = None
        if value.requires_grad:
            gradient, in_response = torch.autograd.grad(
                value.sum(), (leaf, response), allow_unused=True, create_graph=unrolled
            )
        if gradient is None:
            raise ValueError(
                f"the objective {name_of(self.objective)} has no gradient in the design; write it in "
                "PyTorch, without detach, item or NumPy"
            )
        in_response = torch.zeros_like(response) if in_response is None else in_response.detach()
        in_response = linalg.finite(in_response.resolve_conj())
        return Evaluation(
            vector, value.detach(), gradient.nan_to_num(0, 0, 0), response.detach(), in_response
        )

    def _value(self, parts: Variables, response: Tensor) -> Tensor:
        if not self.operation.by_rates:
            design = self._design(parts, response)
            return checked_values(self.objective, self.objective(design, self.channel, self.system), design)
        rates, watts = self.operation.outcome(parts, response)
        values = self.objective.of_rates(rates, self.group.weights, watts, self.system)  # type: ignore[attr-defined]
        return checked_values(self.objective, values, (rates,))

    def _design(self, parts: Variables, response: Tensor) -> AnyDesign:
        grouped = self.operation.design(parts, response)
        return grouped if self.bound is self.group else single_user_design(grouped)
