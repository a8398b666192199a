"""What a model returns."""

from typing import NamedTuple

from torch import Tensor

from ..numerics.dtypes import to_complex
from .surfaces.base import irs_shape
from .system import System


class Design(NamedTuple):
    """IRS coefficients and hybrid beamformers, all complex.

    Attributes:
        irs: ``[B, M]``, the diagonal of Phi; modulus one, or all zero for no IRS. Another surface sets
            its own shape and constraint.
        analog_precoder: ``[B, Nt, Nt_RF]``, F_RF; modulus ``1 / sqrt(Nt)``.
        baseband_precoder: ``[B, K, Nt_RF, Ns]``, F_BB; ``|F_RF F_BB[k]|^2`` is ``P / K`` watts.
        analog_combiner: ``[B, Nr, Nr_RF]``, W_RF; modulus ``1 / sqrt(Nr)``.
        baseband_combiner: ``[B, K, Nr_RF, Ns]``, W_BB.
    """

    irs: Tensor
    analog_precoder: Tensor
    baseband_precoder: Tensor
    analog_combiner: Tensor
    baseband_combiner: Tensor


class MultiUserDesign(NamedTuple):
    """A design for groups of U users, under the constraints of :class:`Design` and one power budget.

    Attributes:
        irs: ``[B, M]``.
        analog_precoder: ``[B, Nt, Nt_RF]``.
        baseband_precoder: ``[B, K, Nt_RF, U * Ns]``, user by user.
        analog_combiner: ``[B, U, Nr, Nr_RF]``.
        baseband_combiner: ``[B, U, K, Nr_RF, Ns]``.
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


def expected_shapes(system: System, samples: int, users: int | None = None) -> tuple[tuple[int, ...], ...]:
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


def check_shape(name: str, part: Tensor, shape: tuple[int, ...]) -> None:
    if not isinstance(part, Tensor):
        raise ValueError(f"{name} must be a tensor, got {type(part).__name__}")
    if part.shape != shape:
        raise ValueError(f"{name} has shape {list(part.shape)}, but this system and batch need {list(shape)}")
