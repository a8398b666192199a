"""The sizes of the pieces, against measured peaks; and recovery when memory runs out."""

import random
from dataclasses import replace
from functools import partial

import pytest
import torch

import irstorch as it
from irstorch.benchmark.counting import count
from irstorch.evaluation.comparison import compare
from irstorch.models import told_of
from irstorch.models.registry import ENTRIES, MODELS
from irstorch.numerics import memory as devices
from irstorch.optim import driver
from irstorch.physics.bound import chunking
from irstorch.pilots.bayes import posterior_table
from tests.helpers import SMALL, build, close, rate, sample


@pytest.fixture
def whole_batches(monkeypatch):
    """As a GPU runs a batch that fills its memory: in one piece, one start after another."""
    for owner, name in (
        (chunking, "_CPU_CHUNK_BYTES"),
        (chunking, "_CPU_PEAK_BYTES"),
        (posterior_table, "_CACHED_ENTRIES"),
    ):
        monkeypatch.setattr(owner, name, 1 << 50)
    monkeypatch.setattr(driver, "_CPU_BATCH_BYTES", 0)


def estimate_over_peak(model, source, system):
    few, more = (source.draw("test", torch.arange(size))[0] for size in (2, 5))
    model(few, system)
    peaks = [count(partial(model, channel, system), warm_up=False).peak_bytes for channel in (few, more)]
    return chunking.peak_bytes(few, system, model._footprint(few, system)) / ((peaks[1] - peaks[0]) / 3)


@pytest.mark.slow
@pytest.mark.usefixtures("whole_batches")
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", [*MODELS, "risnet"])
def test_the_estimates_hold_on_settings_drawn_at_random(name, seed):
    draw, entry = random.Random(f"{name} {seed}").choice, ENTRIES[name]
    users, chains = draw([None, 3]) if entry.groups else None, draw([1, 2])
    system = it.System(
        *(
            draw([(4, 2), (8, 4)]),
            draw([(2, 1), (4, 2)]),
            draw([(8, 8), (24, 12)]),
            4,
            chains,
            1 if users else chains,
        ),
        subcarriers=draw([1, 8]),
    )
    matrices = not entry.needs_paths and draw([False, True])
    source = it.SyntheticChannels(it.Rician(3, 70) if matrices else None, system=system, users=users)
    model = it.pretrained(name) if name == "risnet" else told_of(build(name), angle_error_deg=5 * seed)
    # A piece is planned for half of the free memory, so it fits while the estimate is above one half.
    assert 0.7 < estimate_over_peak(model, source, system) < 8


@pytest.mark.slow
@pytest.mark.usefixtures("whole_batches")
@pytest.mark.parametrize("case", ["ls", "powers", "groups"])
def test_the_largest_estimates_are_close(case):
    model = it.LeastSquares(steps=1) if case == "ls" else it.pretrained("active")
    model = model.with_pilots(feedback="power") if case == "powers" else model
    system = it.System(rx=(1, 1), rx_chains=1, streams=1) if case == "groups" else it.System()
    source = it.SyntheticChannels(users=4 if case == "groups" else None)
    assert 1 <= estimate_over_peak(model, source, system) < 1.6


@pytest.mark.parametrize("name", ["ls", "expert"])
@pytest.mark.slow
def test_a_large_batch_keeps_within_the_free_memory_of_a_device(name, monkeypatch):
    free = {"ls": 8e9, "expert": 1e8}[name]
    monkeypatch.setattr(devices, "free_bytes", lambda *_: free)
    channel = it.SalehValenzuela().sample({"ls": 800, "expert": 5000}[name], device="meta")
    assert free / 8 < count(partial(build(name), channel, it.System()), warm_up=False).peak_bytes < free


def test_the_free_memory_of_a_gpu_includes_what_torch_holds_in_reserve(monkeypatch):
    for name, value in {"mem_get_info": (3e9, 16e9), "memory_reserved": 9e9, "memory_allocated": 4e9}.items():
        monkeypatch.setattr(torch.cuda, name, lambda _, value=value: value)
    assert devices.fitting_count(10**6, 1e6, torch.device("cuda")) == 4000


class Cramped(it.Subspace):
    def __init__(self, room, error=torch.OutOfMemoryError):
        super().__init__()
        self.room, self.error, self.sizes = room, error, []

    def design(self, bound):
        self.sizes.append(bound.samples)
        if bound.samples > self.room:
            raise self.error("CUDA out of memory" if self.error is torch.OutOfMemoryError else "a fault")
        return super().design(bound)


def test_a_piece_that_runs_out_of_memory_is_halved():
    channel, model = sample(11), Cramped(3)
    system = replace(SMALL, power_dbm=torch.linspace(50, 80, 11))
    close(rate(model, channel, system), rate(it.Subspace(), channel, system))
    assert model.sizes == [11, 6, 3, 3, 3, 2]
    with pytest.raises(torch.OutOfMemoryError):
        Cramped(0)(channel, system)
    with pytest.raises(RuntimeError, match="a fault"):
        (model := Cramped(3, RuntimeError))(channel, system)
    assert model.sizes == [11]


def test_compare_halves_the_batch_of_any_module_and_counts_each_channel_once():
    class Plain(torch.nn.Module):
        def forward(self, channel, system):
            if channel.samples > 4:
                raise torch.OutOfMemoryError
            return it.Subspace()(channel, system)

    source, models = it.SyntheticChannels(dtype=torch.float64), {"ls": build("ls"), "own": it.Subspace()}
    expected, found = (compare(own, source, SMALL, 13) for own in (models, models | {"own": Plain()}))
    close(found.rates["own"], expected.rates["own"])
    assert found.nmse_db["ls"] == pytest.approx(expected.nmse_db["ls"])
