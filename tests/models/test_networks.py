"""The networks, and the parts that they share."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import irstorch as it
from irstorch import layers, stages
from irstorch.evaluation.comparison import compare
from irstorch.evaluation.knowledge import knowledge_of
from irstorch.models.checkpoints import save_weights
from irstorch.training.module import imitation_loss
from irstorch.training.preparation import start_probes
from tests.helpers import SMALL, close, close_as_vector, radiated, rate, sample, scaled

SITE = it.System((8, 1), (1, 1), (10, 10), 8, 1, 1, power_dbm=20, noise_dbm=-85)
SISO = it.System((1, 1), (1, 1), (8, 8), 1, 1, 1, snr_db=0)
SYSTEMS = {
    "hybrid": SMALL,
    "ofdm_few_bit": replace(SMALL, subcarriers=3, irs_bits=1, analog_bits=1),
    "digital": it.System((4, 1), (2, 1), (3, 2), 4, 2, 2, power_dbm=80),
    "digital_few_bit": it.System((4, 1), (2, 1), (3, 2), 4, 2, 1, power_dbm=80, analog_bits=1),
    "lossy": replace(SMALL, surface=it.surfaces.Lossy()),
    "powers": replace(SMALL, power_dbm=torch.tensor([60.0, 90.0])),
}
NETWORKS = {
    "pilot_network": lambda system: it.PilotNetwork(system, 3, width=16),
    "adaptive": lambda system: it.PilotNetwork(system, 3, width=16, adaptive=True, absolute_phase=True),
    "incoherent": lambda system: it.PilotNetwork(system, 3, feedback="incoherent", width=16),
    "power": lambda system: it.PilotNetwork(system, 3, feedback="power", width=16),
    "gnn": lambda system: it.GNN(system, 3, width=16),
    "risnet": lambda system: it.RISNet(2),
}


def channels(users=None, count=2, **factors):
    channel = scaled(sample(count * (users or 1), dtype=torch.float32), **{"ti": 100} | factors)
    return it.group_users(channel, users) if users else channel


def site(count, users=3):
    return it.SyntheticChannels(it.RicianSite(), users=users, system=SITE).draw("test", torch.arange(count))[
        0
    ]


@pytest.mark.parametrize("users", [None, 1, 3])
@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize("name", NETWORKS)
def test_designs_are_feasible_and_every_weight_has_a_gradient(name, system, users):
    system, channel = SYSTEMS[system], channels(users)
    model = NETWORKS[name](system)
    design = model(channel, system)
    it.check_design(design, system)
    close(
        radiated(design).sum(1).detach(), 10 ** (torch.as_tensor(system.power_dbm).expand(2) / 10 - 3), 1e-3
    )
    it.SpectralEfficiencyLoss()(design, channel, system).backward()
    gradients = [x.grad for x in model.parameters() if x.requires_grad and x.numel()]
    assert all(x is not None and x.isfinite().all() for x in gradients)
    assert sum(bool(x.any()) for x in gradients) > len(gradients) / 2


@pytest.mark.parametrize("name", NETWORKS)
def test_an_empty_channel_has_no_rate_and_finite_gradients(name):
    model, channel = NETWORKS[name](SMALL), channels(2, tr=0, ti=0)
    design = model(channel, SMALL)
    it.check_design(design, SMALL)
    loss = it.SpectralEfficiencyLoss()(design, channel, SMALL)
    loss.backward()
    assert loss == 0
    assert all(x.grad.isfinite().all() for x in model.parameters() if x.grad is not None)


@pytest.mark.parametrize("name", [*NETWORKS, "lstm"])
def test_a_checkpoint_rebuilds_it_for_any_batch_precision_and_device(name, tmp_path):
    system = replace(SISO, power_dbm=90) if name == "lstm" else SMALL
    model, channel = (
        it.LSTMSensing(system, 3, width=16) if name == "lstm" else NETWORKS[name](system),
        channels(count=4),
    )
    model(channel, system)  # which moves the running statistics
    save_weights(model.eval(), tmp_path / "model.ckpt")
    loaded = it.load_model(tmp_path / "model.ckpt")
    assert torch.equal(rate(loaded, channel, system), rate(model, channel, system))
    close(rate(loaded, channel.take(slice(2, 3)), system), rate(model, channel, system)[2:3], 2e-2)
    close(rate(loaded.double(), channel.to(torch.float64), system), rate(model, channel, system), 2e-2)
    assert model.to("meta")(channel.to("meta"), system).irs.is_meta


class Noiseless:
    """A link of groups, written from the equation in ``Link.measure``, that can reorder its users."""

    def __init__(self, group, system, order):
        self.links, self.system = [x[:, order, 0] for x in group.links], system
        self.samples, self.users, self.weights = group.samples, group.users, group.weights[:, order]
        self.device, self.dtype, self.ti = torch.device("cpu"), torch.float32, None
        self.slots, self.symbols, self.uplink_snr_db = 3, 3, 115.0

    def measure(self, irs, precoder, combiner):
        tr, ti, ir = self.links
        total = tr + (ir * irs[:, None, None]) @ ti
        return (10 ** (self.uplink_snr_db / 20) * combiner.mH @ total @ precoder[:, None])[:, :, None]


@pytest.mark.parametrize("name", ["pilot_network", "gnn"])
def test_the_order_of_the_users_does_not_matter_on_a_link_of_ones_own(name):
    model, group, order = it.pretrained(name, "jiang2021", 3), site(16), [2, 0, 1]
    first, second = (model.acquire(Noiseless(group, SITE, own)) for own in ([0, 1, 2], order))
    close(second.irs.detach(), first.irs.detach(), 1e-3)
    close(second.baseband_precoder.detach(), first.baseband_precoder[..., order].detach(), 1e-3)
    assert it.spectral_efficiency(first, group, SITE).mean() > 1.2 * rate(it.RandomIRS(), group, SITE).mean()


def test_risnet_is_equivariant_in_users_and_elements():
    model, (tr, ti, ir), order = it.RISNet().eval(), site(4).links, torch.randperm(100)
    shuffled = it.DenseChannel(tr.flip(1), ti[..., order, :], ir[..., order].flip(1))
    irs, other = (
        model(it.MultiUserChannel(x, torch.ones(4, 3)), SITE).irs.detach() for x in (site(4).links, shuffled)
    )
    close(other, irs[:, order], 1e-4)


@pytest.mark.parametrize(("users", "feedback"), [(None, "coherent"), (2, "coherent"), (None, "power")])
def test_probes_give_amplitude_gains_whatever_the_power_and_direction(users, feedback):
    system, channel = replace(SMALL, subcarriers=2, power_dbm=220), channels(users).to(torch.float64)
    probes = layers.Probes(system, 2, feedback).double()
    uplink = {"uplink_snr_db": 290} if users else {}
    found = probes(it.Sounder(channel, system, 2, feedback=feedback, **uplink)).detach().flatten(0, 1)
    tr, ti, ir = (channel.flat() if users else channel).dense(system)
    for slot, (irs, tx, rx) in enumerate(zip(*probes.settings(system), strict=True)):
        expected = (rx.mH @ (tr + (ir * irs) @ ti) @ tx).detach()
        close(found[:, slot], expected.abs() + 0j if feedback == "power" else expected, 1e-5)


@pytest.mark.parametrize(
    ("system", "pilots", "message"),
    [
        ({"irs": (5, 4)}, {}, r"irs=\[4, 5\], and this has \[5, 4\]"),
        ({"subcarriers": 2}, {}, "subcarriers=1, and this has 2"),
        ({"tx_chains": 3}, {}, "tx_chains=4, and this has 3"),
        ({}, {"slots": 4}, "slots=3, and this has 4"),
        ({}, {"feedback": "power"}, "feedback=coherent, and this has power"),
    ],
)
@pytest.mark.parametrize("name", ["pilot_network", "adaptive", "gnn"])
def test_a_network_names_the_size_that_differs(name, system, pilots, message):
    with pytest.raises(ValueError, match=message):
        NETWORKS[name](SMALL).with_pilots(**pilots)(channels(), replace(SMALL, **system))


def test_the_lstm_refuses_what_it_is_not_for():
    with pytest.raises(ValueError, match="one antenna at each end"):
        it.LSTMSensing(SMALL)
    with pytest.raises(ValueError, match="groups of 2"):
        it.LSTMSensing(SISO, symbols=2)(channels(2), SISO)
    with pytest.raises(ValueError, match="slots=5, and this has 3"):
        it.LSTMSensing(SISO).with_pilots(slots=3)(channels(), SISO)


def test_the_papers_sizes_are_arguments_and_a_smaller_copy_says_so():
    with torch.device("meta"):
        full = it.GNN(SITE, 5, width=512)
    assert sum(x.numel() for x in full.parameters()) == pytest.approx(8.6e6, rel=0.1)
    assert [x.reduced for x in (full, it.GNN(SITE), it.LSTMSensing(SISO), it.RISNet(ridge=0))] == [
        False,
        True,
        True,
        False,
    ]
    source = it.SyntheticChannels(it.RicianSite(), users=3)
    assert "mine (reduced)" in repr(compare({"mine": it.GNN(SITE, 3)}, source, SITE, 2))


def test_standardize_takes_gains_of_any_size_and_learns_only_in_training():
    layer, features = (
        layers.Standardize(2),
        torch.randn(4000, 2) * torch.tensor([1e-9, 30]) + torch.tensor([3e-9, 0]),
    )
    close(layer(features).std(0), [1.0, 1.0], 1e-2)
    assert layer(features).mean(0).abs().max() < 1e-3
    with torch.no_grad():
        close(layer(features[:1] * 1), layer.eval()(features)[:1])


def test_zero_forcing_head_against_its_formula():
    rows, uplink, power = (
        torch.randn(1, 1, 3, 5, dtype=torch.cdouble),
        torch.randn(1, 3).double(),
        torch.randn(1, 3).double(),
    )
    g = rows[0, 0]
    directions = torch.linalg.inv(torch.eye(5) + g.mH @ (uplink.softmax(1).T * g)) @ g.mH
    expected = directions / directions.norm(dim=0) * power.softmax(1).sqrt()
    close(layers.zero_forcing_head(rows, uplink, power)[0, 0], expected)


@pytest.mark.parametrize("bits", [None, 1, 3])
@pytest.mark.parametrize("users", [None, 2])
def test_a_digital_precoder_is_carried_out_exactly_with_a_chain_for_each_antenna(users, bits):
    system = it.System((3, 2), (1, 1), (2, 2), 6, 1, 1, subcarriers=2, analog_bits=bits)
    precoder = layers.power_head(torch.randn(3, 2, 6, users or 1, dtype=torch.cfloat), system)
    design = stages.design_from_digital(torch.ones(3, 4), precoder, system)
    it.check_design(design, system)
    assert isinstance(design, it.MultiUserDesign if users else it.Design)
    close(design.analog_precoder[:, None] @ design.baseband_precoder, precoder, 1e-3)


def test_a_hybrid_array_comes_near_the_digital_rate():
    channel = scaled(sample(8), ti=100)
    total = it.bind(channel, SMALL).aligned()
    right, gains, left = total.modes(2)
    precoder = layers.power_head(right * stages.water_fill(gains).sqrt()[:, :, None], SMALL)
    design = stages.design_from_digital(total.irs, precoder[:, 0], SMALL, left[:, 0])
    it.check_design(design, SMALL)
    assert (
        it.spectral_efficiency(design, channel, SMALL) > 0.95 * it.digital_rate(total.irs, channel, SMALL)
    ).all()
    with pytest.raises(ValueError, match="need a combiner"):
        stages.design_from_digital(total.irs, precoder, SMALL)


@pytest.mark.parametrize("users", [None, 1, 3])
def test_the_best_beams_for_an_irs_are_those_of_the_full_search(users):
    channel = channels(users, 6)
    best = it.Converged()(channel, SMALL)
    design = it.design_for_irs(best.irs, channel, SMALL)
    it.check_design(design, SMALL)
    assert torch.equal(design.irs, best.irs)
    mine, theirs = (it.spectral_efficiency(x, channel, SMALL).mean() for x in (design, best))
    assert mine > 0.98 * theirs


def test_the_best_beams_pass_on_the_gradient_of_the_digital_rate():
    channel, phases = (
        site(4, None).to(torch.float64),
        torch.randn(4, 100, dtype=torch.float64, requires_grad=True),
    )
    through = it.spectral_efficiency(it.design_for_irs((1j * phases).exp(), channel, SITE), channel, SITE)
    exact = it.digital_rate((1j * phases).exp(), channel, SITE)
    close_as_vector(*(torch.autograd.grad(x.sum(), phases)[0] for x in (through, exact)), 1e-3)


def test_imitation_ignores_common_phases_and_the_order_of_streams():
    design = it.Subspace()(channels(), SMALL)
    same = design._replace(irs=1j * design.irs, baseband_precoder=-design.baseband_precoder.flip(3))
    assert imitation_loss(same, design).abs() < 1e-5
    assert imitation_loss(design._replace(irs=design.irs.roll(1, 0)), design) > 0.1


@pytest.mark.parametrize("slots", [5, 8])
def test_a_short_tree_search_counts_as_adaptive_on_every_channel(slots):
    model, channel = it.pretrained("site_codebook", slots=slots), sample(6, dtype=torch.float32)
    found = {knowledge_of(model, channel.take(slice(n, n + 1)), SMALL, False)[0] for n in range(6)}
    assert found == {"adaptive pilots"}


def test_the_column_csi_goes_by_what_a_model_does():
    class Blind(it.PilotModel):
        def acquire(self, link):
            return stages.design_from_digital(
                torch.ones(link.samples, 64), torch.zeros(link.samples, 1, 1), SISO
            )

    models = {
        "perfect": it.Subspace(),
        "fixed pilots": it.PilotNetwork(SISO, 3, width=8),
        "adaptive pilots": it.LSTMSensing(SISO, 3, width=8),
        "none": Blind(),
    }
    rows = compare(models, it.SyntheticChannels(it.TwoHop()), SISO, 2).rows()
    assert [row["csi"] for row in rows] == list(models)
    assert rows[2]["parameters"] == sum(x.numel() for x in models["adaptive pilots"].parameters())
    others = {"a": it.Subspace(), "b": it.Greedy(6), "c": it.LeastSquares(4), "d": it.ActiveSensing(6)}
    rows = compare(others, it.SyntheticChannels(it.TwoHop(), nmse=0.1), SISO, 2).rows()
    assert [row["csi"] for row in rows] == ["estimate", "adaptive pilots", "fixed pilots", "adaptive pilots"]


@pytest.mark.parametrize("model", [it.RicianSite(), it.Rician()], ids=repr)
def test_a_groups_first_user_is_the_single_user_of_its_number(model):
    alone, group = (
        it.SyntheticChannels(model, users=n, system=SITE).draw("test", torch.arange(5))[0] for n in (None, 3)
    )
    assert all(map(torch.equal, alone, group.user(0)))


def test_the_fixed_site_has_its_link_budget_and_its_published_rate_without_a_surface():
    system = it.System((4, 1), (1, 1), (100, 1), 4, 1, 1, power_dbm=0, noise_dbm=-117.447)
    source = it.SyntheticChannels(
        it.FixedSite(), users=4, weights=[0.2745, 0.2179, 0.2336, 0.2740], system=system
    )
    group = source.draw("test", torch.arange(500))[0]
    tr, ti, ir = (10 * x.abs().square().mean().log10() for x in group.user(1))
    expected = [
        -32.6 - 36.7 * np.log10(math.hypot(193.47, 30.24)),
        -35.6 - 22 * np.log10(200),
        -35.6 - 22 * np.log10(30.937),
    ]
    assert [tr, ti, ir] == pytest.approx(expected, abs=0.3)
    assert rate(it.NoIRS(), group, system).mean() * math.log(2) == pytest.approx(0.5813, abs=0.03)


@pytest.mark.slow
def test_probes_on_hybrid_arrays_turn_to_the_users_of_a_site():
    system, source = (
        it.System(power_dbm=30),
        it.StoredChannels(it.load_channels(it.munich_path()), block_direct=True),
    )
    probes, users = layers.Probes(system, 2), source.draw("test", torch.arange(40))[0]

    def received_db():
        return (
            10
            * probes(it.Sounder(users, system, 2, 10**12))
            .detach()
            .flatten(1)
            .norm(dim=1)
            .square()
            .log10()
            .mean()
        )

    before = received_db()
    start_probes(probes, source, system)
    assert received_db() > before + 10


@pytest.mark.parametrize(("slots", "target"), [(3, 4.9), (5, 5.1)])
def test_the_shipped_pilot_network_holds_on_an_independent_generator(slots, target):
    generator, groups = np.random.default_rng(5), 1000

    def normal(*shape):
        return (generator.normal(size=shape) + 1j * generator.normal(size=shape)) / 2**0.5

    def amplitude(line, at_a_metre, a_decade):
        return (
            10 ** (-(at_a_metre + a_decade * np.log10(np.linalg.norm(line, axis=-1))) / 20)[..., None, None]
        )

    def at_surface(line):
        _, y, z = np.moveaxis(line / np.linalg.norm(line, axis=-1, keepdims=True), -1, 0)[..., None]
        return np.exp(1j * np.pi * (y * (np.arange(100) // 10) + z * (np.arange(100) % 10)))

    tx, users = np.array([100.0, -100, 0]), generator.uniform((5, -35, -20), (35, 35, -20), (groups, 3, 3))
    sight = at_surface(tx)[:, None] * np.exp(-1j * np.pi * np.arange(8) / 2**0.5)
    ti = (10**0.5 * sight + normal(groups, 1, 100, 8)) / 11**0.5 * amplitude(tx, 30, 22)
    ir = (
        (10**0.5 * at_surface(users)[:, :, None] + normal(groups, 3, 1, 100))
        / 11**0.5
        * amplitude(users, 30, 22)
    )
    links = normal(groups, 3, 1, 8) * amplitude(users - tx, 32.6, 36.7), ti.repeat(3, 1), ir
    group = it.group_users(it.DenseChannel(*(torch.from_numpy(x).cfloat().flatten(0, 1) for x in links)), 3)
    assert rate(it.pretrained("pilot_network", "jiang2021", slots), group, SITE).mean() > target


def test_a_direction_head_finds_the_pattern_that_the_pilots_show():
    """Untrained, and for a direction between the points of its grid."""
    across, up = torch.meshgrid(torch.arange(8.0), torch.arange(6.0), indexing="ij")
    pattern = torch.exp(1j * (0.9 * across - 2.3 * up)).flatten()
    probes = torch.exp(2j * torch.pi * torch.rand(24, 48))
    pilots = (0.3 - 1j) * probes @ pattern.conj()
    found = layers.DirectionHead((8, 6), 4)(torch.zeros(1, 1, 4), pilots[None, None, :, None], probes)
    assert (found[0, 0].sgn() @ pattern.conj()).abs() > 0.9 * 48
