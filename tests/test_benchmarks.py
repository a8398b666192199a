import pytest

import irstorch as it
from benchmarks import dense_torch
from tests.helpers import close, rate, sample


@pytest.mark.parametrize("subcarriers", [1, 5])
def test_the_dense_port_does_the_same_work(subcarriers):
    channel, system = sample(5), it.System(subcarriers=subcarriers, power_dbm=60)
    close(dense_torch.expert_rate(channel, system, 2), rate(it.Expert(), channel, system), 1e-6)
    close(it.Expert().rate(channel, system), rate(it.Expert(), channel, system))
