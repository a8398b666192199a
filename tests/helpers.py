import csv
from pathlib import Path

import numpy as np
import torch

import irstorch as it
from irstorch.models.pilot_model import with_pilots
from irstorch.models.registry import MODELS, SHIPPED
from irstorch.physics.propagation.channel import map_tensors

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
SMALL = it.System(tx=(3, 4), rx=(3, 2), irs=(4, 5), tx_chains=4, rx_chains=3, streams=2, power_dbm=75.0)


def sample(count=4, seed=0, dtype=torch.float64, **settings):
    return it.SalehValenzuela(**settings).sample(count, torch.Generator().manual_seed(seed), dtype=dtype)


def build(name):
    """Any built-in model, with few iterations and, if it learns, its shipped weights."""
    if name in SHIPPED:
        model = with_pilots(it.pretrained(name), slots=3)
        if getattr(model, "search_steps", 0):
            model.search_steps = model.arguments["search_steps"] = 1
        return model
    arguments = {"converged": {"steps": 4, "starts": 3}, "mo": {"steps": 8}, "wmmse": {"steps": 4}}
    arguments |= {"ls": {"steps": 1}, "lmmse": {"steps": 1}, "sample_average": {"steps": 2}}
    return with_pilots(MODELS[name](**(arguments | {"random_irs": {"seed": 1}}).get(name, {})), slots=5)


def rate(model, channel, system):
    with torch.no_grad():
        return it.spectral_efficiency(model(channel, system), channel, system)


def reference(column, power_dbm):
    table = np.genfromtxt(DATA / "reference.csv", delimiter=",", names=True)
    return torch.from_numpy(table[column][table["power_dbm"] == power_dbm].copy())


def reference_channels(dtype=torch.float64):
    return it.load_channels(DATA / "reference.npz", dtype)


def scaled(channel, **factors):
    """The channel with the gains of the named links multiplied."""
    links = {k: getattr(channel, k)._replace(gain=getattr(channel, k).gain * v) for k, v in factors.items()}
    return channel._replace(**links)


def shuffled_and_padded(channel, seed=0):
    generator, links = torch.Generator().manual_seed(seed), []
    for extra, paths in enumerate(channel, 1):
        junk = it.Paths(*(torch.rand(channel.samples, extra, generator=generator).to(x.dtype) for x in paths))
        junk = junk._replace(gain=0 * junk.gain, delay=1e-8 * junk.delay)
        order = torch.rand(channel.samples, paths.gain.shape[1] + extra, generator=generator).argsort(1)
        links.append(
            it.Paths(*(torch.cat(pair, 1).gather(1, order) for pair in zip(paths, junk, strict=True)))
        )
    return it.Channel(*links)


def with_gradients(batch):
    """A copy whose tensors are leaves, and those leaves."""
    leaves = []

    def leaf(tensor):
        leaves.append(tensor.detach().clone().requires_grad_())
        return leaves[-1]

    return map_tensors(batch, leaf), leaves


def radiated(design):
    """``[B, K]`` watts."""
    precoder = design.analog_precoder.cdouble()[:, None] @ design.baseband_precoder.cdouble()
    return precoder.abs().square().sum((2, 3))


def results(folder):
    with (Path(folder) / "results.csv").open() as stream:
        return list(csv.DictReader(stream))


def close(actual, expected, tolerance=1e-7, atol=0.0):
    """Each entry is within ``tolerance`` of its own size, so that a weak user's rate counts as any other."""
    actual, expected = torch.as_tensor(actual).detach(), _tensor(expected)
    torch.testing.assert_close(actual, expected, rtol=tolerance, atol=atol, check_dtype=False)


def close_as_vector(actual, expected, tolerance=1e-7):
    """Relative to the largest entry, for a gradient or a matrix, whose small entries are mostly rounding."""
    close(actual, expected, 0, tolerance * float(_tensor(expected).abs().max()))


def _tensor(values):
    return values.detach() if isinstance(values, torch.Tensor) else torch.as_tensor(np.asarray(values))
