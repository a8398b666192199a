"""Each adapter against the dense matrices of its own tool."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import irstorch as it
from tests.helpers import DATA, close

LINKS = ("tr", "ti", "ir")
LEVEL = dict.fromkeys(("tx_orientation", "irs_orientation", "rx_orientation"), (0, 0, 0))


def links_of(record):
    return [{key[3:]: record[key] for key in record if key.startswith(f"{link}_")} for link in LINKS]


def assert_same_matrices(channel, system, theirs):
    ours, theirs = channel.dense(system), [torch.from_numpy(np.array(h)).cdouble() for h in theirs]
    irs = it.Expert()(channel, system).irs[:, None, None]
    pairs = [*zip(ours, theirs, strict=True), (ours.ir * irs @ ours.ti, theirs[2] * irs @ theirs[1])]
    for mine, expected in pairs:
        assert ((mine - expected).flatten(1).norm(dim=1) < 1e-4 * expected.flatten(1).norm(dim=1)).all()


def test_sionna_matrices():
    record, system = np.load(DATA / "sionna_check.npz"), it.System(irs=(8, 8))
    channel = it.from_sionna(*links_of(record), system, **LEVEL, dtype=torch.float64)
    assert_same_matrices(channel, system, [record[f"H_{link}"][:, None] for link in LINKS])


def test_sionna_itself_with_tilted_non_square_arrays():
    rt = pytest.importorskip("sionna.rt", reason="needs sionna-rt", exc_type=ImportError)
    system = it.System(tx=(4, 2), rx=(2, 3), irs=(3, 5), subcarriers=2, bandwidth_hz=2e7)
    scene = rt.load_scene(rt.scene.simple_street_canyon)
    scene.frequency = 3e9
    tx, irs = ([-30, 2, 10], [0.3, 0.2, -0.4]), ([0, -6, 6], [1.4, -0.1, 0.5])
    users = [([20, 3, 1.5], [2.0, 0.3, 0.1]), ([9, -2, 1.5], [-1.0, -0.6, 0.9])]

    def trace(sender, receivers, shapes):
        for name in [*scene.transmitters, *scene.receivers]:
            scene.remove(name)
        scene.tx_array, scene.rx_array = (
            rt.PlanarArray(num_cols=h, num_rows=v, pattern="iso", polarization="V") for h, v in shapes
        )
        scene.add(rt.Transmitter("t", position=sender[0], orientation=sender[1]))
        for index, (position, orientation) in enumerate(receivers):
            scene.add(rt.Receiver(f"r{index}", position=position, orientation=orientation))
        return rt.PathSolver()(scene, max_depth=2, samples_per_src=20_000)

    jobs = [
        (tx, users, (system.tx, system.rx)),
        (tx, [irs], (system.tx, system.irs)),
        (irs, users, (system.irs, system.rx)),
    ]
    theirs = [
        trace(*job)
        .cfr([0.0, 1e7], normalize_delays=False, out_type="numpy")[:, :, 0, :, 0]
        .transpose(0, 3, 1, 2)
        for job in jobs
    ]
    singles = [trace(*job[:2], [(1, 1)] * 2) for job in jobs]
    orientations = {
        "tx_orientation": tx[1],
        "irs_orientation": scene.transmitters["t"],
        "rx_orientation": list(scene.receivers.values()),
    }
    assert_same_matrices(
        it.from_sionna(*singles, system, **orientations, dtype=torch.float64), system, theirs
    )
    with pytest.raises(ValueError, match="trace with 1 x 1 arrays"):
        it.from_sionna(trace(*jobs[0]), *singles[1:], system, **orientations)


@pytest.mark.parametrize("stored", [False, True], ids=["rotations_given", "rotations_in_dataset"])
def test_deepmimo_matrices(stored):
    record = np.load(DATA / "deepmimo_check.npz")
    system = it.System(
        **{end: record[f"{end}_shape"] for end in ("tx", "irs", "rx")}, subcarriers=4, bandwidth_hz=10e6
    )
    links, theirs = links_of(record), []
    for name, link, sender, receiver in zip(
        LINKS, links, ("tx", "tx", "irs"), ("rx", "irs", "rx"), strict=True
    ):
        if stored:
            ends = {"bs_antenna": sender, "ue_antenna": receiver}
            link["ch_params"] = {key: {"rotation": record[f"{end}_rotation"]} for key, end in ends.items()}
        # DeepMIMO counts the horizontal index fastest, and divides by the root of the subcarrier count.
        rows, columns = (
            np.arange(h * v).reshape(v, h).T.ravel()
            for h, v in (getattr(system, e) for e in (receiver, sender))
        )
        theirs.append(2 * record[f"H_{name}"][:, rows][:, :, columns].transpose(0, 3, 1, 2))
    rotations = (
        {} if stored else {f"{end}_rotation_deg": record[f"{end}_rotation"] for end in ("tx", "irs", "rx")}
    )
    assert_same_matrices(it.from_deepmimo(*links, **rotations, dtype=torch.float64), system, theirs)


def test_options_keep_the_strongest_paths_and_drop_those_behind_the_irs():
    links, system = links_of(np.load(DATA / "sionna_check.npz")), it.System()
    channel = it.from_sionna(*links, system, **LEVEL, max_paths=5)
    close(channel.tr.gain.abs(), -np.sort(-abs(links[0]["gain"]))[:, :5], 1e-6)
    turned = LEVEL | {"irs_orientation": (np.pi / 2, 0, 0)}
    channel = it.from_sionna(*links, replace(system, irs=(4, 4)), **turned, irs_front_only=True)
    for paths, link, side in ((channel.ti, links[1], "aoa_az"), (channel.ir, links[2], "aod_az")):
        close(paths.gain.abs().sum(1), (abs(link["gain"]) * (np.sin(link[side]) > 0)).sum(1), 1e-5)


def test_bad_input_is_named():
    tr, ti, ir = links_of(np.load(DATA / "deepmimo_check.npz"))
    with pytest.raises(ValueError, match="ir has 2 receivers"):
        it.from_deepmimo(tr, ti, {key: value[:2] for key, value in ir.items()})
    with pytest.raises(ValueError, match="ti lacks DeepMIMO's array power"):
        it.from_deepmimo(tr, {}, ir)
    with pytest.raises(ValueError, match="2 orientations for 3 users"):
        it.from_deepmimo(tr, ti, ir, rx_rotation_deg=np.zeros((2, 3)))
    ti["ch_params"] = {end: {"rotation": (0, 0, 0)} for end in ("bs_antenna", "ue_antenna")}
    ir["ch_params"] = {end: {"rotation": (0, 0, 90)} for end in ("bs_antenna", "ue_antenna")}
    with pytest.raises(ValueError, match="pass irs_rotation_deg"):
        it.from_deepmimo(tr, ti, ir)
    with pytest.raises(ValueError, match="tr lacks the array gain"):
        it.from_sionna(tr, ti, ir, it.System(), **LEVEL)


def test_deepmimos_own_dataset_objects():
    deepmimo = pytest.importorskip("deepmimo", reason="needs deepmimo")
    links = links_of(np.load(DATA / "deepmimo_check.npz"))
    datasets = [deepmimo.Dataset(link | {"rx_pos": np.zeros((len(link["power"]), 3))}) for link in links]
    torch.testing.assert_close(it.from_deepmimo(*datasets), it.from_deepmimo(*links))
    for dataset in datasets[:2]:
        dataset.set_channel_params(deepmimo.ChannelParameters(bs_antenna={"rotation": [10, 20, 30]}))
    torch.testing.assert_close(
        it.from_deepmimo(*datasets), it.from_deepmimo(*links, tx_rotation_deg=(10, 20, 30))
    )


class Macro:
    """Like DeepMIMO's ``MacroDataset``: it hands out its members' arrays, and ``in`` finds no key."""

    def __init__(self, *datasets):
        self.datasets = list(datasets)

    def __getitem__(self, key):
        return self.datasets[key] if isinstance(key, int) else self.datasets[0][key]


def test_a_macro_dataset_of_one_keeps_its_rotations():
    links = links_of(np.load(DATA / "deepmimo_check.npz"))
    parameters = {"bs_antenna": {"rotation": (10, 20, 30)}, "ue_antenna": {"rotation": (0, 0, 0)}}
    tr, ti = (Macro(link | {"ch_params": parameters}) for link in links[:2])
    expected = it.from_deepmimo(*links, tx_rotation_deg=(10, 20, 30))
    torch.testing.assert_close(it.from_deepmimo(tr, ti, links[2]), expected)
    with pytest.raises(ValueError, match="holds 2 datasets"):
        it.from_deepmimo(Macro(*links[:2]), *links[1:])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bs_antenna": {"rotation": (0, 0, 0), "spacing": 0.25}}, "spacing is 0.25"),
        ({"num_paths": 1}, "num_paths=1"),
        ({"ofdm": {"subcarriers": 1, "bandwidth": 1e12}}, "delay"),
    ],
)
def test_parameters_that_change_deepmimos_matrices_are_named(change, message):
    tr, ti, ir = links_of(np.load(DATA / "deepmimo_check.npz"))
    level = {end: {"rotation": (0, 0, 0)} for end in ("bs_antenna", "ue_antenna")}
    with pytest.warns(it.IrstorchWarning, match=message):
        it.from_deepmimo(tr | {"ch_params": level | change}, ti, ir)


def test_sionna_takes_mitsuba_points_and_doubts_degrees():
    class Point:
        x, y, z = (np.array([angle]) for angle in (0.3, 0.2, -0.4))

    links, system = links_of(np.load(DATA / "sionna_check.npz")), it.System()
    expected = it.from_sionna(*links, system, **dict.fromkeys(LEVEL, (0.3, 0.2, -0.4)))
    points = dict(zip(LEVEL, (Point(), [Point.x, Point.y, Point.z], [Point()] * 4), strict=True))
    torch.testing.assert_close(it.from_sionna(*links, system, **points), expected)
    with pytest.warns(it.IrstorchWarning, match="irs_orientation.*degrees"):
        it.from_sionna(*links, system, **LEVEL | {"irs_orientation": (90, 0, 0)})


def test_sionna_takes_floats_that_raise_for_missing_components():
    class Float:
        def __init__(self, value):
            self.value = value

        def __array__(self, dtype=None, copy=None):
            return np.array([self.value])

        def __getattr__(self, name):
            raise (RuntimeError if name in "xyzw" else AttributeError)(name)

    links, system, angles = links_of(np.load(DATA / "sionna_check.npz")), it.System(), (0.3, 0.2, -0.4)
    torch.testing.assert_close(
        it.from_sionna(*links, system, **{end: list(map(Float, angles)) for end in LEVEL}),
        it.from_sionna(*links, system, **dict.fromkeys(LEVEL, angles)),
    )


@pytest.mark.filterwarnings("error::irstorch.IrstorchWarning")
def test_doppler_changes_nothing_at_deepmimos_default_time():
    tr, ti, ir = links_of(np.load(DATA / "deepmimo_check.npz"))
    level = {end: {"rotation": (0, 0, 0)} for end in ("bs_antenna", "ue_antenna")}
    moving = it.from_deepmimo(tr | {"ch_params": level | {"doppler": True}}, ti, ir)
    torch.testing.assert_close(moving, it.from_deepmimo(tr, ti, ir))
