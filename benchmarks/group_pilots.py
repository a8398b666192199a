"""What the designs for groups reach from pilots: ``make study``. Every interval is 95%."""

from typing import Any
from unittest import mock

import numpy as np
import torch

import irstorch
from irstorch import Link, System
from irstorch.benchmark.timing import print_table
from irstorch.evaluation.comparison import compare
from irstorch.evaluation.statistics import mean_and_ci95
from irstorch.optim.steps.stochastic_wmmse import SampledProblem
from irstorch.pilots.multi_user.sensing import robust_design

from .measure import SEED


class ForOnePoint(irstorch.PilotModel):
    """Probes as ``model`` does, and designs for the posterior's mean, or for its likeliest directions."""

    def __init__(self, model: Any, likeliest: bool) -> None:
        super().__init__()
        self.model, self.likeliest = model, likeliest

    def acquire(self, link: Link) -> Any:
        history, posterior = self.model.search_group(link)
        probabilities, draws = posterior.table().flatten(1), posterior.draws
        peak = (probabilities.cumsum(1) - probabilities / 2).gather(1, probabilities.argmax(1, keepdim=True))

        def drawn(uniforms: torch.Tensor, normals: torch.Tensor) -> Any:
            return draws(peak.expand_as(uniforms) if self.likeliest else uniforms, normals)

        with mock.patch.object(posterior, "draws", drawn):
            return robust_design(history, posterior, mean_of)


def mean_of(problem: SampledProblem) -> SampledProblem:
    direct, gain, wave, *rest = problem
    wave = (gain[:, 0, ..., None] * wave).mean(1, keepdim=True)
    return SampledProblem(direct.mean(2, keepdim=True), torch.ones_like(gain[:, :, :1]), wave, *rest)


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
        f"{title}; perfect CSI gives {interval(perfect)}",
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
