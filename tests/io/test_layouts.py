"""Files whose shapes alone would mislead: stated layouts, hints, folders, cells and cascades."""

import itertools
import json
import random
import re
import shlex
import warnings
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from scipy.io import savemat

import irstorch as it
from tests.helpers import DATA, SMALL, close, results, sample
from tests.io.test_files import arrays_of, save_v73

CASES = DATA / "layouts"
EXPECTED = json.loads((CASES / "expected.json").read_text())
SINGLE = it.System((4, 1), (1, 1), (12, 1), 4, 1, 1, snr_db=-10)
FULL = {"H_tr": "nukrt", "H_ti": "nukmt", "H_ir": "nukrm"}
pytestmark = pytest.mark.filterwarnings("error::irstorch.IrstorchWarning")


def groups(system, samples, users):
    channel = it.Rician().sample(
        samples * users, system, torch.Generator().manual_seed(0), dtype=torch.float64
    )
    return it.group_users(channel, users)


def stored(group, layouts):
    """The arrays in these layouts; of an axis that is left out, the first entry."""
    arrays = {}
    for (name, full), matrix in zip(FULL.items(), group.links, strict=True):
        kept = matrix.numpy()[tuple(slice(None) if axis in layouts[name] else 0 for axis in full)]
        arrays[name] = np.einsum(f"{''.join(a for a in full if a in layouts[name])}->{layouts[name]}", kept)
    return arrays


def physics(channel):
    """The direct link and the cascade, which are all that a passive surface can tell."""
    tr, ti, ir = channel.flat() if isinstance(channel, it.MultiUserChannel) else channel
    return torch.cat([tr.flatten(1), torch.einsum("nkrm,nkmt->nkmrt", ir, ti).flatten(1)], 1)


def equal(actual, expected):
    actual, expected = physics(actual), physics(expected)
    return actual.shape == expected.shape and torch.allclose(actual, expected, atol=1e-5)


def load(path, system=SINGLE, **options):
    return it.load_channels(path, torch.float64, system=system, **options)


