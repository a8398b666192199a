"""The channel from element to element, against its formula, circuit theory and published impedances."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import torch

import irstorch as it
from irstorch.evaluation.comparison import compare
from irstorch.evaluation.sweeps import sweep
from irstorch.models.registry import ENTRIES, MODELS, SHIPPED
from tests.helpers import DATA, build, rate, sample

SISO = it.System((1, 1), (1, 1), (4, 3), 1, 1, 1, power_dbm=-15, noise_dbm=0)
MIMO = it.System((4, 1), (2, 1), (3, 2), 4, 2, 2, power_dbm=0, noise_dbm=0)


def normal(generator, *shape):
    return torch.randn(*shape, dtype=torch.cdouble, generator=generator)


def coupled(kind, system, samples=3, seed=0):
    """``mutual`` has loops, ``series`` is two surfaces with no single reflection, ``stack`` has three."""
    generator, count = torch.Generator().manual_seed(seed), system.irs_elements
    rows, columns = system.rx_elements, system.tx_elements
    shapes = (rows, columns), (count, columns), (rows, count), (count, count)
    tr, ti, ir, ii = (normal(generator, samples, system.subcarriers, *shape) for shape in shapes)
    if kind == "mutual":
        return it.CoupledChannel(tr, ti, ir, 0.85 * ii / torch.linalg.matrix_norm(ii, 2, keepdim=True))
    layer = torch.arange(count) * (2 if kind == "series" else 3) // count
    if kind == "series":
        tr, ti, ir = 0 * tr, ti * (layer == 0)[:, None], ir * (layer == 1)
    return it.CoupledChannel(tr, ti, ir, ii * (layer[:, None] > layer))


def total(channel, theta):
    """The formula, for ``[..., B, K or 1, M, M]`` matrices."""
    tr, ti, ir, ii = channel
    return tr + ir @ torch.linalg.inv(torch.eye(ii.shape[-1]) - theta @ ii) @ theta @ ti


def diagonal(irs):
    return torch.diag_embed(irs)[..., None, :, :]


def as_direct(matrices, system):
    size = system.irs_elements
    ti, ir = (
        matrices.new_zeros(*matrices.shape[:2], *x)
        for x in ((size, system.tx_elements), (system.rx_elements, size))
    )
    return it.DenseChannel(matrices, ti, ir)


def siso_rates(channel, irs, system):
    return (
        1 + total(channel, diagonal(irs))[..., 0, 0, 0].abs().square() * 10 ** (system.power_dbm / 10)
    ).log2()


def phasors(seed, *shape):
    return normal(torch.Generator().manual_seed(seed), *shape).sgn()


@pytest.mark.parametrize("kind", ["mutual", "series", "stack"])
@pytest.mark.parametrize(("subcarriers", "shared"), [(1, False), (3, False), (3, True)])
def test_the_rate_follows_the_formula(kind, subcarriers, shared):
    system = replace(MIMO, subcarriers=subcarriers)
    channel = coupled(kind, system)
    channel = channel._replace(ii=channel.ii[:, :1]) if shared else channel
    design = it.RandomIRS(0)(channel, system)
    expected = it.spectral_efficiency(design, as_direct(total(channel, diagonal(design.irs)), system), system)
    torch.testing.assert_close(it.spectral_efficiency(design, channel, system), expected)


@pytest.mark.parametrize("kind", ["mutual", "series"])
def test_gradients_in_the_loads_and_in_every_entry_of_the_links(kind):
    system = replace(MIMO, irs=(2, 2))
    channel = coupled(kind, system, 1)
    design = it.RandomIRS(0)(channel, system)

    def score(irs, *links):
        return it.spectral_efficiency(design._replace(irs=irs), it.CoupledChannel(*links), system)

    assert torch.autograd.gradcheck(score, [x.clone().requires_grad_() for x in (design.irs, *channel)])
    assert torch.autograd.gradcheck(lambda irs: score(irs, *channel), design.irs.clone().requires_grad_())


@pytest.mark.parametrize("kind", ["mutual", "stack"])
def test_the_linearisation_has_the_value_and_the_derivative_of_the_channel(kind):
    bound, irs = it.bind(coupled(kind, MIMO), MIMO), phasors(1, 3, 6)
    near = irs + 1e-5 * phasors(2, 3, 6)
    exact, linear = (own.reflect(near).core.matrix() for own in (bound, bound.linearized(irs)))
    assert (exact - linear).abs().max() < 1e-7 < (exact - bound.reflect(irs).core.matrix()).abs().max()


def test_blocks_and_loads_that_depend_on_frequency_follow_the_formula():
    system = replace(MIMO, surface=it.surfaces.BeyondDiagonal(3))
    channel = coupled("series", system)
    design = it.RandomIRS(0)(channel, system)
    theta = torch.stack([torch.block_diag(*blocks) for blocks in design.irs])[:, None]
    expected = it.spectral_efficiency(design, as_direct(total(channel, theta), system), system)
    torch.testing.assert_close(it.spectral_efficiency(design, channel, system), expected)
    loads = it.surfaces.varactor(frequencies_hz=[2.4e9, 2.45e9])
    system = replace(MIMO, subcarriers=2, surface=loads, carrier_hz=2.4e9, bandwidth_hz=1e8)
    for kind in ("mutual", "stack"):
        channel = coupled(kind, system)
        channel = channel._replace(ii=channel.ii[:, :1])
        design = it.RandomIRS(0)(channel, system)
        theta = torch.diag_embed(system.surface.response(system.surface.nearest(design.irs, system), system))
        expected = it.spectral_efficiency(design, as_direct(total(channel, theta), system), system)
        torch.testing.assert_close(it.spectral_efficiency(design, channel, system), expected)


def test_surfaces_in_series_solve_no_system_and_apart_they_are_an_ordinary_channel(monkeypatch):
    channel = coupled("stack", MIMO)
    design = it.Subspace()(channel, MIMO)
    monkeypatch.setattr(torch.linalg, "solve_ex", None)
    assert it.spectral_efficiency(design, channel, MIMO).isfinite().all()
    apart, model = channel._replace(ii=0 * channel.ii), it.Converged(5, 2)
    assert torch.equal(rate(model, apart, MIMO), rate(model, it.DenseChannel(*channel[:3]), MIMO))


def test_a_group_shares_the_first_users_coupling():
    system = replace(MIMO, rx_chains=1, streams=1)
    users = coupled("mutual", system, 4)
    groups = it.group_users(users, 2)
    assert torch.equal(groups.user(1).ii, users.ii[::2])
    design = it.GeneralRefiner(2)(groups, system)
    matrices = total(groups.flat(), diagonal(design.irs.repeat_interleave(2, 0)))
    expected = it.user_rates(design, it.group_users(as_direct(matrices, system), 2), system)
    torch.testing.assert_close(it.user_rates(design, groups, system), expected)


def test_the_sounder_measures_the_coupled_channel():
    system, irs = replace(SISO, power_dbm=200), phasors(0, 3, 12)
    channel, beam = coupled("mutual", SISO), torch.ones(3, 1, 1, dtype=torch.cdouble)
    measured = it.Sounder(channel, system).measure(irs, beam, beam) / 1e10
    torch.testing.assert_close(measured, total(channel, diagonal(irs)))


@pytest.mark.parametrize("name", [name for name in (*MODELS, *SHIPPED) if not ENTRIES[name].needs_paths])
def test_every_model_for_matrices_gives_a_feasible_design(name):
    if name == "two_timescale" or name.startswith(("active_", "site_")):
        pytest.skip("it needs tracks, or another setting")
    system = replace(MIMO, irs=(4, 4), rx_chains=1, streams=1, irs_bits=2)
    channel = coupled("mutual", system, 2).to(torch.float32)
    design = build(name)(channel, system)
    it.check_design(design, system)
    assert (it.spectral_efficiency(design, channel, system) > 0).all()


@pytest.mark.parametrize("name", ["subspace", "zero_forcing", "unfolded"])
def test_the_designs_for_the_ideal_surface_are_unaware_of_coupling(name):
    channel, model = coupled("mutual", MIMO).to(torch.float32), build(name)
    with torch.no_grad():
        assert all(map(torch.equal, model(channel, MIMO), model(it.DenseChannel(*channel[:3]), MIMO)))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mutual", "series"])
def test_converged_is_near_a_multistart_search_and_near_the_exhaustive_one(kind):
    channel = coupled(kind, SISO, 16, seed=7)
    phases = phasors(0, 8, 16, 12).angle().requires_grad_()
    optimizer = torch.optim.Adam([phases], 0.1)
    for _ in range(400):
        rates = siso_rates(channel, (1j * phases).exp(), SISO)
        optimizer.zero_grad()
        (-rates.sum()).backward()
        optimizer.step()
    best = rates.detach().amax(0).mean()
    assert (
        rate(it.Converged(), channel, SISO).mean()
        > 0.99 * best
        > 1.1 * rate(it.Subspace(), channel, SISO).mean()
    )
    patterns = torch.tensor(list(itertools.product([1, -1], repeat=12)), dtype=torch.cdouble)[:, None]
    best = siso_rates(channel, patterns, SISO).amax(0)
    found = rate(it.Converged(), channel, replace(SISO, irs_bits=1))
    assert found.mean() > 0.99 * best.mean()
    assert (found <= best + 1e-9).all()


@pytest.mark.slow
def test_converged_serves_lossy_loads_for_groups_in_ofdm():
    system = replace(MIMO, subcarriers=2, rx_chains=1, streams=1, surface=it.surfaces.Lossy(), irs_bits=2)
    groups = it.group_users(coupled("mutual", system, 8), 2)
    design = it.Converged(12, 4)(groups, system)
    it.check_design(design, system)
    assert (it.spectral_efficiency(design, groups, system) > rate(it.WMMSE(), groups, system)).all()


def test_bad_coupling_gets_an_error_that_names_the_cause():
    channel = coupled("mutual", SISO)
    design = it.RandomIRS(0)(channel, SISO)._replace(irs=torch.ones(3, 12, dtype=torch.cdouble))
    identity = torch.eye(12, dtype=torch.cdouble).expand(3, 12, 12)
    one_sample = channel.ii * torch.tensor([1, 1, 1.2])[:, None, None, None]
    for ii, message in (
        (one_sample, "would create energy: its largest singular value is 1.02"),
        (identity, "singular"),
        (channel.ii * math.nan, "H_ii holds a NaN"),
        (channel.ii[0, 0], r"H_ii has shape \[12, 12\]"),
    ):
        with pytest.raises(ValueError, match=message):
            it.spectral_efficiency(design, channel._replace(ii=ii), SISO)
    for surface in (it.surfaces.Active(0, -90), it.surfaces.STAR()):
        with pytest.raises(ValueError, match="passive surface with one side"):
            it.Subspace()(channel, replace(SISO, surface=surface))


def test_dipoles_have_the_published_impedances():
    impedance = it.dipole_impedance((2, 2), 0.5, 0.25)
    assert complex(impedance[0, 2]) == pytest.approx(-2.1044 - 5.6863j, rel=1e-3)
    assert complex(impedance[0, 1]) == pytest.approx(4.2643 - 0.7607j, rel=1e-3)
    assert complex(impedance[3, 3]) == pytest.approx(13.4, abs=0.05)
    half_wave = it.dipole_impedance((2, 1), 0.5, 0.5)  # the textbook values
    assert half_wave[0].tolist() == pytest.approx([73.1, -12.5 - 29.9j], abs=0.1)
    with pytest.raises(ValueError, match="overlap"):
        it.dipole_impedance((2, 2), 0.2, 0.25)


@pytest.mark.parametrize("pitch", [0.01, 0.1, 0.25, 0.37, 1.3])
def test_dipoles_are_passive_at_any_pitch(pitch):
    system = replace(SISO, irs_spacing=(pitch, pitch))
    ii = it.DipoleCoupling()(it.DenseChannel(*coupled("mutual", SISO)[:3]), system).ii
    assert torch.linalg.matrix_norm(ii, 2).max() <= 1 + 1e-9


def test_dipoles_far_apart_give_the_usual_cascade():
    system = replace(SISO, irs_spacing=(3000.0, 3000.0))
    dense = it.DenseChannel(*coupled("mutual", SISO)[:3])
    rates = (rate(it.Subspace(), x, system) for x in (dense, it.DipoleCoupling()(dense, system)))
    torch.testing.assert_close(*rates, rtol=1e-3, atol=0)


def test_the_channel_is_that_of_circuit_theory_and_a_full_connection_meets_its_bound():
    system, z0 = replace(SISO, irs=(2, 2), power_dbm=0), 50
    impedance = it.dipole_impedance((2, 2), 0.25).fill_diagonal_(z0)
    dense = it.DenseChannel(*coupled("mutual", system)[:3])
    z_rt, z_it, z_ri = (2 * z0 * x[:, 0] for x in dense)
    channel = it.Coupling.from_impedance(impedance, z0, structural=True)(dense, system)
    loads = 1j * z0 * normal(torch.Generator().manual_seed(1), 3, 4).real
    expected = (z_rt - z_ri @ torch.linalg.inv(torch.diag_embed(loads) + impedance) @ z_it) / (2 * z0)
    ours = it.bind(channel, system).reflect((loads - z0) / (loads + z0)).core.matrix()
    torch.testing.assert_close(ours.flatten(), expected.flatten())
    inverse = torch.linalg.inv(impedance.real).cdouble()
    radius = ((z_ri @ inverse @ z_ri.mH) * (z_it.mH @ inverse @ z_it)).real.sqrt() / 2
    bound = ((z_rt - z_ri @ inverse @ z_it / 2).abs() + radius).flatten() / (2 * z0)
    diagonal_one, connected = (
        (2 ** rate(it.Converged(40, 2), channel, replace(system, surface=surface)) - 1).sqrt() / bound
        for surface in (None, it.surfaces.BeyondDiagonal(4))
    )
    assert diagonal_one.max() < 1
    assert connected.tolist() == pytest.approx([1, 1, 1], abs=1e-4)


def two_surfaces(**changes):
    panels = [
        it.Panel((0, 0, 0), (-30, 0, 0), sees_users=False),
        it.Panel((100, 0, 0), (-110, 0, 0), sees_tx=False),
    ]
    # At this carrier a metre of free space loses 46 dB.
    carrier_hz = 299_792_458 / (4 * math.pi * 10 ** (-46 / 20))
    model = it.Geometry((0, -1, 0), user_center_m=(100, -15, 0), user_region_m=(0, 0, 0), surfaces=panels)
    return replace(model, exponent=2, paths=1, carrier_hz=carrier_hz, **changes)


@pytest.mark.parametrize("columns", [20, 40])
def test_two_surfaces_in_series_gain_12_db_for_each_doubling(columns):
    snr_db = 43 + 60 - 3 * 46 - 20 * math.log10(1 * 100 * 15) + 40 * math.log10(columns * 20)  # 5.56, 17.60
    system = it.System((1, 1), (1, 1), (columns, 40), 1, 1, 1, power_dbm=43, noise_dbm=-60)
    source = it.SyntheticChannels(two_surfaces(wavefront="plane"), block_direct=True)
    result = compare({"": it.GeneralRefiner(2)}, source, system, 1)
    assert 10 * math.log10(2 ** result.rates[""][0] - 1) == pytest.approx(snr_db, abs=0.005)
    assert result.snr_db == pytest.approx(snr_db, abs=0.005)


def test_spherical_links_between_surfaces_follow_the_distance_between_elements():
    panels = [
        it.Panel((0, 0, 0), (0, 0, 0), (3, 2)),
        it.Panel((1, 0.2, 0), (180, 0, 0), (2, 1), sees_tx=False),
    ]
    model = two_surfaces(surfaces=panels, tx_position_m=(5, 5, 0), wavefront="spherical")
    system = replace(SISO, irs=(8, 1), irs_spacing=(0.3, 0.7))
    ii, wavelength = model.sample(1, system=system, dtype=torch.float64).ii[0, 0], 4 * math.pi * 10**-2.3
    first = torch.tensor([[0, 0.3 * h, 0.7 * v] for h in range(3) for v in range(2)]).double() * wavelength
    second = torch.tensor([[1, 0.2 - 0.3 * h * wavelength, 0] for h in range(2)], dtype=torch.float64)
    distance = torch.cdist(second, first) / wavelength
    expected = (-2j * math.pi * distance).exp() / (4 * math.pi * distance)
    torch.testing.assert_close(ii[6:, :6], expected, rtol=1e-4, atol=0)
    assert ii.count_nonzero() == 12


def test_each_surface_is_a_single_one_with_fading_of_its_own():
    system = replace(MIMO, irs=(4, 2), subcarriers=2, irs_pattern=1, irs_gain="area")
    panels = [it.Panel((50, 6, 4)), {"position_m": [50.2, 6, 4]}]
    model = it.Geometry(surfaces=panels, in_series=False, k_factor=0)
    both, one = (
        it.SyntheticChannels(own).sized_for(system).draw("test", torch.arange(500))[0]
        for own in (model, replace(model, surfaces=None))
    )
    assert type(both) is it.DenseChannel
    single = one.dense(replace(system, irs=(2, 2)))
    torch.testing.assert_close((both.ti[:, :, :4], both.ir[..., :4]), single[1:])
    a, b = both.ti[:, 0, 0, 0], both.ti[:, 0, 4, 0]
    assert (a.conj() @ b).abs() < 0.15 * a.norm() * b.norm()
    assert a.norm() / b.norm() == pytest.approx(1, abs=0.15)


def test_coupling_adds_a_block_for_each_surface_beside_the_link_between_them():
    system = replace(SISO, irs=(4, 2))
    source = it.SyntheticChannels(two_surfaces(), coupling=it.DipoleCoupling(), users=2, nmse=0.1, frames=2)
    ii = source.sized_for(system).draw("test", torch.arange(1))[1].frame(1).user(1).ii[0, 0]
    assert torch.equal(ii[:4, :4], ii[4:, 4:])
    assert ii[4:, :4].all()
    assert not ii[:4, 4:].any()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"surfaces": [{"place": (0, 0, 0)}]}, "each with position_m"),
        ({"surfaces": [it.Panel((0, 0, 0), size=(2, 2)), it.Panel((9, 0, 0))]}, "every surface a size"),
        ({"surfaces": [it.Panel((0, 0, 0), size=(2, 2))]}, r"set system.irs=\[4,1\]"),
        ({"surfaces": [it.Panel((x, 0, 0)) for x in range(3)]}, "cannot share the 4 columns"),
        ({"surfaces": [it.Panel((0, 0, 0))] * 2}, "at least 0.1 m apart"),
        ({"surfaces": [it.Panel((0, 0, 0), (90, 0, 0))]}, "TX is behind.*sees_tx=False"),
    ],
)
def test_a_bad_layout_of_surfaces_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        two_surfaces(**changes).sample(1, system=SISO)


def test_a_source_couples_paths_at_the_swept_pitch():
    source = it.StoredChannels(sample(4), coupling=it.DipoleCoupling(), angle_error_deg=1, block_direct=True)
    system, pitches = replace(MIMO, power_dbm=160), [(0.3, 0.3), (0.6, 0.6)]
    result = sweep({"": it.Subspace()}, source, system, "system.irs_spacing", pitches, split="all")
    assert not np.allclose(*(point.rates[""] for point in result.points), rtol=0.01)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_files_keep_the_coupling(tmp_path, suffix):
    channel, path = coupled("mutual", replace(MIMO, subcarriers=2), 4), tmp_path / f"channels.{suffix}"
    shared = channel._replace(ii=channel.ii[:1, :1].expand(4, -1, -1, -1))
    for own in (channel, shared, it.group_frames(it.group_users(channel, 2), 2)):
        it.save_channels(own, path)
        loaded = it.load_channels(path, torch.float64)
        assert type(loaded) is type(own)
        torch.testing.assert_close(loaded, own, rtol=0, atol=0)


def test_a_users_file_may_hold_the_coupling_in_any_usual_order(tmp_path):
    channel, path = coupled("mutual", MIMO, 6), tmp_path / "own.mat"  # as many samples as elements
    links = {f"H_{name}": x[:, 0].numpy() for name, x in channel._asdict().items()}
    for axes in ((0, 1, 2), (1, 2, 0)):
        scipy.io.savemat(path, {name: x.transpose(axes) for name, x in links.items()})
        torch.testing.assert_close(it.load_channels(path, torch.float64, system=MIMO), channel)
    ii = links.pop("H_ii")
    scipy.io.savemat(path, links | {"S": ii[0].T})
    loaded = it.load_channels(path, torch.float64, names={"H_ii": "S"}, layout={"H_ii": "sm"}, system=MIMO)
    torch.testing.assert_close(loaded.ii[5], channel.ii[0])
    scipy.io.savemat(path, links | {"H_ii": ii[:, :5]})
    with pytest.raises(ValueError, match=r"shapes disagree.*H_ii \[6, 5, 6\]"):
        it.load_channels(path, axes="nrc")


def test_a_users_matrix_comes_from_touchstone_or_from_an_array(tmp_path):
    pytest.importorskip("skrf")
    system = replace(SISO, irs=(2, 1), subcarriers=2, carrier_hz=2e9, bandwidth_hz=1e9)
    dense = it.DenseChannel(*coupled("mutual", system)[:3])
    # A file of two ports lists S11, S21, S12 and S22.
    (tmp_path / "a.s2p").write_text("# GHz S RI R 50\n2 .1 0 .2 0 .3 0 .4 0\n3 .1 .2 .2 0 .1 0 .4 0\n")
    stored = np.array([[[0.1, 0.3], [0.2, 0.4]], [[0.1 + 0.2j, 0.1], [0.2, 0.4]]])
    impedance, eye = 50 * np.linalg.solve(np.eye(2) - stored, np.eye(2) + stored), np.eye(2)
    ohms = np.sqrt(impedance.real.diagonal(axis1=1, axis2=2))
    matched = impedance / ohms[:, None] / ohms[..., None] * (1 - eye) + eye
    ends = torch.from_numpy(np.linalg.solve(matched + eye, matched - eye))
    expected, coupling = torch.stack([ends[0], ends.mean(0)]), it.load_coupling(tmp_path / "a.s2p")
    torch.testing.assert_close(coupling(dense, system).ii[0], expected)
    np.savez(tmp_path / "z.npz", Z=impedance[0])
    torch.testing.assert_close(it.load_coupling(tmp_path / "z.npz")(dense, system).ii[0], expected[:1])
    with pytest.raises(ValueError, match=r"known from 2e.09 to 3e.09 Hz"):
        coupling(dense, replace(system, carrier_hz=2.8e9))
    with pytest.raises(ValueError, match="has 2 ports, and the IRS has 12"):
        it.Coupling(expected[0])(it.DenseChannel(*coupled("mutual", SISO)[:3]), SISO)
    with pytest.raises(ValueError, match="would create energy"):
        it.Coupling(it.dipole_impedance((2, 1)))


def test_channels_of_format_5_keep_their_rates():
    folder = DATA / "format_5"
    design, system = it.load_designs(folder / "designs.npz")
    rates = it.spectral_efficiency(design, it.load_channels(folder / "coupled.npz"), system)
    assert np.load(folder / "coupled.npz")["format_version"] == 5
    np.testing.assert_allclose(rates, np.load(folder / "designs.npz")["rate"].ravel(), rtol=1e-4)


def test_a_small_error_and_blocks_leave_surfaces_in_series_as_they_are():
    system = it.System((1, 1), (1, 1), (4, 4), 1, 1, 1, power_dbm=120)

    def outcome(system, **errors):
        source = it.SyntheticChannels(two_surfaces(), block_direct=True, **errors)
        (row,) = compare({"": it.GeneralRefiner()}, source, system, 2).rows()
        return row["rate"], row["snr_db"]

    assert outcome(system, nmse=1e-6) == pytest.approx(outcome(system), rel=0.01)
    assert outcome(replace(system, surface=it.surfaces.BeyondDiagonal(2))) == pytest.approx(
        outcome(system), rel=0.02
    )
    with pytest.raises(ValueError, match="a block cannot span two"):
        outcome(replace(system, surface=it.surfaces.BeyondDiagonal(16)))


def test_a_coupling_is_applied_once_and_to_single_users():
    channel = coupled("mutual", SISO, 2)
    for given, message in (
        (channel, "takes no more coupling"),
        (it.group_users(channel, 2), "to single users"),
    ):
        with pytest.raises(ValueError, match=message):
            it.DipoleCoupling()(given, SISO)


@torch.no_grad()
def test_an_empty_batch_has_no_rates():
    empty = coupled("mutual", SISO).to(torch.float32).take(slice(0))
    for channel in (empty, it.DenseChannel(*empty[:3])):
        assert rate(it.Subspace(), channel, SISO).shape == (0,)
