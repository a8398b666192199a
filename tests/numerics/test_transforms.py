"""``torch.func`` against plain autograd, and the limits of accelerators."""

from dataclasses import replace

import pytest
import torch
from torch import func

import irstorch as it
from irstorch import stages
from irstorch.evaluation.comparison import compare
from irstorch.numerics import linalg
from irstorch.physics.propagation.channel import map_tensors
from tests.helpers import SMALL, build, close, close_as_vector, rate, sample

FEW_BIT = replace(SMALL, irs_bits=2, analog_bits=2)


def through(stage, channel, system):
    def rates(phases):
        bound = it.bind(channel, system)
        total = bound.reflect(stages.irs_from_phases(phases, system))
        if stage == "digital":
            return it.digital_rate(total.irs, channel, system).sum()
        beams = stages.subspace_beams(total) if stage == "whitened_design" else stages.select_beams(total)
        return it.spectral_efficiency(getattr(stages, stage)(total, *beams), channel, system).sum()

    return rates


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "system", [SMALL, FEW_BIT, replace(SMALL, subcarriers=2)], ids=["plain", "few_bit", "ofdm"]
)
@pytest.mark.parametrize("stage", ["water_filled_design", "whitened_design", "digital"])
def test_stages(stage, system, dtype):
    score, tolerance = (
        through(stage, sample(2, dtype=dtype), system),
        1e-8 if dtype == torch.float64 else 2e-3,
    )
    stack = torch.randn(3, 2, system.irs_elements, dtype=dtype, requires_grad=True)
    (plain,) = torch.autograd.grad(sum(map(score, stack)), stack)
    assert plain.norm() > 0
    # Under vmap no kernel runs, so the smallest entries of the gradient round differently.
    close_as_vector(torch.autograd.grad(func.vmap(score)(stack).sum(), stack)[0], plain, tolerance / 20)
    close_as_vector(func.vmap(func.grad(score))(stack.detach()), plain, tolerance / 20)
    close(func.jvp(score, (stack[0].detach(),), (plain[0],))[1], plain[0].square().sum(), tolerance)


@pytest.mark.parametrize("name", ["residual", "unfolded", "multiuser"])
def test_per_sample_gradients_of_learned_models(name):
    model, channel = build(name).double(), sample(4)
    channel = it.group_users(channel, 2) if name == "multiuser" else channel
    weights = {key: value.detach() for key, value in model.named_parameters()}

    def score(weights, one):
        one = map_tensors(one, lambda x: x[None])
        return it.spectral_efficiency(func.functional_call(model, weights, (one, SMALL)), one, SMALL)[0]

    model.rate(channel, SMALL).sum().backward()
    each = func.vmap(func.grad(score), (None, 0))(weights, channel)
    plain = torch.cat([p.grad.flatten() for p in model.parameters()])
    close(torch.cat([each[key].sum(0).flatten() for key in weights]), plain, 1e-6)
    first, direction = map_tensors(channel, lambda x: x[0]), {key: value[0] for key, value in each.items()}
    slope = func.jvp(lambda w: score(w, first), (weights,), (direction,))[1]
    close(slope, sum(x.square().sum() for x in direction.values()), 1e-6)


def test_eigensolvers_get_a_limited_batch(monkeypatch):
    channel, system, sizes = sample(7), replace(SMALL, subcarriers=3), []
    whole = [rate(build(name), channel, system) for name in ("unfolded", "gmd")]
    monkeypatch.setattr(linalg, "SOLVER_BATCH", 4)
    for name in ("eigh", "eigvalsh", "svd"):

        def counted(matrices, *, solver=getattr(torch.linalg, name), **options):  # noqa: B008
            sizes.append(matrices.shape[:-2].numel())
            return solver(matrices, **options)

        monkeypatch.setattr(torch.linalg, name, counted)
    close(
        torch.stack([rate(build(name), channel, system) for name in ("unfolded", "gmd")]), torch.stack(whole)
    )
    it.digital_rate(it.Expert()(channel, system).irs, channel, system)
    assert max(sizes) == 4


def test_a_users_low_precision_is_suspended_and_restored():
    class Spy(it.Subspace):
        def design(self, bound):
            seen.append(torch.get_float32_matmul_precision())
            return super().design(bound)

    seen, source = [], it.SyntheticChannels(it.Rician())
    system = replace(SMALL, snr_db=0)
    exact = compare({"spy": Spy()}, source, system, 8).rates["spy"]
    torch.set_float32_matmul_precision("medium")
    try:
        Spy()(sample(), SMALL)
        assert (compare({"spy": Spy()}, source, system, 8).rates["spy"] == exact).all()
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert set(seen) == {"highest"}
