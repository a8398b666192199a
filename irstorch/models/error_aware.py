"""The base class of the models that know how large the errors of their channel estimate are."""

from typing import Self, TypeVar

from torch import nn

from ..channels import Errors
from ..numerics import copy_with
from ..optim import Projection
from .base import Model

Module = TypeVar("Module", bound=nn.Module)
_NO_ERRORS = Errors(0.0, 0.0, 0.0)


class ErrorAware(Model):
    """Base class of the models that design for the errors of the channel estimate.

    :func:`irstorch.evaluation.compare`, ``sweep`` and training tell such a model the errors of their source,
    unless :meth:`with_errors` has told it others. Called directly without that, it assumes perfect CSI.
    """

    _projection = Projection()
    _told: Errors | None = None

    @property
    def errors(self) -> Errors:
        """The bounds ``angle_error_deg`` and ``gain_error`` that the model designs for."""
        return _NO_ERRORS if self._told is None else self._told

    def with_errors(self, angle_error_deg: float = 0.0, gain_error: float = 0.0) -> Self:
        """Return a copy that shares the weights, and designs for errors of this size.

        Args:
            angle_error_deg: The bound of the uniform error of each angle, as in :func:`irstorch.perturb`.
            gain_error: The bound of the uniform relative error of each gain.
        """
        return copy_with(self, _told=Errors(gain_error, angle_error_deg, 0.0))


def told_of(model: Module, angle_error_deg: float = 0.0, gain_error: float = 0.0) -> Module:
    """Return any module that has ``with_errors`` with these errors, unless it has been told its own."""
    if not hasattr(model, "with_errors") or getattr(model, "_told", None) is not None:
        return model
    return model.with_errors(angle_error_deg=angle_error_deg, gain_error=gain_error)  # type: ignore[operator]
