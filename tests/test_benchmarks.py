import subprocess
import sys

import pytest

import irstorch as it
from irstorch.benchmark import dense_port
from tests.helpers import ROOT, close, rate, sample


@pytest.mark.parametrize("subcarriers", [1, 5])
def test_the_dense_port_does_the_same_work(subcarriers):
    channel, system = sample(5), it.System(subcarriers=subcarriers, power_dbm=60)
    close(dense_port.expert_rate(channel, system, 2), rate(it.Expert(), channel, system), 1e-6)
    close(it.Expert().rate(channel, system), rate(it.Expert(), channel, system))


GROWTH = """
import re, irstorch
from irstorch.evaluation import compare

models = {f"expert_{i}": irstorch.Expert() for i in range(5)} | {"residual": irstorch.pretrained("residual")}
for samples in (1, 700):
    compare(models, irstorch.SyntheticChannels(), irstorch.System(irs=(128, 128)), samples)
    print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.slow
def test_the_chosen_batch_keeps_a_large_irs_within_memory():
    output = subprocess.run([sys.executable, "-c", GROWTH], check=True, capture_output=True, cwd=ROOT).stdout
    before_kb, after_kb = map(int, output.split())
    assert after_kb - before_kb < 600_000
