"""A policy as an ordinary model, which ``compare`` can rank and the loss can train."""

from typing import Any

import torch
from torch import Tensor

from ..channels.sounder import Link
from ..models.base import Model
from ..models.pilot_model import PilotModel, measures
from ..physics.binding import Bound, unbound
from .interface import Interface


def model_of(policy: Any, interface: Interface) -> Model:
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

    design_group = design


class _FromPilots(PilotModel):
    @measures
    def acquire(self, link: Link) -> Any:
        return _design(self, link, link.system)
