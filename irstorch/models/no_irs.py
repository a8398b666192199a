"""The link without its surface."""

from ..physics.binding import require_paths
from ..physics.bound import BoundChannel
from ..physics.design import Design
from ..stages import water_filled_design
from ..stages.analog import select_projected_beams
from .base import Model


class NoIRS(Model):
    """The expert's analog and baseband stages with no reflection."""

    def design(self, bound: BoundChannel) -> Design:
        require_paths(bound, "NoIRS")
        total = bound.reflect(bound.amplitude.new_zeros(bound.samples, bound.system.irs_elements))
        return water_filled_design(total, *select_projected_beams(total))
