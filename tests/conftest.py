import os
import sys

import pytest
import torch

# The tests run in parallel, and so do the processes that they start.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
torch.set_num_threads(1)
if not torch.cuda.is_available():  # Triton reads this when it is imported
    os.environ["TRITON_INTERPRET"] = "1"


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def command(monkeypatch, tmp_path, request):
    """Runs ``evaluate`` or ``train`` on the CPU in this process, from an empty folder."""
    from irstorch.cli import evaluate, train

    if not request.node.get_closest_marker("draws"):  # figures take most of a small run's time
        monkeypatch.setattr("irstorch.evaluation.sweeps.SweepResult.save", lambda *_, **__: None)
        monkeypatch.setattr("irstorch.training.dashboard.Dashboard._draw_designs", lambda *_: None)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)  # `make test-gpu` runs them on a GPU
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(name, *overrides):
        monkeypatch.setenv("HYDRA_FULL_ERROR", "0")
        monkeypatch.setattr(sys, "argv", [name, *map(str, overrides)])
        {"evaluate": evaluate, "train": train}[name].main()

    return run


@pytest.fixture
def refusal(command, capsys):
    """The one line with which a command stops."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            command(*arguments)
        message = stop.value.code
        assert message.startswith("error: ")
        assert "\n" not in message
        assert "Error" not in capsys.readouterr().err
        return message

    return run
