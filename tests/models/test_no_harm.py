"""No design loses to one that knows less, or to itself without weights."""

from dataclasses import replace

import pytest
import torch

import irstorch as it
from irstorch import layers, stages
from irstorch.evaluation.comparison import compare
from irstorch.objectives import EnergyEfficiency
from tests.helpers import close, rate, sample

SISO = it.System((1, 1), (1, 1), (16, 16), 1, 1, 1, power_dbm=58)
HOME = it.Geometry(
    (10, -10, 10),
    (0, 0, 6),
    (27, 0, 1.5),
    (34, 46, 0),
    irs_orientation_deg=(0, 0, 0),
    speed_mps=5,
    frame_s=0.05,
)
ELSEWHERE = [
    replace(HOME, tx_position_m=(10, 10, 2)),
    replace(HOME, user_center_m=(12, 0, 14), user_region_m=(4, 8, 4)),
]


@pytest.mark.parametrize("site", [HOME, *ELSEWHERE], ids=["home", "other_tx", "other_users"])
def test_the_shipped_tracker_falls_back_or_refuses_at_another_site(site):
    source, shipped = it.SyntheticChannels(site, frames=4, block_direct=True), it.pretrained("tracker")
    result = compare({"shipped": shipped, "fresh": it.Tracker(SISO)}, source, SISO, 8)
    tracks = source.draw("test", torch.arange(8))[0]
    if site is HOME:
        assert not result.untrained
        assert (
            min(result.rates["shipped"].mean(), shipped.rate(tracks, SISO).mean())
            > result.rates["fresh"].mean()
        )
        return
    close(result.rates["shipped"], result.rates["fresh"])
    assert "shipped (untrained)" in repr(result)
    with pytest.raises(ValueError, match="not where it looks"):
        shipped(tracks, SISO)


def test_the_site_codebook_drops_its_prior_under_other_tx_irs_paths():
    channel, system = sample(8, dtype=torch.float32), it.System()
    shipped, fresh = (
        rate(x, channel, system) for x in (it.pretrained("site_codebook", slots=8), it.SiteCodebook(8))
    )
    close(shipped, fresh, 1e-2)


@pytest.mark.parametrize("surface", [it.surfaces.BeyondDiagonal(4), it.surfaces.Lossy()], ids=repr)
def test_the_general_refiner_is_never_below_its_untrained_self(surface):
    system = it.System((4, 1), (1, 1), (4, 4), 4, 1, 1, snr_db=-10, noise_dbm=0, surface=surface)
    groups = it.group_users(it.Rician(1).sample(48, system), 4)
    shipped, fresh = (rate(x, groups, system) for x in (it.pretrained("general"), it.GeneralRefiner()))
    assert (shipped >= fresh - 1e-4).all()
    assert (shipped > fresh + 1e-3).any()


def blind(channel, system):
    def phases(*shape):
        return 2 * torch.pi * torch.rand(channel.samples, *shape)

    precoder = stages.beams_from_phases(phases(system.tx_elements, system.streams), system)
    combiner = stages.beams_from_phases(phases(system.rx_elements, system.streams), system)
    irs = stages.irs_from_phases(phases(system.irs_elements), system)
    return stages.design_from_digital(irs, layers.power_head(precoder[:, None], system), system, combiner)


@pytest.mark.parametrize("model", [it.BayesianPursuit, it.BeamSweep, it.Greedy])
@pytest.mark.parametrize("chains", [1, 2, 4])
def test_eight_slots_beat_blind_phases_where_the_direct_link_is_strong(model, chains):
    system = it.System((8, 1), (4, 1), (4, 4), chains, chains, chains, power_dbm=50)
    channel = sample(200, dtype=torch.float32, paths=2, penetration_db=0)
    assert rate(model(8), channel, system).mean() > 1.1 * rate(blind, channel, system).mean()


@pytest.mark.slow
def test_a_group_is_as_efficient_as_its_best_user_alone():
    system = it.System(
        (4, 1), (1, 1), (4, 4), 4, 1, 1, power_dbm=30, noise_dbm=50, surface=it.surfaces.Lossy()
    )
    source = it.SyntheticChannels(it.Rician(), users=4, block_direct=True, system=system)
    groups, objective = source.draw("test", torch.arange(24))[0], EnergyEfficiency(0.5, 0.1, 0.001)

    def value(channel):
        return objective(it.Converged(objective=objective)(channel, system), channel, system)

    assert (value(groups) > 0.995 * torch.stack([value(groups.user(u)) for u in range(4)]).amax(0)).all()


def test_neighbour_search_runs_where_no_user_has_an_irs_link():
    source = it.SyntheticChannels(replace(HOME, user_center_m=(-30, 0, 1.5)), frames=2)
    result = compare({"search": it.NeighbourSearch(), "none": it.NoIRS()}, source, SISO, 2)
    close(result.rates["search"], result.rates["none"], 1e-4)


def test_a_hybrid_gnn_in_ofdm_does_not_depend_on_its_batch():
    system = it.System((4, 2), (2, 2), (4, 4), 2, 1, 1, subcarriers=4, power_dbm=70)
    model, channel = it.GNN(system, 4, 4, width=16).double().eval(), sample(12)
    alone = [rate(model, channel.take(slice(n, n + 1)), system) for n in range(12)]
    close(torch.cat(alone), rate(model, channel, system))
