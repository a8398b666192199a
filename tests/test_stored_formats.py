"""What users stored must keep opening. The files in data/format_* are never regenerated."""

import gzip
import io
import json
from dataclasses import replace

import numpy as np
import pytest
import torch

import irstorch as it
from irstorch.evaluation import compare
from tests.helpers import DATA, SMALL, close, rate, reference_channels, sample

OLD = DATA / "format_1"
RATES_WITHOUT_SEARCH = {
    "unfolded_v2": [
        [17.865095, 15.003451, 11.540599, 6.330866, 10.959156, 14.810185, 16.368951, 11.606234],
        [17.855867, 14.998644, 11.292028, 6.28408, 10.730521, 14.698862, 16.364733, 11.416564],
    ],
    "multiuser_v1": [[28.641758, 28.321406], [28.621428, 28.112644]],
}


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
    close(
        rate(it.load_model(OLD / f"{name}.ckpt"), channel, SMALL),
        json.loads((OLD / "rates.json").read_text())[name],
        1e-5,
    )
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
        (good | {"irstorch": good["irstorch"] | {"format_version": 3}}, "format version 3"),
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


@pytest.mark.parametrize("name", ["residual", "unfolded"])
def test_the_first_shipped_weights_keep_their_rates(name):
    for power_dbm, expected in json.loads((OLD / "shipped_rates.json").read_text())[name].items():
        close(
            rate(it.pretrained(f"{name}-v1"), reference_channels(), it.System(power_dbm=int(power_dbm))),
            expected,
            1e-5,
        )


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
    close(rate(it.load_model(DATA / f"format_2/{name}.ckpt"), channel, SMALL), expected, 1e-5)


def test_whole_models_that_release_0_2_pickled_keep_their_rates():
    with gzip.open(DATA / "pickles/release_0_2.pt.gz") as stream:
        stored = torch.load(io.BytesIO(stream.read()), weights_only=False)
    group, system = it.load_channels(DATA / "format_2/groups.npz", torch.float64), stored["system"]
    # Under its flat prior, rounding chooses this model's RX beams, so that release's rates differ from one
    # CPU to the next. These are the ones that it gives with a single RX antenna and a single TX chain.
    alone = rate(stored["models"].pop("probes"), group.flat(), replace(system, rx=(1, 1), tx_chains=1))
    close(alone, [5.472687, 1.505399, 0.18401, 0.081288], 1e-5, atol=5e-5)
    for name, model in stored["models"].items():
        close(rate(model, group.flat() if name == "unfolded" else group, system), stored["rates"][name], 1e-4)
    assert all(getattr(it.stages, stage.__name__) is stage for stage in stored["stages"])
    assert stored["loss"](it.ZeroForcing()(group, system), group, system).isfinite()
    assert stored["source"].draw("test", torch.arange(2))[0].samples == 2


def test_the_models_of_release_0_4_keep_their_rates():
    with gzip.open(DATA / "pickles/release_0_4.pt.gz") as stream:
        stored = torch.load(io.BytesIO(stream.read()), weights_only=False)
    group, system, lossy, rates = (stored[key] for key in ("group", "system", "lossy", "rates"))
    for name, model in stored["models"].items():
        close(rate(model, group, lossy if name == "general" else system), rates[name], 1e-5)
    close(rate(it.load_model(DATA / "release_0_4/general.ckpt"), group, lossy), rates["general"], 1e-5)
    assert stored["stage"] is it.stages.design_from_phases
    assert isinstance(stored["phases"], it.stages.Phases)


@pytest.mark.parametrize(("name", "users"), [("unfolded_v2", None), ("multiuser_v1", 4)])
def test_the_weights_without_a_search_keep_their_rates(name, users):
    """The rates are those that these weights gave as ``unfolded`` and ``multiuser``."""
    channel = reference_channels().take(slice(8))
    channel = it.group_users(channel, users) if users else channel
    for bits, expected in zip((None, 2), RATES_WITHOUT_SEARCH[name], strict=True):
        close(rate(it.pretrained(name), channel, replace(SMALL, irs_bits=bits)), expected, 1e-5)


def test_a_state_dict_without_a_search_still_loads():
    earlier, model, group = it.pretrained("multiuser_v1"), it.MultiUserRefiner(), it.group_users(sample(), 2)
    with pytest.warns(it.IrstorchWarning, match="search_steps=0"):
        model.load_state_dict(earlier.state_dict())
    assert torch.equal(rate(model, group, SMALL), rate(earlier, group, SMALL))
    assert model.arguments == earlier.arguments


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


def test_the_sources_surfaces_and_results_that_release_0_5_pickled_still_work():
    with gzip.open(DATA / "pickles/release_0_5.pt.gz") as stream:
        stored = torch.load(io.BytesIO(stream.read()), weights_only=False)
    for name, source in stored["sources"].items():
        found = compare({name: it.NoIRS()}, source.changed(seed=1), stored["system"], 2)
        close(found.rates[name], stored["rates"][name], 1e-4)
    close(rate(it.Expert(), stored["channel"], stored["tabulated"]), stored["rates"]["tabulated"], 1e-6)
    assert stored["comparison"].rows()[0]["outage"] == stored["outage"]


@pytest.mark.parametrize("release", ["release_0_7", "release_0_8"])
def test_designs_of_versions_3_and_4_keep_their_element_gain(release):
    design, system = it.load_designs(DATA / release / "designs.npz")
    channel = it.load_channels(DATA / release / "channels.npz")
    close(
        it.spectral_efficiency(design, channel, system), np.load(DATA / release / "designs.npz")["rate"], 1e-5
    )
