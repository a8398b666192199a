"""The report of ``make test-gpu``."""

import pytest
import torch

from tools import check_gpu


def test_the_report_names_what_passed_what_failed_and_what_was_left_out(monkeypatch, tmp_path):
    steps = [
        check_gpu.Step("Good", "-c print(6*7)"),
        check_gpu.Step("Bad", "-c 1/0"),
        check_gpu.Step("Optional", "-c 1/0", ("no_such_package",)),
    ]
    monkeypatch.setattr(check_gpu, "checks", lambda: steps)
    monkeypatch.setattr(check_gpu, "BENCHMARK", check_gpu.Step("Last", "-c print('timed')"))
    monkeypatch.setattr("sys.argv", ["check_gpu", "--report", str(tmp_path / "report.md")])
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(SystemExit, match="sees no CUDA GPU"):
        check_gpu.main()
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda: "a card")
    with pytest.raises(SystemExit, match="1"):
        check_gpu.main()
    report = (tmp_path / "report.md").read_text()
    for text in (
        "Good | passed",
        "42",
        "Bad | FAILED",
        "ZeroDivisionError",
        "without no_such_package",
        "timed",
    ):
        assert text in report
