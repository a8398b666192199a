"""The models' contract on a GPU, and what training and evaluation ask of it. ``make test-gpu`` runs these."""

from contextlib import contextmanager
from dataclasses import replace

import pytest
import torch

import irstorch as it
from irstorch.models.registry import ENTRIES, MODELS
from irstorch.physics.propagation.channel import concatenate, map_tensors, tensors_of
from tests.helpers import SMALL, build, close, close_as_vector, rate, sample, with_gradients
from tests.models.test_contract import AWKWARD, OFDM, SYSTEMS, check_design

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")


def on_cpu(batch):
    return map_tensors(batch, lambda x: x.detach().cpu())


@contextmanager
def never_waiting():
    torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode("default")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("system", ["narrowband", "ofdm", "few_bit", "one_antenna"])
@pytest.mark.parametrize("name", MODELS)
def test_a_design_is_feasible_and_has_the_rate_of_the_cpus(name, system, dtype):
    channel, system = sample(5, dtype=dtype, paths=(5, 3, 4)), SYSTEMS[system]
    with torch.inference_mode():
        design = build(name).cuda()(channel.to("cuda"), system)
        rates = it.spectral_efficiency(design, channel.to("cuda"), system).cpu()
    assert all(part.is_cuda and part.dtype == dtype.to_complex() for part in design)
    close(rates, check_design(name, on_cpu(design), channel, system), 1e-4)
    close(rates, rate(build(name), channel, system), 1e-4 if dtype == torch.float64 else 1e-2)


@pytest.mark.parametrize("name", ["robust", "sample_average"])
def test_a_design_for_errors_has_the_rate_of_the_cpus(name):
    model, channel = build(name).with_errors(10, 0.2), sample(8)
    expected = rate(model, channel, SMALL)
    close(rate(model.cuda(), channel.to("cuda"), SMALL).cpu(), expected, 1e-4)


@pytest.mark.parametrize("name", MODELS)
def test_awkward_channels_give_finite_rates_and_gradients(name):
    cases = ["no_direct_link", "no_reflection", "all_zero", "identical_angles"]
    given = concatenate([AWKWARD[case](sample(2, dtype=torch.float32)) for case in cases])
    (channel, leaves), model = with_gradients(given.to("cuda")), build(name).cuda()
    design = model(channel, OFDM)
    check_design(name, on_cpu(design), given, OFDM)
    it.spectral_efficiency(design, channel, OFDM).sum().backward()
    assert channel.ti.gain.grad is not None
    assert all(x.grad.isfinite().all() for x in (*leaves, *model.parameters()) if x.grad is not None)


@pytest.mark.parametrize("name", [name for name in MODELS if ENTRIES[name].groups])
def test_groups_have_the_rate_of_the_cpus(name):
    group = it.group_users(sample(6), 2)
    system = replace(SMALL, rx=(1, 1), rx_chains=1, streams=1)
    close(rate(build(name).cuda(), group.to("cuda"), system).cpu(), rate(build(name), group, system), 1e-4)


SOURCES = {
    "paper": {"angle_error_deg": 5},
    "geometry": {"model": it.Geometry(speed_mps=3), "users": 2, "frames": 3},
    "rician": {"model": it.Rician(), "nmse": 0.1},
    "dipoles": {"coupling": it.DipoleCoupling()},
}


@pytest.mark.parametrize("options", SOURCES.values(), ids=SOURCES)
def test_channels_are_drawn_on_the_device(options):
    source, index = it.SyntheticChannels(system=SMALL, **options), torch.arange(4, device="cuda")
    source.draw("train", index)
    with never_waiting():
        mine = source.draw("train", index)[1]
    theirs = source.draw("train", index.cpu())[1]
    for own, other in zip(*(tensors_of(getattr(x, "channel", x)) for x in (mine, theirs)), strict=True):
        close_as_vector(own.cpu(), other, 1e-5)


@pytest.mark.parametrize("subcarriers", [1, 4])
@pytest.mark.parametrize("name", ["expert", "unfolded", "converged"])
def test_a_model_never_waits_for_the_device(name, subcarriers):
    pytest.importorskip("triton")
    model = (it.pretrained(name) if name == "unfolded" else MODELS[name]()).cuda()
    channel, system = sample(dtype=torch.float32).to("cuda"), it.System(subcarriers=subcarriers)
    first = rate(model, channel, system)
    with never_waiting():
        second = rate(model, channel, system)
    close(second, first, 1e-4)


def test_training_waits_only_in_the_steps_that_it_logs():
    pytest.importorskip("triton")
    lightning = pytest.importorskip("lightning")
    from irstorch.training import BeamformingModule, ChannelDataModule

    class Strict(lightning.Callback):
        def on_train_batch_start(self, trainer, *_):
            torch.cuda.set_sync_debug_mode("error" if 2 <= trainer.global_step < 5 else "default")

    model = it.UnfoldedRefiner()
    before = [parameter.clone() for parameter in model.parameters()]
    options = {
        "logger": False,
        "enable_checkpointing": False,
        "limit_val_batches": 0,
        "gradient_clip_val": 0.3,
    }
    trainer = lightning.Trainer(accelerator="cuda", devices=1, max_steps=6, callbacks=[Strict()], **options)
    try:
        trainer.fit(BeamformingModule(model, SMALL), ChannelDataModule(it.SyntheticChannels(), 8, (30, 65)))
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert not all(map(torch.equal, before, model.cpu().parameters()))
