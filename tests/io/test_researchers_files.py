"""Files in the layouts that research code uses."""

import json
import warnings
from dataclasses import replace

import h5py
import numpy as np
import pytest
import torch
from scipy.io import savemat

import irstorch as it
from tests.helpers import DATA, SMALL, sample
from tests.io.test_files import WRITERS, arrays_of, matrices, save_v73

CASES = DATA / "cases"
EXPECTED = json.loads((CASES / "expected.json").read_text())
SINGLE = it.System(tx=(5, 1), rx=(1, 1), irs=(3, 3), rx_chains=1, streams=1)
pytestmark = pytest.mark.filterwarnings("error::irstorch.IrstorchWarning")


@pytest.fixture(params=["npz", "v7.mat", "v73.mat"])
def write(request, tmp_path):
    def save(arrays):
        WRITERS[request.param](tmp_path / f"f.{request.param}", arrays)
        return tmp_path / f"f.{request.param}"

    return save


def same(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=1e-6, atol=1e-15)


def load(path, system, **options):
    return it.load_channels(path, torch.float64, system=system, **options)


def fading(count=7, system=SMALL):
    return it.Rician().sample(count, system, torch.Generator().manual_seed(0), dtype=torch.float64)


@pytest.mark.parametrize("name", EXPECTED)
def test_each_case_gives_what_it_must(name):
    case = EXPECTED[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        channel = load(CASES / name, it.System(**case["system"]), **case["options"])
    said = " ".join(str(warning.message) for warning in caught)
    expected = case.get("warns", "blocked" if name.startswith("no_direct") else None)
    assert expected in said if expected else not said
    if "same_as" in case:
        clean = np.load(CASES / case["same_as"])
        loaded = matrices(channel, "nrc") if "H_ti" in clean else arrays_of(channel)
        for key in clean:
            np.testing.assert_allclose(loaded[key], clean[key], rtol=1e-9, atol=1e-15)


def test_unknown_names_are_listed_with_the_setting_that_loads_them(write):
    dense = fading()
    tr, ti, ir = matrices(dense, "rcn").values()
    path = write({"Hd": tr, "G": ti, "F": ir, "snr": np.arange(9.0)})
    with pytest.raises(ValueError, match=r"Hd \[6, 12, 7\].*data.names=\{H_tr:Hd,H_ti:G,H_ir:F\}") as error:
        load(path, SMALL)
    assert "snr [" in str(error.value)
    same(load(path, SMALL, names={"H_tr": "Hd", "H_ti": "G", "H_ir": "F"}), dense)
    with pytest.raises(ValueError, match=r"several ways.*H_tr:Hd,.*H_tr:Hd2,"):
        load(write({"Hd": tr, "Hd2": tr, "G": ti, "F": ir}), SMALL)
    path = write({"G": ti, "F": ir.conj().swapaxes(0, 1)})
    with pytest.raises(ValueError, match=r"H_tr:null,H_ti:G,H_ir:F.*H_ir:mrn.*never tell a conjugate"):
        load(path, SMALL)
    same(load(path, SMALL, names={"H_tr": None, "H_ti": "G", "H_ir": "F"}, hermitian=["H_ir"]).ir, dense.ir)


def test_an_array_that_could_be_the_direct_link_is_ambiguous(write):
    arrays = matrices(fading(), "nrc")
    path = write({"D": arrays.pop("H_tr"), **arrays})
    with pytest.raises(ValueError, match=r"D \[7, 6, 12\] could be that link, which is ambiguous"):
        load(path, SMALL)
    assert not load(path, SMALL, names={"H_tr": None}).tr.any()
    paths = {k: v for k, v in arrays_of(sample()).items() if not k.startswith("tr")}
    with pytest.warns(it.IrstorchWarning, match="blocked"):
        assert not load(write(paths), SMALL).tr.gain.any()
    with pytest.raises(ValueError, match="ambiguous"):
        load(write(paths | {"direct": paths["ti_gain"]}), SMALL)


@pytest.mark.parametrize("at", [0, 1, -1])
def test_real_and_imaginary_parts_on_any_usual_axis(write, at):
    dense = fading()
    parts = {k: np.stack([v.real, v.imag], at) for k, v in matrices(dense, "nrc").items()}
    same(load(write(parts), SMALL), dense)
    if at:
        with pytest.warns(it.IrstorchWarning, match="real and imaginary"):
            load(write(parts), None)


def test_path_files_take_own_names_spare_axes_and_split_gains(write):
    channel = sample(3, paths=(5, 4, 6))
    arrays = {k: v[:, None] for k, v in arrays_of(channel).items()}
    gain = arrays.pop("ir_gain")
    same(
        load(write(arrays | {"g": np.stack([gain.real, gain.imag], -1)}), SMALL, names={"ir_gain": "g"}),
        channel,
    )


def test_columns_that_may_be_conjugated_are_not_taken_in_silence(write):
    dense = fading(system=SINGLE)
    arrays = matrices(dense, "rcn", ti_once=True)
    path = write({k: v if k == "H_ti" else v[0] for k, v in arrays.items()})
    with pytest.warns(it.IrstorchWarning, match="hermitian"):
        same(load(path, SINGLE).ir, dense.ir)
    same(load(path, SINGLE, axes="cn").ir, dense.ir)
    same(load(path, SINGLE, hermitian=["H_ir", "H_tr"]).ir, dense.ir.conj())


def test_zeniths_are_needed_by_planar_arrays_and_trusted_in_our_own_files(tmp_path):
    with pytest.raises(ValueError, match=r"aod_zen is missing.*one row"):
        load(CASES / "linear_arrays.npz", it.System())
    with pytest.warns(it.IrstorchWarning, match="past 90 degrees"):
        load(CASES / "clean_paths.npz", None, elevation=True)
    channel = sample()
    channel = channel._replace(ti=channel.ti._replace(aoa_zen=-channel.ti.aoa_zen))
    it.save_channels(channel, tmp_path / "ours.npz")
    same(load(tmp_path / "ours.npz", SMALL), channel)


def test_v73_structs_open_and_its_strings_are_not_numbers(tmp_path):
    path, dense = tmp_path / "f.mat", fading()
    save_v73(path, {f"chan/{k}": v for k, v in matrices(dense, "rcn").items()})
    with h5py.File(path, "r+") as file:
        file["H_ti"] = np.array([[0xDD000000, 2, 1, 1, 1, 1]], np.uint32)
        file["H_ti"].attrs.update(MATLAB_class=np.bytes_("string"), MATLAB_object_decode=3)
    names = {name: f"chan.{name}" for name in ("H_tr", "H_ti", "H_ir")}
    same(load(path, SMALL, names=names), dense)
    with pytest.raises(ValueError, match=r"shapes disagree.*H_ti \[1, 6\]"):
        load(path, SMALL, names=names | {"H_ti": "H_ti"})


def test_nested_structs(tmp_path):
    dense = fading()
    savemat(tmp_path / "f.mat", {"a": {"note": "x", "b": matrices(dense, "rcn")}}, do_compression=True)
    with pytest.raises(ValueError, match=r"H_ti:a\.b\.H_ti"):
        load(tmp_path / "f.mat", SMALL)
    same(load(tmp_path / "f.mat", SMALL, names={k: f"a.b.{k}" for k in ("H_tr", "H_ti", "H_ir")}), dense)


@pytest.mark.parametrize(
    ("system", "order", "ti_order"),
    [
        (SMALL, "nurc", "nrc"),
        (SMALL, "rcun", "rcn"),
        (SINGLE, "nuc", "nrc"),
        (SINGLE, "ucn", "rcn"),
        (replace(SMALL, subcarriers=2), "nukrc", "nkrc"),
    ],
)
def test_a_users_axis_gives_groups(write, system, order, ti_order):
    group = it.group_users(fading(28, system), 4, [1, 2, 3, 4])
    arrays = {"weights": np.arange(1.0, 5)}
    for link, matrix in group.links._asdict().items():
        own = ti_order if link == "ti" else order
        kept = matrix.numpy()[tuple(slice(None) if axis in own else 0 for axis in "nukrc")]
        arrays[f"H_{link}"] = np.einsum(f"{''.join(a for a in 'nukrc' if a in own)}->{own}", kept)
    with pytest.warns(it.IrstorchWarning, match="length 4 is taken for users"):
        same(it.load_channels(write(arrays), torch.float64, system=system), group)
    arrays["omega"] = arrays.pop("weights")[:, None].repeat(7, 1)
    same(load(write(arrays), system, users=4, names={"weights": "omega"}), group)
    with pytest.warns(it.IrstorchWarning, match="groups of 4 users, and users=2 keeps the first 2"):
        same(load(write(arrays), system, users=2).user(1), group.user(1))
    with pytest.raises(ValueError, match="groups have 4 users"):
        load(write(arrays), system, users=5)


def test_one_matrix_with_a_row_for_each_user(write):
    group = it.group_users(fading(4, SINGLE), 4)
    flat = group.flat()
    path = write(
        {"H_tr": flat.tr[:, 0, 0].numpy(), "H_ti": flat.ti[0, 0].numpy(), "H_ir": flat.ir[:, 0, 0].numpy()}
    )
    same(load(path, SINGLE, users=4), group)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("users", [1, 3])
def test_groups_of_paths_load_and_round_trip(tmp_path, suffix, users):
    group = it.group_users(sample(6), users, torch.rand(6 // users, users))
    it.save_channels(group, tmp_path / f"g.{suffix}")
    same(load(tmp_path / f"g.{suffix}", SMALL), group)
    if users > 1:
        np.savez(
            tmp_path / "own.npz",
            **{k: v[:, 0] if k[:2] == "ti" else v for k, v in arrays_of(group.links).items()},
        )
        same(load(tmp_path / "own.npz", SMALL).links, group.links)


def test_subcarriers_are_not_taken_for_users(write):
    matrices = fading(5, replace(SINGLE, subcarriers=8))
    path = write({f"H_{link}": matrix.numpy() for link, matrix in matrices._asdict().items()})
    with pytest.raises(ValueError, match=r"set system\.subcarriers=8"):
        load(path, SINGLE)
