"""A bad probe or a bad reading gets an ordinary error, for one read of the device."""

import math
from functools import partial

import pytest
import torch

import irstorch as it
from irstorch.benchmark.counting import count
from irstorch.numerics.value_checks import checked_together
from tests.helpers import SMALL, build, sample


class Faulty(it.Sounder):
    """Its third reading of sample 1 is a NaN."""

    def measure(self, irs, precoder, combiner):
        result = super().measure(irs, precoder, combiner)
        assert irs.isfinite().all()
        return result.index_fill(0, torch.tensor([1]), math.nan) if self.used == 3 else result


@pytest.mark.parametrize(
    "name", ["active", "bayesian_pursuit", "beam_sweep", "ls", "site_codebook", "greedy"]
)
def test_a_nan_reading_is_named_at_the_end_of_the_call(name):
    link = Faulty(sample(), SMALL, 6)
    with pytest.raises(ValueError, match="NaN or an infinity in slot 3 of 6, first for sample 1"):
        build(name).acquire(link)
    assert link.used > 3


def test_a_users_link_on_the_cpu_is_stopped_at_once():
    class Testbed:
        def __getattr__(self, name):
            return getattr(link, name)

    link = Faulty(sample(), SMALL, 6)
    with pytest.raises(ValueError, match="in slot 3 of 6"):
        build("bayesian_pursuit").acquire(Testbed())
    assert link.used == 3


def test_the_first_bad_probe_is_named_even_if_later_code_fails():
    link, ones = it.Sounder(sample(), SMALL, 3), partial(torch.ones, dtype=torch.complex128)

    def acquire():
        with checked_together():
            for modulus in (1, 2, 3):
                link.measure(modulus * ones(4, 20), ones(4, 12, 1) / 12**0.5, ones(4, 6, 1) / 6**0.5)
            raise IndexError

    with pytest.raises(ValueError, match=r"cannot take this probe\. IRS modulus: 2 times"):
        acquire()


def test_the_reads_do_not_grow_with_the_slots():
    reads = [count(partial(it.BeamSweep(slots), sample(), SMALL)).host_reads for slots in (4, 40)]
    assert reads == [1, 1]
