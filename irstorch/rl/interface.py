"""What an agent observes, the design that its action stands for, and a policy as an ordinary model."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from ..channels import ChannelSource, Link, Sounder
from ..layers import Probes, as_complex, as_real, irs_head, power_head, receive
from ..models import Model, PilotModel, measures
from ..numerics import checks, power_or_zero, seeded
from ..optim import STEPS, design_under
from ..physics import (
    Bound,
    Channels,
    DenseChannel,
    MultiUserChannel,
    Objective,
    System,
    amplifiers_of,
    as_matrices,
    at_carrier,
    first_tensor,
    irs_shape,
    is_plain,
    links_of,
    map_tensors,
    nearest_response,
    require_sizes,
    requirements_of,
    sizes_of,
    surface_watts,
    unbound,
    users_of,
)
from ..stages import design_from_digital, full_beams

_SCALING_SAMPLES = 256  # of the training split, whose mean power scales the observations


class Interface(nn.Module):
    """The maps between channels and an agent's vectors, for one system.

    An observation holds the real and imaginary parts of ``H_tr``, ``H_ti`` and ``H_ir``, or of the pilots
    that fixed random probes receive. Each has unit mean power on training channels.

    An action holds those of the IRS coefficients. With ``precoder`` it goes on with the ``[K, Nt, U Ns]``
    digital precoder, and the combiners of users with more antennas than streams. Any values give a feasible
    design: each element takes the surface's nearest setting, and the precoder spends the budget.

    Args:
        pilots: The arguments of ``Sounder``, or ``None`` for CSI.
    """

    scales: Tensor

    def __init__(
        self,
        source: ChannelSource,
        system: System,
        objective: Objective,
        pilots: dict[str, Any] | None,
        precoder: bool,
    ) -> None:
        super().__init__()
        self.sizes, self.users = sizes_of(system), source.users
        self.objective, self.pilots = objective, pilots
        users, beams = source.users or 1, checks.flag("precoder", precoder)
        steered = system.rx_elements * (system.rx_elements > system.streams) * beams
        self._shapes = [
            irs_shape(system),
            (system.subcarriers, system.tx_elements * beams, users * system.streams),
            (users, system.subcarriers, steered, system.streams),
        ]
        self.precoder, self.action_size = precoder, 2 * sum(map(math.prod, self._shapes))
        self._measures_beams = (
            pilots is not None and not precoder and system.tx_elements * system.rx_elements * users > 1
        )
        self.probes = None if pilots is None else self._fixed_probes(system, pilots)
        count = min(_SCALING_SAMPLES, source.size("train") or _SCALING_SAMPLES)
        examples = source.snapshots().draw("train", torch.arange(count))[0]
        parts = self._parts(examples if pilots is None else Sounder(examples, system, **pilots), system)
        self.observation_size = sum(part.shape[1] for part in parts)
        self.register_buffer(
            "scales", torch.stack([power_or_zero(x.double().square().mean(), -0.5) for x in parts])
        )

    def observe(self, given: Channels | Link, system: System) -> Tensor:
        """``[B, observation_size]`` in float32, from the CSI or from a link."""
        require_sizes(self.sizes, sizes_of(system))
        parts = zip(self._parts(given, system), self.scales, strict=True)
        return torch.cat([part * scale for part, scale in parts], 1).float()

    def design(self, actions: Tensor, given: Any, system: System) -> Any:
        """The design for ``[B, action_size]`` actions. ``given`` is what was observed."""
        real = given.dtype if self.pilots is not None else first_tensor(links_of(given)).real.dtype
        pieces = as_complex(actions.to(real), -1).split([math.prod(shape) for shape in self._shapes], 1)
        irs, precoder, combiner = (
            x.unflatten(1, shape) for x, shape in zip(pieces, self._shapes, strict=True)
        )
        irs = irs_head(irs, system) if is_plain(system) else at_carrier(nearest_response(irs, system), system)
        if self.precoder or (self.pilots is not None and not self._measures_beams):
            return self._digital(irs, precoder, combiner, given, system)
        known = given if self.pilots is None else self._measured(irs, given)
        return design_under(irs, known, system, self.objective, 1 if self._in_closed_form(system) else STEPS)

    def _in_closed_form(self, system: System) -> bool:
        """One user's beams on fully digital arrays are the best from the start of a search."""
        one_rate = self.users is None and requirements_of(self.objective).alpha == 0
        return one_rate and _is_digital(system) and is_plain(system)

    def _digital(self, irs: Tensor, precoder: Tensor, combiner: Tensor, given: Any, system: System) -> Any:
        precoder = precoder if self.precoder else irs.new_ones(len(irs), system.subcarriers, 1, 1)
        combiners = None if not combiner.numel() else combiner if self.users else combiner[:, 0]
        design = design_from_digital(irs, power_head(precoder, system), system, combiners, self.users)
        if (amplifiers := amplifiers_of(system)) is None:
            return design
        gain = amplifiers.gain_limit(surface_watts(design, given, system))
        return design._replace(irs=irs * gain.to(irs.real)[:, None])

    def _parts(self, given: Any, system: System) -> list[Tensor]:
        if self.probes is not None:
            received = self.probes(given)
            return [received.real.flatten(1) if self.probes.feedback == "power" else as_real(received, 1)]
        tr, ti, ir = (x.unflatten(0, (given.samples, -1)) for x in as_matrices(given, system))
        return [as_real(x, 1) for x in (tr, ti[:, :1], ir)]

    def _fixed_probes(self, system: System, pilots: dict[str, Any]) -> Probes:
        feedback = pilots.get("feedback", "coherent")
        if self._measures_beams and not (
            _is_digital(system) and feedback == "coherent" and pilots["slots"] > 1
        ):
            raise ValueError(
                "an agent that sets the IRS alone from pilots leaves the beams to a last slot, which needs "
                "fully digital arrays, coherent feedback and two slots; or let it set them: precoder=True"
            )
        with seeded():
            return Probes(
                system, pilots["slots"] - self._measures_beams, feedback, False, int(self._measures_beams)
            )

    def _measured(self, irs: Tensor, link: Any) -> Channels:
        """Measure the total channel under ``irs`` in one more slot, and return it as a direct link."""
        system = link.system
        tx, rx = (full_beams(end, irs).expand(len(irs), -1, -1) for end in system.ends)
        gains = receive(link, irs, tx, rx[:, None])
        tr = torch.linalg.inv(rx[0].mH) @ gains @ torch.linalg.inv(tx[0])
        none = tr.new_zeros(())
        links = DenseChannel(
            tr,
            none.expand(*tr.shape[:3], system.irs_elements, tr.shape[4]),
            none.expand(*tr.shape[:4], system.irs_elements),
        )
        if users_of(link) is not None:
            return MultiUserChannel(links, link.weights)
        return map_tensors(links, lambda x: x[:, 0])


