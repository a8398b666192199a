"""What the designs for groups reach from pilots: ``make study``. Every interval is 95%."""

from typing import Any
from unittest import mock

import numpy as np
import torch

import irstorch
from irstorch import Link, System
from irstorch.evaluation import compare, mean_and_ci95
from irstorch.stages.estimation.group_search import design_for
from irstorch.stages.optimization.mean_rate import Draws

from .measure import SEED, print_table


class ForOnePoint(irstorch.PilotModel):
    """Probes as ``model`` does, and designs for the posterior's mean, or for its likeliest directions."""

    def __init__(self, model: Any, likeliest: bool) -> None:
        super().__init__()
        self.model, self.likeliest = model, likeliest

    def acquire(self, link: Link) -> Any:
        soundings, belief = self.model.search_group(link)
        chances, draws = belief.table().flatten(1), belief.draws
        peak = (chances.cumsum(1) - chances / 2).gather(1, chances.argmax(1, keepdim=True))

        def drawn(places: torch.Tensor, normals: torch.Tensor) -> Any:
            return draws(peak.expand_as(places) if self.likeliest else places, normals)

        with mock.patch.object(belief, "draws", drawn):
            return design_for(soundings, belief, mean_of)


def mean_of(draws: Draws) -> Draws:
    wave = (draws.gain[:, 0, ..., None] * draws.wave).mean(1, keepdim=True)
    return Draws(draws.direct.mean(2, keepdim=True), torch.ones_like(draws.gain[:, :, :1]), wave, draws.lit)


def interval(rates: np.ndarray) -> str:
    return "{:.2f} ± {:.2f}".format(*mean_and_ci95(rates))


def table(
    title: str, models: dict[str, Any], setting: tuple[Any, ...], budgets: list[int], **link: Any
) -> None:
    perfect = compare({"": irstorch.Converged()}, *setting).rates[""]
    columns = [
        compare(
            {name: model.with_pilots(slots=slots, **link) for name, model in models.items()}, *setting
        ).rates
        for slots in budgets
    ]
    rows = [[name, *(interval(column[name]) for column in columns)] for name in models]
    print_table(
        f"{title}; perfect knowledge gives {interval(perfect)}",
        ["Model", *(f"{n} slots" for n in budgets)],
        rows,
    )


def published_setting() -> None:
    system, learned = (
        System((8, 1), (1, 1), (10, 10), 8, 1, 1, power_dbm=20, noise_dbm=-85),
        "active_rician_site",
    )
    source = irstorch.SyntheticChannels(irstorch.RicianSite(), seed=SEED, users=3, system=system)
    models = {
        "`lmmse`": irstorch.LMMSE(),
        "`active`, untrained": irstorch.ActiveSensing(),
        f"`{learned}`": irstorch.pretrained(learned),
        "The same, for its likeliest directions": ForOnePoint(irstorch.pretrained(learned), likeliest=True),
        "The same, for its mean channel": ForOnePoint(irstorch.pretrained(learned), likeliest=False),
    }
    table("Three users", models, (source, system, 300), [2, 3, 5, 10], symbols=3, uplink_snr_db=115)


def munich() -> None:
    site = irstorch.StoredChannels(
        irstorch.load_channels(irstorch.munich_site_path()), block_direct=True, users=4
    )
    models = {
        "`site_codebook`": irstorch.pretrained("site_codebook"),
        "`active`, untrained": irstorch.ActiveSensing(),
        "`active_munich`": irstorch.pretrained("active_munich"),
    }
    table("Four Munich users, blocked, 30 dBm", models, (site, System(power_dbm=30), 100), [4, 8, 16])


if __name__ == "__main__":
    munich()
    published_setting()
