"""Conversion of fully digital beamformers to a feasible hybrid design."""

import math
from typing import Any

from torch import Tensor

from ..numerics import as_complex_type, constant, full_precision, linalg, power_or_zero
from ..physics import (
    End,
    MultiUserDesign,
    System,
    check_shape,
    irs_shape,
    single_user_design,
    with_subcarrier_axis,
)
from .analog.factorization import fit_beams
from .phases import dft_phases

_TIE_BREAK = 0.01


@full_precision()
def design_from_digital(
    irs: Tensor, precoder: Tensor, system: System, combiner: Tensor | None = None, users: int | None = None
) -> Any:
    """Factorise fully digital beamformers into a hybrid design, differentiably in all three tensors.

    The factorisation is exact at an end with one RF chain per antenna. An end with fewer chains gets the
    analog beams that span most of its beamformer, and the least-squares baseband. The transmit power stays as
    it was given.

    Args:
        irs: ``[B, M]`` coefficients, or the surface's shape, as in ``Design.irs``.
        precoder: ``[B, K, Nt, U * Ns]``, ordered user by user, with its squared norm in watts. The ``K`` axis
            may be left out in a narrowband system.
        system: The hardware and the link budget.
        combiner: ``[B, K, Nr, Ns]``, or ``[B, U, K, Nr, Ns]`` for multi-user designs; ``K`` is optional as
            above. It is needed only if a user has more antennas than streams.
        users: The number of users ``U``, by default inferred from the precoder's columns. Pass 1 to get a
            ``MultiUserDesign`` for groups of one user.

    Returns:
        A ``Design``, or a ``MultiUserDesign`` if there are several users or ``users`` is given.
    """
    samples, subcarriers, streams = len(irs), system.subcarriers, system.streams
    check_shape("irs", irs, (samples, *irs_shape(system)))
    precoder = with_subcarrier_axis(precoder)
    count = users or max(1, precoder.shape[-1] // streams)
    grouped = users is not None or count > 1
    check_shape("precoder", precoder, (samples, subcarriers, system.tx_elements, count * streams))
    precoder = as_complex_type(precoder)
    shape = (samples, count, subcarriers, system.rx_elements, streams)
    if combiner is None:
        if system.rx_elements > streams:
            raise ValueError(f"{system.rx_elements} RX antennas for {streams} streams need a combiner")
        combiner = linalg.eye(streams, streams, precoder).expand(shape)
    else:
        combiner = combiner if grouped else combiner[:, None]
        combiner = (combiner[:, :, None] if combiner.ndim == 4 else combiner).to(precoder.dtype)
        check_shape("combiner", combiner, shape)
    analog, baseband = _factorized(precoder, system.tx_end)
    receivers = _factorized(combiner.flatten(0, 1), system.rx_end)
    design = MultiUserDesign(
        irs.to(precoder.dtype), analog, baseband, *(x.unflatten(0, (samples, count)) for x in receivers)
    )
    return design if grouped else single_user_design(design)


def dft_offset(bits: int | None) -> float:
    """The phase added to DFT beams before they are quantised.

    With one bit the DFT's beams would repeat, and an eighth of a turn makes them Hartley's. The small part
    keeps every phase off the borders of a few-bit grid.
    """
    return math.pi / 4 * (bits == 1) + 1e-3 * (bits is not None)


def full_beams(end: End, like: Tensor) -> Tensor:
    """``[N, N]`` DFT beams for an end with a chain for each antenna. With one bit they are Hartley's."""
    return end.from_phases(_full_phases(end.antennas, end.bits, like))


@constant
def _full_phases(antennas: int, bits: int | None, like: Tensor) -> Tensor:
    return dft_phases(like.new_empty(antennas, antennas)) + dft_offset(bits)


def _factorized(digital: Tensor, end: End) -> tuple[Tensor, Tensor]:
    """``[B, N, chains]`` analog beams and their ``[B, K, chains, S]`` baseband, at the same power."""
    samples = digital.shape[0]
    if end.is_digital:
        return end.identity(digital), digital
    if end.is_fully_connected and end.chains == end.antennas:
        analog = full_beams(end, digital).clone().expand(samples, -1, -1)
        if end.bits is None:
            return analog, analog[0].mH @ digital if samples else digital
    else:
        # The fit starts from the strongest column. Equal powers would leave that choice to rounding.
        columns = digital.transpose(1, 2).flatten(2)
        weights = 1 - _TIE_BREAK * linalg.numbers(columns.shape[2], columns.real) / columns.shape[2]
        analog = fit_beams(columns * weights, end)
    baseband = linalg.least_squares(analog[:, None], digital)
    wanted, sent = (linalg.energy(x.flatten(2)) for x in (digital, analog[:, None] @ baseband))
    factor = power_or_zero(wanted, 0.5) * power_or_zero(sent, -0.5)
    return analog, baseband * factor[..., None, None]
