from dataclasses import replace

import pytest
import torch

import irstorch as it
from benchmarks.two_timescale import SYSTEM, StatisticalSite, later_nats, sample_average_surface
from irstorch import surfaces
from irstorch.evaluation.comparison import compare
from tests.helpers import close

MISO = it.System((2, 1), (1, 1), (4, 2), 2, 1, 1, snr_db=-5)
SYSTEMS = {
    "one_bit": replace(MISO, irs_bits=1),
    "hybrid_ofdm": replace(MISO, tx=(4, 1), subcarriers=2),
    "lossy": replace(MISO, surface=surfaces.Lossy()),
    "blocks": replace(MISO, surface=surfaces.BeyondDiagonal(2)),
    "star": replace(MISO, surface=surfaces.STAR()),
    "active": replace(MISO, surface=surfaces.Active(-90, -100)),
}


@pytest.mark.parametrize("users", [None, 2])
@pytest.mark.parametrize("name", [*list(SYSTEMS)[:-1], pytest.param("active", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_it_serves_any_surface_between_a_random_one_and_perfect_csi(name, users):
    source = it.SyntheticChannels(it.Rician(10), users=users, frames=6, warmup_frames=3)
    models = {"random": it.RandomIRS(0), "slow": it.TwoTimescale(3, 10, 2), "fast": it.Converged(8, 2)}
    result = compare(models, source, SYSTEMS[name], 4)
    random, slow, fast = (rates.mean() for rates in result.rates.values())
    assert result.violations == {}
    assert random + 0.5 * (fast - random) < slow < 1.02 * fast


def test_the_surface_follows_from_earlier_frames_alone():
    tracks = it.SyntheticChannels(it.Rician(), system=MISO, frames=7).draw("test", torch.arange(2))[0]
    model = it.TwoTimescale(steps=5, starts=2)
    irs = model(tracks, MISO).irs
    assert [torch.equal(irs[:, t], irs[:, t - 1]) for t in range(1, 7)] == [
        False,
        False,
        True,
        False,
        True,
        True,
    ]
    close(irs[:, 6], model.surface_for(tracks.window(0, 4), MISO), 1e-5)
    with pytest.raises(ValueError, match="needs tracks"):
        model(tracks.frame(0), MISO)


@pytest.mark.slow
@pytest.mark.parametrize(("users", "count"), [(None, 24), (3, 4)])
def test_it_reaches_an_independent_sample_average_optimum_on_later_frames(users, count):
    source = it.SyntheticChannels(StatisticalSite(), system=SYSTEM, users=users, frames=160)
    tracks = source.draw("test", torch.arange(count))[0]
    past, later = tracks.window(0, 60), tracks.window(60)
    ours, reference = (
        later_nats(irs, later).mean()
        for irs in (it.TwoTimescale().surface_for(past, SYSTEM), sample_average_surface(past, starts=4))
    )
    assert ours > 0.995 * reference
