"""The designs where they are weakest. The study's own settings for reporting are not used here."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

import irstorch as it
from benchmarks import floor
from benchmarks.settings import draw_setting
from irstorch.evaluation.comparison import median_snr_db
from irstorch.optim import driver
from tests.helpers import SMALL, build, close, rate, sample

pytestmark = pytest.mark.filterwarnings("ignore:users are in the near field")
FOUR = it.System((4, 1), (1, 1), (8, 8), 4, 1, 1)
OFDM = it.System((8, 4), (4, 2), (10, 10), 4, 1, 1, subcarriers=4)
HARD = {
    "rayleigh_ofdm": (it.Rician(0), None, replace(OFDM, snr_db=-42)),
    "one_bit": (
        it.Rician(0),
        None,
        it.System((4, 1), (4, 1), (100, 1), snr_db=-30, irs_bits=1, analog_bits=1),
    ),
    "four_on_four": (it.Rician(3), 4, replace(FOUR, snr_db=20)),
    "six_on_four": (it.Rician(0), 6, replace(FOUR, snr_db=25)),
    "arrays_ofdm": (it.Rician(1), 6, replace(FOUR, rx=(2, 2), rx_chains=2, subcarriers=4, snr_db=15)),
}


def drawn(case, count=16):
    model, users, system = HARD[case]
    source = it.SyntheticChannels(model, seed=3, users=users, system=system, block_direct=True)
    return source.draw("validation", torch.arange(count))[0], system


@pytest.mark.parametrize("case", HARD)
def test_the_shipped_designs_hold_on_hard_channels(case):
    channel, system = drawn(case)
    shipped = it.pretrained("multiuser" if HARD[case][1] else "unfolded")
    models = shipped, type(shipped)(), it.Converged()
    rates = torch.stack([rate(model, channel, system) for model in models])
    learned, untrained, _ = rates.mean(1) / rates.amax(0).mean()
    assert learned > max(0.95, untrained - 0.01)


@pytest.mark.parametrize("groups", [False, True])
@pytest.mark.parametrize("number", range(1000, 1004))
def test_the_shipped_designs_hold_on_random_settings(number, groups):
    shipped = it.pretrained("multiuser" if groups else "unfolded")
    models = {"learned": shipped, "untrained": type(shipped)(), "search": it.Converged(50, 12)}
    shares = floor.percent_of_best(models, draw_setting("validation", number, 8, groups))
    assert shares["learned"] > max(95, shares["untrained"] - 1)


def test_the_best_two_of_many_users_are_found_at_a_high_snr():
    """With no surface, zero forcing for every pair of users gives a bound that owes nothing to the ascent."""
    system = it.System((2, 1), (1, 1), (1, 1), 2, 1, 1, snr_db=60)
    channel = it.Rician(0).sample(32 * 6, system, torch.Generator().manual_seed(0))
    group = it.group_users(channel._replace(ir=0 * channel.ir), 6)
    rows = channel.tr.view(32, 6, 2).numpy().astype(complex)
    pairs = np.stack([rows[:, [a, b]] for a in range(6) for b in range(a)], 1)
    gains = 1 / (np.abs(np.linalg.inv(pairs)) ** 2).sum(2)
    bound = np.log2(1 + 1e6 / 2 * gains).sum(2).max(1).mean()
    assert rate(it.Converged(), group, system).mean() > 0.995 * bound
    assert rate(it.pretrained("multiuser"), group, system).mean() > 0.98 * bound
    assert rate(it.NoIRS(), group, system).mean() > 0.95 * bound


def test_wmmse_does_not_stall_at_a_high_snr():
    channel, system = drawn("four_on_four")
    start, wmmse, best = (
        rate(model, channel, system).mean() for model in (it.ZeroForcing(), it.WMMSE(), it.Converged())
    )
    assert start < 0.92 * best
    assert wmmse > 0.95 * best


def test_a_setting_has_its_snr_and_shares_nothing_with_the_other_split():
    for number in range(6):
        work, report = (draw_setting(split, 2000 + number, 9, False) for split in ("validation", "test"))
        assert work.name != report.name
        source = it.StoredChannels(work.channel)
        found = median_snr_db(source, work.system, "all", 9, 9, torch.device("cpu"))
        assert math.isclose(found, int(work.name.split()[-2]), abs_tol=0.01)


def test_the_study_names_the_worst_setting(capsys):
    shares = [
        {"untrained": 99, "learned": 99.5, "search": 100},
        {"untrained": 95, "learned": 94, "search": 100},
    ]
    floor.report("", ["easy", "hard"], shares)
    printed = capsys.readouterr().out
    assert "| learned | 96.8 | 94.0 | 1 | hard |" in printed
    assert "worst -1.00 (hard)" in printed


@pytest.mark.parametrize("users", [None, 3])
def test_starts_give_the_same_in_one_batch_as_one_by_one(users, monkeypatch):
    channel, system = (
        sample(6),
        replace(SMALL, irs_bits=2, irs_pattern=1, power_dbm=torch.linspace(70, 90, 6 // (users or 1))),
    )
    channel = channel if users is None else it.group_users(channel, users, [1, 2, 3])
    at_once = rate(it.Converged(4, 6), channel, system)
    monkeypatch.setattr(driver, "_CPU_BATCH_BYTES", 0)
    close(rate(it.Converged(4, 6), channel, system), at_once)


class FromTheHost(TorchFunctionMode):
    """Counts the calls that make a tensor of numbers which Python holds."""

    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function in (torch.tensor, torch.as_tensor, torch.Tensor.new_tensor):
            self.count += not isinstance(args[-1], torch.Tensor)
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("name", ["residual", "unfolded", "converged", "multiuser", "wmmse"])
def test_no_ascent_copies_from_the_host(name):
    channel, model = sample(4), build(name)
    channel = it.group_users(channel, 2) if name in ("multiuser", "wmmse") else channel
    with FromTheHost() as copies:
        rate(model, channel, replace(SMALL, irs_bits=2))
        torch.as_tensor(0.0)
    assert copies.count == 1
