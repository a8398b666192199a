"""How far a plain MLP gets from path parameters to IRS phases: ``python -m benchmarks.plain_mlp``.

The paper's model without its direct link, at 50 dBm. All designs get fully digital beams.
"""

import time

import torch
from torch import Tensor, nn

import irstorch
from irstorch import layers, stages
from irstorch.benchmark.timing import print_table

from .measure import share

SYSTEM = irstorch.System(power_dbm=50)
SOURCE = irstorch.SyntheticChannels(block_direct=True)
STEPS, BATCH, WIDTH, LEARNING_RATE = 5000, 128, 256, 2e-3


def design(network: nn.Module, bound: irstorch.BoundChannel) -> Tensor:
    features = stages.path_features(bound)[:, 1:].flatten(1)  # the strongest path in, and out
    return layers.irs_head(layers.as_complex(network(features), -1), SYSTEM)


def trained(steps: int, imitating: int) -> nn.Module:
    """For its first ``imitating`` steps it imitates the expert's IRS, and then it ascends the rate."""
    torch.manual_seed(0)
    network = nn.Sequential(layers.mlp(22, *[WIDTH] * 3), nn.Linear(WIDTH, 2 * SYSTEM.irs_elements))
    optimizer = torch.optim.Adam(network.parameters(), LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, max(1, steps))
    for step in range(steps):
        bound = irstorch.bind(SOURCE.draw("train", step * BATCH + torch.arange(BATCH))[0], SYSTEM)
        irs = design(network, bound)
        if step < imitating:
            value = (irs * stages.align_irs(bound).conj()).mean(1).abs()
        else:
            value = irstorch.digital_rate(irs, bound, SYSTEM)
        optimizer.zero_grad()
        (-value.mean()).backward()
        optimizer.step()
        schedule.step()
    return network


def main() -> None:
    test, rows = irstorch.bind(SOURCE.draw("test", torch.arange(4000))[0], SYSTEM), []
    expert = irstorch.digital_rate(stages.align_irs(test), test, SYSTEM).numpy()
    for name, steps, imitating in (
        ("Untrained", 0, 0),
        ("On the rate", STEPS, 0),
        ("Imitation first", STEPS, STEPS // 2),
    ):
        began, network = time.process_time(), trained(steps, imitating)
        rates = irstorch.digital_rate(design(network, test).detach(), test, SYSTEM).numpy()
        rows.append([name, share(rates, expert, 1), f"{time.process_time() - began:.0f}"])
    print_table("An MLP of 3 x 256", ["Training", "Percent of the expert", "CPU seconds"], rows)


if __name__ == "__main__":
    main()
