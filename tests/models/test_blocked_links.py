"""Channels on which the IRS carries the link, against Adam on every phase."""

import pytest
import torch

import irstorch as it
from tests.helpers import rate

RICH = it.SalehValenzuela(los_shadowing_db=0, nlos_intercept_db=61.4, nlos_exponent=2, nlos_shadowing_db=0)
CASES = {
    "rich": (RICH, it.System(tx=(4, 4), rx=(4, 2), irs=(8, 8), power_dbm=75)),
    "rayleigh": (it.Rician(0), it.System(tx=(8, 1), rx=(6, 1), irs=(6, 6), snr_db=-15)),
}


def adam_on_matrices(channel, system, starts=4, steps=150):
    """The best rate of several starts, in plain dense algebra that shares nothing with the stages."""
    _, ti, ir = (x[:, 0] for x in channel)
    snr, shapes = (
        10 ** ((system.power_dbm - system.noise_dbm) / 10),
        ((1, ti.shape[1]), (ti.shape[2], 4), (ir.shape[1], 4)),
    )
    phases = [torch.rand(starts, len(ti), *shape).mul(6.28).requires_grad_() for shape in shapes]
    optimizer = torch.optim.Adam(phases, 0.2)
    for _ in range(steps):
        irs, *beams = (torch.polar(torch.ones(()), x) for x in phases)
        f, w = (torch.linalg.qr(x).Q for x in beams)
        gains = torch.linalg.svdvals(snr**0.5 * w.mH @ (ir * irs) @ ti @ f).square()
        level = ((1 + gains.reciprocal().cumsum(2)) / torch.arange(1, 5)).amin(2, keepdim=True)
        rates = (level * gains).clamp_min(1).log2().sum(2)
        optimizer.zero_grad()
        (-rates.sum()).backward()
        optimizer.step()
    return rates.detach().amax(0).mean()


@pytest.mark.parametrize("name", CASES)
def test_converged_and_unfolded_escape_the_aligned_saddle(name):
    model, system = CASES[name]
    channel = it.SyntheticChannels(model, seed=5, block_direct=True, system=system).draw(
        "test", torch.arange(24)
    )[0]
    reference = adam_on_matrices(channel.dense(system) if name == "rich" else channel, system)
    assert rate(it.Converged(), channel, system).mean() > 0.995 * reference
    assert rate(it.pretrained("unfolded"), channel, system).mean() > 0.96 * reference
    assert rate(it.Subspace(), channel, system).mean() < 0.97 * reference  # the aligned start
