"""The analytic design of Hong, Park, Kim and Choi (IEEE TWC 2022)."""

from torch import Tensor

from ..optim.projection import Projection
from ..physics.binding import require_paths
from ..physics.bound import BoundChannel, TotalChannel
from ..physics.design import Design
from ..stages import select_beams
from ..stages.baseband.water_filling import aligned_design
from .base import Model


class Expert(Model):
    """The paper's Algorithms 1 (narrowband) and 2 (OFDM). On few-bit hardware it rounds its phases."""

    _projection = Projection()
    _native_values_per_phase = 1

    def design(self, bound: BoundChannel) -> Design:
        return aligned_design(require_paths(bound, "Expert"))

    def beams(self, total: TotalChannel) -> tuple[Tensor, Tensor]:
        """The analog stage alone, which is all that a refiner takes beyond the IRS."""
        return select_beams(total)
