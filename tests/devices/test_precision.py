"""Each use of double precision in a float32 call, on an input where single precision fails."""

from dataclasses import replace

import pytest
import torch

import irstorch as it
from irstorch import layers, stages
from irstorch.evaluation.comparison import evaluating
from irstorch.numerics import linalg
from irstorch.physics.rate import rates_amid_interference
from irstorch.stages.baseband.water_filling import to_budget, water_fill_modes
from tests.helpers import SMALL, sample


def normal(dtype, *shape):
    values = torch.randn(*shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(len(shape)))
    return values.to(dtype)


def close_pair(dtype, apart):
    """Beams of which the last two nearly coincide."""
    beams = normal(torch.complex64, 32, 16, 3) / 4
    return torch.cat([beams[..., :2], beams[..., 1:2] + apart * beams[..., 2:]], 2).to(dtype)


def weak_modes(dtype):
    """Streams 70 dB apart. The Gram matrix squares that."""
    left, _, right = torch.linalg.svd(normal(torch.complex64, 32, 4, 4))
    effective = ((left * torch.tensor([1e4, 30, 10, 3])) @ right).to(dtype)
    send, receive = water_fill_modes(effective, 4)
    return (receive.mH @ effective @ send).diagonal(dim1=1, dim2=2).abs()


def idle_outputs(dtype):
    return 1 + linalg.orthonormalized(close_pair(dtype, 1e-3)).norm(dim=1)


def whitened_beams(dtype):
    return linalg.whitener(close_pair(dtype, 2e-3)).abs().amax((1, 2))


def power_of_cancelling_beams(dtype):
    send = torch.tensor([0, 1e3, -1e3], dtype=dtype).expand(32, 2, 3)[..., None]
    return to_budget(torch.ones(32), close_pair(dtype, 1e-3), send)[:, 0, 1, 0].abs()


def faint_combiner(dtype):
    channel = sample(dtype=torch.float32)
    design = it.Expert()(channel, SMALL)
    design = design._replace(baseband_combiner=1e-25 * design.baseband_combiner)
    return it.spectral_efficiency(design, channel.to(dtype.to_real()), SMALL)


def user_under_strong_interference(dtype):
    signal = normal(dtype, 32, 2, 1, 1, 2) * torch.tensor([[1.0, 1e3], [1.0, 1e3]])[:, None, None]
    return rates_amid_interference(signal)[:, 0]


def paths_that_nearly_coincide(dtype):
    bound = it.bind(sample(16, dtype=torch.float32, angle_range=0.1).to(dtype.to_real()), it.System())
    return stages.reflect_aligned(bound).mode_gains(4)


def zero_forcing_of_close_users(dtype):
    channel, logits = 3e3 * close_pair(dtype, 1e-3).mT[:, None], torch.zeros(32, 3, dtype=dtype.to_real())
    return (channel @ layers.zero_forcing_head(channel, logits, logits)).abs().diagonal(dim1=2, dim2=3)


def multi_user_baseband_at_a_high_snr(dtype):
    groups = it.group_users(sample(48, dtype=torch.float32).to(dtype.to_real()), 3)
    system = replace(SMALL, power_dbm=110)
    return it.ZeroForcing().rate(groups, system)


CASES = [
    *(weak_modes, idle_outputs, whitened_beams, power_of_cancelling_beams, faint_combiner),
    *(user_under_strong_interference, paths_that_nearly_coincide, zero_forcing_of_close_users),
    multi_user_baseband_at_a_high_snr,
]


@pytest.mark.parametrize("case", CASES)
def test_single_precision_fails_where_double_is_kept(case, monkeypatch):
    def error():
        return (case(torch.complex64) / exact - 1).abs().nan_to_num(1).max()

    with it.backend("torch"):
        exact = case(torch.complex128)
        mixed = error()
        monkeypatch.setattr(linalg, "WIDE", torch.complex64)
        single = error()
    print(case.__name__, mixed, single)
    assert mixed < 0.002
    assert single > 0.02


def test_a_call_leaves_the_tf32_settings_to_follow_their_parent():
    try:
        torch.backends.fp32_precision = "tf32"
        it.Expert()(sample(), it.System())
        assert torch.backends.cuda.matmul.fp32_precision == "tf32"
        torch.backends.fp32_precision = "ieee"
        assert torch.backends.cuda.matmul.fp32_precision == "ieee"
    finally:
        torch.backends.fp32_precision = "none"


def test_a_comparison_puts_every_module_back_on_its_device(monkeypatch):
    model, moves = it.ResidualRefiner(), []
    monkeypatch.setattr(torch.nn.Module, "to", lambda self, device: moves.append((self, device)) or self)
    with evaluating([model], torch.device("cuda")):
        assert moves == [(model, torch.device("cuda"))]
    owners = [module for module in model.modules() if list(module.parameters(recurse=False))]
    assert [module for module, device in moves if device == torch.device("cpu")] == owners
