"""The base class of the neural networks that design from pilots."""

from typing import Any

from ...channels import checked_feedback, checked_uplink
from ...physics import System, require_sizes, sizes_of
from ..pilot_model import PilotModel


class SizedNetwork(PilotModel):
    """A network for one system's sizes and one kind of link, which its checkpoint records.

    Attributes:
        arguments: Plain values that build it again.
    """

    def __init__(
        self, system: System, slots: int, symbols: int, feedback: str, uplink_snr_db: float | None, **own: Any
    ) -> None:
        super().__init__(slots, symbols)
        self.feedback, self.uplink_snr_db = checked_feedback(feedback), checked_uplink(uplink_snr_db)
        link = {"slots": slots, "symbols": symbols, "feedback": feedback, "uplink_snr_db": uplink_snr_db}
        self.arguments = {"system": sizes_of(system), **link, **own}

    def forward(self, channel: Any, system: System) -> Any:
        require_sizes(self.arguments["system"], sizes_of(system))  # before the link has complaints of its own
        return super().forward(channel, system)
