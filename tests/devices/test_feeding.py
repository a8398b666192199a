"""What keeps a GPU busy in training, as far as it shows without one."""

import subprocess
import sys
from dataclasses import replace
from functools import partial

import lightning
import pytest
import torch

import irstorch as it
from irstorch.benchmark.counting import count
from irstorch.channels import coupling
from irstorch.training import BeamformingModule, ChannelDataModule
from tests.helpers import ROOT, SMALL, close, close_as_vector, sample


def test_coupling_is_worked_out_once_for_a_system(monkeypatch):
    calls, impedance = [], coupling.dipole_impedance
    monkeypatch.setattr(coupling, "dipole_impedance", lambda *sizes: calls.append(sizes) or impedance(*sizes))
    dipoles, channel = it.DipoleCoupling(loss_ohm=1.25), sample(2)
    first = dipoles(channel, SMALL).ii
    expected = first[0].clone()
    first[0].zero_()  # a user's change must not reach the next batch
    assert torch.equal(dipoles(channel, replace(SMALL, power_dbm=10)).ii[0], expected)
    assert len(calls) == 1
    assert not torch.allclose(dipoles(channel, replace(SMALL, irs_spacing=0.3)).ii[0], expected)
    assert not torch.allclose(it.DipoleCoupling(loss_ohm=9)(channel, SMALL).ii[0], expected)


@pytest.mark.parametrize(
    "options", [{"angle_error_deg": 5}, {"model": it.Geometry()}, {"coupling": it.DipoleCoupling()}]
)
def test_drawing_copies_nothing_from_the_host(options):
    source = it.SyntheticChannels(system=SMALL, **options)
    found = count(partial(source.draw, "train", torch.arange(4, device="meta")))
    assert found.host_copies == found.host_reads == 0


class Unsteady(it.ResidualRefiner):
    """Its design is not finite in the steps ``bad``. A buffer counts its calls."""

    def __init__(self, bad):
        super().__init__()
        self.bad, self.step = bad, -1
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, channel, system):
        self.step += 1
        self.calls += 1
        design = super().forward(channel, system)
        return design._replace(irs=design.irs * (torch.nan if self.step in self.bad else 1))


def trained(bad, steps, fused):
    torch.manual_seed(0)
    model, options = Unsteady(bad), {"logger": False, "enable_checkpointing": False, "limit_val_batches": 0}
    trainer = lightning.Trainer(accelerator="cpu", max_steps=steps, enable_progress_bar=False, **options)
    module = BeamformingModule(model, SMALL, optimizer=partial(torch.optim.Adam, fused=fused))
    trainer.fit(module, ChannelDataModule(it.SyntheticChannels(), 4))
    return model


@pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec)")
def test_a_fused_optimiser_skips_the_same_steps_without_reading_their_flags(capsys):
    plain, fused = (trained({1, 2}, 5, fused) for fused in (False, True))
    assert capsys.readouterr().out.count("step 2: skipped") == 2
    close([plain.calls, fused.calls], [3, 3])
    close_as_vector(*(torch.nn.utils.parameters_to_vector(x.parameters()) for x in (fused, plain)), 1e-4)
    with pytest.raises(ValueError, match="not finite in 50 steps in a row"):
        trained(range(2, 99), 60, fused=True)


def test_the_benchmark_needs_only_torch_and_numpy():
    others = "pandas scipy bs4 hdf5storage h5py hydra omegaconf lightning matplotlib tensorboard triton yaml"
    script = (
        f"import sys; sys.modules.update(dict.fromkeys({others.split()}))\n"
        "from irstorch.cli.benchmark import main; from tools import check_gpu; main()"
    )
    words = ["--device", "cpu", "--models", "expert", "unfolded", "--batch", "2", "--rounds", "1"]
    assert "`unfolded`" in subprocess.check_output(
        [sys.executable, "-c", script, *words], cwd=ROOT, text=True
    )
