"""The graph network of Jiang, Cheng and Yu, "Learning to Reflect and to Beamform" (IEEE JSAC 2021)."""

from typing import Any

import torch
from torch import Tensor, nn

from ...channels import Link
from ...layers import Probes, Standardize, as_complex, as_real, irs_head, mean_of_others, mlp, power_head
from ...numerics import checks
from ...physics import System
from ...stages import design_from_digital
from ..pilot_model import measures
from .base import SizedNetwork

PAPER_WIDTH = 512


class GNN(SizedNetwork):
    """Maps received pilots to a design with the graph neural network of Jiang, Cheng and Yu.

    The reference is "Learning to Reflect and to Beamform" (IEEE JSAC 2021). The graph has a node for each
    user and one for the IRS, with two rounds of message passing. The probes are random and fixed. It differs
    from the paper in these points:

    - The default width is 128 and not 512. Results mark a width below 512 as ``reduced``.
    - The TX receives the pilots through DFT beams.
    - The paper has single-antenna users and a fully digital TX. On other arrays, the precoder and a combiner
      from one more output layer pass through ``stages.design_from_digital``.

    Config name: ``gnn``. It needs pilots only, and serves any number of users. Other array sizes,
    subcarriers, slots or feedback than it was built for raise an error.

    Args:
        system: The system whose sizes the model is built for. The power and the noise may change later.
        slots: The pilot budget, as the largest number of slots (calls of ``link.measure``).
        symbols: The number of pilot symbols in one slot.
        feedback: What the link reports: ``"coherent"`` (complex values with one phase reference),
            ``"incoherent"`` (an unknown phase in each slot) or ``"power"`` (squared moduli).
        uplink_snr_db: For multi-user pilots, one user's transmit power over the noise at the TX, in dB.
            ``None`` uses the downlink's ``power_dbm - noise_dbm``.
        width: The width of every block. 512 gives the paper's network.
    """

    def __init__(
        self,
        system: System,
        slots: int = 16,
        symbols: int = 64,
        feedback: str = "coherent",
        uplink_snr_db: float | None = None,
        width: int = 128,
    ) -> None:
        super().__init__(system, slots, symbols, feedback, uplink_snr_db, width=width)
        self.reduced = checks.integer("width", width, 1, 8192) < PAPER_WIDTH
        inputs = 2 * slots * system.subcarriers * system.rx_chains * system.tx_chains
        self.probes, self.scaling = Probes(system, slots, feedback, trained=False), Standardize(inputs)
        self.embed_user, self.embed_irs = mlp(inputs, 2 * width, width), mlp(width, width, width)
        self.rounds = nn.ModuleList([_Round(width), _Round(width)])
        # A user with as many streams as antennas needs no combiner.
        self.rx_outputs = system.rx_elements * (system.rx_elements > system.streams)
        self.irs = nn.Linear(width, 2 * system.irs_elements)
        self.beams = nn.Linear(
            width, 2 * system.subcarriers * (system.tx_elements + self.rx_outputs) * system.streams
        )

    @measures
    def acquire(self, link: Link) -> Any:
        system = link.system
        users = self.embed_user(self.scaling(as_real(self.probes(link), 2)))
        irs = self.embed_irs(users.mean(1, keepdim=True))
        for exchange in self.rounds:
            users, irs = exchange(users, irs)
        beams = as_complex(self.beams(users), system.subcarriers, -1, system.streams)
        precoder, combiner = beams.split([system.tx_elements, self.rx_outputs], 3)
        grouped = hasattr(link, "users")
        return design_from_digital(
            irs_head(as_complex(self.irs(irs[:, 0]), -1), system),
            power_head(precoder.permute(0, 2, 3, 1, 4).flatten(3), system),
            system,
            (combiner if grouped else combiner[:, 0]) if self.rx_outputs else None,
            users.shape[1] if grouped else None,
        )


class _Round(nn.Module):
    """With ``m = B0(irs)``: ``user = B2(user, mean of the others' B1, m)`` and ``irs = B4(max of B3, m)``."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.blocks = nn.ModuleList(mlp(inputs * width, width, width) for inputs in (1, 1, 3, 1, 2))

    def forward(self, users: Tensor, irs: Tensor) -> tuple[Tensor, Tensor]:
        b0, b1, b2, b3, b4 = self.blocks
        message = b0(irs)
        return (
            b2(torch.cat([users, mean_of_others(b1(users)), message.expand_as(users)], 2)),
            b4(torch.cat([b3(users).amax(1, keepdim=True), message], 2)),
        )
