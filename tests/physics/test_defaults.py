"""The default physics is right at any size, and an explicit choice stands."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import irstorch as it
from irstorch import stages
from irstorch.evaluation.comparison import compare
from irstorch.evaluation.sweeps import sweep
from irstorch.objectives import BeampatternGain
from irstorch.physics.feasibility import surface_watts
from tests.helpers import DATA, SMALL, close, rate, results, sample

SISO = it.System((1, 1), (1, 1), (16, 16), 1, 1, 1, power_dbm=60)
BLOCKED = it.SyntheticChannels(it.Geometry(), block_direct=True)
PANELS = [
    it.Panel((0, 0, 0), (-30, 0, 0), sees_users=False),
    it.Panel((100, 0, 0), (-110, 0, 0), sees_tx=False),
]
IN_SERIES = it.Geometry((0, -1, 0), user_center_m=(100, -15, 0), exponent=2, surfaces=PANELS)


def rates(source, system, model=None):
    return compare({"": model or it.Subspace()}, source, system, 4).rates[""]


@pytest.mark.parametrize("pitch", [0.125, 0.25, 0.5, 1.0])
@pytest.mark.parametrize("pattern", [None, 0, 1, 3])
def test_an_element_has_its_directivity_up_to_the_limit_of_its_area(pitch, pattern):
    azimuth = torch.linspace(-1.5, 1.5, 31, dtype=torch.float64)[:, None]
    paths = it.Paths(1 + 0j * azimuth, *[azimuth, 0 * azimuth + math.pi / 2] * 2)
    system = replace(SISO, irs=(1, 1), irs_spacing=pitch, irs_pattern=pattern)
    cosine = azimuth.cos().flatten()
    alone = torch.ones_like(cosine) if pattern is None else 2 * (pattern + 1) * cosine**pattern
    expected = alone if pattern is None and pitch > 0.28 else alone.minimum(4 * math.pi * pitch**2 * cosine)
    for hop in it.Channel(paths, paths, paths).dense(system)[1:]:
        close(hop.abs().square().flatten(), expected)


def test_a_dense_surface_has_the_rate_of_its_area_unless_it_is_coupled():
    system = replace(SISO, irs=(4, 4), irs_spacing=0.125)
    close(rates(BLOCKED, system), rates(BLOCKED, replace(system, irs_pattern=1, irs_gain="area")), 1e-4)
    lone = replace(system, irs_gain="directivity")
    assert (rates(BLOCKED, lone) > rates(BLOCKED, system)).all()
    for source in (BLOCKED, it.SyntheticChannels(IN_SERIES)):
        coupled = source.changed(coupling=it.DipoleCoupling())
        close(rates(coupled, system), rates(coupled, lone))


@pytest.mark.parametrize("gain", [None, "directivity"])
@pytest.mark.parametrize("squint", [None, False])
def test_a_saved_design_keeps_its_physics(gain, squint, tmp_path):
    system = replace(SMALL, irs_spacing=0.2, irs_gain=gain, squint=squint, subcarriers=2, bandwidth_hz=4e9)
    design = it.Expert()(channel := sample(), system)
    it.save_designs(design, system, tmp_path / "design.npz")
    stored, loaded = it.load_designs(tmp_path / "design.npz", torch.float64)
    close(it.spectral_efficiency(stored, channel, loaded), it.spectral_efficiency(design, channel, system))
    assert np.load(tmp_path / "design.npz")["format_version"] == (2 if gain else 4)


@pytest.mark.parametrize(
    "source",
    [BLOCKED, BLOCKED.changed(coupling=it.DipoleCoupling()), it.SyntheticChannels(IN_SERIES)],
    ids=["paths", "coupling", "panels"],
)
@pytest.mark.parametrize(("bandwidth_hz", "needed"), [(4e9, True), (2e8, False)])
def test_squint_is_on_where_it_matters(source, bandwidth_hz, needed):
    system = replace(SISO, irs=(32, 1), subcarriers=4, bandwidth_hz=bandwidth_hz, power_dbm=90)
    on, off = (rates(source, replace(system, squint=squint)) for squint in (True, False))
    assert not np.array_equal(on, off)
    assert np.array_equal(rates(source, system), on if needed else off)


@pytest.mark.parametrize(("side", "needed"), [(64, "spherical"), (16, "plane")])
def test_wavefronts_are_spherical_where_it_matters(side, needed):
    system = replace(SISO, irs=(side, side))
    each = {kind: rates(BLOCKED.changed(wavefront=kind), system) for kind in ("spherical", "plane")}
    assert not np.array_equal(*each.values())
    assert np.array_equal(rates(BLOCKED, system), each[needed])
    drawn = (it.Geometry(wavefront=x).sample(2, torch.Generator(), system=system) for x in (None, needed))
    assert torch.equal(*(channel.dense(system).ir for channel in drawn))


def test_a_sweep_decides_once_for_all_its_points(command):
    system, sizes = replace(SISO, subcarriers=2, bandwidth_hz=4e8), [(4, 4), (48, 48)]
    small = sweep({"": it.Subspace()}, BLOCKED, system, "system.irs", sizes, 4).points[0].rates[""]
    full = BLOCKED.changed(wavefront="spherical"), replace(system, irs=(4, 4), squint=True)
    assert np.array_equal(small, rates(*full))
    assert not np.array_equal(small, rates(BLOCKED, replace(system, irs=(4, 4))))
    run = "evaluate", "data=geometry", "model=expert", "data.samples=2", "system.subcarriers=2"
    command(*run, "sweep.key=system.irs", "sweep.values=[[4,4],[48,48]]", "output_dir=unset")
    command(*run, "system.irs=[4,4]", "system.squint=true", "data.wavefront=spherical", "output_dir=set")
    assert results("unset")[0]["rate"] == results("set")[0]["rate"]


def coupled_gain_db(coupling):
    system = replace(SISO, irs=(4, 1), power_dbm=0, noise_dbm=0)
    one = torch.ones(1, 1, 4, 1, dtype=torch.cdouble)
    channel = coupling(it.DenseChannel(0 * one[:, :, :1], one, one.mT), system)
    return 10 * math.log10(2 ** float(rate(it.Converged(20, 4), channel, system)) - 1)


@pytest.mark.parametrize("reference", [50, 75, 377, [50, 75, 100, 20]])
def test_the_reference_impedance_is_no_gain(reference):
    root, eye = np.sqrt(np.broadcast_to(reference, 4)), np.eye(4)

    def exported(impedance):
        normalised = impedance / root / root[:, None]
        return it.Coupling(np.linalg.solve(normalised + eye, normalised - eye))

    assert coupled_gain_db(exported((30 - 12j) * eye)) == pytest.approx(20 * math.log10(4), abs=1e-3)
    impedance = it.dipole_impedance((4, 1))
    for coupling in (exported(impedance.numpy()), it.Coupling.from_impedance(impedance)):
        assert coupled_gain_db(coupling) == pytest.approx(coupled_gain_db(it.DipoleCoupling()), abs=1e-3)


@pytest.mark.parametrize(
    "name", ["50_ohm.s4p", "377_ohm.s4p", "admittance.s4p", "spike_out_of_band.s4p", "own_name.mat"]
)
def test_every_export_of_an_array_gives_the_same_gain(name):
    pytest.importorskip("skrf")
    folder, names = DATA / "measurements", {"Z": "Z_panel"} if "own" in name else None
    expected = coupled_gain_db(it.load_coupling(folder / "array_matched.s4p"))
    assert coupled_gain_db(it.load_coupling(folder / f"array_{name}", names=names)) == pytest.approx(
        expected, abs=1e-3
    )


def test_a_coupling_must_be_passive_in_the_band_and_known_there():
    pytest.importorskip("skrf")
    with pytest.raises(ValueError, match=r"known at 2.4e\+09 Hz alone"):
        coupled_gain_db(it.load_coupling(DATA / "measurements/array_other_band.s4p"))
    impedance = it.dipole_impedance((4, 1), 0.05)
    scattering = it.Coupling.from_impedance(impedance).scattering[0]
    scattering = scattering / torch.linalg.matrix_norm(scattering, 2)
    assert math.isfinite(coupled_gain_db(it.Coupling(1.002 * scattering)))
    with pytest.raises(ValueError, match="would create energy"):
        coupled_gain_db(it.Coupling(torch.stack([scattering, 1.1 * scattering]), [27e9, 29e9]))


def test_there_is_one_carrier(command):
    both_bands = it.Coupling(np.zeros((2, 4, 4)), [1e9, 30e9])
    source = it.SyntheticChannels(it.Geometry(carrier_hz=3.5e9), coupling=both_bands)
    with pytest.raises(ValueError, match="give both the same"):
        rates(source, replace(SISO, irs=(2, 2)))
    for key in ("data", "system"):
        wide = "system.subcarriers=2", "data.samples=2", "model=expert"
        command("evaluate", "data=geometry", *wide, f"{key}.carrier_hz=3.5e9", f"output_dir={key}")
    assert results("data")[0]["rate"] == results("system")[0]["rate"]


@pytest.mark.parametrize(("azimuth", "zenith"), [(30, 90), (0, 110), (-40, 70)])
def test_a_target_in_a_users_direction_sees_that_users_beam(azimuth, zenith):
    a, z = math.radians(azimuth), math.radians(zenith)
    place = 20 * math.sin(z) * math.cos(a), 20 * math.sin(z) * math.sin(a), 10 + 20 * math.cos(z)
    site = it.Geometry(user_center_m=place, user_region_m=(0, 0, 0), paths=1, extra_loss_db=(0, 300, 0))
    system = it.System((8, 8), (1, 1), (1, 1), 1, 1, 1)
    design = it.Subspace()(channel := site.sample(1), system)
    assert BeampatternGain(azimuth, zenith)(design, channel, system).item() == pytest.approx(64, rel=1e-3)
    assert BeampatternGain(-azimuth, 180 - zenith)(design, channel, system).item() < 4


@pytest.mark.parametrize("options", [{"nmse": 1.0}, {"frames": 2, "delay_frames": 1}])
def test_an_active_surface_keeps_its_budget_on_the_true_channel(options):
    system = it.System(
        (2, 1), (1, 1), (2, 2), 2, 1, 1, snr_db=10, noise_dbm=0, surface=it.surfaces.Active(5, -20)
    )
    source = it.SyntheticChannels(it.Rician(0), system=system, **options)
    result = compare({"": it.Subspace()}, source, system, 32, keep_designs=True)
    truth = source.draw("test", torch.arange(32))[0]
    share = surface_watts(result.designs[""], truth.flat() if source.frames else truth, system) / 10**-2.5
    assert float(share.max()) == pytest.approx(1, abs=1e-4)
    assert not result.violations


def test_the_order_of_the_panels_changes_nothing():
    system = replace(SISO, irs=(4, 2))
    given, turned = (
        replace(IN_SERIES, surfaces=panels).sample(2, torch.Generator(), system=system)
        for panels in (PANELS, PANELS[::-1])
    )
    assert given.ii.any()
    assert torch.equal(given.ii, turned.ii.roll((4, 4), (2, 3)))
    assert torch.equal(given.ir, turned.ir.roll(4, 3))


def test_blocked_panels_stay_blocked_and_a_position_beside_panels_is_refused():
    source = it.SyntheticChannels(
        replace(IN_SERIES, in_series=False), nmse=0.5, system=replace(SISO, irs=(4, 2))
    )
    truth, estimate = source.draw("test", torch.arange(2))
    assert torch.equal(truth.ti == 0, estimate.ti == 0)
    assert not torch.equal(truth.ti, estimate.ti)
    with pytest.raises(ValueError, match="leave out irs_position_m"):
        replace(IN_SERIES, irs_position_m=(1, 2, 3))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_block_diagonal_precoder_stays_as_it_is(dtype):
    channel, system = sample(dtype=dtype), it.System(power_dbm=60)
    bound = it.bind(channel, system)
    total = bound.reflect(stages.align_irs(bound))
    precoder, combiner = stages.subspace_beams(total)
    blocks = 2 * precoder * (torch.arange(64)[:, None] // 16 == torch.arange(4))
    design = stages.whitened_design(total, blocks, combiner)
    assert torch.equal(design.analog_precoder, blocks)


@pytest.mark.parametrize(
    "source", [BLOCKED.changed(coupling=it.DipoleCoupling()), it.SyntheticChannels(IN_SERIES)]
)
def test_a_link_between_too_many_elements_is_refused_before_it_is_made(source, monkeypatch):
    monkeypatch.setattr("irstorch.numerics.memory.memory_bytes", lambda: 16e9)
    with pytest.raises(ValueError, match="65,536 elements"):
        rates(source, replace(SISO, irs=(256, 256)))
