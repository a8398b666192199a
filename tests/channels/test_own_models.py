"""A user's own channel model."""

from dataclasses import dataclass

import pytest
import torch

import irstorch as it
from irstorch.evaluation.comparison import compare
from irstorch.evaluation.sweeps import sweep
from tests.helpers import SMALL, close, scaled


@dataclass
class Flat(it.ChannelModel):
    size: float = 1e-8

    def draw(self, streams, system, dtype):
        tx, rx, irs = system.tx_elements, system.rx_elements, system.irs_elements
        shapes = enumerate(((rx, tx), (irs, tx), (rx, irs)))
        return it.DenseChannel(
            *(self.size * streams.complex_normal(n, system.subcarriers, *x) for n, x in shapes)
        )


def test_it_is_numbered_swept_and_takes_every_option():
    source, models = it.SyntheticChannels(Flat(), nmse=0.01, users=2), {"zf": it.ZeroForcing()}
    whole, pieces = (compare(models, source, SMALL, 6, batch_size=size).rates["zf"] for size in (6, 2))
    close(pieces, whole, 1e-5)
    weak, usual = sweep(models, source, SMALL, "data.size", [1e-9, 1e-8], 6).points
    close(usual.rates["zf"], whole)
    assert (weak.rates["zf"] < whole).all()
    assert Flat().sample(3, SMALL).tr.dtype == torch.complex64


def test_a_subclass_that_overrides_draw_is_followed_and_sample_alone_is_refused():
    class Blocked(it.SalehValenzuela):
        def draw(self, streams, system, dtype):
            return scaled(super().draw(streams, system, dtype), tr=0)

    class Unseen(it.SalehValenzuela):
        def sample(self, samples, generator=None, **options):
            return scaled(super().sample(samples, generator, **options), tr=0)

    for kind in (Unseen, type("Hooked", (it.SalehValenzuela,), {"from_uniforms": None})):
        with pytest.raises(ValueError, match="defines draw"):
            it.SyntheticChannels(kind())
    assert not Blocked().sample(2).tr.gain.any()

    source = it.SyntheticChannels(Blocked(), angle_error_deg=1).sized_for(SMALL)
    test, train = (source.draw(split, torch.arange(4))[0] for split in ("test", "train"))
    assert not test.tr.gain.any()
    assert len(set(torch.cat([test.ti.aod_az, train.ti.aod_az])[:, 0].tolist())) == 8


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda c: c._replace(ti=c.ti.mT), "does not fit.*H_ti has shape"),
        (lambda c: c._replace(tr=c.tr / 0), "NaN"),
        (lambda c: c.take(slice(1)), "1 samples for 2"),
        (lambda c: c._replace(tr=torch.randn_like(c.tr)), "from streams"),
        (tuple, "must return a Channel"),
    ],
)
def test_a_mistake_in_it_is_named(spoil, message):
    class Mine(Flat):
        def draw(self, streams, system, dtype):
            return spoil(super().draw(streams, system, dtype))

    with pytest.raises(ValueError, match=f"Mine.*{message}"):
        compare({"": it.Subspace()}, it.SyntheticChannels(Mine()), SMALL, 4)
