"""What a call would ask of a GPU. The meta device takes a GPU's branches, and holds no values."""

from functools import partial

import pytest
import torch

import irstorch as it
from irstorch.benchmark import report
from irstorch.benchmark.counting import Counts, count
from irstorch.benchmark.workloads import WORKLOADS, design_and_score
from irstorch.cli import benchmark
from irstorch.numerics import linalg

CPU, META = torch.device("cpu"), torch.device("meta")


def test_the_counter_on_work_that_is_counted_by_hand():
    x = torch.ones(1000)

    def work():
        wide = x.double()[None].T  # one operation and two views: 8 kB
        assert (wide * 2).sum() > torch.tensor(0.0)  # three more and a read; 8 kB that are freed; a copy
        torch.linalg.eigh(torch.eye(2))

    found = count(work)
    assert 16_000 <= found.peak_bytes < 16_100
    assert found == Counts(7, 4, 1, 1, 1, found.peak_bytes)


@pytest.mark.parametrize(("name", "operations", "float64"), [("expert", 320, 20), ("unfolded", 3500, 230)])
def test_operations(name, operations, float64):
    found = count(report.task_of(name, 64, CPU)[0])
    assert found.operations <= operations
    assert found.float64 <= float64
    assert found.host_reads == found.host_copies == 0


@pytest.mark.parametrize("name", ["converged", "multiuser"])
@pytest.mark.slow
def test_a_search_runs_its_starts_together_while_memory_lasts(name, monkeypatch):
    monkeypatch.setattr(
        linalg, "SOLVER_BATCH", 1 << 20
    )  # CUDA's limit, which adds a call for each 4,096 matrices
    workload, model = (
        WORKLOADS[name],
        it.Converged(1) if name == "converged" else it.MultiUserRefiner(1, search_steps=1),
    )
    small, large = (
        count(partial(design_and_score, model.to(META), workload.channels(size, META), workload.system))
        for size in (8, 1000)
    )
    assert large.operations == small.operations


def test_active_sensing_copies_nothing_from_the_host():
    model, channel = (
        it.pretrained("active").with_pilots(slots=4).to(META),
        WORKLOADS["active"].channels(2, META),
    )
    assert count(partial(model, channel, it.System())).host_copies == 0


def test_the_command_prints_its_tables(monkeypatch, capsys):
    monkeypatch.setattr(
        "sys.argv", ["benchmark", *["--device", "cpu", "--models", "expert", "--batch", "8", "--rounds", "1"]]
    )
    benchmark.main()
    lines = capsys.readouterr().out.splitlines()
    assert f"torch {torch.__version__}" in lines[1]
    header, times = (
        [cell.strip() for cell in line.split("|")]
        for line in lines
        if "Batch" in line or ("paper | 8" in line and "expert" in line)
    )
    row, channel = dict(zip(header, times, strict=True)), WORKLOADS["expert"].channels(64, CPU)
    assert float(row["bit/s/Hz"]) == pytest.approx(
        float(it.Expert().rate(channel, it.System()).mean()), abs=1e-3
    )
    assert float(row["Off the CPU in float64"]) < 1e-5


def test_the_command_fails_on_a_wrong_rate_or_a_missing_device(monkeypatch):
    monkeypatch.setattr("sys.argv", ["benchmark", "--device", "cuda:99"])
    with pytest.raises(SystemExit, match="must be one of cpu"):
        benchmark.main()

    def wrong_in_single(model, channel, system):
        rates = design_and_score(model, channel, system)
        return rates * (1.02 if rates.dtype == torch.float32 else 1)

    monkeypatch.setattr(report, "design_and_score", wrong_in_single)
    monkeypatch.setattr(
        "sys.argv", ["benchmark", *["--device", "cpu", "--models", "expert", "--batch", "2", "--rounds", "1"]]
    )
    with pytest.raises(SystemExit, match=r"expert on cpu is 2\.0% off"):
        benchmark.main()
