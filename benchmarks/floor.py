"""Each design where it is worst, among settings drawn at random: ``make study``.

``python -m benchmarks.floor --split validation`` is for work on a design. Report only from ``test``.
"""

import argparse
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

import irstorch
from irstorch.benchmark.timing import print_table

from .settings import SNR_DB, Setting, draw_setting

BEST = "a longer search"


def models_for(groups: bool) -> dict[str, Any]:
    """The shipped design comes last but for the two searches."""
    if groups:
        models = {
            "`zero_forcing`": irstorch.ZeroForcing(),
            "`wmmse`": irstorch.WMMSE(),
            "`multiuser`, untrained": irstorch.MultiUserRefiner(),
            "`multiuser`": irstorch.pretrained("multiuser"),
        }
    else:
        models = {
            "`subspace`": irstorch.Subspace(),
            "`residual`": irstorch.pretrained("residual"),
            "`unfolded`, untrained": irstorch.UnfoldedRefiner(),
            "`unfolded`": irstorch.pretrained("unfolded"),
        }
    return models | {"`converged`": irstorch.Converged(), BEST: irstorch.Converged(200, 48)}


@torch.inference_mode()
def percent_of_best(models: Mapping[str, Any], setting: Setting) -> dict[str, float]:
    """Each model's mean rate, over the mean of the best that any of them found for each channel."""
    rates = torch.stack([model.rate(setting.channel, setting.system) for model in models.values()])
    return dict(zip(models, (100 * rates.mean(1) / rates.amax(0).mean()).tolist(), strict=True))


def report(title: str, names: Sequence[str], shares: Sequence[Mapping[str, float]]) -> None:
    columns = {model: np.array([own[model] for own in shares]) for model in shares[0] if model != BEST}
    rows = [
        [model, f"{np.median(x):.1f}", f"{x.min():.1f}", str((x < 95).sum()), names[int(x.argmin())]]
        for model, x in columns.items()
    ]
    print_table(title, ["Model", "Median", "Worst", "Below 95", "The worst setting"], rows)
    *_, untrained, learned, _ = columns
    lead = columns[learned] - columns[untrained]
    print(
        f"\n{learned} minus its untrained self, in points: median {np.median(lead):+.2f}, "
        f"best {lead.max():+.2f}, worst {lead.min():+.2f} ({names[lead.argmin()]})"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--split", choices=["validation", "test"], default="test")
    parser.add_argument("--settings", type=int, default=100, choices=range(1, 10_000), metavar="N")
    parser.add_argument("--samples", type=int, default=32, choices=range(1, 61), metavar="N", help="in each")
    parser.add_argument("--only", choices=["users", "groups"])
    options = parser.parse_args()
    warnings.simplefilter("ignore", irstorch.IrstorchWarning)  # some settings have users in the near field
    for groups in (False, True) if options.only is None else (options.only == "groups",):
        models, names, shares = models_for(groups), [], []
        for number in range(options.settings):
            setting = draw_setting(options.split, number, options.samples, groups)
            names.append(setting.name)
            shares.append(percent_of_best(models, setting))
        title = f"{options.settings} {options.split} settings from {SNR_DB[0]} to {SNR_DB[1]} dB"
        report(f"{'Groups' if groups else 'One user'}: percent of the best, in {title}", names, shares)


if __name__ == "__main__":
    main()
