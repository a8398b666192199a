"""The LSTM of Sohrabi, Jiang, Cui and Yu, "Active Sensing for Communications by Learning" (JSAC 2022)."""

import math
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from ...channels import Link, fresh_noise
from ...layers import Probes, Standardize, as_complex, as_real, irs_head, power_head, receive
from ...numerics import checks
from ...physics import Channels, System, group_size, spectral_efficiency, users_of
from ...stages import design_from_digital
from ..pilot_model import measures
from .base import SizedNetwork

PAPER_WIDTH = 512


class LSTMSensing(SizedNetwork):
    """Chooses each IRS probe from the earlier pilots, with the LSTM of Sohrabi, Jiang, Cui and Yu.

    The reference is "Active Sensing for Communications by Learning" (IEEE JSAC 2022). Each received pilot
    updates the LSTM, whose hidden state gives the next IRS pattern. After the last pilot, a second head maps
    the cell state to the IRS for data. Training maximises the mean beamforming gain. It differs from the
    paper in these points:

    - The default cell has width 128 and not 512. Results mark a width below 512 as ``reduced``.
    - The inputs are standardised, and their phases are relative to that of the first pilot.
    - The first pattern is a trained constant.
    - Batch normalisation keeps separate statistics for each slot.

    Config name: ``lstm``. It needs pilots only, and serves one user with one antenna at each end. Other
    sizes, slots or feedback than it was built for raise an error.

    Args:
        system: The system whose sizes the model is built for. The power and the noise may change later.
        slots: The pilot budget, as the largest number of slots (calls of ``link.measure``).
        symbols: The number of pilot symbols in one slot.
        feedback: What the link reports: ``"coherent"`` (complex values with one phase reference),
            ``"incoherent"`` (an unknown phase in each slot) or ``"power"`` (squared moduli).
        width: The width of the LSTM cell. The heads are twice as wide. 512 gives the paper's size.
    """

    adaptive = True

    def __init__(
        self, system: System, slots: int = 5, symbols: int = 1, feedback: str = "coherent", width: int = 128
    ) -> None:
        super().__init__(system, slots, symbols, feedback, None, width=width)
        del self.arguments["uplink_snr_db"]
        if system.tx_elements * system.rx_elements > 1:
            raise ValueError(
                "LSTMSensing is for one antenna at each end, as in task=sohrabi2022 or system=two_hop"
            )
        self.reduced = checks.integer("width", width, 1, 8192) < PAPER_WIDTH
        self.first = Probes(system, 1, feedback, later_slots=slots - 1)
        self.scalings = nn.ModuleList(Standardize(2 * system.subcarriers) for _ in range(slots))
        self.cell = nn.LSTMCell(2 * system.subcarriers, width)
        self.sensing = _Head(width, system.irs_elements, slots - 1)
        self.final = _Head(width, system.irs_elements, 1)

    @measures
    def acquire(self, link: Link) -> Any:
        if hasattr(link, "users"):
            raise ValueError(f"LSTMSensing serves one user, and this link has groups of {link.users}")
        system, received, state = link.system, self.first(link), None
        antenna, reference = received.new_ones(link.samples, 1, 1, 1), received[:, 0, 0, :1].sgn().conj()
        for slot, scaling in enumerate(self.scalings):
            state = self.cell(scaling(as_real(received.flatten(1) * reference.flatten(1), 1)), state)
            if slot + 1 < len(self.scalings):
                received = receive(
                    link, irs_head(self.sensing(state[0], slot), system), antenna[:, 0], antenna
                )
        precoder = power_head(antenna.expand(-1, system.subcarriers, 1, 1), system)
        return design_from_digital(irs_head(self.final(state[1], 0), system), precoder, system)  # type: ignore[index]

    def training_loss(self, channel: Channels, system: System) -> Tensor:
        """Return the scalar loss ``-log(mean SNR)`` of the batch, where ``SNR = 2**rate - 1``.

        Args:
            channel: A batch of true single-user channels.
            system: The arrays, the transmit power and the noise.
        """
        if group_size(channel) > 1:
            raise ValueError(f"LSTMSensing serves one user, and these are groups of {users_of(channel)}")
        with fresh_noise():
            rates = spectral_efficiency(self(channel, system), channel, system)
        return -(rates * math.log(2)).expm1().mean().log()


class _Head(nn.Module):
    """Three dense ReLU layers with batch normalisation, which keeps statistics for each of its ``uses``."""

    def __init__(self, width: int, elements: int, uses: int) -> None:
        super().__init__()
        self.layers = nn.ModuleList(nn.Linear(*sizes) for sizes in pairwise([width, *[2 * width] * 3]))
        self.norms = nn.ModuleList(nn.BatchNorm1d(2 * width) for _ in range(3 * uses))
        self.out = nn.Linear(2 * width, 2 * elements)

    def forward(self, state: Tensor, use: int) -> Tensor:
        for index, layer in enumerate(self.layers):
            state = self.norms[3 * use + index](torch.relu(layer(state)))
        return as_complex(self.out(state), -1)
