"""Print the times that ``against.py`` compares. It uses only names that release 0.2 has."""

import json
import timeit
from typing import Any

import torch

import irstorch
from irstorch import Rician, SyntheticChannels, System

# The setting of Zhao, Li, Franceschetti and Clerckx; four users of the paper's model; and the paper's own.
MATRICES = System((4, 1), (4, 1), (128, 1), power_dbm=10, noise_dbm=-75)
KINDS = {
    "4 x 4 x 128 matrices": (SyntheticChannels(Rician(0, (65, 54, 46)), system=MATRICES), MATRICES),
    "four users": (SyntheticChannels(users=4), System(rx=(1, 1), rx_chains=1, streams=1, power_dbm=60)),
    "the paper's setting": (SyntheticChannels(), System()),
}
WORK = (
    ("converged", "4 x 4 x 128 matrices", (16, 512)),
    ("converged", "four users", (16, 128)),
    ("unfolded", "4 x 4 x 128 matrices", (64, 1024)),
    ("multiuser", "four users", (64, 512)),
    ("unfolded", "the paper's setting", (1024,)),
    ("expert", "the paper's setting", (8192,)),
)


@torch.inference_mode()
def microseconds(name: str, kind: str, count: int) -> float:
    """To design and score."""
    unlearned = {"converged": irstorch.Converged, "expert": irstorch.Expert}
    model: Any = unlearned[name]() if name in unlearned else irstorch.pretrained(name)
    source, system = KINDS[kind]
    channel = source.draw("test", torch.arange(count))[0]

    def work() -> None:
        irstorch.spectral_efficiency(model(channel, system), channel, system)

    return min(timeit.repeat(work, number=1, repeat=2 if name == "converged" else 6)) / count * 1e6


if __name__ == "__main__":
    cases = ((name, kind, count) for name, kind, counts in WORK for count in counts)
    print(json.dumps({"`{}`, {}, batch of {:,}".format(*case): microseconds(*case) for case in cases}))
