"""The ONNX models under ONNX Runtime, on a link that is driven slot by slot."""

from dataclasses import replace

import numpy as np
import onnx
import onnxruntime
import pytest
import torch

import irstorch as it
from tests.helpers import DATA, SMALL, close, close_as_vector, sample

HYBRID = replace(SMALL, subcarriers=2, streams=1, irs_bits=3, analog_bits=4)


def design_by_onnx(path, link):
    session, system = onnxruntime.InferenceSession(path), link.system
    users = [link.users] if hasattr(link, "users") else []
    shape = [link.samples, link.slots, *users, system.subcarriers, system.rx_chains, system.tx_chains]
    inputs = {"received": np.zeros(shape + [2] * (link.feedback != "power"), np.float32)}
    inputs |= {"weights": link.weights.contiguous().numpy()} if users else {}

    def outputs():
        return [torch.view_as_complex(torch.from_numpy(x)) for x in session.run(None, inputs)]

    for slot in range(link.slots):
        result = link.measure(*(probe[:, slot] for probe in outputs()[5:]))
        inputs["received"][:, slot] = torch.view_as_real(result) if result.is_complex() else result
    return (it.MultiUserDesign if users else it.Design)(*outputs()[:5])


def shipped():
    network = it.pretrained("pilot_network")
    system = it.System(**network.arguments["system"], power_dbm=20, noise_dbm=-85)
    source = it.SyntheticChannels(it.RicianSite(), system=system, users=3, weights=[1, 2, 0.5])
    return network, system, source.draw("test", torch.arange(33))[0]


def untrained(users=None, **settings):
    network, channel = (
        it.PilotNetwork(HYBRID, 3, width=8, layers=1, **settings),
        sample(12, dtype=torch.float32),
    )
    channel = it.group_users(channel, users) if users else channel
    network(channel, HYBRID)  # which sets the scale of its inputs
    return network.eval(), HYBRID, channel


CASES = {
    "shipped": shipped,
    "adaptive": lambda: untrained(adaptive=True),
    "powers": lambda: untrained(2, feedback="power"),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_onnx_runtime_gives_the_same_design(case, tmp_path):
    (network, system, channel), path = CASES[case](), tmp_path / "network.onnx"
    it.export_onnx(network, system, path, getattr(channel, "users", None))
    model = onnx.shape_inference.infer_shapes(onnx.load(path))
    onnx.checker.check_model(model)
    kinds = {value.type.tensor_type.elem_type for value in model.graph.value_info}
    assert onnx.TensorProto.FLOAT in kinds
    assert not kinds & {onnx.TensorProto.COMPLEX64, onnx.TensorProto.COMPLEX128}
    settings = {name: getattr(network, name) for name in ("slots", "symbols", "feedback", "uplink_snr_db")}
    for batch in (channel, channel.take(slice(1))):
        design = design_by_onnx(path, it.Sounder(batch, system, **settings))
        with torch.no_grad():
            expected = network(batch, system)
        it.check_design(design, system)
        for part, other in zip(design, expected, strict=True):
            close_as_vector(part, other, 2e-3)
        close(*(it.spectral_efficiency(x, batch, system) for x in (design, expected)), 1e-3)


def test_what_cannot_be_exported_is_refused(tmp_path):
    path, network = tmp_path / "network.onnx", it.PilotNetwork(SMALL, 2)
    with pytest.raises(ValueError, match="takes a PilotNetwork, got Expert"):
        it.export_onnx(it.Expert(), SMALL, path)
    with pytest.raises(ValueError, match="built for tx="):
        it.export_onnx(network, it.System(), path)
    with pytest.raises(ValueError, match="one power_dbm"):
        it.export_onnx(network, replace(SMALL, power_dbm=torch.ones(2)), path)
    assert not path.exists()


def test_a_stored_model_of_format_1_gives_the_design_of_its_checkpoint():
    network, system = (
        it.load_model(DATA / "release_0_7/network.ckpt"),
        it.System((1, 1), (1, 1), (2, 2), 1, 1, 1, snr_db=0),
    )
    channel = it.TwoHop().sample(8, system)
    stored = design_by_onnx(DATA / "release_0_7/network.onnx", it.Sounder(channel, system, 2, 1))
    close(stored.irs, network.acquire(it.Sounder(channel, system, 2, 1)).irs, 1e-3)