def _is_digital(system: System) -> bool:
    return system.tx_chains == system.tx_elements and system.rx_chains == system.rx_elements


def policy_model(policy: Any, interface: Interface) -> Model:
    """See ``BeamformingEnv.model``."""
    if not (hasattr(policy, "predict") or callable(policy)):
        raise ValueError(f"a policy has predict, or is called on observations; got {type(policy).__name__}")
    model = _FromCSI() if interface.pilots is None else _FromPilots().with_pilots(**interface.pilots)
    model.interface, model.policy = interface, policy
    if isinstance(network := getattr(policy, "policy", None), torch.nn.Module):
        model.network = network  # so that an agent's weights are counted, and moved with the model
    return model


def _design(model: Any, given: Any, system: Any) -> Any:
    observations = model.interface.observe(given, system)
    return model.interface.design(_actions(model.policy, observations), given, system)


def _actions(policy: Any, observations: Tensor) -> Tensor:
    if not hasattr(policy, "predict"):
        return policy(observations)
    actions = policy.predict(observations.numpy(force=True), deterministic=True)[0]
    return torch.as_tensor(actions, device=observations.device)


class _FromCSI(Model):
    def design(self, bound: Bound) -> Any:
        return _design(self, unbound(bound), bound.system)

    def design_group(self, group: Bound) -> Any:
        return self.design(group)


class _FromPilots(PilotModel):
    @measures
    def acquire(self, link: Link) -> Any:
        return _design(self, link, link.system)
