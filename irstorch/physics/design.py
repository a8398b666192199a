"""The IRS coefficients and beamformers that a model returns."""

from typing import NamedTuple

from torch import Tensor

from ..numerics import Shape, to_complex
from .surfaces.base import irs_shape
from .system import System


class Design(NamedTuple):
    """Holds the IRS coefficients and the hybrid beamformers for a batch of single-user channels.

    All tensors are complex. :func:`irstorch.check_design` verifies the constraints below.

    Attributes:
        irs: ``[B, M]`` reflection coefficients, the diagonal of ``Phi``; unit modulus, or all zero for no
            IRS. Another ``System.surface`` sets its own shape and constraint.
        analog_precoder: ``[B, Nt, Nt_RF]``, ``F_RF``, feasible for ``System.tx_analog``. If that is fully
            connected, the entries have the modulus ``1 / sqrt(Nt)``.
        baseband_precoder: ``[B, K, Nt_RF, Ns]``, ``F_BB``. The squared Frobenius norm of ``F_RF F_BB[k]`` is
            ``P / K`` watts at full power.
        analog_combiner: ``[B, Nr, Nr_RF]``, ``W_RF``, likewise for ``System.rx_analog``.
        baseband_combiner: ``[B, K, Nr_RF, Ns]``, ``W_BB``, unconstrained.
    """

    irs: Tensor
    analog_precoder: Tensor
    baseband_precoder: Tensor
    analog_combiner: Tensor
    baseband_combiner: Tensor


class MultiUserDesign(NamedTuple):
    """Holds a multi-user downlink design for ``U`` users who share one power budget.

    The constraints are those of :class:`Design`.

    Attributes:
        irs: ``[B, M]`` reflection coefficients, or the shape that ``System.surface`` sets.
        analog_precoder: ``[B, Nt, Nt_RF]``, shared by all users.
        baseband_precoder: ``[B, K, Nt_RF, U * Ns]``, with the columns ordered user by user.
        analog_combiner: ``[B, U, Nr, Nr_RF]``, one for each user.
        baseband_combiner: ``[B, U, K, Nr_RF, Ns]``, one for each user.
    """

    irs: Tensor
    analog_precoder: Tensor
    baseband_precoder: Tensor
    analog_combiner: Tensor
    baseband_combiner: Tensor


AnyDesign = Design | MultiUserDesign


def group_of_one(design: Design) -> MultiUserDesign:
    return MultiUserDesign(*design[:3], design.analog_combiner[:, None], design.baseband_combiner[:, None])


def single_user_design(design: MultiUserDesign) -> Design:
    """The inverse of :func:`group_of_one`."""
    return Design(*design[:3], design.analog_combiner[:, 0], design.baseband_combiner[:, 0])


def expected_shapes(system: System, samples: int, users: int | None = None) -> tuple[Shape, ...]:
    receivers = (samples,) if users is None else (samples, users)
    return (
        (samples, *irs_shape(system)),
        (samples, system.tx_elements, system.tx_chains),
        (samples, system.subcarriers, system.tx_chains, (users or 1) * system.streams),
        (*receivers, system.rx_elements, system.rx_chains),
        (*receivers, system.subcarriers, system.rx_chains, system.streams),
    )


def empty_design(system: System, users: int | None, like: Tensor) -> AnyDesign:
    """The design for a batch of no channels."""
    parts = (
        like.new_empty(shape, dtype=to_complex(like.dtype)) for shape in expected_shapes(system, 0, users)
    )
    return (Design if users is None else MultiUserDesign)(*parts)


def check_shapes(design: AnyDesign, system: System, samples: int, users: int | None = None) -> None:
    kind = Design if users is None else MultiUserDesign
    if not isinstance(design, kind):
        served = "" if users is None else "for groups of users, "
        raise ValueError(
            f"{served}a model must return an irstorch.{kind.__name__}, got {type(design).__name__}"
        )
    for name, part, shape in zip(kind._fields, design, expected_shapes(system, samples, users), strict=True):
        check_shape(f"design.{name}", part, shape)


def check_shape(name: str, part: Tensor, shape: Shape) -> None:
    if not isinstance(part, Tensor):
        raise ValueError(f"{name} must be a tensor, got {type(part).__name__}")
    if part.shape != shape:
        raise ValueError(f"{name} has shape {list(part.shape)}, but this system and batch need {list(shape)}")
