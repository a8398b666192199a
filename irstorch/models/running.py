"""Running any module on tracks, and the memory that a tracker carries from frame to frame."""

from typing import Any

from torch import Tensor, nn

from ..channels import Link, SampleContext, within
from ..physics import System, Tracks, amplifiers_of, flat_design, flattened, tensors_of, with_gain_control
from .base import Model
from .pilot_model import input_for


def design_of(
    model: nn.Module, truth: Any, estimate: Any, system: System, states: Tensor | None = None
) -> Any:
    """Return any module's design from the input that it may see. For tracks it fits ``truth.flat()``."""
    context = SampleContext.of(truth, estimate, states)
    design = flat_design_for(model, input_for(model, truth, estimate), system, context)
    return as_realized(design, truth, estimate, system)


def flat_design_for(model: nn.Module, given: Any, system: System, context: SampleContext) -> Any:
    """A model with a memory gets tracks as they are, and any other gets their frames as one batch."""
    if isinstance(given, Tracks) and has_memory(model):
        with within(context):
            return flat_design(model(given, system), given)
    with within(context.flat()):
        return model(*flattened(given, system))


def as_realized(design: Any, truth: Any, estimate: Any, system: System) -> Any:
    """Return the flat design as an active surface realises it, if it was made for an estimate."""
    if amplifiers_of(system) is None or estimate is truth:
        return design
    return with_gain_control(design, flattened(estimate, system)[0], *flattened(truth, system))


def has_memory(model: nn.Module) -> bool:
    return isinstance(model, Model) and model.has_memory


def check_memory(memory: Any, kind: type[tuple[Any, ...]], link: Link) -> None:
    """Refuse what is neither ``None`` nor a memory of this ``kind`` for the batch of ``link``."""
    if memory is None:
        return
    if not isinstance(memory, kind):
        raise ValueError(
            f"memory must be None, or what this model's track returned; got {type(memory).__name__}"
        )
    first = next(tensors_of(memory[:1]))
    if len(first) != link.samples:
        raise ValueError(
            f"this memory is of a batch of {len(first)} users, and the link has {link.samples}; a new batch "
            "starts with memory=None"
        )
