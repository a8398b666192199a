import math

import pytest
import torch
from scipy import stats

import irstorch as it
from irstorch.numerics import draws
from irstorch.training.data import ChannelDataModule
from tests.helpers import SMALL, close, sample


def test_the_hash_is_splitmix64():
    outputs = draws.mix(torch.arange(1, 4), 1234567)
    assert [value % 2**64 for value in outputs.tolist()] == [
        6457827717110365317,
        3203168211198807973,
        9817491932198370423,
    ]


@pytest.mark.parametrize(
    "draw", [lambda m: m.sample(3000), lambda m: it.SyntheticChannels(m).draw("test", torch.arange(3000))[0]]
)
def test_distributions(draw):
    channel = draw(
        it.SalehValenzuela(
            paths=(1, 4, 3),
            angle_range=0.5,
            ti_distance_m=(50, 50),
            ir_distance_m=(10, 10),
            tr_shortfall_m=(0, 0),
            bandwidth_hz=1e8,
        )
    )
    assert [paths.gain.shape[1] for paths in channel] == [1, 4, 3]
    for paths in channel:
        assert (paths.gain.abs().diff() <= 0).all()
        for angles, span in zip(paths[1:5], (math.pi, math.pi / 2) * 2, strict=True):
            assert stats.kstest(angles.flatten() / span, "uniform").pvalue > 1e-4
    close(channel.ti.delay[7], [0, 1e-8, 2e-8, 3e-8], 1e-6)
    # Rayleigh fading adds -2.51 dB to the mean level, and 5.57 dB of spread to the shadowing.
    level = 20 * channel.tr.gain.abs().log10()
    assert abs(level.mean() + 72 + 29.2 * math.log10(60) + 40.1 + 2.51) < 0.6
    assert abs(level.std() - math.hypot(8.7, 5.57)) < 0.5


def test_a_sample_depends_on_the_seed_alone():
    def gains(index, split="test", **settings):
        return [
            c.ti.gain
            for c in it.SyntheticChannels(gain_error=0.1, **settings).draw(split, torch.tensor(index))
        ]

    for whole, part in zip(gains(range(40)), gains([33, 5]), strict=True):
        assert torch.equal(whole[[33, 5]], part)
    assert torch.equal(gains([3], dtype=torch.float64)[0].cfloat(), gains([3])[0])
    streams = [gains(range(500), split, seed=seed)[0] for split in draws.SPLITS for seed in (0, 1, 2**32)]
    assert torch.view_as_real(torch.cat(streams)).flatten(1).unique(dim=0).shape[0] == 9 * 500


def test_more_paths_keep_the_earlier_draws():
    few, many = (
        it.SyntheticChannels(it.SalehValenzuela(paths=n)).draw("test", torch.arange(3))[0] for n in (2, 6)
    )
    assert torch.isin(few.ir.aod_az, many.ir.aod_az).all()


def test_channels_are_made_on_the_device_of_the_index():
    assert (
        it.SyntheticChannels(angle_error_deg=1)
        .draw("train", torch.arange(2, device="meta"))[1]
        .tr.aod_az.is_meta
    )


@pytest.mark.parametrize("stored", [False, True])
def test_loaders_give_one_stream_for_any_batch_size_and_workers(stored):
    def first_24(batch_size, workers):
        source = it.StoredChannels(sample(10)) if stored else it.SyntheticChannels()
        loader = ChannelDataModule(source, batch_size, (30, 60), num_workers=workers).train_dataloader()
        batches = [batch for _, batch in zip(range(24 // batch_size), loader, strict=False)]
        return torch.cat([torch.cat([b.channel.tr.aod_az, b.power_dbm[:, None]], 1) for b in batches])

    expected = first_24(24, 0)
    assert torch.equal(first_24(3, 0), expected)
    assert torch.equal(first_24(4, 2), expected)
    assert 30 < expected[:, -1].min() < 40 < 50 < expected[:, -1].max() < 60


def test_stored_channels_are_split_by_user_whatever_the_seed():
    channel = sample(50)
    source = it.StoredChannels(channel, seed=3)
    rows = [source.rows(split) for split in draws.SPLITS]
    assert [len(part) for part in rows] == [35, 5, 10]
    assert torch.cat(rows).sort().values.tolist() == list(range(50))
    assert torch.equal(it.StoredChannels(channel, seed=4).rows("test"), rows[2])
    drawn = source.draw("train", torch.arange(2000))[0].tr.aod_az[:, 0]
    assert torch.equal(drawn[35:].unique(), channel.tr.aod_az[rows[0], 0].unique())


def test_estimation_errors_are_uniform_and_independent():
    channel = sample(500)
    estimate = it.perturb(channel, 0.3, 5, torch.Generator().manual_seed(1))
    errors = []
    for truth, seen in zip(channel, estimate, strict=True):
        assert torch.equal(truth.delay, seen.delay)
        close((seen.gain / truth.gain).sgn(), torch.ones(500, 8))
        errors += [
            ((seen.gain / truth.gain).real - 1) / 0.3,
            *((seen[i] - truth[i]).rad2deg() / 5 for i in range(1, 5)),
        ]
    errors = torch.stack(errors).flatten(1)
    assert all(stats.kstest(row, "uniform", (-1, 2)).pvalue > 1e-4 for row in errors)
    assert (errors.corrcoef() - torch.eye(15)).abs().max() < 0.07
    assert torch.equal(it.perturb(channel, 0, 0).tr.gain, channel.tr.gain)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: it.SalehValenzuela(paths=0), "paths"),
        (lambda: it.SalehValenzuela(paths=(2, 2)), "tr, ti, ir"),
        (lambda: it.SalehValenzuela(angle_range=2), "angle_range"),
        (lambda: it.SalehValenzuela(ti_distance_m=(60, 50)), "in that order"),
        (lambda: it.SalehValenzuela(tr_shortfall_m=(0, 70)), "tr_shortfall_m"),
        (lambda: it.SalehValenzuela().sample(0), "samples"),
        (lambda: it.SalehValenzuela().sample(1, dtype=torch.complex64), "real precision"),
        (lambda: it.perturb(sample(), -1, 0), "gain_error"),
        (lambda: it.perturb(sample().dense(SMALL), 0, 1), "DenseChannel"),
        (lambda: it.StoredChannels(sample(), fractions=(1, 1, 1)), "sum to 1"),
        (lambda: it.StoredChannels(sample(2)).size("train"), "none for the train split"),
        (lambda: it.SyntheticChannels().size("val"), "split must be"),
    ],
)
def test_bad_settings_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
