"""The analytic design of Hong, Park, Kim and Choi (IEEE TWC 2022)."""

from torch import Tensor

from ..physics.binding import require_paths
from ..physics.bound import BoundChannel, TotalChannel
from ..physics.design import Design
from ..stages import reflect_aligned, select_beams
from ..stages.baseband.water_filling import design_for
from ..stages.optimization.lifting import JUMPS
from .base import Model


class Expert(Model):
    """The paper's Algorithms 1 (narrowband) and 2 (OFDM). On few-bit hardware it rounds its phases."""

    _jumps = JUMPS
    _native_values_per_phase = 1

    def design(self, bound: BoundChannel) -> Design:
        return design_for(reflect_aligned(require_paths(bound, "Expert")))

    def beams(self, total: TotalChannel) -> tuple[Tensor, Tensor]:
        """The analog stage alone, which is all that a refiner takes beyond the IRS."""
        return select_beams(total)
