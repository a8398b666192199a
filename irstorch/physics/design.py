"""What a model returns."""

from typing import NamedTuple

from torch import Tensor

from .system import System


class Design(NamedTuple):
    """IRS coefficients and hybrid beamformers, all complex.

    Attributes:
        irs: ``[B, M]``, the diagonal of Phi; modulus one, or all zero for no IRS.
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


def expected_shapes(system: System, samples: int) -> tuple[tuple[int, ...], ...]:
    return (
        (samples, system.irs_elements),
        (samples, system.tx_elements, system.tx_chains),
        (samples, system.subcarriers, system.tx_chains, system.streams),
        (samples, system.rx_elements, system.rx_chains),
        (samples, system.subcarriers, system.rx_chains, system.streams),
    )


def check_shapes(design: Design, system: System, samples: int) -> None:
    if not isinstance(design, Design):
        raise ValueError(f"a model must return an irstorch.Design, got {type(design).__name__}")
    for name, part, shape in zip(Design._fields, design, expected_shapes(system, samples), strict=True):
        check_shape(f"design.{name}", part, shape)


def check_shape(name: str, part: Tensor, shape: tuple[int, ...]) -> None:
    if not isinstance(part, Tensor):
        raise ValueError(f"{name} must be a tensor, got {type(part).__name__}")
    if part.shape != shape:
        raise ValueError(f"{name} has shape {list(part.shape)}, but this system and batch need {list(shape)}")
