"""What users stored must keep opening. The files in data/format_* are never regenerated."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch

import irstorch as it
from irstorch.models.checkpoints import read_checkpoint
from irstorch.models.migration import migrate_weights
from irstorch.models.sensing.active import SAFEGUARDS
from tests.helpers import DATA, SMALL, close, rate, sample

OLD = DATA / "format_1"


def loses_nothing(path, channel, stored_rates):
    """It has every stored weight that it has a use for, and at least the mean rate of its release."""
    model, stored = it.load_model(path), torch.load(path, weights_only=True)["state_dict"]
    for key, value in stored.items():
        if ".opening." not in key:
            assert torch.equal(model.state_dict()[key.removeprefix("model.")], value)
    assert rate(model, channel, SMALL).mean() > (1 - 1e-6) * np.mean(stored_rates)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("channels", ["paths", "matrices"])
def test_stored_designs_keep_their_rate_on_stored_channels(channels, suffix):
    design, system = it.load_designs(OLD / f"designs.{suffix}")
    assert system == replace(SMALL, subcarriers=2, irs_bits=2)
    channel = it.load_channels(OLD / f"{channels}.{suffix}")
    close(it.spectral_efficiency(design, channel, system), np.load(OLD / "designs.npz")["rate"], 1e-5)


@pytest.mark.parametrize("name", ["residual", "unfolded"])
def test_stored_checkpoints_keep_their_rate_and_resume(name, command):
    channel = it.load_channels(OLD / "paths.npz", torch.float64)
    loses_nothing(OLD / f"{name}.ckpt", channel, json.loads((OLD / "rates.json").read_text())[name])
    command(
        "train",
        f"resume={OLD / name}.ckpt",
        "trainer.max_steps=21",
        "trainer.accelerator=cpu",
        "output_dir=out",
    )
    assert torch.load("out/checkpoints/last.ckpt", weights_only=True)["global_step"] == 21


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_design_round_trip(tmp_path, suffix):
    system = replace(SMALL, streams=1, irs_bits=3, power_dbm=torch.tensor([0.0, 41.5], dtype=torch.float64))
    design = it.NoIRS()(sample(2), system)
    it.save_designs(design, system, tmp_path / f"d.{suffix}")
    loaded, loaded_system = it.load_designs(tmp_path / f"d.{suffix}", torch.float64)
    torch.testing.assert_close(loaded, design, rtol=0, atol=0)
    assert repr(loaded_system) == repr(system)


def test_phases_off_the_grid_get_no_codes(tmp_path):
    with pytest.raises(ValueError, match="not on the system's 1-bit grid"):
        it.save_designs(it.Expert()(sample(), SMALL), replace(SMALL, irs_bits=1), tmp_path / "d.npz")


def test_bad_checkpoints_are_named_and_nothing_in_them_runs(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    good, path = torch.load(OLD / "residual.ckpt", weights_only=True), tmp_path / "bad.ckpt"
    for content, message in (
        (good | {"irstorch": good["irstorch"] | {"format_version": 4}}, "format version 4"),
        (good | {"irstorch": good["irstorch"] | {"model": "os.system"}}, "does not import"),
        (good | {"extra": Trap()}, "plain tensors"),
        (good["state_dict"], "not an irstorch checkpoint"),
    ):
        torch.save(content, path)
        with pytest.raises(ValueError, match=message):
            it.load_model(path)
    assert not (tmp_path / "ran").exists()
    for data in (b"", b"text", (OLD / "residual.ckpt").read_bytes()[:5000]):
        path.write_bytes(data)
        with pytest.raises(ValueError, match="cut short"):
            it.load_model(path)
    with pytest.raises(ValueError, match="residual, unfolded"):
        it.pretrained("expert")


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_stored_group_designs_keep_their_rate(suffix):
    design, system = it.load_designs(DATA / "format_2" / f"group_designs.{suffix}")
    group = it.load_channels(DATA / "format_2" / f"groups.{suffix}")
    close(
        it.spectral_efficiency(design, group, system),
        np.load(DATA / "format_2/group_designs.npz")["rate"],
        1e-5,
    )


@pytest.mark.parametrize("name", ["residual", "unfolded", "multiuser", "active"])
def test_checkpoints_of_format_2_keep_their_rate(name):
    channel = it.load_channels(DATA / "format_2/groups.npz", torch.float64)
    channel = channel if name == "multiuser" else channel.flat()
    expected = json.loads((DATA / "format_2/rates.json").read_text())[name]
    loses_nothing(DATA / f"format_2/{name}.ckpt", channel, expected)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_channels_and_designs_of_version_2_keep_their_rates(suffix):
    folder = DATA / "release_0_4"
    design, system = it.load_designs(folder / f"designs.{suffix}")
    rates = it.user_rates(design, it.load_channels(folder / f"groups.{suffix}"), system)
    expected = json.loads((folder / "rates.json").read_text())["user_rates"]
    torch.testing.assert_close(rates, torch.tensor(expected), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("form", ["hex", "bits", "states"])
def test_pattern_files_of_version_1_open(form):
    board = it.System((1, 1), (1, 1), (4, 3), 1, 1, 1, irs_bits=2)
    irs = it.load_patterns(DATA / "release_0_4" / f"patterns_{form}.csv", board).irs
    close(irs, it.stages.irs_from_phases(torch.arange(24.0).view(2, 12) ** 2, board), 1e-6)


@pytest.mark.parametrize("release", ["release_0_7", "release_0_8"])
def test_designs_of_versions_3_and_4_keep_their_element_gain(release):
    design, system = it.load_designs(DATA / release / "designs.npz")
    channel = it.load_channels(DATA / release / "channels.npz")
    close(
        it.spectral_efficiency(design, channel, system), np.load(DATA / release / "designs.npz")["rate"], 1e-5
    )


@pytest.mark.parametrize("name", ["format_1/unfolded", "format_1/residual"])
def test_each_parameter_keeps_its_own_moments_in_the_optimiser(name):
    path = DATA / f"{name}.ckpt"
    before, after, model = torch.load(path, weights_only=True), read_checkpoint(path), it.load_model(path)
    migrate_weights(after, model)
    moments = after["optimizer_states"][0]["state"]
    stored = [x["exp_avg"] for x in before["optimizer_states"][0]["state"].values()]
    assert all(map(torch.equal, stored, (x["exp_avg"] for x in moments.values())))
    assert len(moments) == len(stored) < len(list(model.parameters()))
    for position, (key, parameter) in enumerate(model.named_parameters("model")):
        if position in moments:
            assert key in before["state_dict"]
            assert moments[position]["exp_avg"].shape == parameter.shape


def test_an_unwary_model_keeps_its_safeguards_off_and_an_old_algorithm_gives_way():
    assert not any(getattr(it.pretrained("active_two_hop"), name) for name in SAFEGUARDS)
    assert all(getattr(it.pretrained("active"), name) for name in SAFEGUARDS)
    assert "damped" not in it.load_model(DATA / "release_0_4/general.ckpt").arguments
    assert it.load_model(OLD / "unfolded.ckpt").arguments["scout_steps"] == 10


def test_a_checkpoint_of_format_3_keeps_its_tuning_and_its_rate():
    model = it.load_model(DATA / "release_0_8/multiuser.ckpt")
    assert model.tuning == it.SearchTuning(few_users=2)
    group = it.load_channels(DATA / "format_2/groups.npz", torch.float64)
    close(rate(model, group, SMALL), np.load(DATA / "release_0_8/multiuser_rates.npy"), 1e-5)
