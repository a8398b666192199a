"""An initialisation of trained probes on hybrid arrays, under which every user receives something.

Random analog beams lose the gain of all three arrays. The pilots then have a very low SNR, and the rate has
no useful gradient in the probes.
"""

import torch
from torch import nn

from ..channels.sounder import Sounder
from ..channels.sources import ChannelSource
from ..layers.probes import Probes
from ..numerics import linalg
from ..physics.system import System

_BATCH, _LEARNING_RATE = 64, 0.02
_MOST_STEPS, _SHARE_OF_THE_RUN = 300, 0.25  # so that a short trial run stays short
_NOISELESS_SYMBOLS = 10**12


def start_probes(model: nn.Module, source: ChannelSource, system: System, run_steps: int) -> None:
    """Steer the trained probes of ``model`` on hybrid arrays towards the users, before a run."""
    for probes in (x for x in model.modules() if isinstance(x, Probes) and x.trained):
        if not (probes.tx.is_digital and probes.rx.is_digital):
            _cover_users(probes, source, system, min(_MOST_STEPS, int(_SHARE_OF_THE_RUN * run_steps)))


def _cover_users(probes: Probes, source: ChannelSource, system: System, steps: int) -> None:
    """Maximise the mean over training users of ``log(sum over slots of power**2)``, without noise.

    The square favours one strong slot over many weak ones, so the slots come to point at different users.
    """
    optimizer = torch.optim.Adam(probes.parameters(), _LEARNING_RATE)
    for step in range(steps):
        channel = source.snapshots().draw("train", step * _BATCH + torch.arange(_BATCH))[0]
        link = Sounder(channel, system, probes.sizes["slots"], _NOISELESS_SYMBOLS, feedback=probes.feedback)
        powers = linalg.energy(probes(link).flatten(3)).double()
        optimizer.zero_grad()
        (-(powers.square().sum(2) + 1e-100).log().mean()).backward()
        optimizer.step()
    optimizer.zero_grad()
