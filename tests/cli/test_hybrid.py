"""Architectures and designs made of parts, from both commands."""

from pathlib import Path

import pytest
import torch
from scipy.io import loadmat

import irstorch as it
from irstorch.evaluation.comparison import compare
from tests.helpers import close, results

OWN = """
import torch
import irstorch
from irstorch import stages


class Offsets(torch.nn.Module):
    def __init__(self, size=0.5):
        super().__init__()
        self.offsets = torch.nn.Parameter(size * torch.randn(16))

    def forward(self, bound):
        return stages.align_irs(bound) * (1j * self.offsets).exp()


class Interleaved(irstorch.Analog):
    def __init__(self, run=1):
        self.run = run

    def connections(self, antennas, chains):
        return torch.arange(antennas)[:, None] // self.run % chains == torch.arange(chains)


def beams(total):
    return stages.sohrabi_yu_beams(total)


def half_step(point, previous, step):
    return stages.Phases(*(x / 2 for x in point.step(point.slopes())))
"""
SMALL = ["system.irs=[4,4]", "system.power_dbm=70", "data.samples=8", "trainer.accelerator=cpu"]
SHORT = [*SMALL, "validation_samples=8", "data.batch_size=8", "trainer.max_steps=3", "output_dir=run"]


@pytest.fixture(autouse=True)
def own_parts(command):
    Path("own_parts.py").write_text(OWN)


def rates(folder):
    return {row["model"]: float(row["rate"]) for row in results(folder)}


def test_steps_are_joined_by_plus_signs(command):
    models = "model=[sdr+pe_altmin,aligned+omp+gmd,gmd,aligned+own_parts.beams,aligned+sohrabi_yu]"
    command(
        "evaluate",
        *SMALL,
        models,
        "save.rates=true",
        "save.designs=true",
        "save.format=mat",
        "output_dir=out",
    )
    found, system = rates("out"), it.System(irs=(4, 4), power_dbm=70)
    expected = compare({"": it.TwoStage("sdr", "pe_altmin")}, it.SyntheticChannels(), system, 8).rates[""]
    close(found["sdr+pe_altmin"], expected.mean(), 1e-5)
    assert found["aligned+omp+gmd"] == found["gmd"]
    assert found["aligned+own_parts.beams"] == found["aligned+sohrabi_yu"]
    close(loadmat("out/saved/rates.mat")["rate_sdr_pe_altmin"].ravel(), expected, 1e-5)
    assert it.load_designs("out/saved/designs_aligned+own_parts.beams.mat")[1] == system


def test_an_architecture_is_named_swept_or_imported(command):
    sweep = [
        "sweep.key=[system.tx_analog,system.rx_analog]",
        "sweep.values=[sub_connected,fully_connected,digital]",
    ]
    command("evaluate", *SMALL, "model=subspace", *sweep, "output_dir=out")
    sub, full, digital = results("out")
    assert float(sub["rate"]) < float(full["rate"]) < float(digital["rate"])
    close(float(digital["rate"]), float(sub["digital_rate"]), 1e-5)
    own = [
        "system.tx_analog=own_parts.Interleaved",
        "system.tx_analog.run=16",
        "system.rx_analog=sub_connected",
    ]
    command("evaluate", *SMALL, "model=subspace", *own, "output_dir=own")
    assert rates("own")["subspace"] == float(sub["rate"])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("model=omp", "IRS+BEAMS as in aligned+omp"),
        ("model=aligned+altmin", "pe_altmin, mo_altmin"),
        ("model=aligned+omp+gmd+gmd", "IRS+BEAMS+BASEBAND"),
        ("model=nowhere.irs+omp", "cannot import nowhere.irs"),
        ("system=sub_connected system.tx_chains=5", "64 antennas do not divide among 5"),
        ("system.tx_analog=hybrid", "fully_connected, sub_connected, digital"),
        ("system.tx_analog=digital system.tx_analog.run=2", "unknown config key system.tx_analog.run"),
        ("metrics.ber=bit_error_rate metrics.ber.qam=8", "qam must be one of"),
    ],
)
def test_a_mistake_ends_in_one_line(refusal, words, message):
    assert message in refusal("evaluate", *SMALL, *words.split())


@pytest.mark.parametrize(
    ("model", "imported"),
    [
        ("model=own_parts.Offsets+sic model.irs.size=1.0", "own_parts.Offsets"),
        ("model=unfolded model.step_rule=own_parts.half_step", "own_parts.half_step"),
    ],
)
@pytest.mark.slow
def test_a_model_with_your_own_part_trains_resumes_and_is_evaluated(command, refusal, model, imported):
    settings, best = [*SHORT, "system=sub_connected", *model.split()], "run/checkpoints/best.ckpt"
    command("train", *settings)
    assert "your own code" in refusal("train", "resume=run/checkpoints/last.ckpt", "trainer.max_steps=4")
    command("train", *settings, "resume=run/checkpoints/last.ckpt", "trainer.max_steps=4")
    assert {row["feasible"] for row in results("run")} == {"true"}
    again = [*SMALL, "system=sub_connected", "model=expert", f"checkpoint={best}", "output_dir=again"]
    assert f"checkpoint_class=[{imported}]" in refusal("evaluate", *again)
    command("evaluate", *again, f"checkpoint_class={imported}")
    close(rates("again")["checkpoint"], rates("run")["learned"], 1e-5)


@pytest.mark.parametrize(
    "arguments", [{"start": "own_parts.Offsets"}, {"hidden": {"_target_": "own_parts.Offsets"}}]
)
def test_initial_weights_cause_no_import(refusal, arguments):
    checkpoint = torch.load(Path(it.__file__).parent / "weights/unfolded.ckpt", weights_only=True)
    checkpoint["irstorch"]["arguments"] |= arguments
    torch.save(checkpoint, "named.ckpt")
    assert "names code to import" in refusal("train", *SHORT, "init=named.ckpt")