def attempt(path, system, **options):
    """The channel, if any, and all that was said."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return load(path, system, **options), " ".join(str(warning.message) for warning in caught)
        except ValueError as error:
            return None, str(error)


def offered(message):
    """The Python settings in a hint."""
    found = re.findall(r'((?:names=\{"[^}]*\}, )?layout=\{"[^}]*\}) \(', message)
    return [eval(f"dict({setting})") for setting in found]


@pytest.mark.parametrize("name", EXPECTED)
def test_each_case_gives_what_it_must(name):
    case = EXPECTED[name]
    channel, said = attempt(CASES / name, it.System(**case["system"]), **case["options"])
    if "says" in case:
        assert case["says"] in said.replace(str(CASES / name), "")
        return
    tr, ti, ir = (torch.from_numpy(x).cdouble() for x in np.load(CASES / case["same_as"]).values())
    twin = it.DenseChannel(
        tr[:, :, None, None], ti[:, None, None].expand(-1, tr.shape[1], 1, -1, -1), ir[:, :, None, None]
    )
    assert (said, channel.users) == ("", tr.shape[1])
    assert equal(channel, it.DenseChannel(*(x.flatten(0, 1) for x in twin)))


@pytest.mark.parametrize("seed", range(60))
def test_any_order_loads_by_its_layout_and_is_among_the_hints(tmp_path, seed):
    """Sizes are drawn from few values, so that they often coincide."""
    chance = random.Random(seed)
    samples, users, antennas, elements = (chance.choice((2, 3, 4)) for _ in range(4))
    system = it.System(
        (antennas, 1), (chance.choice((1, 1, 3)), 1), (elements * 2, 1), 1, 1, 1, chance.choice((1, 1, 5))
    )
    group = groups(system, samples, users)
    layouts = {}
    for (name, full), matrix in zip(FULL.items(), group.links, strict=True):
        long = [
            a for a, size in zip(full, matrix.shape, strict=True) if size > 1 and (name, a) != ("H_ti", "u")
        ]
        layouts[name] = "".join(chance.sample(long, len(long)))
    names = dict(zip(FULL, chance.sample("ABC", 3), strict=True))
    arrays = {names[name]: array for name, array in stored(group, layouts).items()}
    np.savez(tmp_path / "f.npz", **arrays | {names["H_ir"]: arrays[names["H_ir"]].conj()})
    assert equal(load(tmp_path / "f.npz", system, names=names, layout=layouts, conjugate=["H_ir"]), group)
    _, said = attempt(tmp_path / "f.npz", system, users=users)
    assert "conjugate" in said
    settings = offered(said)
    assert ("one way only" in said) == (len(settings) == 1)
    assert {"names": names, "layout": layouts} in settings or "and others" in said
    assert all(load(tmp_path / "f.npz", system, **setting).users == users for setting in settings)


@pytest.mark.parametrize("once", [False, True])
@pytest.mark.parametrize(("samples", "users"), [(12, 3), (3, 12), (3, 3), (6, 2), (12, 4)])
@pytest.mark.parametrize("with_system", [False, True])
def test_no_order_of_samples_and_users_is_misread_in_silence(tmp_path, samples, users, once, with_system):
    system = replace(SINGLE, tx=(5, 1), irs=(7, 1))
    group = groups(system, samples, users)
    if once:
        group = group._replace(links=group.links._replace(ti=group.links.ti[:1].expand_as(group.links.ti)))
    for order in map("".join, itertools.permutations("nuc")):
        ti = "mt" if once else order.replace("u", "").replace("c", "mt")
        layouts = {"H_tr": order.replace("c", "t"), "H_ti": ti, "H_ir": order.replace("c", "m")}
        np.savez(tmp_path / "f.npz", **stored(group, layouts))
        channel, said = attempt(tmp_path / "f.npz", system if with_system else None, users=users)
        assert said or equal(channel, group), order
        if order == "unc" and samples != users and with_system:
            assert equal(channel, group)


def test_a_layout_for_one_array_leaves_the_others_to_the_usual_orders(tmp_path):
    group = groups(SMALL, 7, 1)
    np.savez(tmp_path / "f.npz", **stored(group, {"H_tr": "nrt", "H_ti": "nmt", "H_ir": "nmr"}))
    with pytest.raises(ValueError, match=r'one way only: layout=.*"H_ir": "nmr"') as error:
        load(tmp_path / "f.npz", SMALL)
    assert "hermitian" not in str(error.value)
    assert equal(load(tmp_path / "f.npz", SMALL, layout={"H_ir": "nmr"}), group)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layout": {"H_tr": "num"}}, "each letter of nukrtz"),
        ({"layout": {"H_tr": "ntu"}}, "Nt=4.*H_tr does not have the layout ntu"),
        ({"layout": {"H_tr": "nt"}}, "does not have the layout nt"),
        ({"layout": "nut"}, "layout must give each array's axes"),
        ({"layout": {"H_cascade": "nmt"}}, "no such array is read"),
        ({"conjugate": ["tr_gain"]}, "no such array is read"),
        ({"layout": {"H_tr": "nut"}, "hermitian": ["H_tr"]}, "leave it out there"),
        ({"names": {"H_tr": "H_tr[7]"}}, "has no part"),
        ({"names": {"H_tr": "H_tr[__import__('os')]"}}, "only integers and slices"),
    ],
)
def test_bad_statements_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        load(CASES / "clean.npz", users=3, **options)


def test_four_angles_in_one_array_and_a_conjugated_gain(tmp_path):
    channel = sample(3)
    arrays, angles = arrays_of(channel), ("aod_az", "aod_zen", "aoa_az", "aoa_zen")
    joined = np.stack([arrays.pop(f"ti_{angle}") for angle in angles], 2)
    savemat(tmp_path / "f.mat", arrays | {"angles": joined, "ir_gain": arrays["ir_gain"].conj()})
    names = {f"ti_{angle}": f"angles[:, :, {n}]" for n, angle in enumerate(angles)}
    torch.testing.assert_close(load(tmp_path / "f.mat", SMALL, names=names, conjugate=["ir_gain"]), channel)


def cells(parts):
    array = np.empty((1, len(parts)), object)
    array[0] = list(parts)
    return array


def test_cells_of_paths_count_samples(tmp_path):
    channel = sample(3, paths=5)
    savemat(tmp_path / "f.mat", {name: cells(rows) for name, rows in arrays_of(channel).items()})
    torch.testing.assert_close(load(tmp_path / "f.mat", SMALL), channel)


def test_cells_of_version_73_load_and_ragged_ones_are_named(tmp_path):
    group = groups(SMALL, 7, 1)
    arrays = stored(group, {"H_tr": "nrt", "H_ti": "mtn", "H_ir": "rmn"})
    direct = arrays.pop("H_tr")
    save_v73(tmp_path / "f.mat", arrays | {f"#refs#/{n}": matrix for n, matrix in enumerate(direct)})
    with h5py.File(tmp_path / "f.mat", "r+") as file:
        file.create_dataset("H_tr", data=[[file[f"#refs#/{n}"].ref] for n in range(7)], dtype=h5py.ref_dtype)
        file["H_tr"].attrs["MATLAB_class"] = np.bytes_("cell")
    assert equal(load(tmp_path / "f.mat", SMALL), group)
    savemat(tmp_path / "g.mat", arrays | {"Hd": cells([direct[0, 0], direct[1, 0, 1:]])})
    with pytest.warns(it.IrstorchWarning, match="If it is in Hd"):
        load(tmp_path / "g.mat", SMALL)
    with pytest.raises(ValueError, match="cells of one size"):
        load(tmp_path / "g.mat", SMALL, names={"H_tr": "Hd"})


def test_a_folder_names_alike_variables_by_their_files_and_pt_files_run_nothing(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    group = groups(SMALL, 7, 1)
    tr, ti, ir = stored(group, {"H_tr": "nrt", "H_ti": "nmt", "H_ir": "nrm"}).values()
    savemat(tmp_path / "H_tr.mat", {"H": tr})
    np.savez(tmp_path / "H_ti.npz", H=ti)
    torch.save([torch.from_numpy(x.conj()).requires_grad_().conj() for x in ir], tmp_path / "H_ir.pt")
    (tmp_path / "notes.txt").write_text("ignored")
    assert equal(load(tmp_path, SMALL), group)
    torch.save({"H_ir": Trap()}, tmp_path / "H_ir.pt")
    with pytest.raises(ValueError, match=r"H_ir\.pt.*objects are never loaded"):
        load(tmp_path, SMALL)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("system", [SINGLE, replace(SMALL, subcarriers=2)], ids=["single", "mimo_ofdm"])
def test_a_cascade_gives_the_same_channel_grouped_or_not(tmp_path, system):
    group, path = groups(system, 5, 3), tmp_path / "f.npz"
    tr, ti, ir = group.flat()
    cascade = torch.einsum("nkrm,nkmt->nkmrt", ir, ti).numpy()
    np.savez(path, H_tr=tr.numpy(), H_cascade=cascade)
    assert equal(load(path, system, users=3), group)
    assert equal(it.group_users(load(path, system), 3), group)
    with pytest.raises(ValueError, match="must share one TX-IRS link"):
        load(path, system, users=5)


def test_stored_groups_say_when_users_are_dropped():
    with pytest.warns(it.IrstorchWarning, match="have 6 users"):
        it.StoredChannels(groups(SINGLE, 5, 6), users=4)


def test_the_command_takes_indices_folders_and_a_pasted_hint(command, refusal):
    common = ["evaluate", "data=file", "model=zero_forcing", "system=single_antenna", "system.snr_db=-10"]
    common += ["system.tx=[4,1]", "system.irs=[12,1]", "data.users=3"]
    hint = refusal(*common, f"data.path={CASES / 'one_file_a_link'}")
    settings = {
        "clean.npz": [],
        "one_file_a_link": shlex.split(re.search(r"\(('data.*') on the command", hint)[1]),
        "cascade.mat": [
            "data.names={H_cascade:joint[:12]}",
            "data.names.H_tr=joint[12]",
            "data.layout.H_cascade=mtun",
        ],
        "mixed.mat": [
            "data.names={H_tr:base,H_ti:wall,H_ir:mirror}",
            "data.conjugate=[H_tr]",
            "data.layout={H_tr:tun,H_ti:tmn,H_ir:num}",
        ],
    }
    for name, own in settings.items():
        command(*common, f"data.path={CASES / name}", *own, f"output_dir={Path(name).stem}")
    clean, *others = (float(results(Path(name).stem)[0]["rate"]) for name in settings)
    close([others[0], others[2]], [clean] * 2, 1e-5)
    assert others[1] == pytest.approx(clean, rel=0.1)  # the closed form starts from each hop's own modes
