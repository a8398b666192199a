"""Pilots in both directions, and a model's own simulator."""

from dataclasses import replace

import pytest
import torch

import irstorch as it
from irstorch import layers, stages
from irstorch.evaluation.comparison import compare
from tests.helpers import SMALL, close, close_as_vector, rate, sample, scaled

DIGITAL = replace(SMALL, streams=1, tx_analog="digital", rx_analog="digital", power_dbm=100)


def probe(samples, users=None):
    irs = stages.irs_from_phases(6 * torch.rand(samples, 20, dtype=torch.float64), SMALL)
    shapes = (samples, 12, 4), (samples, *([users] if users else []), 6, 3)
    return irs, *(stages.beams_from_phases(6 * torch.rand(x, dtype=torch.float64), SMALL) for x in shapes)


@pytest.mark.parametrize("users", [None, 2])
@pytest.mark.parametrize("direction", ["downlink", "uplink"])
def test_the_senders_share_the_power_and_the_receivers_colour_the_noise(users, direction):
    def grouped(channel):
        return it.group_users(channel, users) if users else channel

    system, channel, (irs, precoder, combiner) = (
        replace(SMALL, power_dbm=250),
        grouped(sample(users or 1)),
        probe(1, users),
    )
    link = it.Sounder(channel, system, uplink_snr_db=280)
    assert link.direction == ("uplink" if users else "downlink")
    tr, ti, ir = (channel.flat() if users else channel).dense(system)
    gains = combiner.reshape(-1, 1, 6, 3).mH @ (tr + ir * irs @ ti) @ precoder
    level = (10**28 / 3 if direction == "uplink" else 10**34.1 / 4) ** 0.5
    close_as_vector(link.measure(irs, precoder, combiner, direction).view_as(gains), level * gains, 1e-6)
    own = layers.receive(link, irs, precoder, combiner if users else combiner[:, None], direction)
    close_as_vector(own.view_as(gains), gains, 1e-6)

    silent = it.Sounder(grouped(scaled(sample(4000 * (users or 1)), tr=0, ti=0)), system, symbols=8)
    noise = silent.measure(*(x.expand(4000, *x.shape[1:]) for x in (irs, precoder, combiner)), direction)
    noise, beams = (noise[:, 0, 0], combiner[0, 0]) if users else (noise[:, 0], combiner[0])
    rows, beams = (noise, precoder[0]) if direction == "uplink" else (noise.mH, beams)
    close_as_vector(8 * (rows.mH @ rows).mean(0) / rows.shape[1], beams.mH @ beams, 0.05)


class PingPong(it.PilotModel):
    """The power method over the air: each end sends back what it has received."""

    def acquire(self, link):
        system, kind = link.system, link.dtype.to_complex()
        irs = torch.zeros(link.samples, system.irs_elements, dtype=kind)
        tx, rx = (
            torch.eye(n, dtype=kind).expand(link.samples, n, n)
            for n in (system.tx_elements, system.rx_elements)
        )
        precoder = tx[..., :1]
        for _ in range(link.slots // 2):
            combiner = layers.beam_head(link.measure(irs, precoder, rx, "downlink")[:, 0], system)
            precoder = layers.beam_head(link.measure(irs, tx, combiner, "uplink")[:, 0].mH, system)
        return stages.design_from_digital(irs, layers.power_head(precoder[:, None], system), system, combiner)


def test_a_two_sided_scheme_finds_the_strongest_mode_and_counts_as_adaptive():
    result = compare({"ping_pong": PingPong(20)}, it.SyntheticChannels(), DIGITAL, 20)
    close(result.rates["ping_pong"].mean(), result.digital_rates["ping_pong"].mean(), 2e-3)
    assert (result.csi["ping_pong"], result.pilots["ping_pong"], result.violations) == (
        "adaptive pilots",
        1280,
        {},
    )
    weak = PingPong(20).with_pilots(uplink_snr_db=100)
    assert rate(weak, sample(20), DIGITAL).mean() < 0.9 * rate(PingPong(20), sample(20), DIGITAL).mean()


def test_a_model_chooses_its_simulator_in_evaluation_too():
    class Miscalibrated(it.Sounder):
        def measure(self, irs, precoder, combiner, direction=None):
            result = super().measure(irs, precoder, combiner, direction)
            return result * (1j * torch.arange(12.0) ** 2).exp() if direction == "uplink" else result

    model = PingPong(8)
    model.simulator = Miscalibrated
    result = compare({"own": model, "usual": PingPong(8)}, it.SyntheticChannels(), DIGITAL, 20)
    assert result.rates["own"].mean() < result.rates["usual"].mean() - 1
    assert result.csi["own"] == "adaptive pilots"


def test_a_direction_and_an_idle_uplink_power_are_named():
    with pytest.raises(ValueError, match="direction must be one of downlink, uplink"):
        it.Sounder(sample(1), SMALL).measure(*probe(1), "up")
    with pytest.warns(it.IrstorchWarning, match="BeamSweep sent no uplink pilots"):
        it.BeamSweep(4).with_pilots(uplink_snr_db=100)(sample(), SMALL)
