"""The quick comparison of the kernels with PyTorch, which a bad build would fail."""

from functools import partial

import torch
from torch import Tensor

from ..models import Expert
from ..numerics import Streams, cis, full_precision, linalg
from ..optim import ascend, digital_ascent
from ..physics import Channel, Paths, System, bind, group_users, spectral_efficiency
from ..stages import MultiUserPhases, MultiUserPoint, Point, Strategy, design_for, side_by_side
from . import guard
from .backends import NATIVE, backend

_TOLERANCE = 1e-3  # the two paths agree to about 1e-6 here


def guard_kernels() -> None:
    guard.guard(_disagreement)


def _disagreement(kernels: str, device: torch.device) -> str | None:
    results = _native_results if kernels == NATIVE else partial(_triton_results, device)
    with torch.device("cpu"), torch.no_grad(), full_precision():
        mine = results()
        with backend("torch"):
            theirs = results()
    apart = (name for name, x in theirs.items() if not (mine[name] - x).norm() <= _TOLERANCE * x.norm())
    return next(apart, None)


def _small_case(paths: int, tx_chains: int, rx_chains: int) -> tuple[Channel, System]:
    """Two channels whose paths come from all around, on arrays that are not square."""
    streams, links = Streams.numbered(torch.arange(2), "kernel check"), []
    for link in range(3):
        size, phase, delay, *angles = streams.uniform(link, 7, paths).float().unbind(1)
        azimuths, zeniths = (6 * x - 3 for x in angles[:2]), (3 * x for x in angles[2:])
        (aod_az, aoa_az), (aod_zen, aoa_zen) = azimuths, zeniths
        links.append(Paths(size * cis(6 * phase), aod_az, aod_zen, aoa_az, aoa_zen, 1e-8 * delay))
    system = System(
        (3, 2),
        (2, 3),
        (4, 3),
        tx_chains,
        rx_chains,
        2,
        subcarriers=2,
        spacing=0.45,
        snr_db=-10,
        irs_spacing=(0.4, 0.55),
    )
    return Channel(*links), system


def _triton_results(device: torch.device) -> dict[str, Tensor]:
    """The tiles have the sizes of the paper's setting."""
    channel, system = _small_case(5, 4, 3)
    bound = bind(channel.to(device), system)
    design = Expert().design(bound)
    gains, vectors = linalg.eigh(linalg.gram(design.analog_precoder))
    return {
        "the expert's IRS": design.irs,
        "the expert's precoder": design.analog_precoder[:, None] @ design.baseband_precoder,
        "the expert's combiner": design.analog_combiner[:, None] @ design.baseband_combiner,
        "the rate": spectral_efficiency(design, bound, system),
        "the eigenvalues": gains,
        "the eigenvectors": (vectors * gains[:, None]) @ vectors.mH,
    }


def _native_results() -> dict[str, Tensor]:
    channel, system = _small_case(3, 2, 2)
    bound = bind(channel, system)
    total = bound.aligned()
    point, design = Point.subspace(total), design_for(total)
    group = bind(group_users(channel, 2), system)
    irs, precoder, combiner = point.latent
    state = linalg.chirps(4, 4, total.irs).view(1, 2, 2, 2, 2)
    start = MultiUserPhases(irs[:1], precoder[:1], side_by_side(combiner, 2), state)
    return {
        "the expert's IRS": Expert().design(bound).irs,
        "the modes of matrices": bind(channel.dense(system), system).reflect(total.irs).mode_gains(2),
        "a group's step": ascend(MultiUserPoint(group, start, Strategy()), 1).value,
        "the aligned IRS": total.irs,
        "the channel's modes": total.mode_gains(2),
        "the expert's beams": design.analog_precoder,
        "the rate": spectral_efficiency(design, bound, system),
        "the rate under the exact baseband": point.rate,
        "its gradient": point.slopes()[0].pull,
        "the digital ascent": digital_ascent(bound, total.irs, 1).rate,
    }
