"""Channel files as people save them."""

import io
import zipfile
from dataclasses import replace

import h5py
import numpy as np
import pytest
import torch
from scipy.io import savemat

import irstorch as it
from tests.helpers import SMALL, close, rate, sample, shuffled_and_padded

OFDM = replace(SMALL, subcarriers=7)
CHANNEL = sample(3, paths=(5, 4, 6))
CHANNEL = CHANNEL._replace(ti=it.Paths(*(x[:1].expand(3, -1) for x in CHANNEL.ti)))


def arrays_of(channel):
    return {
        f"{link}_{k}": v.numpy().copy()
        for link, paths in channel._asdict().items()
        for k, v in paths._asdict().items()
    }


def save_v73(path, arrays):
    """MATLAB's layout: a text header, reversed axes, and complex numbers as records."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            array = np.atleast_2d(array).T
            if np.iscomplexobj(array):
                array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
            text = array.dtype.kind == "U"
            file[name] = np.zeros((3, 1), np.uint16) if text else array
            file[name].attrs["MATLAB_class"] = np.bytes_("char" if text else "double")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


WRITERS = {
    "npz": lambda path, arrays: np.savez(path, **arrays),
    "compressed.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "v5.mat": savemat,
    "v7.mat": lambda path, arrays: savemat(path, arrays, do_compression=True),
    "v73.mat": save_v73,
}


@pytest.fixture(params=WRITERS)
def write(request, tmp_path):
    def save(arrays):
        path = tmp_path / f"mes données (1).{request.param}"
        WRITERS[request.param](path, arrays)
        return path

    return save


def changed(**changes):
    arrays = arrays_of(CHANNEL)
    return {k: changes[k](v) if k in changes else v for k, v in arrays.items() if changes.get(k, True)}


def spoiled(value):
    def spoil(array):
        array[1, 2] = value
        return array

    return spoil


def padded(gain, rest):
    return {
        k: np.pad(v, ((0, 0), (2, 1)), constant_values=gain if "gain" in k else rest)
        for k, v in changed().items()
    }


HARMLESS = {
    "clean": changed(),
    "letter_case": {k.upper() if "gain" in k else k.title(): v for k, v in changed().items()},
    "extra_keys": changed()
    | {"note": np.array("site A"), "positions": np.ones((3, 3)), "H_tr": np.ones((2, 2))},
    "nan_padding": padded(np.nan, np.nan),
    "zero_padding": padded(0, 0),
    "nan_gain_only": padded(np.nan, 0),
    "junk_behind_zero_gain": padded(0, -999),
    "unsorted": arrays_of(shuffled_and_padded(CHANNEL)),
    "float32": arrays_of(CHANNEL.to(torch.float32)),
    "ti_as_one_row": {k: v[:1] if k.startswith("ti") else v for k, v in changed().items()},
    "ti_as_a_vector": {k: v[0] if k.startswith("ti") else v for k, v in changed().items()},
    "single_sample": {k: v[0] for k, v in changed().items()},
    "big_endian_fortran": {
        k: np.asfortranarray(v.astype(v.dtype.newbyteorder(">"))) for k, v in changed().items()
    },
}


@pytest.mark.parametrize("case", HARMLESS)
def test_harmless_differences_give_the_clean_result(write, case):
    channel = it.load_channels(write(HARMLESS[case]), torch.float64)
    expected = rate(it.Expert(), CHANNEL, OFDM)[: 1 if case == "single_sample" else 3]
    close(rate(it.Expert(), channel, OFDM), expected, 1e-5 if case == "float32" else 1e-9)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        (changed(ir_aoa_zen=None), "ir_aoa_zen is missing"),
        (changed(ti_aod_az=lambda x: x[:, :3]), "shapes disagree: ti_aod_az"),
        (
            {k: v[:1] if k.startswith("ir") else v for k, v in changed().items()},
            r"ir_gain has .*\[1, 1, 6\], but tr_gain has \[3, 1, 5\]",
        ),
        (changed(tr_gain=lambda x: np.ones((2, 2, 2, 2))), "tr_gain has shape"),
        (changed(tr_gain=lambda x: x[:0]), "tr_gain is empty"),
        (changed(tr_aoa_az=spoiled(np.nan)), r"tr_aoa_az holds a NaN.*sample 1, path 2"),
        (changed(ir_gain=spoiled(np.nan)), "ir_gain holds a NaN"),
        (changed(ir_gain=spoiled(np.inf)), "ir_gain holds a NaN or an infinity"),
        (changed(ti_delay=spoiled(np.inf)), "ti_delay holds"),
        (changed(ir_aod_zen=np.degrees), "ir_aod_zen.*looks like degrees.*degrees=True"),
        (changed(tr_gain=lambda x: 20 * np.log10(abs(x))), "tr_gain looks like dB"),
        (changed(ti_gain=lambda x: -20 * np.log10(abs(x))), "ti_gain looks like dB"),
        (changed(tr_delay=lambda x: x * 1e9), "tr_delay.*nanoseconds"),
        (changed(tr_aod_az=lambda x: x * 1j), "tr_aod_az is complex"),
        (changed(tr_gain=lambda x: np.array("abc")), "tr_gain .*not .*num"),
        (changed(tr_delay=lambda x: x * 1e6), "tr_delay.*micro"),
        (changed(ir_delay=None), "OFDM.*ir_delay is missing"),
        (changed(tr_gain=None) | dict.fromkeys(("TR_GAIN", "Tr_gain"), np.ones((3, 5))), "twice"),
        (changed() | {"format_version": np.array(6)}, "format_version is 6.*upgrade"),
        (changed(tr_gain=lambda x: np.zeros((3, 5000))), "paths of tr_gain.*4,096, got 5000"),
    ],
)
def test_faults_are_named(write, arrays, message):
    with pytest.raises(ValueError, match=f"données.*{message}"):
        it.load_channels(write(arrays), system=OFDM)


def test_degrees_are_accepted_on_request(write):
    arrays = {k: np.degrees(v) if "_ao" in k else v for k, v in changed().items()}
    close(it.load_channels(write(arrays), torch.float64, degrees=True).ir.aoa_zen, CHANNEL.ir.aoa_zen)
    with pytest.raises(ValueError, match="leave the option out"):
        it.load_channels(write(changed()), degrees=True)


def test_sample_last_paths(write):
    path = write({name: array.T for name, array in changed().items()})
    torch.testing.assert_close(it.load_channels(path, torch.float64, axes="ln"), CHANNEL)


@pytest.mark.parametrize("save", [savemat, save_v73])
def test_matlab_columns_are_one_sample_unless_that_is_ambiguous(tmp_path, save):
    path, first = tmp_path / "columns.mat", CHANNEL.take(slice(1))
    save(path, {name: array.T for name, array in arrays_of(first).items()})
    torch.testing.assert_close(it.load_channels(path, torch.float64), first)
    save(path, {name: array[:, :4].T for name, array in arrays_of(first).items()})
    with pytest.raises(ValueError, match="nl for 4 samples of one path, or ln for one sample"):
        it.load_channels(path)
    assert [it.load_channels(path, axes=axes).tr.gain.shape for axes in ("nl", "ln")] == [(4, 1), (1, 4)]


def test_a_link_left_in_radians_among_degrees_is_refused(write):
    path = write(changed(tr_aod_az=np.degrees, tr_aod_zen=np.degrees))
    with pytest.raises(ValueError, match="tr_aoa_zen looks like radians"):
        it.load_channels(path, degrees=True)


def test_narrowband_needs_no_delays(write):
    channel = it.load_channels(write({k: v for k, v in changed().items() if "delay" not in k}), torch.float64)
    close(rate(it.Expert(), channel, SMALL), rate(it.Expert(), CHANNEL, SMALL))


@pytest.mark.parametrize("share", [0, 0.02, 0.5, 0.99])
def test_a_truncated_file_is_refused(write, share):
    path = write(changed())
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * share)])
    with pytest.raises(ValueError, match="truncated"):
        it.load_channels(path)


def test_other_things_than_channel_files(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.npz"):
        it.load_channels(tmp_path / "absent.npz")
    with pytest.raises(ValueError, match="folder"):
        it.load_channels(tmp_path)
    with pytest.raises(ValueError, match=r"not an \.npz"):
        it.load_channels(__file__)


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    np.savez(tmp_path / "extra.npz", **changed(), extra=np.array([Trap()]))
    assert it.load_channels(tmp_path / "extra.npz").samples == 3
    np.savez(tmp_path / "gain.npz", **changed(tr_gain=lambda x: np.array([Trap()])))
    with pytest.raises(ValueError, match=r"tr_gain is not an array.*never loaded"):
        it.load_channels(tmp_path / "gain.npz")
    assert not (tmp_path / "ran").exists()


def test_a_header_that_promises_too_much_is_refused_at_once(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**7, 4000)}
    )
    with zipfile.ZipFile(tmp_path / "big.npz", "w") as archive, h5py.File(tmp_path / "big.mat", "w") as file:
        for name in changed():
            archive.writestr(f"{name}.npy", header.getvalue())
            file.create_dataset(name, (10**8, 4000), "f8", chunks=(1, 4000))
    with pytest.raises(ValueError, match="promises more than memory holds"):
        it.load_channels(tmp_path / "big.npz")
    with pytest.raises(ValueError, match="promises more than memory holds"):
        it.load_channels(tmp_path / "big.mat")


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "channel", [CHANNEL, sample(1, paths=1), sample(4, paths=1), CHANNEL.dense(OFDM), sample(1).dense(SMALL)]
)
def test_round_trip(tmp_path, channel, dtype, suffix):
    it.save_channels(channel.to(dtype), tmp_path / f"c.{suffix}")
    torch.testing.assert_close(
        it.load_channels(tmp_path / f"c.{suffix}", dtype), channel.to(dtype), rtol=0, atol=0
    )


def test_a_refused_save_leaves_the_old_file(tmp_path):
    it.save_channels(CHANNEL, tmp_path / "c.npz")
    with pytest.raises(ValueError, match="tr_aod_az holds a NaN"):
        it.save_channels(
            CHANNEL._replace(tr=CHANNEL.tr._replace(aod_az=CHANNEL.tr.aod_az * np.nan)), tmp_path / "c.npz"
        )
    with pytest.raises(ValueError, match=r"must end in \.npz or \.mat"):
        it.save_channels(CHANNEL, tmp_path / "c.txt")
    assert [path.name for path in tmp_path.iterdir()] == ["c.npz"]
    assert torch.equal(it.load_channels(tmp_path / "c.npz", torch.float64).tr.aod_az, CHANNEL.tr.aod_az)


def matrices(dense, order, ti_once=False):
    arrays = {}
    for link, matrix in dense._asdict().items():
        kept = order.replace("n", "") if ti_once and link == "ti" else order
        array = matrix.numpy()[tuple(slice(None) if axis in kept else 0 for axis in "nkrc")]
        arrays[f"H_{link}"] = np.einsum(f"{''.join(a for a in 'nkrc' if a in kept)}->{kept}", array)
    return arrays


@pytest.mark.parametrize("ti_once", [False, True])
@pytest.mark.parametrize("order", ["nkrc", "nrc", "rckn", "rcn", "nrck", "krc", "rck", "rc"])
def test_dense_axis_orders(write, order, ti_once):
    system = OFDM if "k" in order else SMALL
    dense = CHANNEL.take(slice(None if "n" in order else 1)).dense(system)
    path = write(matrices(dense, order, ti_once))
    for options in ({"system": system}, {"axes": order}, *([{}] if "n" in order else [])):
        torch.testing.assert_close(
            it.load_channels(path, torch.float64, **options), dense, rtol=1e-12, atol=0
        )


def test_an_ambiguous_axis_order_is_an_error(write):
    system = it.System(tx=(2, 2), rx=(2, 2), irs=(2, 2))
    dense = sample(4).dense(system)
    path = write(matrices(dense, "rcn"))
    with pytest.raises(ValueError, match=r"ambiguous; pass axes=.*nrc or rcn"):
        it.load_channels(path, system=system)
    assert torch.equal(it.load_channels(path, torch.float64, system=system, axes="rcn").ir, dense.ir)


def test_dense_faults_are_named(write):
    good = matrices(CHANNEL.dense(SMALL), "nrc")
    for arrays, system, message in (
        ({k: v for k, v in good.items() if k != "H_ti"}, SMALL, "H_ti is missing"),
        (good | {"H_ir": good["H_ir"].swapaxes(1, 2)}, SMALL, r"shapes disagree.*H_ir \[3, 20, 6\]"),
        (good, it.System(), "Nt=64"),
        (good, OFDM, "K=7"),
        (good | {"H_tr": good["H_tr"] * np.nan}, SMALL, "H_tr holds a NaN"),
        (good | {"H_tr": 20 * np.log10(abs(good["H_tr"]))}, SMALL, "H_tr looks like dB"),
    ):
        with pytest.raises(ValueError, match=message):
            it.load_channels(write(arrays), system=system)
