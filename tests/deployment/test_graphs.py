"""``torch.compile`` and ``torch.export``."""

import io
from dataclasses import replace

import numpy as np
import pytest
import torch

import irstorch as it
from irstorch.channels.sample_context import fresh_noise
from irstorch.physics.propagation.channel import map_tensors
from irstorch.surfaces import Tabulated
from tests.helpers import SMALL, close, close_as_vector, sample

pytestmark = pytest.mark.slow
OFDM = replace(SMALL, subcarriers=2, irs_bits=3)
DIGITAL = it.System((2, 1), (1, 1), (3, 2), 2, 1, 1, power_dbm=90)
CASES = {
    "expert": lambda: (it.Expert(), OFDM, None),
    "residual": lambda: (it.pretrained("residual"), SMALL, None),
    "robust": lambda: (it.pretrained("robust").with_errors(10), SMALL, None),
    "pilot_network": lambda: (it.PilotNetwork(SMALL, 2, width=8, layers=1), SMALL, 2),
    "gnn": lambda: (it.GNN(DIGITAL, 2, width=8), DIGITAL, 2),
    "risnet": lambda: (it.RISNet(1, 2), DIGITAL, 2),
}


@pytest.fixture(autouse=True)
def fresh_compiler(monkeypatch):
    monkeypatch.setattr(
        "irstorch.models.refiners.risnet._STEPS", 1
    )  # each further step repeats the same graph
    torch.compiler.reset()


def channels(count, users):
    channel = sample(count * (users or 1), count)
    return it.group_users(channel, users) if users else channel


def build(name):
    model, system, users = CASES[name]()
    model.double()(channels(8, users), system)  # which sets the scale of a network's inputs
    return model.eval(), system, users


@pytest.mark.parametrize("name", CASES)
def test_a_model_and_the_loss_are_one_graph_with_the_same_gradient(name):
    (model, system, users), loss = build(name), it.SpectralEfficiencyLoss()
    channel = channels(3, users)
    leaves = [x for x in model.parameters() if x.requires_grad] or [channel.ti.gain.requires_grad_()]

    def step(channel):
        return loss(model(channel, system), channel, system)

    backend = "aot_eager" if name == "expert" else "eager"
    values = step(channel), torch.compile(step, fullgraph=True, backend=backend)(channel)
    close(*values)
    close_as_vector(
        *(torch.cat([x.flatten() for x in torch.autograd.grad(value, leaves)]) for value in values)
    )


@pytest.mark.parametrize("name", CASES)
def test_an_exported_model_takes_any_batch(name):
    model, system, users = build(name)
    graph = it.export(model, channels(1, users), system).module()
    for channel in (channels(1, users), channels(2, users), channels(19, users)):
        close(
            it.spectral_efficiency(graph(channel), channel, system),
            model.rate(channel, system).detach(),
            1e-6,
        )


@pytest.mark.parametrize(
    ("wavefront", "surface"), [("spherical", None), ("plane", Tabulated([0.9, -0.3j, -0.8]))]
)
def test_work_that_runs_in_pieces_is_exported_for_any_batch(wavefront, surface):
    site, system = it.Geometry(wavefront=wavefront, paths=2), replace(DIGITAL, surface=surface)
    graph = it.export(it.Expert(), site.sample(3, dtype=torch.float64), system).module()
    channel = site.sample(5, dtype=torch.float64)
    close(it.spectral_efficiency(graph(channel), channel, system), it.Expert().rate(channel, system))


def test_an_array_whose_values_a_graph_would_lose_is_named():
    class Fixed(it.Expert):
        phases = np.ones(6, complex)

        def forward(self, channel, system):
            design = super().forward(channel, system)
            return design._replace(irs=design.irs * torch.from_numpy(self.phases))

    with pytest.raises(ValueError, match="reads a NumPy array"):
        it.export(Fixed(), sample(3), DIGITAL)


def test_the_loss_is_exported_saved_and_loaded():
    loss, channel, stream = it.SpectralEfficiencyLoss(), sample(9), io.BytesIO()
    design = it.Expert()(channel, SMALL)
    torch.export.save(it.export(loss, design, channel, SMALL), stream)
    stream.seek(0)
    few = [map_tensors(x, lambda x: x[:4]) for x in (design, channel)]
    close(torch.export.load(stream).module()(*few), loss(*few, SMALL))
    with pytest.raises(ValueError, match="one power_dbm"):
        it.export(loss, design, channel, replace(SMALL, power_dbm=torch.ones(9)))


def test_a_graph_gets_fresh_noise_in_training_and_nan_for_a_bad_probe():
    model = it.BayesianPursuit(1)

    def reading(modulus):
        ones = torch.ones(3, 6, 1, dtype=torch.complex128)
        link = it.models.pilot_model.link_for(model, channel, DIGITAL)
        return link.measure(modulus * ones[..., 0], ones[:, :2] / 2**0.5, ones[:, :1])

    channel, compiled = sample(3), torch.compile(reading, fullgraph=True, backend="eager")
    close(compiled(torch.tensor(1.0)), reading(1.0))
    assert compiled(torch.tensor(2.0)).isnan().all()
    seen = []
    for _ in range(2):
        with fresh_noise():
            seen.append(compiled(torch.tensor(1.0)))
            close(seen[-1], reading(1.0))
    assert not torch.allclose(*seen)
