"""The SNR at which a result was taken, which shows at a glance whether the link budget fits the channels."""

import math

import torch
from torch import Tensor

from ..channels.sources import ChannelSource
from ..numerics.notices import warn
from ..physics.bound import BoundChannel
from ..physics.chunking import in_chunks
from ..physics.groups import single_users
from ..physics.system import System

_SAMPLES = 500
_PLAUSIBLE_DB = (-40, 90)


def median_snr_db(
    source: ChannelSource, system: System, split: str, samples: int, batch_size: int, device: torch.device
) -> float:
    """Return the median SNR in dB of the strongest eigenmode, on one subcarrier at full power.

    The IRS is aligned with the strongest pair of paths, so it describes the channels and no model. Users that
    no path reaches do not count, unless all are such.
    """

    def strongest(_: slice, bound: BoundChannel) -> Tensor:
        total = bound.aligned()
        if bound.is_coupled:  # the strongest way may take more than one reflection
            ideal = bound.changed(surface=None)
            total = ideal.reflect_response(ideal.linearized(total.irs).aligned().irs)
        return total.mode_gains(1).mean((1, 2))

    batches = torch.arange(min(samples, _SAMPLES), device=device).split(batch_size)
    snr = torch.cat([in_chunks(strongest, single_users(source.draw(split, i)[0]), system) for i in batches])
    return 10 * float(snr[snr > 0].double().log10().quantile(0.5)) if (snr > 0).any() else -math.inf


def warn_if_absurd(snr_db: float, system: System, what: str = "the median SNR") -> None:
    if _PLAUSIBLE_DB[0] <= snr_db <= _PLAUSIBLE_DB[1]:
        return
    cause = "have no path loss" if snr_db > 0 else "be far weaker than that assumes, or all zero"
    warn(
        f"{what} is {snr_db:.0f} dB, which no real link has. The power is "
        f"{float(system.power_dbm) - system.noise_dbm:.0f} dB over the noise, and the channels may {cause}: "
        "set system.snr_db (in Python, System(snr_db=...)), or system.power_dbm and system.noise_dbm"
    )
