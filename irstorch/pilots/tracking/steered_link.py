"""A link on which a tracker steers the IRS alone, under one TX beam and a fully digital RX."""

import torch
from torch import Tensor

from ...channels import Link
from ...numerics import leading_eigen, linalg, power_or_zero
from ...physics import Design, System, users_of
from ...stages import full_beams, irs_from_phases, to_budget
from ..link.receiver import PilotReceiver


def can_steer(system: System) -> bool:
    return system.rx_chains == system.rx_elements and system.streams == 1


class SteeredLink(PilotReceiver):
    """It reduces each slot to one reading, and a choice of IRS phases to a design for one stream.

    Args:
        beam: ``[B or 1, Nt, 1]`` phases of the TX's beam.

    Attributes:
        coherent: The readings of one frame have a common phase. With several outputs they are moduli.
    """

    def __init__(self, link: Link, beam: Tensor, model: str) -> None:
        if (users := users_of(link)) is not None:
            raise ValueError(f"{model} follows one user, and this link has groups of {users}")
        super().__init__(link)
        system = link.system
        if not can_steer(system):
            raise ValueError(
                f"{model} steers the IRS alone, so it needs streams=1 and an RX with a chain for each "
                "antenna, as in system=single_antenna"
            )
        self._beam = system.tx_end.from_phases(beam.to(link.dtype)).expand(self.samples, -1, -1)
        self._combiner = full_beams(system.rx_end, self.scale).expand(self.samples, -1, -1)
        self._outputs = system.rx_elements * system.subcarriers
        self.coherent = self.feedback == "coherent" and self._outputs == 1
        self._received: list[Tensor] = []

    def read(self, phases: Tensor) -> tuple[Tensor, Tensor]:
        """Measure one slot with ``[B, M]`` phases; return the coefficients set and the ``[B]`` signal.

        A reading has noise of power one. Of several outputs, the noise of all others is taken out.
        """
        irs = irs_from_phases(phases, self.system)
        self._received.append(received := self.measure(irs, self._beam, self._combiner)[..., 0])
        if self._outputs == 1:
            return irs, received[:, 0, 0]
        return irs, power_or_zero(linalg.energy(received.flatten(1)) - (self._outputs - 1), 0.5) + 0j

    def design(self, phases: Tensor) -> Design:
        """The RX combines as this frame's readings suggest; on powers, it takes its strongest beam."""
        system, received = self.system, torch.stack(self._received, 3)
        if self.feedback == "power":
            powers = linalg.energy(received)
            weights = torch.zeros_like(received[..., :1]).scatter(2, powers.argmax(2)[..., None, None], 1)
        else:
            weights = leading_eigen(linalg.gram(received.mH), 1)[1].to(received.dtype)
        precoder = self._beam.repeat(1, 1, system.tx_chains)
        send = linalg.eye(system.tx_chains, 1, received).expand(self.samples, -1, -1)
        if not system.tx_end.is_fully_connected:
            precoder = system.tx_end.project(precoder)
            send = linalg.least_squares(precoder, self._beam)
        send = to_budget(self.amplitude, precoder, send[:, None].expand(-1, system.subcarriers, -1, -1))
        return Design(irs_from_phases(phases, system), precoder, send, self._combiner.clone(), weights)
